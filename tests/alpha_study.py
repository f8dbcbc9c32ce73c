"""A small simulated study with an answer that is known: alpha is strong in `calm` and weak in `busy`."""

from functools import cache

import mne
import numpy as np

SFREQ = 128
CHANNELS = ["Fp1", "Fp2", "Fz", "C3", "Cz", "C4", "Pz", "O1", "O2"]
BLOCK_S, N_BLOCKS = 6.0, 10
ONSETS_S = 1.37 + 6.53 * np.arange(N_BLOCKS)  # off every grid of steps
LABELS = ["calm", "busy"] * (N_BLOCKS // 2)
WINDOWS = ("data.windows.length_s=2", "data.windows.step_s=1", "split.gap_s=0.5")


def planted_raw(person=0, sfreq=SFREQ):
    """Sums of sines, so that the same person can be sampled at any rate. People differ in their gains."""
    info = mne.create_info(CHANNELS, sfreq, "eeg")
    raw = mne.io.RawArray(_signal(person, sfreq).copy(), info, verbose="error")
    return raw.set_annotations(mne.Annotations(ONSETS_S, BLOCK_S, LABELS))


@cache
def _signal(person, sfreq):
    rng, times = np.random.default_rng(person), np.arange(round(68 * sfreq)) / sfreq
    frequencies = rng.uniform(2, 38, (len(CHANNELS), 60, 1))
    noise = np.sin(2 * np.pi * frequencies * times + rng.uniform(0, 7, frequencies.shape)).sum(1) / 60**0.5
    calm = sum((times >= onset) & (times < onset + BLOCK_S) for onset in ONSETS_S[::2])
    alpha = np.linspace(0, 2, len(CHANNELS))[:, None] * (0.2 + calm) * np.sin(2 * np.pi * 10 * times)
    return 1e-5 * rng.uniform(0.5, 2, (len(CHANNELS), 1)) * (noise + alpha)


def write_study(folder, people=2):
    """Returns the words that train on it."""
    folder.mkdir(parents=True)
    for person in range(people):
        planted_raw(person).save(folder / f"p{person}_raw.fif", verbose="error")
    rows = "".join(f"p{person}_raw.fif,P{person}\n" for person in range(people))
    (folder / "manifest.csv").write_text(f"file,subject\n{rows}")
    (folder / "simulated.json").write_text("{}")
    return ["data=folder", f"data.root={folder}", "baseline=null", *WINDOWS]


def shares(table):
    return table.filter(like="p_").to_numpy()


def truth(table):
    """The label of each window that lies inside a block, and "" for the others."""
    starts = table["onset_s"].to_numpy()[:, None]
    inside = (starts >= ONSETS_S - 0.01) & (starts + 2 <= ONSETS_S + BLOCK_S + 0.01)
    return np.where(inside.any(1), np.array(LABELS)[inside.argmax(1)], "")
