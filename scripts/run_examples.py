"""Run the gallery's examples in a temporary folder. With --pictures, renew the gallery's pictures from them.

    python scripts/run_examples.py [--data DATA] [--pictures] [NAME ...]

An example skips, and says why, without its recordings. Pictures of pages need Chromium.
"""

import argparse
import contextlib
import io
import os
import re
import runpy
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from threading import Event
from typing import Any, TextIO

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES, IMAGES = ROOT / "examples", ROOT / "docs" / "images"
# Each example, and the file below outputs/ that it must write, from which its picture is made.
RESULTS = {
    "scalogram": "scalogram.png",
    "report": "report/report.html",
    "audit": "audit/figures/audit_ladder.svg",
    "benchmark": "benchmark/figures/studies.svg",
    "adversarial": "adversarial/figures/ranking.svg",
    "feedback": "hands.decoder",  # its picture is taken while the page is served
}


def run_example(name: str) -> bool:
    """Run it in this process, so that PyTorch is loaded once. Returns whether it had its recordings."""
    script = EXAMPLES / f"{name}.py"
    sys.argv = [str(script)]
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        if stop.code is None:  # only find_data stops without a status
            return False
        if stop.code:
            raise
    if not Path("outputs", RESULTS[name]).is_file():
        sys.exit(f"{script} did not write outputs/{RESULTS[name]}.")
    return True


def photograph(
    url: str, name: str, size: tuple[int, int], when: str = "true", opened: Event | None = None
) -> None:
    """Save a figure, or the top of a page, once the JavaScript condition `when` holds."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("Pictures of pages need chromium on PATH.")
    offline = [f"--disable-{name}" for name in ("gpu", "background-networking", "component-update", "sync")]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        page = browser.new_page(viewport={"width": size[0], "height": size[1]}, device_scale_factor=2)
        page.set_default_timeout(120_000)
        page.goto(url)
        if opened:
            opened.set()
        page.wait_for_function(f"() => {when}")
        shown = page.locator("svg").first if url.endswith(".svg") else page
        save(io.BytesIO(shown.screenshot(animations="disabled")), name)
        browser.close()


def save(picture: Path | io.BytesIO, name: str) -> None:
    """With a palette, which takes a third of the space."""
    from PIL import Image

    Image.open(picture).convert("RGB").quantize(256).save(IMAGES / f"{name}.png", optimize=True)


@contextlib.contextmanager
def watching_the_feedback_page() -> Iterator[None]:
    """Open the address that `stream` prints, and take its picture during a reward after a minute's course."""
    taken: list[Future[None]] = []
    opened = Event()
    # The page is frozen then, since a picture takes longer than a reward lasts.
    when = "latest.state == 'on' && course.at(-1).onset_s > 60 && (show = draw = () => {})"

    class Watcher:
        def __init__(self, terminal: TextIO) -> None:
            self.terminal = terminal

        def write(self, text: str) -> int:
            if address := re.search(r"Feedback page: (\S+)", text):
                taken.append(pool.submit(photograph, address[1], "feedback", (760, 670), when, opened))
                taken[-1].add_done_callback(lambda _: opened.set())
                opened.wait()  # a browser can take longer to start than the replay lasts
            return self.terminal.write(text)

        def __getattr__(self, name: str) -> Any:
            return getattr(self.terminal, name)

    with ThreadPoolExecutor(1) as pool, contextlib.redirect_stderr(Watcher(sys.stderr)):
        yield
    for picture in taken:
        picture.result()


def renew_picture(name: str) -> None:
    result = Path("outputs", RESULTS[name]).absolute()
    if result.suffix == ".png":
        save(result, name)
    elif result.suffix in (".svg", ".html"):
        photograph(result.as_uri(), name, (900, 770))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RESULTS)} (default: all)")
    parser.add_argument("--data", help="the folder of the studies (default: CREATIVENET_TEST_DATA)")
    parser.add_argument("--pictures", action="store_true", help="write docs/images")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in RESULTS]:
        parser.error(f"there is no example '{unknown[0]}'. Choose from: {', '.join(RESULTS)}")
    if data := arguments.data or os.environ.get("CREATIVENET_TEST_DATA"):
        os.environ["CREATIVENET_TEST_DATA"] = str(Path(data).expanduser().absolute())
    sys.path.insert(0, str(EXAMPLES))
    # Windows cannot delete a file that a memory map still holds.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, contextlib.chdir(folder):
        for name in arguments.names or RESULTS:
            print(f"--- examples/{name}.py", flush=True)
            start, is_live = time.process_time(), arguments.pictures and name == "feedback"
            with watching_the_feedback_page() if is_live else contextlib.nullcontext():
                has_run = run_example(name)
            if has_run:
                print(f"--- done in {time.process_time() - start:.0f} s of CPU time", flush=True)
            if has_run and arguments.pictures:
                renew_picture(name)


if __name__ == "__main__":
    main()
