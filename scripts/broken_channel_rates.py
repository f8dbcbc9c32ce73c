"""How often channels of unaltered recordings are called broken, and how often planted faults are found.

python scripts/broken_channel_rates.py DATA/eegmat DATA/mumtaz ...
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.preprocessing.caveats import mark_flat
from creativenet.preprocessing.step import Raw, good_rows, samples
from creativenet.preprocessing.steps.broken_channels import FAULTS, broken_channels, in_words
from creativenet.recordings.layouts.folders import list_recordings
from creativenet.recordings.reading import read_contents
from creativenet.recordings.study import ReadSettings, StudyFile


def found_again(raw: Raw, known: dict[str, str], rng: np.random.Generator) -> dict[str, bool]:
    """Each fault in turn, in a channel that is drawn from those without a finding."""
    row, other = rng.choice([one for one in good_rows(raw) if raw.ch_names[one] not in known], 2, False)
    own, noise = samples(raw)[row].copy(), rng.standard_normal(raw.n_times) * 1e-6
    faults = {
        "30 µV noise instead": 30 * noise,
        "50 µV noise added": own + 50 * noise,
        "copy": samples(raw)[other] + 0.2 * noise,
        "200 µV hum": own + 200e-6 * np.sin(2 * np.pi * 50 * raw.times),
    }
    found = {}
    for name, signal in faults.items():
        samples(raw)[row] = signal
        found[name] = raw.ch_names[row] in broken_channels(raw)
    return found


def rates(folder: Path) -> dict[str, int]:
    counts: Counter[str] = Counter(dict.fromkeys(["recordings", "channels", *FAULTS], 0))
    rng = np.random.default_rng(0)
    for path in list_recordings(folder):
        raw = read_contents(StudyFile(path, path.name, ""), ReadSettings()).raw
        if known := mark_flat(raw, ReadSettings().flat_s)["broken"]:
            print(f"{path.name}: {in_words(known)}")
        counts.update({"recordings": 1, "channels": len(good_rows(raw))})
        counts.update(known.values())
        counts.update({name: int(found) for name, found in found_again(raw, known, rng).items()})
    return counts


if __name__ == "__main__":
    print(pd.DataFrame({Path(folder).name: rates(Path(folder)) for folder in sys.argv[1:]}).T.to_string())
