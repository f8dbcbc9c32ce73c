"""Our own code for ASR, ICA and ICLabel gives what meegkit, MNE and mne-icalabel give."""

import warnings

import mne
import numpy as np
import pytest
from meegkit.asr import asr_calibrate
from meegkit.utils.asr import fit_eeg_distribution
from mne_icalabel.iclabel import get_iclabel_features

from creativenet.preprocessing.step import positions
from creativenet.preprocessing.steps import iclabel
from creativenet.preprocessing.steps.asr import Asr, clean_levels
from creativenet.preprocessing.steps.infomax import extended_infomax

ROWS = list(range(19))


@pytest.mark.parametrize("windows", [10, 41, 3000])
def test_clean_levels_are_meegkits(windows):
    rms = np.random.default_rng(windows).lognormal(0, 0.5, (6, windows))
    rms[0] = rms[0].round(1)  # ties, and intervals without width
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = [fit_eeg_distribution(channel)[:2] for channel in rms]
    np.testing.assert_allclose(np.transpose(clean_levels(rms)), expected, rtol=1e-9)


def test_asr_is_calibrated_as_by_meegkit(make_raw):
    signal = make_raw(20, 125).get_data()[:5]
    state, axes, scale = Asr().calibrate(signal, np.ones(2500, bool), 125)
    mixing, thresholds = asr_calibrate(axes.T @ signal / scale, 125, 20, 50, 0.5)
    np.testing.assert_allclose(state["M"], mixing, atol=1e-12)
    np.testing.assert_allclose(state["T"].T @ state["T"], thresholds.T @ thresholds, atol=1e-9)


def test_extended_infomax_unmixes_both_kinds_of_source_as_mnes_solver_does():
    rng = np.random.default_rng(0)
    sources = np.c_[rng.laplace(size=(5000, 4)), rng.uniform(-1, 1, (5000, 3)), np.sin(np.arange(5000))]
    white = np.linalg.svd(sources - sources.mean(axis=0), full_matrices=False)[0] * np.sqrt(5000)
    solution = extended_infomax(white, 0, 1e-7, 200)
    theirs = mne.preprocessing.infomax(white, extended=True, rng=0, verbose="error")
    assert solution.converged
    assert np.abs(np.corrcoef(sources.T, solution.unmixing @ white.T)[:8, 8:]).max(axis=1).min() > 0.99
    assert np.abs(np.corrcoef(solution.unmixing, theirs)[:8, 8:]).max(axis=1).min() > 0.999


@pytest.mark.filterwarnings("ignore:The provided Raw instance")
@pytest.mark.parametrize(("seconds", "sfreq"), [(8, 250), (4, 125), (12, 90.5)])
def test_iclabels_features_are_mne_icalabels(make_raw, seconds, sfreq):
    raw = make_raw(seconds, sfreq)
    if sfreq == 250:
        raw.notch_filter(50, notch_widths=1.5, verbose="error")
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):  # any unmixing will do
        ica = mne.preprocessing.ICA(2, method="infomax", max_iter=1, rng=0).fit(raw)
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_[:2]
    ours = iclabel.features(
        np.linalg.pinv(unmixing), positions(raw, ROWS), unmixing @ raw.get_data() * 1e6, sfreq
    )
    with mne.use_log_level("error"):
        for own, theirs in zip(ours, get_iclabel_features(raw, ica), strict=True):
            np.testing.assert_allclose(own, theirs, atol=1e-5, strict=True)
