"""Time and peak private memory of each stage of a run, on a small and a large simulated study.

    python scripts/benchmark_scaling.py [--people 10 100] [--minutes 60] [--folder FOLDER] [KEY=VALUE...]

Each person has 32 channels at 128 Hz, in files of up to 10 minutes. Two whole commands run on each study:
a linear model on an empty cache, then EEGNet on the cache that this leaves. SETTINGS and MODELS below keep
them short; overrides replace those. 100 hours take 6 GB in FOLDER, where they are kept for the next time, and
7 GB of temporary cache. Private memory includes the workers', and leaves out the memory-mapped cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np
import psutil
from scipy import fft
from threadpoolctl import threadpool_limits

from creativenet.engines.local import share_of_cores

SFREQ, FILE_S, BLOCK_S = 128, 600, 20
SETTINGS = (
    *("data=folder", "data.classes={rest:[rest],task:[task]}", "data.windows.length_s=4"),
    *("data.windows.step_s=4", "split=subject_kfold", "split.n_folds=2", "baseline=null"),
)
MODELS = {
    "linear": ("model=tangent_logreg",),
    "network": ("model=eegnet", "trainer.max_epochs=1", "trainer.draws_per_epoch=2000"),
}
# Runs the command, and notes the time and the CPU time whenever a stage begins or ends.
COMMAND = """
import os, sys, time
from creativenet.cli.main import main
from creativenet.experiment import plan, run

def note(stage):
    with open(sys.argv[1], "a") as log:
        print(time.time(), sum(os.times()[:4]), stage, file=log)

def timed(function, stage):
    def call(*arguments, **options):
        note(stage)
        result = function(*arguments, **options)
        note("rest")
        return result
    return call

plan.load_study = timed(plan.load_study, "cleaning")
plan.check_study = timed(plan.check_study, "checks")
run._run_folds = timed(run._run_folds, "folds")
run.write_results = timed(run.write_results, "report")
status = main(["train", *sys.argv[2:]])
note("rest")
sys.exit(status)
"""


def write_person(folder: Path, seconds: int, person: int) -> list[str]:
    """Sources with 1/f spectra and rhythms of the person's own. The task weakens one that all share."""
    names = mne.channels.make_standard_montage("biosemi32").ch_names
    own, shared = np.random.default_rng(person), np.random.default_rng(2**31)
    maps = 1e-6 * np.hstack([shared.normal(size=(32, 1)), own.normal(size=(32, 31)) + 3 * np.eye(32)[:, 1:]])
    peaks_hz, rows = np.vstack([10, own.uniform(5, 25, (31, 1))]), []
    for part, start_s in enumerate(range(0, seconds, FILE_S)):
        path, length_s = folder / f"P{person:04d}_{part}_raw.fif", min(FILE_S, seconds - start_s)
        rows.append(f"{path.name},P{person:04d}")
        if path.exists():
            continue
        rng, hz = np.random.default_rng([person, part, 1]), fft.rfftfreq(length_s * SFREQ, 1 / SFREQ)
        sizes = np.sqrt(len(hz) * (8 / (1 + hz) + 8 / (1 + (hz - peaks_hz) ** 2))).astype(np.float32)
        sources = fft.irfft(sizes * rng.standard_normal((32, 2 * len(hz)), np.float32).view(np.complex64))
        task = rng.permutation(length_s // BLOCK_S) % 2
        sources[0] *= np.repeat(2 - task, BLOCK_S * SFREQ)
        raw = mne.io.RawArray(maps @ sources, mne.create_info(names, SFREQ, "eeg"), verbose="error")
        labels = np.array(["rest", "task"])[task]
        raw.set_annotations(mne.Annotations(np.arange(len(task)) * BLOCK_S, BLOCK_S, labels))
        unfinished = path.with_name(f".{path.name}")
        raw.save(unfinished, buffer_size_sec=60, overwrite=True, verbose="error")
        unfinished.replace(path)
    return rows


def write_studies(folder: Path, people: list[int], seconds: int) -> None:
    """The smaller studies are the first people of the largest."""
    folder.mkdir(parents=True, exist_ok=True)
    cores = min(psutil.cpu_count() or 1, 8)
    with ProcessPoolExecutor(cores, initializer=threadpool_limits, initargs=[1]) as pool:
        rows = list(pool.map(partial(write_person, folder, seconds), range(max(people))))
    for count in people:
        lines = ["file,subject", *(row for own in rows[:count] for row in own)]
        (folder.parent / f"{count}.csv").write_text("\n".join(lines))


def private_mb(process: psutil.Process) -> float:
    total = 0
    with suppress(psutil.Error):
        for one in (process, *process.children(recursive=True)):
            memory = one.memory_info()
            total += memory.rss - getattr(memory, "shared", 0)
    return total / 1e6


def measure(overrides: list[str], scratch: Path, name: str) -> dict[str, np.ndarray]:
    """For each stage of one command, and for all: seconds, CPU seconds and the peak in MB."""
    log, samples, marks = scratch / f"{name}.log", [], [(time.time(), 0.0, "rest")]
    process = psutil.Popen(
        [sys.executable, "-c", COMMAND, log, *overrides, f"output_dir={scratch / name}"],
        stdout=subprocess.DEVNULL,
        env=os.environ | {"CREATIVENET_CACHE": str(scratch / "cache")},
    )
    while process.poll() is None:
        samples.append((time.time(), private_mb(process)))
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"The {name} run failed.")
    marks += [
        (float(at), float(cpu), stage) for at, cpu, stage in map(str.split, log.read_text().splitlines())
    ]
    times, memory = np.transpose(samples)
    stages: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for (start, cpu_before, stage), (stop, cpu_after, _) in pairwise(marks):
        peak = memory[(times > start - 0.1) & (times < stop + 0.1)].max(initial=0)
        for total in (stages[stage], stages["all"]):
            total[:] = total[0] + stop - start, total[1] + cpu_after - cpu_before, max(total[2], peak)
    return stages


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--people", type=int, nargs=2, default=[10, 100])
    parser.add_argument("--minutes", type=int, default=60, help="of each person")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS), help="none: only write")
    parser.add_argument("--folder", type=Path, help="keeps the recordings")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        root = (arguments.folder or Path(temporary)).resolve() / f"{arguments.minutes}-minutes"
        write_studies(root, arguments.people, 60 * arguments.minutes)
        few, many = arguments.people
        print(f"{few} and {many} simulated people, {arguments.minutes} minutes each:", *SETTINGS, flush=True)
        print(f"Cores for cleaning: {share_of_cores(1)}")
        for model in arguments.models:
            overrides = [*SETTINGS, *MODELS[model], f"data.root={root}", *arguments.overrides]
            found = []
            for count in (few, many):
                (scratch := Path(temporary, str(count))).mkdir(exist_ok=True)
                found.append(
                    measure([*overrides, f"data.manifest={root.parent}/{count}.csv"], scratch, model)
                )
            scores = json.loads((scratch / model / "metrics.json").read_text(encoding="utf-8"))
            print(
                *MODELS[model],
                *arguments.overrides,
                f"(balanced accuracy {scores['mean']['balanced_accuracy']:.3f})",
            )
            for stage in ("cleaning", "checks", "folds", "report", "rest", "all"):
                (short_s, short_cpu, short_mb), (long_s, long_cpu, long_mb) = (one[stage] for one in found)
                print(
                    f"  {stage:8} {short_s:6.1f} and {long_s:6.1f} s ({long_s / short_s:4.1f}x); CPU "
                    f"{short_cpu:6.1f} and {long_cpu:6.1f} s; {short_mb:5.0f} and {long_mb:5.0f} MB",
                    flush=True,
                )
