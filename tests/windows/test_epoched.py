import mne
import numpy as np
import pandas as pd
import pytest

import creativenet
from creativenet.errors import UserError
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


def of_people(people, column="subject", seed=0):
    """Each epoch is noise about as many microvolts as its subject's name has letters."""
    signals = np.random.default_rng(seed).normal(0, 1e-8, (len(people), 3, 100))
    signals += 1e-6 * np.array([len(name) for name in people])[:, None, None]
    events = np.column_stack(
        [np.arange(len(people)) * 200, 0 * np.arange(len(people)), np.arange(len(people)) // 2 % 2]
    )
    info = mne.create_info(["Fz", "Cz", "Pz"], 100.0, "eeg")
    return mne.EpochsArray(signals, info, events, metadata=pd.DataFrame({column: people}), verbose="error")


def subjects_of(folder, **keys):
    data = DataSettings(root=str(folder), windows=WindowSettings(0, 1, None), **keys)
    return list(study_windows(load_study(data, {}), data).subjects)


def test_epochs_whose_metadata_name_two_subjects_are_two_subjects():
    data = creativenet.load_windows(recordings=of_people(["1.1", "1.10"] * 4))
    assert list(data.table["subject"]) == ["1.1"] * 4 + ["1.10"] * 4
    np.testing.assert_allclose(data.X.mean(axis=(1, 2)) * 1e6, [3] * 4 + [4] * 4, atol=0.01)


def test_files_of_epochs_in_one_folder_belong_to_the_subjects_in_their_metadata(tmp_path):
    for seed, people in enumerate([["ann"] * 4, ["bo", "ann"] * 4]):
        of_people(people, "Participant", seed).save(tmp_path / f"{seed}-epo.fif", verbose="error")
    assert subjects_of(tmp_path) == ["ann"] * 4 + ["bo"] * 4 + ["ann"] * 4
    assert subjects_of(tmp_path, subjects=("bo",)) == ["bo"] * 4


def test_a_column_subject_that_recurs_in_each_persons_folder_is_refused(tmp_path):
    for seed, person in enumerate(["ann", "bo"]):
        (tmp_path / person).mkdir()
        of_people(["art", "maths"] * 4, seed=seed).save(tmp_path / person / "a-epo.fif", verbose="error")
    with pytest.raises(UserError, match="means something else, rename it"):
        subjects_of(tmp_path)
