import mne
import numpy as np
import pytest

from creativenet.config.compose import CONF
from creativenet.config.overrides import read_yaml
from creativenet.preprocessing.steps import parse_steps

TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905


@pytest.fixture(scope="session")
def preset():
    return lambda name: parse_steps(read_yaml(CONF / "preprocess" / f"{name}.yaml"))


@pytest.fixture(scope="session")
def make_raw():
    """Simulated EEG: broad scalp maps of super-Gaussian sources, and a little sensor noise."""
    montage = mne.channels.make_standard_montage("colin27_1020")
    places = montage.get_positions()["ch_pos"]

    def make(seconds=10.0, sfreq=200.0, channels=TEN_TWENTY, seed=0, kinds="eeg", placed=True):
        rng, n_samples = np.random.default_rng(seed), round(seconds * sfreq)
        at = np.array([places.get(name, np.zeros(3)) for name in channels])
        maps = np.exp(-(np.linalg.norm(at[:, None] - rng.normal(0, 0.05, (12, 3)), axis=2) ** 2) / 0.02)
        signal = maps @ rng.laplace(0, 4, (12, n_samples)) + rng.normal(0, 0.5, (len(channels), n_samples))
        raw = mne.io.RawArray(signal * 1e-6, mne.create_info(list(channels), sfreq, kinds), verbose="error")
        return raw.set_montage(montage, on_missing="ignore", verbose="error") if placed else raw

    return make
