"""Facts travel from every source to the windows, and choose and label trials. All signals are simulated."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from planted_studies import recording, study_of
from tiny_study import run_into, skip_reports

import creativenet
from creativenet.errors import UserError
from creativenet.preprocessing.load import load_study
from creativenet.recordings.study import DataSettings, ReadSettings, WindowSettings
from creativenet.splits.temporal import WithinSubject
from creativenet.windows import study_windows

ONE = WindowSettings(length_s=1, step_s=None)


def noise(seed=0, seconds=60):
    signal = np.random.default_rng(seed).normal(0, 1e-5, (3, seconds * 64))
    return mne.io.RawArray(signal, mne.create_info(["C3", "C4", "Pz"], 64, "eeg"), verbose="error")


def from_files(root, **keys):
    data = DataSettings(root=str(root), **{"windows": ONE} | keys)
    return study_windows(load_study(data, {}), data)


def rated(folder, subject="s", markers="ab" * 3, file=(), **columns):
    """A cleaned recording with one trial every 5 s."""
    rows = [
        tuple((column, str(values[n])) for column, values in columns.items()) for n in range(len(markers))
    ]
    events = [(5.0 * n, 2.0, name, rows[n]) for n, name in enumerate(markers)]
    one = recording(folder, np.zeros((2, 50 * len(markers))), subject, subject, events=events)
    return replace(one, facts=tuple(dict(file).items()))


def cut(*recordings, **keys):
    return study_windows(study_of(recordings, 10.0), DataSettings(**{"windows": ONE} | keys))


def codes(windows):
    return [caveat.code for caveat in windows.caveats]


@pytest.fixture(scope="module")
def songs(tmp_path_factory):
    """Alpha at C3 grows with the rating. Each of eight songs is heard three times."""
    root, rng = tmp_path_factory.mktemp("songs"), np.random.default_rng(0)
    raw, rating = noise(seconds=100), rng.permutation(24) / 4
    for n, size in enumerate(rating):
        raw._data[0, n * 256 : n * 256 + 64] += size * 1e-5 * np.sin(2 * np.pi * 10 * np.arange(64) / 64)
    raw.save(root / "a_raw.fif", verbose="error")
    columns = {"Song": [f"00{n % 8}" for n in range(24)], "rating": rating, "block": np.arange(24) // 6 + 1}
    table = pd.DataFrame({"onset": 4.0 * np.arange(24), "duration": 1, "p_hit": 0.5, **columns})
    table[::-1].to_csv(root / "a.csv", sep=";", decimal=",", index=False)
    (root / "manifest.csv").write_text("file,subject,events,group,Site\na_raw.fif,a,a.csv,pianist,=Seoul\n")
    return root, table


def test_facts_reach_load_windows_and_predictions(songs, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    (root, given), windows = songs, ["data.windows.length_s=1", "preprocess=none"]
    words = ["data=folder", f"data.root={root}", *windows, "data.target=Rating", "data.thresholds=median"]
    words.append("data.write_facts=true")
    run = run_into(tmp_path / "run", *words, "model=tangent_logreg", "split=group_kfold", "split.by=song")
    for table in (creativenet.load_windows(*words).table, run.predictions.sort_values("onset_s")):
        for ours, theirs in {
            "Song": "Song",
            "rating": "rating",
            "fact_block": "block",
            "fact_p_hit": "p_hit",
        }.items():
            assert table[ours].tolist() == given[theirs].tolist()
        assert set(table[["Site", "group", "marker"]].itertuples(index=False)) == {
            ("=Seoul", "pianist", "trial")
        }
    for _, fold in run.predictions.groupby("fold"):
        median = given["rating"][~given["Song"].isin(fold["Song"])].median()
        assert fold["label"].tolist() == np.where(fold["rating"] > median, "high", "low").tolist()
    assert run.metrics["mean"]["balanced_accuracy"] > 0.75
    cleaning = run.optional("cleaning.json")
    assert "'block' is called fact_block" in " ".join(cleaning["notes"])
    assert sum(row["used"] for row in cleaning["trials"]) == 24
    assert "from its training trials alone" in " ".join(run.metrics["methods"])
    assert creativenet.export(run).predict(root / "a_raw.fif")["predicted"].isin(["low", "high"]).all()


@pytest.mark.parametrize("kind", ["median", "pooled_median"])
def test_no_test_rating_moves_a_fold_or_a_training_label(tmp_path, kind):
    def study(ratings):
        people = (
            rated(tmp_path, name, "x" * 20, rating=own) for name, own in zip("pq", ratings, strict=True)
        )
        windows = cut(*people, target="rating", thresholds=kind)
        fold = WithinSubject().folds(windows.split_table, 10, 0)[0]
        return windows, fold, windows.learning_from(fold.taught).labels[fold.taught].tolist()

    ratings = np.random.default_rng(0).permutation(40).reshape(2, 20)
    before, fold, taught = study(ratings)
    ratings.ravel()[fold.test] += 100
    after, same_fold, same_taught = study(ratings)
    assert (fold.test.tolist(), fold.train.tolist()) == (same_fold.test.tolist(), same_fold.train.tolist())
    assert taught == same_taught and sum(taught) == len(taught) / 2
    assert (before.labels != after.labels)[fold.taught].any()  # a median of all trials would have moved them


def test_a_value_per_person_is_split_at_the_median_of_people(tmp_path):
    people = [rated(tmp_path, f"s{n}", "x" * (20 if n == 1 else 2), {"years": str(n)}) for n in range(1, 5)]
    labels = cut(*people, target="years", thresholds="median").table.groupby("subject")["label"].first()
    assert labels.tolist() == ["low", "low", "high", "high"]


@pytest.mark.parametrize(
    ("keys", "labels"),
    [
        ({}, ["1", "2", "3", "4", "10", "10"]),
        ({"thresholds": 3}, ["low"] * 3 + ["high"] * 3),
        ({"thresholds": [1, 3.5]}, ["low", "middle", "middle", "high", "high", "high"]),
        ({"thresholds": [1, 2, 4]}, ["up to 1", "1 to 2", "2 to 4", "2 to 4", "above 4", "above 4"]),
        ({"classes": {"few": ("1", "2"), "many": ("10",)}}, ["few", "few", "many", "many"]),
        ({"classes": {"only": ("a",)}}, ["1", "3", "10"]),
    ],
)
def test_a_column_becomes_classes(tmp_path, keys, labels):
    windows = cut(rated(tmp_path, ideas=[1, 2, 3, 4, 10, 10]), target="ideas", **keys)
    assert windows.table["label"].tolist() == labels
    assert windows.classes == tuple(dict.fromkeys(labels)) and windows.targets is None


def test_missing_ratings_are_counted_and_a_regression_has_one_class(tmp_path):
    one = rated(tmp_path, markers="aaaaff", rating=["1,5", "NA", "", "4", "n/a", "n/a"])
    windows = cut(one, target="rating", regression=True)
    assert (windows.classes, windows.targets.tolist()) == (("rating",), [1.5, 4.0])
    assert windows.trials[["found", "not_selected", "no_value", "used"]].sum().tolist() == [6, 2, 2, 2]
    assert codes(windows) == ["missing_target"] and "2 of 4 trials" in windows.caveats[0].message
    assert cut(rated(tmp_path, markers="135"), target="marker", regression=True).targets.tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"run": 1}, [0, 1]),
        ({"run": [1, "03"], "score": {"min": 2}}, [1, 4]),
        ({"score": {"above": 1, "below": 5}}, [1, 2, 3]),
        ({"score": {"max": 2}}, [0, 1]),
        ({"score": {"not": [1, "n/a"]}}, [1, 2, 3, 4]),
        ({"correct": True}, [0, 3]),
        ({"mixed": {"not": "late", "min": 3}}, [3, 4, 5]),
    ],
)
def test_where_chooses_by_values_and_ranges(tmp_path, where, kept):
    columns = {"run": ["01", "01", "02", "02", "03", "03"], "score": [1, 2, 3, 4, 5, ""]}
    one = rated(tmp_path, correct=[True, False, False] * 2, mixed=[0, 1, "late", 3, 4, 5], **columns)
    windows = cut(one, where=where)
    assert windows.table["block"].tolist() == kept
    assert windows.trials["not_selected"].sum() == 6 - len(kept)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": "ratnig"}, "data.target.*Did you mean 'rating'"),
        ({"where": {"__import__('os')": 1}}, "data.where.*Choose from"),
        ({"where": {"rating": 9}}, "no trial has '9'.*It has 1, 2, 3"),
        ({"where": {"rating": {"mn": 1}}}, "Did you mean 'min'"),
        ({"where": {"rating": {"min": 9}}}, "leaves none of the 6 trials"),
        ({"where": {"marker": "a"}}, "leaves only the class 'a'"),
        ({"target": "note", "regression": True}, "1 trial.*'good', at 10 s in s"),
        ({"target": "note", "thresholds": "median"}, "'good', at 10 s"),
        ({"target": "rating", "thresholds": [3]}, "no trial in the class 'high'.*from 1 to 3"),
        ({"target": "rating", "thresholds": [2, 1]}, "rising numbers"),
        ({"target": "rating", "thresholds": "mean"}, "rising numbers"),
        ({"target": "subject"}, "nothing to decode"),
        ({"target": "rating", "classes": {"x": ("1",), "y": ("2",)}}, "both markers and values"),
        ({"regression": True}, "data.target=rating"),
        ({"target": "rating", "regression": True, "windows": replace(ONE, equalise=True)}, "equalise"),
    ],
)
def test_a_question_that_cannot_be_put_says_why(tmp_path, keys, message):
    markers = "12" * 3 if "classes" in keys else "ab" * 3
    with pytest.raises(UserError, match=message):
        cut(rated(tmp_path, markers=markers, rating=[1, 2, 3] * 2, note=[1, 2, "good", 4, 5, 6]), **keys)


def test_numbers_are_read_as_people_write_them_and_never_guessed(tmp_path):
    one = rated(tmp_path, song=["3", "3.0", "4", "4,0", "5", "5"], rt=["1,500", "950.5", 1, 2, 3, 4])
    assert cut(one, target="song").classes == ("3", "4", "5")
    with pytest.raises(UserError, match="1,500 is ambiguous"):
        cut(one, target="rt", regression=True)


def test_tasks_that_share_markers_are_not_merged_in_silence(tmp_path):
    tasks = [replace(rated(tmp_path, file={"task": task}), name=task) for task in ("move", "imagine")]
    assert codes(cut(*tasks)) == ["tasks_merged"]
    assert codes(cut(*tasks, where={"task": ["move", "imagine"]})) == codes(cut(*tasks, target="task")) == []
    assert set(cut(*tasks, where={"task": "move"}).table["recording"]) == {"move"}


def test_tags_match_as_they_do_in_mne(tmp_path):
    names = ["sound/left", "sound/right", "left/light", "light/right", "soundless"]
    events = np.column_stack([np.arange(5), np.zeros(5, int), np.arange(5)])
    ids = {name: code for code, name in enumerate(names)}
    epochs = mne.EpochsArray(np.zeros((5, 3, 2)), noise().info, events, event_id=ids, verbose="error")
    one = rated(tmp_path, markers=names)
    for tags in (["sound", "light"], ["left", "right/sound"]):
        table = cut(one, classes={tag: (tag,) for tag in tags}).table
        assert all(table["block"][table["label"] == tag].size == len(epochs[tag]) for tag in tags)
        assert set(table["marker"]) == set(epochs[tags].event_id)
    with pytest.raises(UserError, match="'sound/left' matches 'sound' and 'left'"):
        cut(one, classes={"x": ("sound",), "y": ("left",)})


def test_the_metadata_of_epochs_are_facts_and_can_name_them(tmp_path):
    events = np.column_stack([np.arange(6) * 200 + 100, np.zeros(6, int), [1, 2] * 3])
    metadata = pd.DataFrame(
        {"Originality": ["high", "high", "low", None, "low", "high"], "rt": np.arange(6) / 2}
    )
    epochs = mne.Epochs(noise(), events, {"a": 1, "b": 2}, 0, 1, None, metadata=metadata, verbose="error")
    epochs.load_data().drop([1], verbose="error").save(tmp_path / "one-epo.fif", verbose="error")
    assert from_files(tmp_path).table["rt"].tolist() == [0, 1, 1.5, 2, 2.5]
    for keys in ({"read": ReadSettings(event_column="originality")}, {"target": "originality"}):
        table = from_files(tmp_path, **keys).table
        assert (table["label"].tolist(), table["rt"].tolist()) == (
            ["high", "low", "low", "high"],
            [0, 1, 2, 2.5],
        )
    with pytest.raises(UserError, match=r"event_column=novelty.*Originality, rt"):
        from_files(tmp_path, read=ReadSettings(event_column="novelty"))


def test_facts_of_mne_objects_reach_the_windows():
    extras = [{"idea": n} for n in range(4)]
    raw = noise().set_annotations(mne.Annotations([0, 10, 20, 30], 4, list("abab"), extras=extras))
    given = creativenet.Recording(raw, facts={"task": "draw"})
    table = creativenet.load_windows("preprocess=none", recordings=given).table
    assert table[["idea", "task"]].to_numpy().tolist() == [[n, "draw"] for n in range(4)]


@pytest.mark.parametrize("items", [["1.1", "1.10", "1.2"], ["1.10", "1.11", "2.10"]])
def test_item_1_10_is_not_item_1_1(tmp_path, items):
    one = rated(tmp_path, item=items * 2)
    assert sorted(cut(one, target="item").classes) == sorted(items)
    assert list(cut(one, where={"item": "1.10"}).table["item"]) == ["1.10"] * 2
    with pytest.raises(UserError, match=r"no trial has '1\.10'"):
        cut(rated(tmp_path, item=["1.1", "1.2"] * 3), where={"item": "1.10"})


def test_trials_of_unsettled_timing_are_left_out_and_counted(tmp_path):
    one = rated(tmp_path)
    errors_s = [0, 0.04, 0.3, 0.3, np.inf, 0]
    one = replace(one, events=tuple(e._replace(error_s=s) for e, s in zip(one.events, errors_s, strict=True)))
    locked, sliding = cut(one), cut(one, windows=WindowSettings(0, 1, 1))
    assert (list(locked.table["start"]), locked.trials["mistimed"].sum()) == ([0, 50, 250], 3)
    assert "3 cannot be placed" in locked.caveats[0].message
    assert list(sliding.table["start"]) == [0, 10, 50, 60, 103, 153, 250, 260]


def test_a_trial_that_began_before_the_first_sample_is_not_cut_at_it(tmp_path):
    noise().save(tmp_path / "a_raw.fif", verbose="error")
    (tmp_path / "a_raw_events.csv").write_text("onset,duration,label\n-1.5,4,a\n10,1,a\n20,1,b\n")
    locked, sliding = from_files(tmp_path), from_files(tmp_path, windows=WindowSettings(0, 1, 1))
    assert (list(locked.table["start"] / 64), locked.trials["at_edge"].sum()) == ([10, 20], 1)
    assert list(sliding.table["start"] / 64) == [0.5, 1.5, 10, 20]
