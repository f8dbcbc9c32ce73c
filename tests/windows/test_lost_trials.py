"""No trial vanishes, and none is scored that is not what its label says."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from planted_studies import recording, study_of

from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.recordings.study import DataSettings, ReadSettings, WindowSettings
from creativenet.windows import study_windows
from creativenet.windows.accounting import FATES

ONE = WindowSettings(length_s=2, step_s=None)
SLIDING = WindowSettings(length_s=2, step_s=1)
AB = {"a": ("a",), "b": ("b",)}
HANDS = {"left": ("T1",), "right": ("T2",)}


def cut(folder, events, bad_spans=(), **keys):
    study = study_of([recording(folder, np.zeros((2, 1000)), events=events, bad_spans=bad_spans)], 10.0)
    return study_windows(study, DataSettings(**{"windows": ONE} | keys))


def fates(windows):
    totals = windows.trials[["found", *FATES]].sum()
    assert totals["found"] == totals[list(FATES)].sum()
    return totals[totals > 0].drop("found").to_dict()


def warnings(windows):
    return {caveat.code: caveat.message for caveat in (*windows.study.caveats, *windows.caveats)}


def test_every_trial_has_one_fate(tmp_path):
    events = [
        (0, 0, "a"),
        (1, 0, "key"),
        (5, 0, "a"),
        (6, 0, "key"),
        (10, 3, "a"),
        (10, 3, "again"),
        (20, 3, "b"),
    ]
    events += [(30, 3, "a"), (30, 3, "b"), (40, 3, "b"), (50, 9, "a"), (100, 0, "b")]
    classes = {"a": ("a", "again"), "b": ("b",)}
    windows = cut(tmp_path, events, [(41, 1, "BAD_x"), (50, 2, "BAD_x")], classes=classes, windows=SLIDING)
    assert fates(windows) == {
        "repeated": 1,
        "conflicting": 2,
        "too_short": 2,
        "at_edge": 1,
        "rejected": 1,
        "used": 3,
    }
    assert windows.table["block"].nunique() == 3
    assert "2 last less than the 2 s" in warnings(windows)["trials_lost"]
    assert "marker key" in warnings(windows)["trials_lost"]
    assert "These markers are in no class: key (2)." in windows.notes


def test_equalising_is_counted_and_one_cut_off_trial_raises_no_warning(tmp_path):
    events = [(10 * n, 0, name) for n, name in enumerate("aaaabb")] + [(99, 0, "b")]
    windows = cut(tmp_path, events, windows=replace(ONE, equalise=True))
    assert fates(windows) == {"at_edge": 1, "equalised": 2, "used": 4} and not warnings(windows)


@pytest.mark.parametrize(("start_s", "join_s"), [(-3, 29.5), (-2, 30), (2, 31)])
def test_a_window_is_not_taken_from_beyond_a_join(tmp_path, start_s, join_s):
    events = [(10, 0, "a"), (20, 0, "b"), (30, 0, "a")]
    windows = cut(tmp_path, events, [(join_s, 0, "BAD_join")], windows=replace(ONE, start_s=start_s))
    assert fates(windows) == {"at_edge": 1, "used": 2}


def test_a_block_inside_another_class_s_loses_only_the_shared_windows(tmp_path):
    windows = cut(tmp_path, [(0, 10, "a"), (4, 3, "b"), (20, 2, "b")], windows=SLIDING)
    assert windows.table["start"].tolist() == [0, 10, 20, 30, 60, 70, 80, 200]
    assert "conflicting_labels" in warnings(windows)


def test_quick_stimuli_may_overlap_but_not_coincide(tmp_path):
    quick = [(n / 10, 0, "ab"[n % 2]) for n in range(10)]
    assert not warnings(cut(tmp_path, quick))
    assert fates(cut(tmp_path, [*quick, (0.402, 0, "b")])) == {"conflicting": 2, "used": 9}


@pytest.mark.parametrize("slip", ["REST", "rest.", "Rest"])
def test_two_spellings_are_not_two_classes_in_silence(tmp_path, slip):
    events = [(0, 0, "rest"), (10, 0, slip), (20, 0, "task")]
    with pytest.raises(UserError, match="differ only in case or a full stop"):
        cut(tmp_path, events)
    assert slip in warnings(cut(tmp_path, events, classes={"r": ("rest",), "t": ("task",)}))["similar_labels"]
    joined = cut(tmp_path, events, classes={"r": ("rest", slip), "t": ("task",)})
    assert joined.labels.tolist() == [0, 0, 1] and not warnings(joined)


def test_major_and_minor_keys_stay_apart(tmp_path):
    assert cut(tmp_path, [(0, 0, "C"), (10, 0, "c")]).classes == ("C", "c")


def test_a_subject_without_trials_is_named(tmp_path):
    people = [
        recording(tmp_path, np.zeros((2, 100)), name, name, events=[(0, 0, a), (5, 0, b)])
        for name, (a, b) in {"p": "ab", "q": "12"}.items()
    ]
    windows = study_windows(study_of(people, 10.0), DataSettings(classes=AB, windows=ONE))
    assert "No trial of q" in warnings(windows)["subject_without_trials"]


@pytest.fixture(scope="module")
def hands(real_data):
    """Three real runs of 15 cues, with eight channels."""
    paths = [real_data / "eegmmidb" / name / f"{name}R04.edf" for name in ("S001", "S002", "S007")]
    raws = [mne.io.read_raw_edf(path, verbose="error") for path in paths]
    return [raw.pick(range(8, 56, 6)).load_data(verbose="error") for raw in raws]


def from_files(folder, raws, steps=None, **keys):
    for n, raw in enumerate(raws):
        (folder / f"s{n}").mkdir(exist_ok=True)
        name = "task_raw.fif" if isinstance(raw, mne.io.BaseRaw) else "task-epo.fif"
        raw.save(folder / f"s{n}" / name, overwrite=True, fmt="double", verbose="error")
    data = DataSettings(
        root=str(folder),
        **{"windows": ONE, "classes": HANDS, "read": ReadSettings(flat_s=0.25)} | keys,
    )
    return study_windows(load_study(data, steps or {}), data)


def test_unaltered_recordings_raise_no_warning(hands, tmp_path):
    windows = from_files(tmp_path, hands)
    assert fates(windows) == {"used": 45} and not warnings(windows)


@pytest.mark.parametrize("fill", ["zero", "last value", "limit"])
def test_a_dead_stretch_is_left_out_and_does_not_ring(hands, tmp_path, fill):
    raw, dead = hands[0].copy(), slice(40 * 160, 61 * 160)
    # The file also ends in half a second of zeros of its own.
    raw._data += 0.02  # the offset of an amplifier without a high-pass
    raw._data[:, dead] = {"zero": 0, "last value": raw._data[:, [dead.start]], "limit": 0.1875}[fill]
    windows = from_files(tmp_path, [raw], {"filter": BandPass(1.0, 40.0)})
    table = windows.table
    assert (
        fates(windows) == {"rejected": 2, "used": 13} and "22 s, 2 trials" in warnings(windows)["flat_span"]
    )
    assert not ((table["stop"] > dead.start) & (table["start"] < dead.stop)).any()
    assert np.abs(windows.read(np.arange(len(windows)))).max() < 1e-3


def test_without_flat_s_a_dead_stretch_keeps_its_windows_and_is_warned_of(hands, tmp_path):
    raw = hands[0].copy()
    raw._data[:, 40 * 160 : 61 * 160] = 0
    windows = from_files(tmp_path, [raw], read=ReadSettings(flat_s=None))
    assert fates(windows) == {"used": 15} and "flat_span" in warnings(windows)


def test_inspect_tells_of_dead_signal_and_conflicting_markers(hands, tmp_path, capsys):
    raw = hands[0].copy()
    raw._data[:, 40 * 160 : 61 * 160] = 0
    raw.annotations.append(4.2, 4.1, "T1")  # the first cue is T2
    raw.save(tmp_path / "task_raw.fif", verbose="error")
    assert main(["inspect", str(tmp_path), "data.classes={left:[T1],right:[T2]}"]) == 0
    shown = capsys.readouterr().out
    assert "[flat_span]" in shown and "[conflicting_labels]" in shown


def test_one_channel_that_dies_is_named(hands, tmp_path):
    raw = hands[0].copy()
    raw._data[0, 1600:4800] = 0
    assert "C3 for 20 s" in warnings(from_files(tmp_path, [raw]))["flat_span"]


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e3, 1e6])
def test_a_file_in_another_unit_is_refused_by_name(hands, tmp_path, factor):
    odd = hands[1].copy()
    odd._data *= factor
    with pytest.raises(UserError, match="unit is probably wrong") as refusal:
        from_files(tmp_path, [hands[0], odd, hands[2]])
    message = str(refusal.value)
    assert "s1/task_raw.fif" in message and "s0/" not in message and "s2/" not in message


@pytest.mark.parametrize("name", ["bad idea", "Bad", "BAD_take", "bad/fast"])
def test_a_marker_that_starts_with_bad_can_be_a_class(hands, tmp_path, name):
    raw = hands[0].copy()
    raw.annotations.rename({"T1": name})
    raw.annotations.append(5, 0.5, "BAD_blink")
    assert "marker_read_as_bad" in warnings(from_files(tmp_path, [raw], classes=None))
    named = from_files(tmp_path, [raw], classes={"left": (name,), "right": ("T2",)})
    plain = from_files(tmp_path, [hands[0]])
    assert fates(named) == {"rejected": 1, "used": 14}
    assert named.table[["start", "label"]].equals(plain.table[["start", "label"]][1:].reset_index(drop=True))


def test_a_window_never_comes_from_a_neighbouring_epoch(hands, tmp_path):
    events, ids = mne.events_from_annotations(hands[0], {"T1": 1, "T2": 2}, verbose="error")
    epochs = mne.Epochs(hands[0], events, ids, -1, 2, None, preload=True, verbose="error")
    for start_s, advice in ((-0.5, "start_s=0.5"), (-2, "from 0 to 3.01 s"), (4, "from 0 to 3.01 s")):
        with pytest.raises(UserError, match=f"outside the epochs.*{advice}"):
            from_files(tmp_path, [epochs], windows=WindowSettings(start_s, 0.5, None))
    windows = from_files(tmp_path, [epochs], windows=WindowSettings(0.5, 0.5, None))
    np.testing.assert_allclose(windows.read(np.arange(15)), epochs.get_data(tmin=-0.5, tmax=0), rtol=1e-6)


def test_a_labelled_file_of_epochs_gives_a_window_for_each(hands, tmp_path):
    for n, raw in enumerate(hands[:2]):
        epochs = mne.make_fixed_length_epochs(raw.copy().crop(0, 21), 2, preload=True, verbose="error")
        epochs.save(tmp_path / f"{n}-epo.fif", verbose="error")
    (tmp_path / "manifest.csv").write_text("file,subject,label\n0-epo.fif,s,a\n1-epo.fif,s,b\n")
    table = from_files(tmp_path, [], classes=None).table
    assert table.groupby(["label", "block"]).size().tolist() == [10, 10]


def test_an_event_after_the_last_sample_is_counted(hands, tmp_path):
    (tmp_path / "s0").mkdir()
    (tmp_path / "s0" / "task_raw_events.csv").write_text(
        "onset,label\n-3,T1\n5,T1\n10,T2\n125.5,T2\nn/a,T1\n"
    )
    windows = from_files(tmp_path, hands[:1])
    assert fates(windows) == {"at_edge": 2, "used": 2}
    assert "1 row(s)" in " ".join(windows.notes)
