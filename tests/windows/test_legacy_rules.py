"""A config that version 0.1 stored gives the windows that it gave then, whatever is refused today."""

import mne
import numpy as np
import pytest
from planted_studies import recording, study_of
from tiny_study import LINEAR, write_study

from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.experiment.plan import prepare
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import study_windows

AB = {"a": ("a", "again"), "b": ("b",)}
USUAL = [(20, 3, "a"), (30, 3, "b")]


def cut(folder, events, classes, step_s):
    study = study_of([recording(folder, np.zeros((2, 500)), events=[*events, *USUAL])], 10.0)
    return study_windows(study, DataSettings(classes=classes, windows=WindowSettings(0, 3, step_s)))


@pytest.mark.parametrize("step_s", [None, 3])
@pytest.mark.parametrize(
    ("events", "classes", "then", "said"),
    [
        ([(0, 3, "a"), (0, 3, "b")], AB, [(0, "a"), (0, "b")], "claim the same signal"),
        ([(0, 3, "a"), (0, 3, "again")], AB, [(0, "a"), (0, "a")], "4 windows, and today's rules give 3"),
        ([(0, 3, "a/x")], AB, [], "2 windows, and today's rules give 3"),
        ([(0, 3, "rest"), (5, 3, "REST")], None, [(0, "rest"), (50, "REST")], "differ only in case"),
    ],
)
def test_the_windows_are_those_of_the_release_with_a_warning(tmp_path, events, classes, then, said, step_s):
    windows = cut(tmp_path, events, classes, step_s)
    assert list(windows.table[["start", "label"]].itertuples(index=False)) == [*then, (200, "a"), (300, "b")]
    assert [said in caveat.message for caveat in windows.caveats if caveat.code == "legacy_rules"] == [True]


def test_a_study_that_both_rules_treat_alike_gets_no_warning(tmp_path):
    assert cut(tmp_path, [], AB, None).caveats == ()


def test_a_near_copy_stops_a_new_run_and_not_a_stored_one(tmp_path):
    config = compose("train", [*write_study(tmp_path / "study"), *LINEAR])
    copy = mne.io.read_raw(tmp_path / "study" / "a_raw.fif", preload=True, verbose="error").crop(5)
    copy.save(tmp_path / "study" / "b_raw.fif", overwrite=True, verbose="error")
    with pytest.raises(UserError, match=r"split\.allow_leakage"):
        prepare(config)
    del config["data"]["legacy_rules"]
    assert "near_duplicate" in [caveat.code for caveat in prepare(config).caveats]
