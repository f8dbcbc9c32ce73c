import html
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from made_up_runs import QuickSplit, add_extras, simulate, write_run

from creativenet.report.run import write_report
from creativenet.splits.shuffled import Shuffled

CLASSES = ["покой", "安静", "=1+1", "$5 or $6", "<i>x</i>", "_hidden", "NA"]
OFF = ("gpu", "quic", "background-networking", "component-update", "sync")
QUIET = ["--no-first-run", *(f"--disable-{name}" for name in OFF)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    study = simulate(np.random.default_rng(0), 4, 5, effect=2.0, classes=CLASSES)
    extra = {"methods": ["The data were made up."], "command": "creativenet train data=made_up"}
    groups = {"S01": "x", "S02": "x", "S03": "y", "S04": "y"}
    warnings = [("single_block", "Mind the blocks.")]
    folder = write_run(tmp_path_factory.mktemp("run"), study, groups=groups, warnings=warnings, extra=extra)
    add_extras(folder, study, 20)
    write_report(folder)
    return folder


def words_in(svg):
    return {element.text for element in ElementTree.parse(svg).iter("{http://www.w3.org/2000/svg}text")}


def test_the_page_runs_from_verdict_and_warnings_to_methods_and_command(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    headings = [
        "Scores",
        "Groups",
        "Confusion",
        "Split",
        "Learning curves",
        "Calibration",
        "Example inputs",
        "Cleaning",
        "What the model used",
    ]
    landmarks = [
        "chance is 14.3%",
        "Mind the blocks.",
        *(f"<h2>{name}</h2>" for name in headings),
        "1 (10 folds); 10 (10 folds)",
        "The data were made up.",
        "creativenet train data=made_up",
    ]
    places = [page.index(text) for text in landmarks]
    assert places == sorted(places)
    assert "Mean of 20 folds" in page
    assert "Patterns. From fold 0" in page


def test_labels_stay_text_in_the_page_and_in_the_figures(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(html.escape(name) in page for name in CLASSES)
    assert "<i>" not in page
    for name in ("confusion", "example_inputs"):
        assert set(CLASSES) <= words_in(folder / "figures" / f"{name}.svg")


def test_the_page_opens_in_chromium_without_a_request_or_an_error(folder, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    alone = shutil.copy(folder / "report.html", tmp_path)
    requests, complaints = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.goto((tmp_path / alone).as_uri())
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        page_width = page.evaluate("document.documentElement.scrollWidth")
        head, facts = page.locator("dl").bounding_box(), page.locator("dl").inner_text()
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [(tmp_path / alone).as_uri()]
    assert complaints == []
    assert len(widths) == len(list((folder / "figures").iterdir())) == 10
    assert min(widths) > 100
    assert page_width <= 390
    assert head["y"] + head["height"] < 400 and all(word in facts for word in ("Chance", "14.3%", "\np\n"))


def test_hundreds_of_leaky_folds_give_a_small_page_without_torch_or_pyplot(tmp_path):
    study = simulate(np.random.default_rng(0), 6, 5)
    write_run(tmp_path, study, QuickSplit(Shuffled, scheme="leave_one_out"))
    program = (
        "import sys; from creativenet.report.run import write_report; write_report(sys.argv[1]); "
        "print(sorted({'torch', 'mne', 'matplotlib.pyplot'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path], capture_output=True, text=True, check=True
    )
    assert (done.stdout.strip(), (tmp_path / "report.html").stat().st_size < 200_000) == ("[]", True)
    assert "Test, and also trained on" in words_in(tmp_path / "figures" / "split.svg")


def test_an_honest_split_shows_no_shared_samples(folder):
    assert "Test, and also trained on" not in words_in(folder / "figures" / "split.svg")
