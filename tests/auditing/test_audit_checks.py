"""The audit follows up each check. Effects and flaws are planted in real rest."""

import mne
import numpy as np
import pytest
from follow_up import followed_up, standing, trained
from tiny_study import run_into, skip_reports

from creativenet.auditing import artefacts, muscles
from creativenet.auditing.check import Check
from creativenet.auditing.verdict import judge
from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.experiment.audit import audit_run
from creativenet.experiment.plan import prepare

TIMES = np.arange(250) / 125
SONGS = [f"song{index}" for index in range(8)]
LIKED = "data.classes={liked:[song0,song3,song5,song6],other:[song1,song2,song4,song7]}"


def blink(rng):
    return np.outer([1, 1, 0.15, 0.15, 0.2, 0.2, 0.05, 0.05], np.r_[np.zeros(15), 1.5e-4 * np.hanning(50)])


def clench(rng):
    return np.array([0.3, 0.3, 1, 1, 0.2, 0.2, 0.3, 0.3])[:, None] * rng.normal(0, 1.5e-5, (8, 250))


def alpha(rng):
    return np.outer(
        [0, 0, 0.2, 0.2, 0.3, 0.3, 1, 1], 3e-5 * np.sin(2 * np.pi * 10 * TIMES + rng.uniform(0, 7))
    )


@pytest.mark.parametrize(("source", "codes"), [(blink, ["eyes"]), (clench, ["muscles"]), (alpha, [])])
def test_eyes_and_muscles_stand_against_a_score_and_a_brain_rhythm_does_not(trials, study, source, codes):
    study.add(trials("ab", 20, lambda marker, rng: source(rng) if marker == "b" else None), "p")
    assert standing(followed_up(study.plan())[0]) == codes


def test_eyes_and_muscles_cannot_vouch_for_each_other(trials, study):
    def both(marker, rng):
        jaw = np.array([0, 0, 1, 1, 0, 0, 0, 0])[:, None] * clench(rng)
        return jaw + np.pad(blink(rng), ((0, 0), (0, 185))) if marker == "b" else None

    study.add(trials("ab", 20, both), "p")
    checks, scored = followed_up(study.plan())
    assert min(scored.controls[f"without_{code}"].score for code in ("eyes", "muscles")) > 0.8
    assert standing(checks) == ["eyes", "muscles"]


def test_muscles_are_sought_in_the_files_if_resampling_left_no_high_frequencies(trials, study):
    study.add(trials("ab", 20, lambda marker, rng: 2 * clench(rng) if marker == "b" else None), "p")
    assert standing(followed_up(study.plan("preprocess.resample.rate_hz=50"))[0]) == ["muscles"]


def test_eyes_that_follow_the_class_are_explained_if_the_score_holds_without_them(trials, study):
    def both(marker, rng):
        return alpha(rng) + np.pad(blink(rng), ((0, 0), (0, 185))) if marker == "b" else None

    raw = trials("ab", 20, both)
    eog = mne.io.RawArray(2 * raw.get_data("Fp1"), mne.create_info(["VEOG"], 125, "eog"))
    study.add(raw.add_channels([eog]), "p")
    checks, scored = followed_up(study.plan())
    assert (checks["eyes"].status, standing(checks)) == ("explained", [])
    assert min(scored.alone[name].score for name in ("eog", "frontal_slow_waves")) > 0.9


def test_eyes_that_score_as_well_as_the_run_are_followed_up_however_few_the_trials(trials, study):
    study.add(trials("ab", 3, lambda marker, rng: 3 * blink(rng) if marker == "b" else None), "p")
    checks, scored = followed_up(study.plan("split.n_folds=3", "split.gap_s=1"))
    assert scored.alone["frontal_slow_waves"].rough_interval[0] < 0.5
    assert checks["eyes"].status == "not_checked" and "without_eyes" in scored.controls


def test_eyes_that_score_nearly_as_well_in_too_few_trials_are_not_cleared_without_a_refit(trials, study):
    blinks = iter([1, 1, 0, 1])

    def both(marker, rng):
        return (
            4 * alpha(rng) + next(blinks) * np.pad(blink(rng), ((0, 0), (0, 185))) if marker == "b" else None
        )

    study.add(trials("ab", 4, both), "p")
    scored = followed_up(study.plan("split.n_folds=4", "split.gap_s=1", "datamodule.channels=[O1,O2]"))[1]
    eyes = scored.alone["frontal_slow_waves"]
    assert eyes.rough_interval[0] < 0.5 < 0.75 <= eyes.score < scored.run.score
    assert "without_eyes" in scored.controls


def test_a_later_blink_is_gone_from_the_window_before_it_once_the_filter_is_causal(trials, study):
    study.add(trials("ab", 24, lambda marker, rng: 2 * blink(rng) if marker == "b" else None), "p")
    window = "data.windows.start_s=-0.5", "data.windows.length_s=0.5", "data.windows.step_s=null"
    checks, scored = followed_up(study.plan(*window, "model=xdawn_logreg", "preprocess.bandpass.method=fir"))
    assert checks["filter_reach"].details["decisive"]
    assert scored.controls["out_of_reach"].score < 0.7


def test_a_response_just_after_the_window_leaks_into_it(trials, study):
    raw = trials("ab", 24, lambda marker, rng: np.pad(2 * blink(rng), ((0, 0), (125, 0))) * (marker == "b"))
    raw.annotations.append(raw.annotations.onset[raw.annotations.description == "b"] + 1.1, 0, "press")
    study.add(raw, "p")
    window = "data.windows.length_s=1", "data.windows.step_s=null", "data.classes={a:[a],b:[b]}"
    plan = study.plan(*window, "model=xdawn_logreg", "preprocess.bandpass.method=fir")
    assert "filter_reach" in [caveat.code for caveat in plan.caveats]
    assert followed_up(plan)[0]["filter_reach"].decisive


def flicker(rng):
    waves = [
        size * np.sin(2 * np.pi * hz * TIMES + rng.uniform(0, 7)) for hz, size in ((21, 1e-5), (42, 5e-6))
    ]
    return np.outer([0, 0, 0.3, 0.3, 0.3, 0.3, 1, 1], sum(waves))


def evoked(rng):
    return np.outer([0.1, 0.1, 0.5, 0.5, 1, 1, 0.6, 0.6], np.pad(6e-5 * np.hanning(50), (25, 175)))


@pytest.mark.parametrize(("brain", "model"), [(flicker, "spectrum_logreg"), (evoked, "xdawn_logreg")])
def test_removing_muscles_from_every_channel_leaves_a_true_effect_standing(trials, study, brain, model):
    def both(marker, rng):
        return brain(rng) + rng.normal(0, 4e-6, (8, 250)) if marker == "b" else None

    study.add(trials("ab", 20, both), "p")
    checks, scored = followed_up(study.plan(f"model={model}"))
    assert scored.alone["high_frequencies"].score > 0.9
    assert (checks["muscles"].status, standing(checks)) == ("explained", [])


def test_a_glance_has_sharp_edges_and_is_still_removed(trials, study):
    step = np.outer([1, -1, 0.4, -0.4, 0.2, -0.2, 0, 0], np.pad(np.full(80, 1e-4), (30, 140)))
    study.add(trials("ab", 20, lambda marker, rng: step if marker == "b" else -step), "p")
    assert followed_up(study.plan("model=xdawn_logreg"))[0]["eyes"].decisive


def test_slow_waves_without_a_frontal_channel_are_neither_cleared_nor_blamed(trials, study):
    raw = trials("ab", 20, lambda marker, rng: evoked(rng) if marker == "b" else None)
    study.add(raw.drop_channels(["Fp1", "Fp2"]), "p")
    eyes = followed_up(study.plan("model=xdawn_logreg"))[0]["eyes"]
    assert (eyes.status, eyes.decisive, "record an EOG" in eyes.advice) == ("found", False, True)


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("dated", [False, True])
def test_files_of_one_class_are_trusted_only_with_their_start_times(real, study, between, dated):
    rng = np.random.default_rng(0)
    for at, label in enumerate(rng.permutation(list("ab") * 6)):
        raw = real(at * between, 5 * at, 5 * at + 4)
        raw._data += np.tile(3 * alpha(rng), 2) * (label == "b")
        started = {"acq_time": f"2024-05-17T14:{at:02}:00"} if dated else {}
        study.add(raw, f"p{at * between}", label, **started)
    check = followed_up(study.plan(*["split=loso"] * between))[0]["order_conflict"]
    assert (check.status == "not_checked", "acq_time" in check.advice) == (not dated, not dated)


@pytest.mark.parametrize(("brain", "status"), [(0, "found"), (2, "explained")])
def test_a_channel_that_was_interpolated_in_one_class_is_taken_from_both(real, study, brain, status):
    rng = np.random.default_rng(0)
    for at, label in enumerate(rng.permutation(list("ab") * 10)):
        raw = real(1, 5 * at, 5 * at + 4)
        if label == "b":
            raw._data += np.tile(brain * alpha(rng), 2)
            raw._data[4] = raw._data[[2, 5]].mean(axis=0)
        study.add(raw, "p", label)
    checks, scored = followed_up(study.plan("preprocess.broken=null"))
    assert "one_rank" in scored.controls and checks["recording_confound"].status == status


def test_a_start_time_that_is_none_is_refused(real, study):
    for at in range(10):
        study.add(real(0, 5 * at, 5 * at + 4), "p", "ab"[at % 2], acq_time="after lunch")
    with pytest.raises(UserError, match="'after lunch', is no date and time"):
        study.plan()


def test_a_rating_is_refitted_out_of_the_filters_reach(trials, study):
    study.add(trials("1234", 12, lambda marker, rng: int(marker) * blink(rng)), "p")
    window = "data.windows.start_s=-0.5", "data.windows.length_s=0.5", "data.windows.step_s=null"
    rated = "model=xdawn_logreg", "data.target=marker", "data.regression=true"
    assert followed_up(study.plan(*window, *rated, "preprocess.bandpass.method=fir"))[0][
        "filter_reach"
    ].decisive


def test_a_rating_of_people_under_two_names_is_refitted_without_the_other_name(real, study):
    for person, rating in enumerate([3, 9, 1, 7, 5, 8, 2, 6]):
        for name, start in ((person, 0), (person + 50, 100)):
            study.add(real(person, start, start + 20), f"p{name}", skill=rating)
    rated = "model=tangent_ridge", "data.target=skill", "data.regression=true", "split=loso"
    checks, scored = followed_up(study.plan(*rated))
    assert checks["same_person"].status == "found" and scored.controls["one_name"].score < 0.4


def song(marker, rng):
    return np.outer(np.eye(8)[SONGS.index(marker)], 4e-5 * np.sin(2 * np.pi * 11 * TIMES + rng.uniform(0, 7)))


def test_songs_learnt_by_heart_fail_the_audit(trials, study, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    monkeypatch.setattr("creativenet.experiment.audit.write_report", lambda folder: None)
    study.add(trials(SONGS, 6, song), "p")
    run = run_into(tmp_path / "run", *study.words(LIKED))
    audit = audit_run(tmp_path / "run", 0)
    assert [caveat.code for caveat in run.caveats] == ["stimulus_confound"]
    assert audit["trustworthy"] is False
    assert audit["ladder"]["unseen_stimuli"] < 0.7 < audit["ladder"]["chronological"]
    assert "split.by=marker" in audit["reasons"][0]


@pytest.mark.parametrize("split", [["split=within_subject"], ["split=group_kfold", "split.by=marker"]])
def test_what_the_songs_of_a_class_share_holds_on_unseen_songs(trials, study, split):
    study.add(trials(SONGS, 6, lambda marker, rng: alpha(rng) if marker[-1] in "0356" else None), "p")
    assert followed_up(study.plan(LIKED, *split))[0]["stimulus_confound"].status == "explained"


@pytest.mark.parametrize(
    ("check", "trustworthy"),
    [
        (Check("same_person", "found", "Cause.", "Way out."), None),
        (Check("same_person", "found", "Cause.", "Way out.", {"decisive": True}), False),
        (Check("same_person", "explained", "Cause."), True),
        (Check("same_person", "not_checked", "Cause.", "Way out."), None),
        (Check("same_person", "not_applicable", "Cause."), True),
    ],
)
def test_a_significant_score_is_trusted_only_while_every_flaw_is_ruled_out(check, trustworthy):
    judged = judge([Check("chance", "passed", "Significant."), check, Check("eyes", "passed")])
    assert judged["trustworthy"] is trustworthy
    assert judged["reasons"][0].endswith("Significant." if trustworthy else "Cause. Way out.")
    assert "eye movements" in judged["reasons"][-1]
    assert ("two names" in judged["reasons"][-1]) == (check.status == "explained")


def test_real_flicker_responses_stand_without_the_muscles_that_rest_lacks(real_data):
    words = f"data.root={real_data / 'ssvep_exo'}", "model=spectrum_logreg", "split=leave_one_recording_out"
    case = trained(prepare(compose("train", ["data=folder", *words, "data.windows.step_s=null"])))
    assert artefacts.control(case, [muscles.artefact(case)])[0].status == "explained"
