"""SIGKILL a run at random moments, restart it until it ends, and compare it with an undisturbed one.

python scripts/kill_trials.py --trials 5 data=eegmmidb data.root=DATA/eegmmidb model=csp_lda search=optuna
"""

import argparse
import multiprocessing
import os
import random
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

# Each attempt is a fork of one process that has done the imports, so that the kills land in the work.
PRELOAD = [
    *("creativenet.experiment.launch", "creativenet.experiment.run", "creativenet.recordings.reading"),
    *("creativenet.models.classical.pipeline", "scipy.signal", "optuna", "matplotlib.backends.backend_svg"),
]
FOR_NETWORKS = ["creativenet.models.networks.training.loop", "torch._dynamo", "braindecode.models"]


def attempt(words: Sequence[str]) -> None:
    from creativenet.experiment.launch import train

    multiprocessing.set_start_method(None, force=True)  # loader workers start as they do under the command
    train(words)


def start(words: Sequence[str], folder: Path) -> multiprocessing.process.BaseProcess:
    from creativenet.config.compose import compose

    context = multiprocessing.get_context("forkserver")
    classical = compose("train", words)["model"]["_target_"] == "creativenet.Classical"
    context.set_forkserver_preload(PRELOAD if classical else PRELOAD + FOR_NETWORKS)
    process = context.Process(target=attempt, args=([*words, f"output_dir={folder}"],))
    process.start()
    return process


def files_in(folder: Path) -> set[tuple[str, int]]:
    found = set()
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                found.add((name, Path(parent, name).stat().st_mtime_ns))
    return found


def kill_and_restart(words: Sequence[str], folder: Path, rng: random.Random, most_kills: int) -> int:
    """The number of kills. Each comes a moment after a random number of new files, whatever the load."""
    for kills in range(most_kills + 1):
        seen = files_in(folder)
        goal, process = len(seen) + rng.randint(1, 16), start(words, folder)
        while process.is_alive() and kills < most_kills and len(seen := seen | files_in(folder)) < goal:
            time.sleep(0.01)
        process.join(rng.uniform(0, 0.02) if kills < most_kills else None)
        process.kill()
        process.join()
        if process.exitcode == 0:
            return kills
        if process.exitcode != -9:
            break
    raise RuntimeError(f"The run in {folder} failed after {kills} kills.")


def results_in(folder: Path) -> dict[str, bytes]:
    files = [
        path for name in ("*.csv", "*.jsonl", "*.safetensors", ".partial-*") for path in folder.rglob(name)
    ]
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="+", metavar="KEY=VALUE")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--kills", type=int, default=10, help="the most in one trial")
    arguments = parser.parse_intermixed_args()
    words, differing = [*arguments.words, "trainer.checkpoint_every_s=0"], 0
    with tempfile.TemporaryDirectory() as root:
        kill_and_restart(words, Path(root, "undisturbed"), random.Random(), 0)
        expected = results_in(Path(root, "undisturbed"))
        for trial in range(arguments.trials):
            kills = kill_and_restart(words, Path(root, str(trial)), random.Random(trial), arguments.kills)
            same = results_in(Path(root, str(trial))) == expected
            differing += not same
            print(f"trial {trial}: {kills} kills, {len(expected)} files {'identical' if same else 'DIFFER'}")
    return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main())
