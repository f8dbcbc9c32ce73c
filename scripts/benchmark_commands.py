"""Time whole commands beside the script that a lab might write instead, and fail unless the scores agree.

    python scripts/benchmark_commands.py DATA [sweep] [resnet] [loso] [sam40]

DATA holds eegmat/ and sam40/. The other side's scripts are in scripts/plain/; each prints its mean balanced
accuracy last. Times are wall times, so run it on an idle machine.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

SCRIPTS = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Job:
    study: str
    words: str
    tolerance: float  # of the balanced accuracy; networks start from other weights and get other batches
    warm: bool = False  # whether our side has cleaned the study before


JOBS = {
    "sweep": Job(
        "eegmat",
        "-m data=eegmat model=eegnet model.signal=evoked model.temporal_filters=8 model.init=random "
        "split=subject_kfold split.n_folds=4 trainer.grow_beyond_windows=null baseline=null "
        "trainer.learning_rate=0.001,0.003,0.01",
        0.08,
    ),
    "resnet": Job(
        "eegmat",
        "data=eegmat model=resnet18 datamodule.size_px=64 split=subject_kfold split.n_folds=3 baseline=null "
        "trainer.max_epochs=5 trainer.validate=false",
        0.08,
    ),
    "loso": Job("eegmat", "data=eegmat model=tangent_logreg split=loso", 0.02, warm=True),
    "sam40": Job("sam40", "data=folder model=tangent_logreg split=subject_kfold split.n_folds=4", 0.02),
}


def timed(folder: Path, *arguments: object) -> tuple[float, str]:
    """The wall time of `python ARGUMENTS`, and what it printed."""
    command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
    variables = os.environ | {"CREATIVENET_CACHE": str(folder / "cache")}
    result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, check=False)
    if result.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{result.stderr}")
    return time.perf_counter() - began, result.stdout


def race(name: str, data: Path, folder: Path) -> None:
    job = JOBS[name]
    train = "-m", "creativenet", "train", *job.words.split(), f"data.root={data / job.study}"
    train += ("preprocess.broken.faults=[]",)  # it finds broken channels, and keeps them as the scripts do
    if job.warm:
        timed(folder, *train, "output_dir=first")
    ours_s, _ = timed(folder, *train, "output_dir=run")
    runs = [path.parent for path in (folder / "run").rglob("metrics.json")]
    ours = fmean(json.loads((run / "metrics.json").read_text())["mean"]["balanced_accuracy"] for run in runs)
    script = SCRIPTS / "plain" / f"{name}.py"
    theirs_s, printed = timed(folder, script, data / job.study, runs[0] / "predictions.csv")
    theirs = float(printed.split()[-1])
    print(f"{name}: {ours_s:.1f} s against {theirs_s:.1f} s, {theirs_s / ours_s:.2f}x", end="; ")
    print(f"balanced accuracy {ours:.3f} against {theirs:.3f}", flush=True)
    if abs(ours - theirs) > job.tolerance:
        raise SystemExit("The scores differ.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    given = parser.parse_args()
    compileall.compile_dir(SCRIPTS.parent / "src", quiet=1)
    for name in given.jobs:
        with tempfile.TemporaryDirectory() as scratch:
            race(name, given.data.resolve(), Path(scratch))
