import numpy as np
import pytest

from creativenet.config.compose import compose
from creativenet.experiment.launch import train
from creativenet.experiment.plan import prepare

IMPROV = "experiment=improv_paper", "data.simulation.subjects=1"
# The paper's 21 blocks of each kind. ICA would take most of the time, so only the report's test has it.
FULL = *IMPROV, "data.simulation.sfreq_hz=110", "preprocess=none"


def test_the_overlay_runs_to_a_report_with_signal_detection_scores(tmp_path):
    cohort = "data.simulation.blocks=4", "data.simulation.block_s=10", "data.windows.length_s=5"
    run = train([*IMPROV, *cohort, "preprocess.ica.max_components=15", f"output_dir={tmp_path}"])
    assert [caveat.code for caveat in run.caveats] == ["simulated"]
    assert run.predictions["fold"].tolist() == list(range(8))
    assert {"hit_rate", "false_alarm_rate", "d_prime"} <= run.metrics["subjects"]["S01"].keys()
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Band weights", "CSP filters", "CSP patterns"))
    assert all(words in page for words in ("Bands in each subject", "Kept components"))


@pytest.mark.parametrize(("scheme", "folds", "tested"), [("leave_one_out", 42, 1), ("holdout", 100, 12)])
def test_both_of_the_papers_splits_test_seconds_4_to_28(scheme, folds, tested):
    plan = prepare(compose("train", [*FULL, "data.simulation.effect=2", f"split.scheme={scheme}"]))
    assert [len(fold.test) for fold in plan.folds] == [tested] * folds
    assert len({tuple(fold.test) for fold in plan.folds}) == folds
    onsets_s = np.array([event.onset_s for event in plan.windows.study.recordings[0].events])
    assert plan.windows.table[["start", "stop"]].to_numpy() / 110 == pytest.approx(
        onsets_s[:, None] + [4, 28]
    )


def test_the_planted_places_are_found_among_28_features(decode):
    outcome = decode(*FULL, "data.simulation.effect=2")
    assert outcome.beats_chance
    assert len(outcome.fitted.classifier.state["coef"]) == 28
    for title in ("Band weights", "Each band alone"):
        assert outcome.exhibits[title].columns[np.argmax(outcome.exhibits[title].values)] == "beta1"
    patterns = outcome.exhibits["CSP patterns"]
    scale, improv = (
        patterns.columns[np.abs(patterns.values[patterns.rows.index(name)]).argmax()]
        for name in ("beta1 1", "beta1 2")
    )
    assert improv in {"F3", "FC3", "F5", "FC5"}
    assert scale in {"P4", "CP4", "P6", "CP6"}


def test_only_the_planted_band_decodes(decode):
    planted = *FULL, "data.simulation.effect=2"
    others = (
        "{theta:[6.5,8],alpha1:[8.5,10],alpha2:[10.5,12],beta2:[18.5,21],beta3:[21.5,30],gamma:[30.5,50]}"
    )
    assert decode(*planted, "model.features.bands={beta1:[12.5,18]}").beats_chance
    assert not decode(*planted, f"model.features.bands={others}").beats_chance


def test_the_band_weights_point_at_the_planted_band_when_trials_outnumber_channels(decode):
    few = "datamodule.channels=[F3,Fz,F4,C3,Cz,C4,P3,Pz,P4]"
    weights = decode(*FULL, "data.simulation.effect=2", few).exhibits["Band weights"]
    assert weights.columns[np.argmax(weights.values)] == "beta1"


def test_nothing_is_found_without_an_effect(decode):
    assert not decode(*FULL, "data.simulation.effect=0").beats_chance


def test_the_model_decodes_real_motor_imagery(decode, real_data):
    data = "data=eegmmidb", f"data.root={real_data / 'eegmmidb'}", "data.subjects=[S007]"
    assert decode(*data, "model=fbcsp_logreg", "split=leave_one_recording_out").beats_chance
