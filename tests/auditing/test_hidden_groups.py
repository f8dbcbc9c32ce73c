"""Stimuli and groups of people that are named in passing or not at all. All is planted in real rest."""

import json
from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest
from follow_up import followed_up, standing, trained

from creativenet.auditing import pretraining, sweep
from creativenet.auditing.covariates import check_covariates
from creativenet.auditing.permutation import PermutationTest
from creativenet.models.weights import WEIGHTS, save_weights, seen_in
from creativenet.preprocessing.load import load_study
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import slide_windows

SONGS = ["bach", "abba", "liszt", "queen"]
SECONDS = "data.windows.length_s=1", "data.windows.step_s=1"


@pytest.fixture(autouse=True)
def no_artefacts(monkeypatch):
    monkeypatch.setattr(
        "creativenet.auditing.artefacts.control", lambda *given: []
    )  # it only costs time here


def hum(raw, row, start=0, seconds=None, size=8e-5):
    span = slice(round(start * 125), seconds and round((start + seconds) * 125))
    raw._data[row, span] += size * np.sin(2 * np.pi * 11 * raw.times[span])
    return raw


@pytest.mark.parametrize(
    ("name", "warned"),
    [
        ("{song}_rep{at}", True),
        ("{at:03}_{song}.wav", True),
        ("{label}_{at}", False),
    ],
)
def test_markers_that_count_their_trials_still_name_a_stimulus(real, study, name, warned):
    order = np.random.default_rng(0).permutation(16) % 4
    names = [name.format(song=SONGS[one], label="ab"[one % 2], at=at) for at, one in enumerate(order)]
    study.add(real(0, 0, 60), "p", events="events.csv")
    events = {"onset": 2 + 3.5 * np.arange(16), "duration": 2, "label": order % 2, "sound": names}
    pd.DataFrame(events).to_csv(study.root / "events.csv", index=False)
    assert ("stimulus_confound" in study.found()) == warned


@pytest.mark.parametrize(
    ("name", "split"), [("{song}/VP{person}_{take}", "loso"), ("{song}_{take}", "leave_one_recording_out")]
)
def test_a_folder_or_a_numbered_file_names_its_stimulus(real, study, name, split):
    for at in range(8):
        person = at // 4 * (split == "loso")
        own = name.format(song=SONGS[at % 4], person=person, take=at // 4)
        study.add(real(person, 4 * at, 4 * at + 4), f"p{person}", "ab"[at % 2], own)
    assert "stimulus_confound" in study.found(f"split={split}")


def test_a_column_of_durations_is_no_stimulus(real, study):
    order = np.random.default_rng(0).permutation(16) % 4
    study.add(real(0, 0, 60), "p", events="events.csv")
    events = {
        "onset": 2 + 3.5 * np.arange(16),
        "duration": 2,
        "label": order % 2,
        "stim_duration": 1.5 + order / 10,
    }
    pd.DataFrame(events).to_csv(study.root / "events.csv", index=False)
    assert "stimulus_confound" not in study.found()


def film(real, study, labels, rows):
    """Three people watch the same scenes in one order. Each scene has its response on one of `rows`."""
    onsets = 1 + 2.0 * np.arange(len(labels))
    for person in range(3):
        raw = real(person, 0, onsets[-1] + 3)
        for onset, row in zip(onsets, rows, strict=True):
            hum(raw, row, onset, 2)
        study.add(raw.set_annotations(mne.Annotations(onsets, 2, list(labels))), f"p{person}")


@pytest.mark.parametrize(
    ("rows", "codes"), [(range(8), ["stimulus_confound"]), ([4, 5, 5, 4, 5, 4, 4, 5], [])]
)
def test_one_order_for_everyone_makes_each_place_a_stimulus(real, study, rows, codes):
    film(real, study, "abbabaab", rows)
    assert standing(followed_up(study.plan("split=loso", *SECONDS))[0]) == codes


def test_a_rating_of_songs_that_only_the_files_name_is_tested_on_unseen_songs(real, study):
    liking = [2, 8, 7, 1, 9, 3, 4, 6]
    for person in range(3):
        for at, song in enumerate(np.random.default_rng(person).permutation(8)):
            raw = hum(real(person, 3 * at, 3 * at + 3), song)
            study.add(raw, f"p{person}", name=f"p{person}/song{song}", liking=liking[song])
    plan = study.plan(
        "split=loso", *SECONDS, "data.target=liking", "data.regression=true", "model=tangent_ridge"
    )
    assert standing(followed_up(plan)[0]) == ["stimulus_confound"]


def batches(real, study, row, column):
    for person in range(12):
        batch = person // 3
        raw = hum(real(person, 0, 4), row(batch), size=2e-4)
        study.add(raw, f"p{person}", "ab"[batch % 2], **{column: f"w{batch}"})


@pytest.mark.parametrize(
    ("row", "codes"), [(lambda at: at + 2, ["cluster_confound"]), (lambda at: at % 2, [])]
)
def test_batches_under_any_name_are_tested_unseen(real, study, row, codes):
    batches(real, study, row, "Welle")
    checks = followed_up(study.plan("split=subject_kfold", "split.n_folds=3", *SECONDS))[0]
    assert [code for code in standing(checks) if code != "same_person"] == codes


def test_four_sites_are_four_units_even_if_the_folds_keep_them_apart(real, study):
    batches(real, study, lambda at: at % 2, "site")
    split = "split=group_kfold", "split.by=site", "split.within_subject=false"
    assert "not significant" in followed_up(study.plan(*split, *SECONDS))[0]["cluster_confound"].message


@pytest.mark.parametrize(("column", "status"), [("sex", "found"), ("age", "found"), ("label", "passed")])
def test_a_trait_that_goes_with_the_group_does_not_pass_for_it(real, study, column, status):
    for person in range(16):
        group = person % 2
        trait = group ^ (person < 4)
        traits = {"age": 20 + 40 * trait + person / 4} if column == "age" else {"sex": "fm"[trait]}
        raw = hum(real(person, 0, 4), 4 + (group if column == "label" else trait), size=2e-4)
        study.add(raw, f"p{person}", "ab"[group], **traits)
    plan = study.plan("split=subject_kfold", "split.n_folds=4", *SECONDS)
    check = check_covariates(plan.windows, plan.folds, trained(plan).predictions)
    assert (check.status, column in check.message) == (status, status == "found")


@pytest.mark.parametrize(
    ("score", "others", "status"), [(0.62, 0.5, "found"), (0.62, 0.7, "explained"), (0.9, 0.5, "explained")]
)
def test_the_winner_of_a_sweep_needs_more_than_a_lucky_p(tmp_path, score, others, status):
    def metrics(value):
        return {"mean": {"balanced_accuracy": value}, "chance": {"balanced_accuracy": 0.5}}

    jobs = [{"folder": f"seed/{index}", "finished": True} for index in range(20)]
    (tmp_path / "multirun.json").write_text(json.dumps({"jobs": jobs}))
    for job in jobs:
        (tmp_path / job["folder"]).mkdir(parents=True)
        (tmp_path / job["folder"] / "metrics.json").write_text(json.dumps(metrics(others)))
    test = PermutationTest(0.05, None, 19, "blocks", score, np.linspace(0.4, 0.6, 19))
    run = SimpleNamespace(path=tmp_path / "seed" / "3", metrics=metrics(score))
    assert sweep.control(run, test).status == status
    assert sweep.control(SimpleNamespace(path=tmp_path / "alone"), test).status == "not_applicable"


@pytest.mark.parametrize(
    ("first", "start", "finding"), [(0, 5, "the same signals"), (0, 100, "as one person"), (3, 0, "")]
)
def test_weights_that_met_the_people_under_other_names_are_found(
    real, study, tmp_path, first, start, finding
):
    earlier = type(study)(tmp_path / "earlier")
    for person in range(3):
        study.add(real(person, 0, 30), f"p{person}", "ab"[person % 2])
        earlier.add(real(first + person, start, start + 30).resample(100), "xyz"[person], "ab"[person % 2])
    study.add(real(7, 0, 30), "p7", "b")
    data = {"root": str(earlier.root)}
    windows = slide_windows(load_study(DataSettings(**data), {}), WindowSettings(length_s=2))
    save_weights(tmp_path / WEIGHTS, {}, {"saw": seen_in(windows, np.arange(len(windows)), {})})
    plan = study.plan("split=loso")
    case = SimpleNamespace(
        windows=plan.windows, folds=plan.folds, steps=plan.recipe.steps, weights=str(tmp_path)
    )
    assert pretraining.control(case).status == "not_checked"
    (tmp_path / "config.yaml").write_text(json.dumps({"data": data}))
    check = pretraining.control(case)
    assert (check.status, finding in check.message) == ("found" if finding else "passed", True)
