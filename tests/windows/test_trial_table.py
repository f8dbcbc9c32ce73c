"""One table for a whole study gives each trial its own row, or says why not. Signals are simulated."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from planted_studies import recording, study_of
from tiny_study import run_into, skip_reports, write_study

import creativenet
from creativenet.errors import UserError
from creativenet.preprocessing.load import load_study
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import study_windows


@pytest.fixture
def joined(tmp_path):
    """Subjects 007 and 008 heard the songs 1 to 3, in different orders."""

    def heard(subject, markers):
        events = [(5.0 * n, 0.0, name) for n, name in enumerate(markers)]
        return recording(tmp_path, np.zeros((2, 50 * len(markers))), subject, subject, events=events)

    def windows(text, orders=("123", "312"), change=lambda one: one, **keys):
        (tmp_path / "ratings.csv").write_text(text.replace(" ", "\n"), encoding="utf-8")
        recordings = [change(heard(*pair)) for pair in zip(("007", "008"), orders, strict=True)]
        own = {"windows": WindowSettings(length_s=1, step_s=None), "target": "liking", "regression": True}
        data = DataSettings(trial_table=str(tmp_path / "ratings.csv"), **own | keys)
        return study_windows(study_of(recordings, 10), data)

    return windows


BY_SONG = "Participant;Song;Liking 7;1;1,5 7;2;2 7;3;3 8;1;4 8;2;5 8;3;6"
BY_ORDER = "Participant;Liking 7;1,5 7;2 7;3 8;4 8;5 8;6"


@pytest.mark.parametrize(
    ("text", "keys", "ratings"),
    [
        (BY_SONG, {"trial_table_marker": "song"}, [1.5, 2, 3, 6, 4, 5]),
        (BY_SONG, {}, [1.5, 2, 3, 6, 4, 5]),
        (BY_ORDER, {}, [1.5, 2, 3, 4, 5, 6]),
        ("marker,liking 3.0,30 1.0,10 2.0,20", {}, [10, 20, 30, 30, 10, 20]),
        ("participant_id,liking sub-008,2 sub-007,1", {}, [1, 1, 1, 2, 2, 2]),
        ("subject,liking 007,1 008,3 007,2 008,4", {"classes": {"song": ("1", "2")}}, [1, 2, 3, 4]),
        (
            "subject,marker,liking 7,1,1 7,1,2 7,2,3 8,1,4 8,1,5 8,2,6",
            {"orders": ("121", "211")},
            [1, 3, 2, 6, 4, 5],
        ),
        (
            "file,liking 008,2 007,1",
            {"change": lambda one: replace(one, events=(), name=f"a/{one.name}.edf")},
            [1, 2],
        ),
    ],
    ids=[
        "by marker",
        "by its names",
        "by order",
        "by stimulus",
        "by person",
        "named markers",
        "repeats",
        "by file",
    ],
)
def test_each_trial_gets_its_own_row(joined, text, keys, ratings):
    windows = joined(text, **keys)
    assert list(windows.targets) == ratings
    assert "unmatched_rows" not in [caveat.code for caveat in windows.caveats]


@pytest.mark.parametrize(
    ("text", "markers", "ratings"),
    [
        ("Trial_Nr,liking 3,30 1,10 4,40 2,20", "xxxx", [10, 20, 30, 40]),
        ("trial,liking 2,30 0,10 3,40 1,20 ,25", "xxxx", [10, 20, 30, 40]),
        ("trial,liking 4,40 1,10 3,30", "xxxx", [10, 30, 40]),
        ("block,trial,liking 1,1,10 2,1,30 1,2,20 2,2,40", "xxxx", [10, 20, 30, 40]),
        ("trial,liking 1,10 2,20 1,30 2,40", "xxxx", [10, 20, 30, 40]),
        ("trial,order,liking 1,3,30 2,1,10 3,2,20", "xxx", [10, 20, 30]),
        ("trial,liking 1,10 2,20 3,30", "312", [10, 20, 30]),
        ("trial,item,liking 1,3,10 2,1,20 3,2,30", "123", [10, 20, 30]),
        ("title,liking a,20 b,30 c,10", "cab", [10, 20, 30]),
        ("title,liking a,20 c,10", "cab", [10, 20]),
        ("genre,liking pop,20 pop,30 ska,10 ska,40", ["ska", "pop", "pop", "ska"], [10, 20, 30, 40]),
        ("song,trial,liking a,2,30 a,1,10 b,1,20 b,2,40", "abab", [10, 20, 30, 40]),
        ("code,liking 11,20 2,10", ["Stimulus/S  2", "Response/R  1", "Stimulus/S 11"], [10, 20]),
        ("item,liking 1.1,20 1.10,10", ["1.10", "1.1"], [10, 20]),
        ("block,liking 1,10 1,20 2,30 2,40", "2112", [10, 20, 30, 40]),
        ("liking 1\u202f200.5 900", "xx", [1200.5, 900]),
    ],
)
def test_a_trials_number_or_marker_beats_the_order_of_the_rows(joined, text, markers, ratings):
    header, *rows = text.split(" ")
    table = " ".join([f"subject,{header}", *(f"{subject},{row}" for subject in "78" for row in rows)])
    assert list(joined(table, (markers, markers)).targets) == ratings * 2


def rated(joined, values, **keys):
    rows = " ".join(f"{subject},{value}" for subject in "78" for value in values)
    return joined(f"subject,liking {rows}", ["x" * len(values)] * 2, **keys)


SCALE = [1, 2, 3, 4, 5, 6, 7] * 2


@pytest.mark.parametrize("odd", [[-999], [99], [-1], [-9], [55], [-999, 999], [-99] * 10])
def test_a_rating_far_outside_the_others_is_refused_with_its_row(joined, odd):
    with pytest.raises(UserError, match=rf"{odd[0]} lies far outside.* 1 to 7.*ratings\.csv, line 16"):
        rated(joined, [*SCALE, *odd])
    windows = rated(joined, [*SCALE, *odd], missing_values=tuple(map(str, odd)))
    assert list(windows.targets) == SCALE * 2
    assert windows.trials["no_value"].sum() == 2 * len(odd)
    assert len(rated(joined, [*SCALE, *odd], where={"Liking": {"min": -999, "max": 999}})) == 28 + 2 * len(
        odd
    )


@pytest.mark.parametrize(
    "values",
    [
        [*SCALE, 9],
        [-1, 0, 1] * 5,
        [-3, -1, 1, 3] * 4,
        [*range(0, 60, 4), 99],
        [10, 11, 12, 40] * 4,
        1.6 ** np.arange(15),
    ],
)
def test_scales_and_skewed_values_are_not_taken_for_codes(joined, values):
    assert list(rated(joined, values).targets) == list(values) * 2


def test_durations_shorten_trials_and_onsets_replace_them(joined):
    sliding = WindowSettings(length_s=1, step_s=1)
    short = joined("marker,duration,liking 1,2,1 2,3,2 3,n/a,3", windows=sliding)
    assert short.table["marker"].value_counts().to_dict() == {"1": 4, "2": 6, "3": 10}
    placed = joined("subject,onset,duration,liking 7,1,2,1 7,8,1,2 8,3,1,3", windows=sliding)
    assert list(placed.table["start"] / placed.study.sfreq) == [1, 2, 8, 3]
    assert list(placed.targets) == [1, 1, 2, 3]


def test_rows_without_a_trial_and_trials_without_a_row_are_both_reported(joined):
    windows = joined(BY_SONG.replace("8;3;6", "9;3;6"), trial_table_marker="Song")
    warnings = {caveat.code: caveat.message for caveat in windows.caveats}
    assert "1 of the 6 rows" in warnings["unmatched_rows"] and "subject 9," in warnings["unmatched_rows"]
    assert "1 of 6 trials" in warnings["missing_target"]
    chosen = joined(BY_SONG + " 9;1;1", trial_table_marker="Song", subjects=("007", "008"))
    assert "unmatched_rows" not in [caveat.code for caveat in chosen.caveats]


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        (BY_ORDER.removesuffix(" 8;6"), {}, r"line 5: subject 8 has 2 row\(s\) and 3 trial"),
        (BY_ORDER.removesuffix(" 8;5 8;6"), {}, r"has 1 row\(s\) and 3 trial"),
        (BY_SONG + " 8;3;7", {"trial_table_marker": "song"}, r"subject 8 and song 3 has 2 row\(s\) and 1"),
        (BY_SONG, {"trial_table_marker": "track"}, "no column 'track'"),
        ("subject,liking Ann,1 Bo,2", {}, "subject Ann, Bo, and the study 007, 008"),
        ("marker,liking a,1 b,2", {}, "markers are: 1, 2, 3"),
        ("song,liking x,1 y,2", {}, "does not say which trial"),
        (BY_SONG.replace("Song", "Essai"), {}, "trial_table_marker=Essai"),
        ("subject,trial,liking 7,1,1 7,1,2 7,2,3 7,2,4", {"orders": ("xxxx", "x")}, "repeats its numbers"),
        ("subject,trial,liking 7,1,1 7,2,2", {"orders": ("xxx", "x")}, r"2 row\(s\) and 3 trial"),
        ("subject,trial,marker,liking 7,1,a,1 7,2,a,2 7,3,b,3", {"orders": ("aba", "x")}, "line 3.*marker b"),
        (BY_ORDER.replace("8;", "80;"), {}, "no row matches 008"),
        ("subject,marker,liking 7,1,1 ,2,2", {}, "line 3: the subject is empty"),
        ("onset,liking 1,1 2,2", {}, "Add a column file"),
        ("marker,duration,liking 1,long,1", {}, "'long' is not a number"),
        (
            "marker,liking 1,1 2,2 3,3",
            {
                "change": lambda one: replace(
                    one, events=[e._replace(metadata=(("Liking", "9"),)) for e in one.events]
                )
            },
            "already has '9'",
        ),
    ],
)
def test_a_table_that_does_not_fit_is_refused(joined, text, keys, said):
    with pytest.raises(UserError, match=said):
        joined(text, **keys)


def test_a_run_repeats_from_elsewhere_exports_after_a_move_and_notices_an_edit(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    monkeypatch.chdir(tmp_path)
    words = [word for word in write_study(tmp_path / "study") if not word.startswith("data.classes")]
    table = tmp_path / "study" / "ratings.csv"
    table.write_text("subject,liking\n" + "".join(f"{one},{n % 5}\n" for one in "abc" for n in range(12)))
    words += ["data.trial_table=study/ratings.csv", "data.target=liking", "data.regression=true"]
    run = run_into(tmp_path / "run", *words, "model=tangent_ridge")
    assert (run.predictions["label"] == run.predictions["onset_s"] // 4 % 5).all()
    monkeypatch.chdir(tmp_path / "run")
    moved = (tmp_path / "study").rename(tmp_path / "moved")
    assert creativenet.export(run, root=moved).card.target.mean == pytest.approx(21 / 12)
    moved.rename(tmp_path / "study")
    table.write_text(table.read_text().replace("a,4", "a,0"))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=r"labels of a_raw\.fif changed"):
        run_into(tmp_path / "run", *words, "model=tangent_ridge")


def test_a_broken_events_table_does_not_stop_a_run_whose_trial_table_gives_the_onsets(tmp_path):
    signal = 1e-5 * np.random.default_rng(0).standard_normal((2, 2000))
    raw = mne.io.RawArray(signal, mne.create_info(["Cz", "Pz"], 100, "eeg"), verbose="error")
    raw.save(tmp_path / "one_raw.fif", verbose="error")
    (tmp_path / "one_raw_events.csv").write_text("onset,label\n1000,a\n9000,b\n")
    classes, cut = {"x": ("a",), "y": ("b",)}, WindowSettings(length_s=1, step_s=None)
    data = DataSettings(root=str(tmp_path), trial_table="cues.csv", classes=classes, windows=cut)
    (tmp_path / "cues.csv").write_text("Onset (s),marker\n1,b\n9,a\n")
    study = load_study(data, {})
    table = study_windows(study, data).table
    assert (list(table["start"]), list(table["label"])) == ([100, 900], ["y", "x"])
    assert any("events table is passed over" in caveat.message for caveat in study.caveats)
    (tmp_path / "cues.csv").write_text("marker,liking\nb,1\na,2\n")
    with pytest.raises(UserError, match="beyond the recording's end"):
        load_study(data, {})
