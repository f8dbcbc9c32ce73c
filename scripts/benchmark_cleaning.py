"""Time each preset on one real recording, and the cache on ten hours of simulated EEG.

python scripts/benchmark_cleaning.py DATA [--hours 10] [--presets minimal sasaki]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

from creativenet.config.compose import CONF, choices
from creativenet.config.overrides import read_yaml
from creativenet.preprocessing.pipeline import apply_steps
from creativenet.preprocessing.steps import parse_steps
from creativenet.recordings.reading import read_recording

CHANNELS, SFREQ, FILE_S = 32, 250, 600
LOAD = """
import sys, threading, time, psutil
started, peak = time.perf_counter(), [0]
def watch():
    while True:
        peak[0] = max(peak[0], psutil.Process().memory_info().rss)
        time.sleep(0.02)
threading.Thread(target=watch, daemon=True).start()
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.preprocessing.load import load_study
from creativenet.recordings.study import DataSettings
study = load_study(DataSettings(root=sys.argv[1]), {"bandpass": BandPass()})
seconds = time.perf_counter() - started
print(f"{len(study.recordings)} files, {seconds:.2f} s with imports, peak {peak[0] / 1e6:.0f} MB")
"""


def time_presets(data: Path, names: list[str]) -> None:
    raw = read_recording(data / "eegmmidb" / "S001" / "S001R04.edf")
    print(f"eegmmidb S001R04: {len(raw.ch_names)} channels, {raw.info['sfreq']:g} Hz, {raw.times[-1]:.0f} s")
    for name in names:
        steps, seconds = parse_steps(read_yaml(CONF / "preprocess" / f"{name}.yaml")), []
        for _ in range(2):
            started = time.perf_counter()
            apply_steps(raw, steps)
            seconds.append(time.perf_counter() - started)
        print(f"  {name}: {seconds[1]:.2f} s ({seconds[0]:.2f} s the first time, with imports)")


def time_cache(hours: float) -> None:
    info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, SFREQ, "eeg")
    with tempfile.TemporaryDirectory() as folder:
        root, rows = Path(folder) / "study", ["file,subject,label"]
        root.mkdir()
        for index in range(max(round(hours * 3600 / FILE_S), 1)):
            signal = np.random.default_rng(index).normal(0, 1e-5, (CHANNELS, SFREQ * FILE_S))
            mne.io.RawArray(signal, info, verbose="error").save(root / f"{index}_raw.fif", verbose="error")
            rows.append(f"{index}_raw.fif,{index},rest")
        (root / "manifest.csv").write_text("\n".join(rows))
        print(f"{hours:g} h of simulated noise: {CHANNELS} channels, {SFREQ} Hz, band-pass only")
        environment = os.environ | {"CREATIVENET_CACHE": str(Path(folder) / "cache")}
        for state in ("cold", "warm"):
            output = subprocess.check_output([sys.executable, "-c", LOAD, root], env=environment, text=True)
            print(f"  {state}: {output.strip()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds eegmmidb/")
    parser.add_argument("--hours", type=float, default=10)
    parser.add_argument("--presets", nargs="+", default=choices("preprocess"))
    arguments = parser.parse_args()
    time_presets(arguments.data, arguments.presets)
    time_cache(arguments.hours)
