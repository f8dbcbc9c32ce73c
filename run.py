"""Install CreativeNet and run one of the project's tasks, on Windows, macOS or Linux.

    python run.py demo        train ResNet18 on a simulated study, and write a report
    python run.py test        run the tests
    python run.py lint        ruff, mypy and the import layers
    python run.py docs        build the manual in build/html
    python run.py examples    run the gallery's examples
    python run.py install     only install

A task makes the virtual environment .venv if it has to. Further arguments go to the task's command, as in
`python run.py test -k splits`; those of `install` name extras. A PyTorch that is installed is kept.
"""

from __future__ import annotations  # so that an old Python gets as far as being told so

import argparse
import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parent
OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 13)
TORCH_INDEX = "https://download.pytorch.org/whl/"
TORCH_PACKAGES = ("torch", "torchvision", "torchaudio")
# Each task's extras, and what it gives to Python.
TASKS: dict[str, tuple[list[str], list[list[str]]]] = {
    "demo": ([], [["train.py", "model=resnet18", "data=story"]]),
    "test": (["dev"], [["-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]]),
    "lint": (
        ["dev"],
        [
            ["-m", "ruff", "check", "."],
            ["-m", "ruff", "format", "--check", "."],
            ["-m", "mypy"],
            ["-c", "from importlinter.cli import lint_imports_command; lint_imports_command()"],
        ],
    ),
    "docs": (["docs"], [["-m", "sphinx", "-W", "--keep-going", "-E", "-q", "docs", "build/html"]]),
    "examples": (["dev"], [["scripts/run_examples.py"]]),
    "install": ([], []),
}


def main(words: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--here", action="store_true", help="use this Python's environment, not .venv")
    parser.add_argument("--torch", metavar="BUILD", help="PyTorch's build, such as cpu or cu126, or an index")
    arguments, further = parser.parse_known_args(words)
    extras, commands = TASKS[arguments.task]
    if arguments.task == "install":
        extras = [extra for word in further for extra in word.split(",")]
    if arguments.here:
        require_supported_python()
        install(python := Path(sys.executable), extras, arguments.torch)
    else:
        python = prepare(ROOT / ".venv", extras, arguments.torch)
    for command in commands:
        call(python, *command, *further)


def require_supported_python() -> None:
    if not OLDEST_PYTHON <= sys.version_info[:2] <= NEWEST_PYTHON:
        oldest, newest = (".".join(map(str, version)) for version in (OLDEST_PYTHON, NEWEST_PYTHON))
        sys.exit(
            f"CreativeNet needs Python {oldest} to {newest}, and this is {sys.version.split()[0]}. Name one, "
            f"as in: python{newest} run.py demo (on Windows: py -{newest} run.py demo)"
        )


def prepare(venv: Path, extras: Sequence[str], build: str | None) -> Path:
    """The Python of `venv`, with the project installed. pip runs only if something new is asked for."""
    scripts, suffix = (venv / "Scripts", ".exe") if sys.platform == "win32" else (venv / "bin", "")
    python = scripts / f"python{suffix}"
    if not (python.exists() and (scripts / f"pip{suffix}").exists()):
        require_supported_python()
        call(sys.executable, "-m", "venv", venv)
    stamps = venv / "installed" / hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:12]
    wanted = [stamps / name for name in ("core", *extras)]
    if build or not ((stamps / "dev").exists() or all(stamp.exists() for stamp in wanted)):
        install(python, extras, build)
        stamps.mkdir(parents=True, exist_ok=True)
        for stamp in wanted:
            stamp.touch()
    return python


def install(python: Path, extras: Sequence[str], build: str | None) -> None:
    """Left alone, pip takes the newest torchvision, and replaces PyTorch by the one that it needs."""
    pip, found = (python, "-m", "pip", "install"), installed_torch(python)
    own_build = found.get("torch", "").partition("+")[2]
    if build and found and build != own_build:
        call(python, "-m", "pip", "uninstall", "--yes", *found)
        found = {}
    source = build or (own_build if own_build.startswith(("cpu", "cu", "rocm", "xpu")) else None)
    # macOS has one build, which is PyPI's.
    if source and len(found) < len(TORCH_PACKAGES) and sys.platform != "darwin":
        index = source if "://" in source else TORCH_INDEX + source
        call(*pip, "--index-url", index, *TORCH_PACKAGES, *matching(found))
        found = installed_torch(python)
    call(*pip, "--editable", f".[{','.join(extras)}]" if extras else ".", *matching(found))


def installed_torch(python: Path) -> dict[str, str]:
    """The versions of those of PyTorch's packages that `python` has."""
    ask = (
        "import json; from importlib.metadata import distributions; "
        f"print(json.dumps({{n: d.version for n in {TORCH_PACKAGES} for d in distributions(name=n)}}))"
    )
    return dict(json.loads(subprocess.check_output([python, "-c", ask], stdin=subprocess.DEVNULL)))


def matching(found: dict[str, str]) -> list[str]:
    """Requirements that keep the installed PyTorch. If it is too old, pip says so and changes nothing."""
    if "torch" not in found:
        return []
    major, minor = map(int, found["torch"].split(".")[:2])
    # torchaudio 2.11 works with every later PyTorch, and so names none: pip would pair it with earlier ones.
    audio = [f"torchaudio=={major}.{minor}.*"] if (major, minor) < (2, 11) else []
    return [f"torch=={found['torch']}", *audio]


def call(*command: str | os.PathLike[str]) -> None:
    print(">", *command, flush=True)
    process = subprocess.Popen(command, cwd=ROOT)
    while process.returncode is None:
        with suppress(KeyboardInterrupt):  # Ctrl-C reaches the command too, which needs time to save its work
            process.wait()
    if process.returncode:
        sys.exit(process.returncode)


if __name__ == "__main__":
    main(sys.argv[1:])
