"""Time equal folds with one single-threaded worker and with two, as whole commands on a warm cache.

    python scripts/benchmark_workers.py DATA
    python scripts/benchmark_workers.py DATA --multirun

DATA holds eegmat/. Each of its first 16 subjects is one fold of one run. With --multirun, there are 4 jobs
of one fold each instead: the first subject, with 4 seeds. Every fold makes the same number of steps.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(words: list[str], folder: Path) -> float:
    command = [sys.executable, "-m", "creativenet", "train", *words, f"output_dir={folder}"]
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | one_thread)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--multirun", action="store_true")
    parser.add_argument("--folds", type=int, help="default: 16, or 4 with --multirun")
    parser.add_argument("--epochs", type=int, help="default: 20, or 70 with --multirun")
    arguments = parser.parse_args()
    folds = arguments.folds or (4 if arguments.multirun else 16)
    epochs = arguments.epochs or (70 if arguments.multirun else 20)
    root = arguments.data / "eegmat"
    subjects = sorted(path.name.partition("_")[0] for path in root.glob("Subject*_1.edf"))
    subjects, jobs = (
        (subjects[:1], ["-m", f"seed=range(0,{folds})"]) if arguments.multirun else (subjects[:folds], [])
    )
    study = ["data=eegmat", f"data.root={root}", f"data.subjects=[{','.join(subjects)}]"]
    network = ["model=eegnet", "baseline=null", "trainer.accelerator=cpu", "engine.threads=1"]
    equal = [f"trainer.max_epochs={epochs}", "trainer.patience=null", "trainer.draws_per_epoch=256"]
    with tempfile.TemporaryDirectory() as scratch:
        seconds([*study, "model=csp_lda"], Path(scratch, "warm"))
        one, two = (
            seconds([*study, *network, *equal, *jobs, f"engine.workers={count}"], Path(scratch, str(count)))
            for count in (1, 2)
        )
        first, second = (
            [path.read_bytes() for path in sorted(Path(scratch, count).glob("**/folds/*/predictions.csv"))]
            for count in "12"
        )
    same, what = bool(first) and first == second, "one-fold jobs" if arguments.multirun else "folds"
    print(f"{len(first)} {what} of {epochs} epochs: 1 worker {one:.1f} s, 2 workers {two:.1f} s")
    print(f"speed-up {one / two:.2f}; predictions {'identical' if same else 'DIFFER'}")


if __name__ == "__main__":
    main()
