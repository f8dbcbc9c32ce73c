"""Test CreativeNet on the lowest and the highest versions that pyproject.toml allows.

    python scripts/check_versions.py                  all of the following
    python scripts/check_versions.py lowest -n 2      the tests on Python 3.11, each at its lower bound
    python scripts/check_versions.py highest          the tests on Python 3.13, each at its newest
    python scripts/check_versions.py decoders         decoders made in either environment, used in the other

It needs uv (pip install uv), which finds or fetches the two Pythons. Further arguments go to pytest. On Linux
each environment takes about 8 GB; UV_TORCH_BACKEND=cpu leaves out CUDA.
"""

import argparse
import csv
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENDS = {"lowest": ("3.11", "lowest-direct"), "highest": ("3.13", "highest")}  # Python, and uv's resolution
STUDY = ["data=story", "data.simulation.subjects=1", "split=chronological", "baseline=null"]
NETWORK = ["trainer.max_epochs=2", "trainer.draws_per_epoch=64", "trainer.accelerator=cpu"]
MODELS = {
    "tangent_logreg": [],
    "bandpower_logreg": [],
    "csp_lda": [],
    "csp_svm": [],
    "auto": NETWORK,
    "eegnet": NETWORK,
}
TOLERANCE = 1e-4  # of a probability; networks compute in float32


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("check", nargs="?", choices=[*ENDS, "decoders"])
    parser.add_argument(
        "--folder", type=Path, default=ROOT / "build" / "versions", help="for the environments"
    )
    arguments, for_pytest = parser.parse_known_args()
    ends = [arguments.check] if arguments.check in ENDS else list(ENDS)
    pythons = {end: build(arguments.folder.resolve() / end, *ENDS[end]) for end in ends}
    passed = {}
    if arguments.check != "decoders":
        passed |= {end: run(python, "-m", "pytest", *for_pytest) for end, python in pythons.items()}
    if arguments.check not in ENDS:
        with tempfile.TemporaryDirectory() as folder:
            passed["decoders"] = move_decoders(pythons, Path(folder))
    for check, outcome in passed.items():
        print(f"{check}: {'passed' if outcome else 'FAILED'}")
    return 0 if all(passed.values()) else 1


def run(*command: str | Path, **variables: str) -> bool:
    """Without PYTHONPATH, which could put other code in place of the environment's."""
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.call(command, cwd=ROOT, env=inherited | variables) == 0


def build(folder: Path, version: str, resolution: str) -> Path:
    """The Python of an environment that holds exactly what `resolution` gives today."""
    if not (uv := shutil.which("uv")):
        sys.exit("This needs uv: pip install uv")
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    options = ["--python", str(python), "--resolution", resolution, "--upgrade", "--exact"]
    # The dependencies count as direct ones only if they are read from the file.
    project = ["--requirements", "pyproject.toml", "--extra", "dev", "--editable", "."]
    if not (python.exists() or run(uv, "venv", "--python", version, folder)):
        sys.exit(f"uv could not make an environment with Python {version}.")
    if not run(uv, "pip", "install", *options, *project):
        sys.exit(f"uv could not install the {folder.name} versions.")
    return python


def move_decoders(pythons: dict[str, Path], folder: Path) -> bool:
    """Each environment makes every decoder, and then predicts one recording with its own and the other's."""
    for step in ("make_decoders", "use_decoders"):
        for end, python in pythons.items():
            code = f"import runpy, sys; runpy.run_path(sys.argv[1])[{step!r}](*sys.argv[2:])"
            if not run(python, "-c", code, __file__, folder, end, CREATIVENET_CACHE=str(folder / end)):
                return False
    print(f"{'decoder':<18}{'made on':<10}{'probabilities':<15}largest difference")
    agree = []
    for model in MODELS:
        for maker in pythons:
            one, other = (probabilities(folder / f"{model}-{maker}-{user}.csv") for user in pythons)
            differences = [abs(a - b) for a, b in zip(one, other, strict=True)]
            print(f"{model:<18}{maker:<10}{len(one):<15}{max(differences):.1e}")
            agree += [difference <= TOLERANCE for difference in differences]
    return all(agree)


def make_decoders(folder: str, end: str) -> None:
    import creativenet

    for model, settings in MODELS.items():
        name = Path(folder, f"{model}-{end}")
        trained = creativenet.train(*STUDY, f"model={model}", *settings, f"output_dir={name}")
        creativenet.export(trained, name.with_suffix(".decoder"))


def use_decoders(folder: str, end: str) -> None:
    import creativenet

    recording = min(Path(folder, "lowest").rglob("*.edf"))  # the same simulated file for both
    for file in Path(folder).glob("*.decoder"):
        table = creativenet.load_decoder(file).predict(recording)
        table.to_csv(Path(folder, f"{file.stem}-{end}.csv"))


def probabilities(path: Path) -> list[float]:
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return [float(text) for row in rows for name, text in row.items() if name.startswith("p_") and text]


if __name__ == "__main__":
    sys.exit(main())
