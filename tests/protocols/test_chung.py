import numpy as np
import pytest

from creativenet.config.compose import compose
from creativenet.experiment.launch import train
from creativenet.experiment.plan import prepare

PITCH = "experiment=pitch_paper", "data.simulation.subjects=1", "data.simulation.sfreq_hz=250"
# The paper's average reference would spread the two sources over every channel.
AS_RECORDED = *PITCH, "preprocess=minimal", "split=within_subject", "split.n_folds=2"
PLANTED = *AS_RECORDED, "data.simulation.effect=2"
NOTHING = *AS_RECORDED, "data.simulation.effect=0"
NEAR_THE_SOURCES = {"FC5", "C3", "T7", "FC6", "C4", "T8"}


def test_the_overlay_runs_to_a_report_with_groupings_and_both_kinds_of_listener(tmp_path):
    cohort = "data.simulation.subjects=2", "data.simulation.trials=10"
    run = train([*PITCH, *cohort, "datamodule.bands={beta:[13,30]}", f"output_dir={tmp_path}"])
    assert [caveat.code for caveat in run.caveats] == ["simulated"]
    assert {"itr_bits_per_s", "diagonality"} <= run.metrics["mean"].keys()
    assert run.metrics["groups"]["groups"].keys() == {"trained", "untrained"}
    (section,) = run.optional("exhibits.json")["sections"]
    assert [row["groups"] for row in section["table"]] == [2, 3, 4, 5, 6]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Groups of classes", "Features, beta", "Divergence d(t)"))
    assert all(words in page for words in ("Tests for each number of groups", "Time course of each class"))


def test_the_last_fifth_of_each_pitch_is_tested_on_a_tensor_of_the_papers_shape():
    cohort = "data.simulation.sfreq_hz=500", "data.simulation.trials=10"
    plan = prepare(compose("train", [*PITCH, *cohort, "preprocess=none"]))
    windows, (fold,) = plan.windows, plan.folds
    assert list(fold.test) == sorted(windows.table.groupby("label").tail(2).index)
    tensor = plan.recipe.inputs.representation(windows.geometry)
    assert (len(tensor.settings.bands), len(tensor.times), len(tensor.geometry.channels)) == (5, 81, 31)


@pytest.mark.parametrize("pairs", ["false", "true"])
def test_the_planted_band_channels_and_segment_are_found(decode, pairs):
    outcome = decode(*PLANTED, f"model.features.pairs={pairs}")
    separation, segments = outcome.exhibits["Separation of the classes"], outcome.exhibits["Segments"]
    band, channel = np.unravel_index(np.argmax(separation.values), np.shape(separation.values))
    assert separation.rows[band] == "beta"
    assert separation.columns[channel] in NEAR_THE_SOURCES
    segment = np.array(segments.columns)[outcome.fitted.features["segments_s"][band, channel] > 0]
    assert (segment[0], segment[-1]) == pytest.approx((0.3, 0.6), abs=0.05)  # half a frame
    courses = outcome.exhibits["Time course of each class"]
    during = np.array(courses.values)[:, np.isin(courses.columns, segment)].mean(axis=1)
    maps = outcome.exhibits["Features, beta"]
    areas = (during - during.mean()) * len(segment) * (segment[1] - segment[0])
    assert areas == pytest.approx(np.array(maps.values)[:, channel], abs=1e-4)
    assert (during[-1] > during[0]) == (separation.columns[channel] in ("FC5", "C3", "T7"))
    rise = dict(zip(maps.columns, np.subtract(maps.values[-1], maps.values[0]), strict=True))
    assert (maps.rows[0], maps.rows[-1]) == ("C4", "B4")
    assert rise["FC5"] > 0 > rise["FC6"]


@pytest.mark.parametrize("classifier", ["svm", "nb", "lda", "xgboost", "lstm"])
def test_each_classifier_decodes_the_planted_effect_and_nothing_without_it(decode, classifier):
    assert decode(*PLANTED, f"model=divergence_{classifier}").beats_chance
    assert not decode(*NOTHING, f"model=divergence_{classifier}").beats_chance


def test_the_features_decode_real_motor_imagery(decode, real_data):
    data = "data=eegmmidb", f"data.root={real_data / 'eegmmidb'}", "data.subjects=[S007]"
    power = "datamodule.frame_s=0.5", "datamodule.stop_s=null", "datamodule.zscore_time=false"
    model = "model=divergence_svm", "model.features.pairs=true", "datamodule.csd=true"
    assert decode(*data, *power, *model, "split=leave_one_recording_out").beats_chance
