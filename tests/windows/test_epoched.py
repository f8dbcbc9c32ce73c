import mne
import numpy as np
import pytest

from creativenet.preprocessing.load import load_study
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.splits.checks import check_folds
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.temporal import WithinSubject
from creativenet.windows import study_windows


def epoched(folder, step, decim=1, times_known=True):
    """60 epochs of 2 s, `step` samples apart at 100 Hz."""
    info = mne.create_info(["Fz", "Cz", "Pz"], 100.0, "eeg")
    events = np.column_stack([np.arange(60) * step, np.zeros(60, int), np.arange(60) // 6 % 2 + 1])
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-5, (3, 20000)), info).filter(None, 10)
        epochs = mne.Epochs(raw, events, tmin=0, tmax=1.99, baseline=(None, None), decim=decim, preload=True)
        if not times_known:
            epochs = mne.EpochsArray(
                epochs.get_data(), epochs.info, np.column_stack([np.arange(60), events[:, 1:]])
            )
        epochs.save(folder / "one-epo.fif")
    return study_windows(
        load_study(DataSettings(root=str(folder)), {}), DataSettings(windows=WindowSettings(0, 2, None))
    )


@pytest.mark.parametrize(("step", "decim"), [(20, 1), (160, 1), (20, 2)])
def test_splits_see_the_overlap_of_a_file_s_epochs(tmp_path, step, decim):
    windows = epoched(tmp_path, step, decim)
    table, sfreq, leaky = windows.table, windows.study.sfreq, Shuffled(allow_leakage=True)
    assert "overlap" in [caveat.code for caveat in check_folds(table, leaky.folds(table, sfreq, 0), leaky)]
    for fold in WithinSubject(gap_s=0).folds(table, sfreq, 0):
        assert np.abs(fold.development[:, None] - fold.test).min() * step >= 200


@pytest.mark.parametrize("times_known", [True, False])
def test_separate_epochs_are_not_taken_for_overlapping_ones(tmp_path, times_known):
    assert not epoched(tmp_path, 300, times_known=times_known).table["repeated"].any()
