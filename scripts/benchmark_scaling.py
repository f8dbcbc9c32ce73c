"""Time and peak private memory of one pass of EEGNet over 1 hour and over 10 hours of 64-channel EEG.

    python scripts/benchmark_scaling.py DATA

The recordings are eegmmidb's, each used several times with its channels in another order. They need about 4
GB of temporary disk. Private memory leaves out the memory-mapped cache, which the system can take back.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
import psutil

FILES_PER_HOUR = 29  # of 125 s


def write_study(data: Path, folder: Path, hours: int) -> None:
    sources = [
        mne.io.read_raw_edf(path, preload=True) for path in sorted(data.glob("eegmmidb/*/*R0[48].edf"))
    ]
    rng, lines = np.random.default_rng(0), ["file,subject,label"]
    for index, source in zip(range(hours * FILES_PER_HOUR), itertools.cycle(sources)):
        mne.io.RawArray(source.get_data()[rng.permutation(64)], source.info).save(folder / f"{index}_raw.fif")
        lines.append(f"{index}_raw.fif,one,{'ab'[index % 2]}")
    (folder / "10.csv").write_text("\n".join(lines))
    (folder / "1.csv").write_text("\n".join(lines[: FILES_PER_HOUR + 1]))


def measure(folder: Path, hours: int, name: str, *words: str) -> tuple[float, float]:
    """Seconds and peak MB of a whole command."""
    study = "data=folder", f"data.root={folder}", f"data.manifest={folder}/{hours}.csv", "baseline=null"
    command = [
        sys.executable,
        "-m",
        "creativenet",
        "train",
        *study,
        *words,
        f"output_dir={folder / name}{hours}",
    ]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | {"CREATIVENET_CACHE": str(folder / "cache")}
    )
    while process.poll() is None:
        memory = process.memory_info()
        peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - start, peak / 1e6


if __name__ == "__main__":
    mne.set_log_level("error")
    one_pass = "model=eegnet", "trainer.max_epochs=1", "trainer.draws_per_epoch=null"
    with tempfile.TemporaryDirectory() as scratch:
        write_study(Path(sys.argv[1]), Path(scratch), 10)
        for name in ("cold", "warm"):
            (short_s, short_mb), (long_s, long_mb) = (
                measure(Path(scratch), hours, name, *one_pass) for hours in (1, 10)
            )
            print(
                f"{name} cache: {short_s:.1f} s and {long_s:.1f} s ({long_s / short_s:.1f}x); "
                f"{short_mb:.0f} MB and {long_mb:.0f} MB ({long_mb / short_mb:.2f}x)"
            )
