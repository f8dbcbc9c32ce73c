"""Time the listening analysis on one subject of the paper's size: 64 channels, 512 s at 256 Hz, 30 ICA runs.

    python scripts/benchmark_icasso.py DATA [KEY=VALUE...]    the whole command, on an empty cache
    python scripts/benchmark_icasso.py DATA --solvers         one run of each Infomax solver

The EEG is real: the runs of DATA/eegmmidb/S001, joined and resampled. The music is synthesised.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
import soundfile
from threadpoolctl import threadpool_limits

from creativenet.analyses.listening.components import whitening
from creativenet.analyses.listening.music import RATE_HZ
from creativenet.analyses.listening.simulation import compose
from creativenet.preprocessing.steps.infomax import infomax, objective
from creativenet.recordings.reading import read_recording

DURATION_S, SFREQ = 512, 256


def paper_sized(data: Path) -> mne.io.RawArray:
    paths = [data / f"eegmmidb/S001/S001R{run:02d}.edf" for run in (4, 6, 8, 10, 12)]
    raws = [read_recording(path).pick("eeg").filter(1, 30).resample(SFREQ) for path in paths]
    signal = np.hstack([raw.get_data() for raw in raws])[:, : DURATION_S * SFREQ]
    return mne.io.RawArray(signal, raws[0].info)


def whole_command(raw: mne.io.RawArray, overrides: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        study, out = Path(scratch, "study"), Path(scratch, "out")
        study.mkdir()
        raw.save(study / "S001_raw.fif")
        soundfile.write(study / "music.flac", compose(DURATION_S, np.random.default_rng(0)), RATE_HZ)
        words = [
            "analysis=listening",
            f"data.root={study}",
            "analysis.music.marker=null",
            f"output_dir={out}",
        ]
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "creativenet", "analyze", *words, *overrides],
            env=os.environ | {"CREATIVENET_CACHE": str(Path(scratch, "cache"))},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        print(f"From files to report: {time.perf_counter() - started:.0f} s")
        found = json.loads((out / "results.json").read_text(encoding="utf-8"))["components"]
    print(f"{found['kept']} of {found['count']} components kept")
    for name in ("iq", "residual_variance"):
        print(f"{name}: " + ", ".join(f"{level} {value:.2f}" for level, value in found[name].items()))


def solvers(raw: mne.io.RawArray) -> None:
    signal = raw.get_data() - raw.get_data().mean(axis=1, keepdims=True)
    every = np.ascontiguousarray((whitening(np.cov(signal)) @ signal).T)
    third = every[::3].copy()
    candidates = {
        "CreativeNet, every third sample": lambda: infomax(third, np.random.default_rng(0), 1e-4, 500)[0],
        "CreativeNet, every sample": lambda: infomax(every, np.random.default_rng(0), 1e-4, 500)[0],
        "MNE Infomax, every third sample": lambda: mne.preprocessing.infomax(
            third, extended=False, random_state=0
        ),
    }
    print("solver: CPU seconds for one run; negative log-likelihood of all samples (lower is better)")
    for name, solve in candidates.items():
        with threadpool_limits(1):
            started = time.process_time()
            unmixing = solve()
            print(f"{name}: {time.process_time() - started:.1f} s; {objective(every, unmixing)[0]:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--solvers", action="store_true")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    if arguments.solvers:
        solvers(paper_sized(arguments.data))
    else:
        whole_command(paper_sized(arguments.data), arguments.overrides)
