"""The largest errors of the ensemble analysis against what was planted, over several simulated quartets.

python scripts/ensemble_accuracy.py [--quartets 5]
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.files import read_json
from creativenet.recordings.simulation import simulated_folder


def errors(seed: int, folder: Path) -> dict[str, float]:
    words = ["analysis=ensemble", f"data.simulation.seed={seed}", "analysis.save_aligned=false"]
    with contextlib.redirect_stdout(io.StringIO()):
        if status := main(["analyze", *words, f"output_dir={folder}"]):
            raise SystemExit(status)
    simulation = compose("analyze", words)["data"]["simulation"]
    truth = pd.DataFrame(read_json(simulated_folder(simulation) / "simulated.json")["recordings"].values())
    clocks, players, emg = (pd.read_csv(folder / f"{name}.csv") for name in ("alignment", "players", "emg"))
    offset_s = clocks.offset_s - truth.offset_s
    drift_s = (clocks.drift_ppm - truth.drift_ppm) / 1e6 * (emg.onset_s + emg.duration_s).max()
    planted_s = [start for muscles in truth.emg_on_s for spans in muscles.values() for start, _ in spans]
    found = {
        "clock, at the start and the end (samples)": simulation["sfreq_hz"]
        * np.r_[offset_s, offset_s + drift_s],
        "alpha frequency (Hz)": players.alpha_hz - truth.alpha_hz,
        "alpha change at the sensors (points)": players.alpha_change_percent - truth.alpha_change_percent,
        "alpha change at the sources (points)": players.source_alpha_change_percent
        - truth.alpha_change_percent,
        "the first player's 40% drop, at the sensors (points)": players.alpha_change_percent[0] + 40,
        "EMG onset (ms)": 1000 * (emg.onset_s[emg.state == "on"] + clocks.start_s[0] - planted_s),
    }
    return {name: np.abs(np.asarray(values)).max() for name, values in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quartets", type=int, default=5)
    with tempfile.TemporaryDirectory() as root:
        rows = [errors(seed, Path(root, str(seed))) for seed in range(parser.parse_args().quartets)]
    print(pd.DataFrame(rows).max(skipna=False).round(2).to_string())
