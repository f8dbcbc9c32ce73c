"""Time and peak private memory of three commands, on a small and a large simulated study.

    python scripts/benchmark_scaling.py [--people 10 100] [--minutes 60] [--folder FOLDER]

Each person has 32 channels at 128 Hz, in files of up to 10 minutes. Three whole commands run on each study:
a linear model on an empty cache, then `explain` and `inspect --out`. 100 hours take 6 GB in FOLDER, where
they are kept for the next time, and 7 GB of temporary cache. Private memory includes the workers', and
leaves out the memory-mapped cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import mne
import numpy as np
import psutil
from scipy import fft
from threadpoolctl import threadpool_limits

SFREQ, FILE_S, BLOCK_S = 128, 600, 20
STUDY = "data.classes={rest:[rest],task:[task]}", "data.windows.length_s=4", "data.windows.step_s=4"
MODEL = "data=folder", "model=tangent_logreg", "split=subject_kfold", "split.n_folds=2"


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


def measure(scratch: Path, *arguments: object) -> tuple[float, float]:
    """The seconds and the peak in MB of `creativenet ARGUMENTS`."""
    began, peak = time.perf_counter(), 0.0
    process = psutil.Popen(
        [sys.executable, "-m", "creativenet", *map(str, arguments)],
        cwd=scratch,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"CREATIVENET_CACHE": str(scratch / "cache")},
    )
    while process.poll() is None:
        peak = max(peak, private_mb(process))
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"creativenet {arguments[0]} failed.")
    return time.perf_counter() - began, peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--people", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--minutes", type=int, default=60, help="of each person")
    parser.add_argument("--folder", type=Path, help="keeps the recordings")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        root = (arguments.folder or Path(temporary)).resolve() / f"{arguments.minutes}-minutes"
        write_studies(root, arguments.people, 60 * arguments.minutes)
        for count in arguments.people:
            (scratch := Path(temporary, str(count))).mkdir()
            study = *STUDY, f"data.manifest={root.parent}/{count}.csv"
            for command in (
                ("train", *MODEL, *study, f"data.root={root}", "output_dir=run"),
                ("explain", "run"),
                ("inspect", root, *study, "--out", "look"),
            ):
                seconds, peak_mb = measure(scratch, *command)
                print(f"{count} people, {command[0]}: {seconds:.1f} s, {peak_mb:.0f} MB", flush=True)
