"""Time 16 equal folds with one single-threaded worker and with two, as whole commands on a warm cache.

    python scripts/benchmark_workers.py DATA

DATA holds eegmat/. Each of its first 16 subjects is one fold, and each fold makes the same number of steps.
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
    parser.add_argument("--folds", type=int, default=16)
    parser.add_argument("--epochs", type=int, default=20, help="model=eegnet's own number is the default")
    arguments = parser.parse_args()
    root = arguments.data / "eegmat"
    subjects = sorted(path.name.partition("_")[0] for path in root.glob("Subject*_1.edf"))[: arguments.folds]
    study = ["data=eegmat", f"data.root={root}", f"data.subjects=[{','.join(subjects)}]"]
    network = ["model=eegnet", "baseline=null", "trainer.accelerator=cpu", "engine.threads=1"]
    equal = [f"trainer.max_epochs={arguments.epochs}", "trainer.patience=null", "trainer.draws_per_epoch=256"]
    with tempfile.TemporaryDirectory() as scratch:
        seconds([*study, "model=csp_lda"], Path(scratch, "warm"))
        one, two = (
            seconds([*study, *network, *equal, f"engine.workers={count}"], Path(scratch, str(count)))
            for count in (1, 2)
        )
        same = len({Path(scratch, count, "predictions.csv").read_bytes() for count in "12"}) == 1
    print(f"{len(subjects)} folds of {arguments.epochs} epochs: 1 worker {one:.1f} s, 2 workers {two:.1f} s")
    print(f"speed-up {one / two:.2f}; predictions {'identical' if same else 'DIFFER'}")


if __name__ == "__main__":
    main()
