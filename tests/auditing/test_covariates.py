"""Labels that the EEG of their trial says nothing about, and that a permutation test passes all the same."""

import mne
import numpy as np
import pandas as pd
import pytest
from follow_up import trained
from tiny_study import run_into, skip_reports

from creativenet.auditing import pretraining
from creativenet.auditing.covariates import check_covariates
from creativenet.caveats import Caveat
from creativenet.experiment.audit import audit_run

ALPHA = np.outer([0, 0, 0.2, 0.2, 0.3, 0.3, 1, 1], 3e-5 * np.sin(2 * np.pi * 10 * np.arange(125) / 125))
BLINK = np.outer([1, 1, 0.15, 0.15, 0.2, 0.2, 0.05, 0.05], np.r_[np.zeros(25), 2e-4 * np.hanning(50)])
PULSE = np.outer(np.linspace(-1, 2, 8), np.full(2, 1.5e-4))
ONSETS = 2 + 2.5 * np.arange(60)
ONE_EACH = "data.windows.length_s=1", "data.windows.step_s=null"
RATED = "data.target=marker", "data.regression=true", "model=tangent_ridge"


def planted(raw, markers, added, shift_s=0.0):
    for onset, signal in zip(ONSETS, added, strict=False):
        raw._data[:, round((onset + shift_s) * 125) :][:, : signal.shape[1]] += signal
    return raw.set_annotations(mne.Annotations(ONSETS[: len(markers)], 1, np.array(markers, str)))


def rivals(study, *words):
    plan = study.plan(*ONE_EACH, *words)
    return check_covariates(plan.windows, plan.folds, trained(plan).predictions)


@pytest.fixture
def audited(study, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    monkeypatch.setattr("creativenet.experiment.audit.write_report", lambda folder: None)
    monkeypatch.setattr("creativenet.auditing.drift.ladder", lambda own: [own])  # other rungs only cost time

    def audit(*words, change=lambda config: config):
        run_into(tmp_path / "run", *study.words(*ONE_EACH, *words))
        config = tmp_path / "run" / "config.yaml"
        config.write_text(change(config.read_text()))
        found = audit_run(tmp_path / "run", 0)
        standing = [check["code"] for check in found["checks"] if check["status"] == "found"]
        return found, [code for code in standing if code != "chance"]

    return audit


@pytest.mark.parametrize(("source", "codes"), [(BLINK, ["eyes"]), (2 * ALPHA, [])])
def test_a_rating_that_blinks_carry_fails_the_audit(real, study, audited, source, codes):
    ratings = np.random.default_rng(0).uniform(1, 9, 60).round(2)
    study.add(planted(real(0, 0, 155), ratings, [source * rating / 9 for rating in ratings]), "p")
    audit, standing = audited(*RATED)
    assert audit["run"]["partial_r"] > 0.6
    assert (standing, audit["trustworthy"] is False) == (codes, bool(codes))


@pytest.mark.parametrize(("brain", "codes"), [(0, ["crosstalk"]), (1, [])])
def test_a_pulse_as_high_as_the_marker_stands_unless_the_score_holds_after_it(
    real, study, audited, brain, codes
):
    markers = np.random.default_rng(0).permutation([1, 2] * 30)
    raw = planted(real(0, 0, 155), markers, [PULSE * marker for marker in markers])
    study.add(planted(raw, markers, [brain * ALPHA * (marker - 1) for marker in markers]), "p")
    audit, standing = audited("model=xdawn_logreg", "data.windows.start_s=-0.1")
    assert min(audit["run"]["balanced_accuracy"], audit["artefacts"]["onset"]["balanced_accuracy"]) > 0.8
    assert standing[:1] == codes


@pytest.mark.parametrize(("lag", "status"), [(1, "found"), (0, "passed")])
def test_a_sticky_order_lets_the_previous_trial_pass_for_this_one(real, study, lag, status):
    markers = np.cumsum(np.random.default_rng(0).random(60) < 0.2) % 2
    study.add(planted(real(0, 0, 155), markers, [ALPHA * one for one in np.roll(markers, lag)]), "p")
    check = rivals(study)
    assert (check.status, "previous trial" in check.message) == (status, bool(lag))


def test_classes_that_alternate_cannot_be_foreseen(real, study):
    markers = np.arange(40) % 2
    study.add(planted(real(0, 0, 105), markers, [ALPHA * one for one in markers], 1.2), "p")
    assert rivals(study, "data.windows.start_s=-1.2", "preprocess=causal").status == "found"
    assert rivals(study, "data.windows.start_s=1.2").status == "not_checked"


def test_tested_trials_that_alternate_by_luck_cost_a_random_order_nothing(real, study):
    markers = np.r_[np.random.default_rng(0).permutation([0, 1] * 15), [0, 1] * 5]
    study.add(planted(real(0, 0, 105), markers, [ALPHA * one for one in markers]), "p")
    assert rivals(study, "split=chronological", "split.test_fraction=0.2").status == "passed"


def test_feedback_within_the_window_is_named(real, study):
    markers = np.random.default_rng(0).permutation([0, 1] * 30)
    praised = markers ^ (np.arange(60) % 6 == 0)
    raw = planted(real(0, 0, 155), markers, [ALPHA * one for one in praised], 0.5)
    raw.annotations.append(ONSETS + 0.5, 0, np.where(praised, "praise", "blame"))
    study.add(raw, "p")
    assert "a later event" in rivals(study, "data.classes={a:['0'],b:['1']}").message


def test_a_class_that_is_commoner_in_one_recording_is_not_decoded_by_telling_the_recording(real, study):
    for part in (0, 1):
        markers = np.random.default_rng(part).permutation([part] * 24 + [1 - part] * 6)
        study.add(planted(real(0, 80 * part, 80 * part + 80), markers, [ALPHA * part] * 30), "p")
    assert "follow the recording" in rivals(study).message


@pytest.mark.parametrize("words", [RATED[1:], ["data.thresholds=median"]])
def test_a_condition_that_raises_a_rating_does_not_pass_for_it(real, study, words):
    rng = np.random.default_rng(0)
    loud = rng.permutation([0, 1] * 30)
    study.add(
        planted(real(0, 0, 155), ["song"] * 60, [ALPHA * one for one in loud]), "p", events="events.csv"
    )
    events = {"onset": ONSETS, "duration": 1, "label": "song", "loud": loud, "liking": rng.normal(2 * loud)}
    pd.DataFrame(events).to_csv(study.root / "events.csv", index=False)
    assert "follow the column loud" in rivals(study, "data.target=liking", *words).message


def test_songs_that_only_lean_to_a_class_are_tested_unseen(real, study, audited, monkeypatch):
    monkeypatch.setattr("creativenet.auditing.artefacts.control", lambda *given: [])  # two songs lie on Fp
    rng = np.random.default_rng(0)
    order = rng.permutation(120)
    songs, liked = order % 8, (order % 2) ^ (order < 32)
    raw, onsets = real(0, 0, 175), 2 + 1.4 * np.arange(120)
    for onset, one in zip(onsets, songs, strict=True):
        raw._data[:, round(onset * 125) :][:, :125] += 2 * np.outer(np.eye(8)[one], ALPHA[-1])
    study.add(raw, "p", events="events.csv")
    events = {"onset": onsets, "duration": 1, "label": liked, "song": songs}
    pd.DataFrame(events).to_csv(study.root / "events.csv", index=False)
    plan = study.plan(*ONE_EACH)
    assert not [check for check in plan.checks if check.status == "found"]
    assert audited()[1] == ["stimulus_confound"]


def test_partners_who_share_a_class_and_people_who_were_trained_on_are_found(real, study):
    for person in range(8):
        for take in (0, 1):
            raw = real(person, 4 * take, 4 * take + 4)
            study.add(raw, f"p{person}", "ab"[person // 2 % 2], dyad=f"d{person // 2}", take=take)
    assert "split.by=dyad" in study.found("split=loso")["recording_confound"]
    across = "split=group_kfold", "split.within_subject=false"
    assert "recording_confound" not in study.found(*across, "split.by=dyad")
    assert "knowing the person" in rivals(study, *across, "split.by=take").message


def test_a_stored_run_on_copies_is_judged_and_not_refused(real, study, audited):
    raw = planted(real(0, 0, 35), [0, 1] * 6, [])
    study.add(raw, "p")
    study.add(raw.copy().filter(1, 30), "p")
    audit, standing = audited(
        "split.allow_leakage=true", change=lambda text: text.replace("leakage: true", "leakage: false")
    )
    assert (audit["trustworthy"], standing[0]) == (False, "near_duplicate")


def test_weights_that_have_seen_the_tested_people_withhold_trust(real, study):
    study.add(planted(real(0, 0, 55), [0, 1] * 10, []), "p")
    case = trained(study.plan(*ONE_EACH))
    for code, status in (("pretrained_on_test", "found"), ("transductive", "not_applicable")):
        assert pretraining.control(case, [Caveat(code, "Cause.")]).status == status
