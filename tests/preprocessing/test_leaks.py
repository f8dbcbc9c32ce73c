"""What follows a window must not reach it through the default filter."""

import mne
import numpy as np
import pytest
from planted_studies import recipe_of
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score

from creativenet.experiment.plan import load_windows


@pytest.mark.parametrize(
    ("words", "response_s", "decodable"),
    [((), 1.05, False), (("preprocess.bandpass.method=fir",), 1.05, True), ((), 0.3, True)],
    ids=["after_the_window", "after_it_with_zero_phase", "in_the_window"],
)
def test_a_response_is_decoded_only_from_a_window_that_holds_it(tmp_path, words, response_s, decodable):
    rng = np.random.default_rng(0)
    labels, onsets = rng.permutation([0, 1] * 100), 2 + 4 * np.arange(200)
    signal = rng.normal(0, 5e-6, (2, 128 * 805))
    for label, start in zip(labels, np.round((onsets + response_s) * 128).astype(int), strict=True):
        signal[label, start : start + 51] += 80e-6 * np.hanning(51)
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "C4"], 128, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(onsets, 0, np.array(["a", "b"])[labels]))
    raw.save(tmp_path / "one_raw.fif", verbose="error")
    trials = "data.classes={a:[a],b:[b]}", "data.windows.length_s=1", "data.windows.step_s=null"
    windows = load_windows(recipe_of("data=folder", f"data.root={tmp_path}", *trials, *words))
    levels = windows.read(np.arange(200)).reshape(200, 16, 16).mean(axis=2)
    score = cross_val_score(LinearDiscriminantAnalysis(), 1e6 * levels, windows.labels).mean()
    assert score > 0.95 if decodable else abs(score - 0.5) < 0.1
