"""Flaws planted in real recordings are found before training, and the same studies without them pass."""

import mne
import numpy as np
import pytest

from creativenet.auditing.copies import check_copies
from creativenet.auditing.same_person import check_same_person
from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.evaluation.design import describe_design
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.recordings.study import DataSettings

MORNING = 1.7e9
BEFORE = "data.windows.start_s=-0.7", "data.windows.length_s=0.5", "data.windows.step_s=null"


def cleaned(study):
    return load_study(DataSettings(root=str(study.root)), {"band": BandPass()})


def epoched(raw, every_s=2.3, tmax=0.8):
    events = mne.make_fixed_length_events(raw, start=1, duration=every_s)
    return mne.Epochs(raw, events, tmin=-0.2, tmax=tmax, preload=True)


def test_each_kind_of_copy_is_traced_to_its_own_source(real, study):
    changes = [
        lambda raw: raw.filter(8, 13),
        lambda raw: raw.filter(2, 30, method="iir", phase="forward").crop(3.3, 15),
        lambda raw: raw.set_eeg_reference(["C3"]).resample(100).crop(1),
        lambda raw: epoched(raw.filter(0.5, 30).set_eeg_reference().drop_channels("T7")),
    ]
    for index, change in enumerate(changes):
        study.add(real(0, 30 * index, 30 * index + 30), "p")
        study.add(change(real(0, 30 * index, 30 * index + 30)), "p")
    pairs = check_copies(cleaned(study)).details["pairs"]
    assert [[name[0] for name in pair] for pair in pairs] == [["0", "1"], ["2", "3"], ["4", "5"], ["6", "7"]]


def without_components(raw):
    """As after a harsh ICA: the three strongest sources are gone."""
    axes = np.linalg.svd(np.cov(raw._data))[0][:, :3]
    raw._data -= axes @ axes.T @ raw._data
    return raw


def test_copies_that_were_cleaned_by_ica_or_keep_one_narrow_band_are_found(real, trials, study):
    raw = trials("ab", 15, person=1)
    cleaned_raw = without_components(raw.copy().filter(1, 30))
    epochs = mne.Epochs(cleaned_raw, *mne.events_from_annotations(raw), -0.2, 1.0, preload=True).drop([4])
    for signal in (raw, epochs, trials("ab", 15, person=2)):  # a stranger who had the same sequence
        study.add(signal, "p")
    for index, change in enumerate([without_components, lambda raw: raw.filter(1, 3, h_trans_bandwidth=1)]):
        study.add(real(0, 60 * index, 60 * index + 60), "q")
        study.add(change(real(0, 60 * index, 60 * index + 60)), "q")
    pairs = check_copies(cleaned(study)).details["pairs"]
    assert [[name[0] for name in pair] for pair in pairs] == [["0", "1"], ["3", "4"], ["5", "6"]]


def test_a_copy_is_refused_shown_by_inspect_and_allowed_only_with_a_warning(real, study, capsys):
    study.add(real(0), "p", "a")
    study.add(real(0, 5, 25).filter(1, 30), "p", "b")
    with pytest.raises(UserError, match=r"0_raw\.fif at .* and 1_raw\.fif at"):
        study.plan()
    assert "near_duplicate" in study.found("split.allow_leakage=true")
    assert main(["inspect", str(study.root)]) == 0
    assert "[near_duplicate]" in capsys.readouterr().out


def test_a_repeat_within_a_file_is_a_copy_but_overlapping_epochs_and_a_steady_response_are_not(real, study):
    study.add(epoched(real(0, 0, 30), every_s=1, tmax=2), "p")
    for start in (30, 60):
        raw = real(0, start, start + 30)
        raw._data += np.linspace(0, 5e-5, 8)[:, None] * np.sin(2 * np.pi * 13 * raw.times)
        study.add(raw, "p")
    assert check_copies(cleaned(study)).status == "passed"
    study.add(mne.concatenate_raws([real(0, 100, 120), real(0, 105, 115)]), "p")
    assert check_copies(cleaned(study)).details["pairs"] == [["3_raw.fif", "3_raw.fif"]]


def test_one_person_under_an_unrelated_name_is_found_among_strangers(real, study):
    for person in range(6):
        study.add(real(person, 0, 60), f"p{person}")
    assert check_same_person(cleaned(study)).status == "passed"
    study.add(real(3, 110, 170), "guest")
    assert check_same_person(cleaned(study)).details["pairs"] == [["p3", "guest"]]


def test_none_of_many_strangers_on_four_channels_is_taken_for_another(real_data):
    study = load_study(DataSettings(root=str(real_data / "muse_cueing")), {"band": BandPass()})
    assert check_same_person(study).status == "passed"


@pytest.mark.parametrize(("endings", "warned"), [(("-LE", "-REF"), True), (("-LE", ""), False)])
def test_a_reference_that_the_channels_names_state_counts_as_set_up(real, study, endings, warned):
    for person in range(6):
        raw = real(person).rename_channels(lambda name, at=person % 2: name + endings[at])
        study.add(raw, f"p{person}", "ab"[person % 2])
    assert ("the reference predicts" in study.found("split=loso").get("recording_confound", "")) == warned
    assert "recording_confound" not in study.found("split=loso", "preprocess.reference.to=average")


def marked_bad(raw):
    raw.info["bads"] = ["C3"]
    return raw.set_montage("colin27_1020")


@pytest.mark.parametrize(
    ("change", "fact"),
    [
        (lambda raw: raw, None),
        (marked_bad, "whether C3 was interpolated"),
        (lambda raw: raw.drop_channels("O2"), "whether the channel O2 is missing"),
        (lambda raw: raw.resample(250), "the sampling rate"),
        (lambda raw: raw.apply_function(lambda x: 24 * x), "its unit or gain"),
        (lambda raw: raw.set_eeg_reference(), "the reference"),
    ],
)
def test_a_set_up_that_only_one_group_has_is_named(real, study, change, fact):
    for person in range(6):
        study.add(change(real(person)) if person % 2 else real(person), f"p{person}", "ab"[person % 2])
    message = study.found("split=loso").get("recording_confound")
    assert fact in message.split("predicts")[0] if fact else message is None


def test_a_threefold_gain_in_one_group_is_named_among_enough_people(real, study):
    for person in range(12):
        raw = real(person, 0, 6)
        raw._data *= 3 ** (person % 2)
        study.add(raw, f"p{person}", "ab"[person % 2])
    assert "gain" in study.found("split=loso")["recording_confound"]


def test_a_set_up_that_both_groups_share_alike_is_no_confound_but_one_in_the_manifest_is(real, study):
    for person in range(4):
        raw = marked_bad(real(person)) if person < 2 else real(person)
        study.add(raw, f"p{person}", "ab"[person % 2], AmpType="xy"[person % 2])
    scores = next(c for c in study.plan("split=loso").checks if c.code == "recording_confound").details[
        "scores"
    ]
    assert scores["the column AmpType"] == 1
    assert "whether C3 was interpolated" not in scores


def test_trials_that_are_longer_in_one_class_are_a_confound(trials, study):
    study.add(trials("ab", 12, seconds=lambda marker: 2 if marker == "a" else 3), "p")
    assert "the length of the trial" in study.found()["recording_confound"]


@pytest.mark.parametrize(
    ("start", "codes"),
    [
        (lambda at: MORNING + 60 * at, ["order_conflict"]),
        (lambda at: 946_684_800 + 60 * at + 1, []),  # the day to which MNE anonymises
        (lambda at: MORNING + at, []),  # exported one after the other
        (lambda at: MORNING + 9e6 * at, []),  # scattered over years
    ],
)
def test_start_times_that_put_one_class_first_raise_the_clock(real, study, start, codes):
    for at in (0, 4, 1, 5, 2, 6, 3, 7):
        study.add(real(0, 8 * at, 8 * at + 8).set_meas_date(start(at)), "p", "ab"[at // 4])
    plan = study.plan()
    assert [check.code for check in plan.checks if check.status == "found"] == codes
    assert (describe_design(plan.windows.table, plan.folds).clock > 0.8) == bool(codes)


def test_days_that_each_hold_one_class_are_a_confound(real, study):
    for at in range(12):
        raw = real(0, 6 * at, 6 * at + 6).set_meas_date(MORNING + 86_400 * (at // 3) + 60 * at)
        study.add(raw, "p", "ab"[at // 3 % 2])
    assert "the visit" in study.found()["recording_confound"]


@pytest.mark.parametrize("column", ["session", "visit"])
def test_sessions_that_each_hold_one_class_are_a_confound_however_the_files_are_listed(real, study, column):
    for at in range(10):
        study.add(real(0, 4 * at, 4 * at + 4), "p", "ab"[at % 2], **{column: f"v{at % 2}"})
    assert f"{column} predicts" in study.found()["recording_confound"]


def test_a_filter_may_reach_neither_back_across_an_event_nor_across_the_gap(trials, study):
    study.add(trials("ab", 10), "p")
    zero_phase = "preprocess.bandpass.method=fir"
    assert study.found(zero_phase) == study.found(*BEFORE) == study.found(*BEFORE, "preprocess=causal") == {}
    assert "preprocess.bandpass.method=minimum_phase" in study.found(*BEFORE, zero_phase)["filter_reach"]
    for slow in ((zero_phase, "preprocess.bandpass.low_hz=0.1"), ("preprocess.bandpass.low_hz=0.1",)):
        way_out = study.found(*slow, "split.gap_s=1")["filter_reach"].split("Set ")[1].split(",")[0]
        assert study.found(*slow, way_out) == {}


def test_resampling_looks_ahead_even_among_causal_steps(trials, study):
    study.add(trials("ab", 10), "p")
    words = *BEFORE[1:], "preprocess=causal", "preprocess.resample.rate_hz=64"
    message = study.found("data.windows.start_s=-0.5", *words)["filter_reach"]
    assert study.found(message.split()[-1].rstrip("."), *words) == {}


@pytest.mark.parametrize("band", [(0.5, None), (None, 8)])
def test_a_causal_filter_does_not_undo_the_one_that_a_file_was_saved_with(trials, study, band):
    study.add(trials("ab", 10).filter(*band), "p")
    assert "unfiltered" in study.found(*BEFORE, "preprocess=causal")["filter_reach"]


@pytest.mark.parametrize(("name", "warned"), [("{song}", True), ("{label}_trial{number}", False)])
def test_stimuli_that_only_the_files_names_tell_are_found(real, study, name, warned):
    for person in range(2):
        for at, song in enumerate(["bach", "abba", "liszt", "queen"]):
            own = name.format(song=song, label=(label := "ab"[at % 2]), number=at // 2)
            study.add(real(person, 6 * at, 6 * at + 6), f"p{person}", label, f"p{person}/{own}")
    assert ("stimulus_confound" in study.found("split=loso")) == warned
