"""Calibrated probabilities: on simulated margins with a known answer, and through runs."""

import json

import numpy as np
import pandas as pd
import pytest
from alpha_study import planted_raw, shares, write_study
from scipy.special import expit

import creativenet
from creativenet.models.calibration import ProbabilityCalibration, fit_calibration
from creativenet.report.scores import reliability

pytestmark = pytest.mark.usefixtures("no_reports")


def outputs(margins):
    return np.column_stack([expit(-margins), expit(margins)])


@pytest.mark.parametrize("exaggeration", [0.02, 1])
def test_the_true_odds_of_two_normal_classes_are_recovered(exaggeration):
    rng = np.random.default_rng(0)
    labels = (rng.random(8000) < 0.2).astype(int)  # unequal classes count as equal
    evidence = rng.normal(labels - 0.5, 1)  # a unit apart, so this is the log likelihood ratio
    said = outputs(exaggeration * evidence)
    calibration = fit_calibration(np.log(said), labels, np.arange(8000))
    assert np.abs(calibration(said)[:, 1] - expit(evidence)).mean() < 0.02


def test_windows_of_a_few_blocks_are_not_taken_for_independent_evidence():
    rng, blocks, sure = np.random.default_rng(0), np.repeat(np.arange(6), 50), []
    for _ in range(200):  # each block has an offset of its own, and the labels mean nothing
        said = outputs(rng.normal(0, 8, 6)[blocks] + rng.normal(0, 2, 300))
        new = outputs(rng.normal(0, 8, 100))
        calibrations = (
            fit_calibration(np.log(said), blocks % 2, units) for units in (blocks, np.arange(300))
        )
        sure.append([(calibration(new).max(1) >= 0.9).mean() for calibration in calibrations])
    by_block, by_window = np.mean(sure, axis=0)
    assert by_block < min(0.1, by_window)


@pytest.mark.parametrize("calibration", [ProbabilityCalibration(1e-3, 0.99), ProbabilityCalibration(5, 0)])
def test_no_class_and_no_order_changes(calibration):
    said = np.random.default_rng(0).dirichlet(np.full(4, 0.2), 500)
    said[0] = [0, 0, 1, 0]
    assert (calibration(said).argmax(1) == said.argmax(1)).all()
    assert calibration(said).sum(1) == pytest.approx(1)
    assert (np.diff(calibration(outputs(np.linspace(-20, 20, 99)))[:, 1]) > 0).all()


def test_reliability_weighs_the_classes_equally():
    table = pd.DataFrame({"label": [*"aaab"], "predicted": "a", "p_a": [0.95, 0.95, 0.55, 1.0]})
    bins = reliability(table.assign(p_b=1 - table["p_a"]), "ab")
    assert bins.to_numpy() == pytest.approx(np.array([[0.55, 1, 1 / 6], [0.98, 0.4, 5 / 6]]))


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("calibration") / "study", people=6)


BRIEFLY = "trainer.max_epochs=2", "trainer.draws_per_epoch=192"


@pytest.mark.parametrize("model", [["model=tangent_logreg"], ["model=csp_lda"], ["model=lstm", *BRIEFLY]])
def test_labels_of_people_that_mean_nothing_get_no_confidence(words, tmp_path, model):
    root = words[1].removeprefix("data.root=")
    rows = "".join(f"p{person}_raw.fif,P{person},{'ab'[person % 2]}\n" for person in range(6))
    (tmp_path / "people.csv").write_text(f"file,subject,label\n{rows}")
    words = *words, *model, f"data.manifest={tmp_path}/people.csv", "split=subject_kfold", "split.n_folds=3"
    run = creativenet.train(*words, f"output_dir={tmp_path}/run")
    assert shares(run.predictions).max() < 0.9
    assert shares(creativenet.export(run).predict(f"{root}/p0_raw.fif")).max() < 0.9


@pytest.mark.parametrize(
    "model", [["model=tangent_logreg"], ["model=csp_svm"], ["model=auto"], ["model=logpower_net"]]
)
def test_a_real_effect_keeps_its_classes_and_its_confidence(words, tmp_path, model):
    on, off = (
        creativenet.train(
            *words,
            *model,
            "data.subjects=[P0]",
            f"calibrate_probabilities={on}",
            f"output_dir={tmp_path}/{on}",
        ).predictions
        for on in ("true", "false")
    )
    assert list(on["predicted"]) == list(off["predicted"]) == list(on["label"])
    assert np.median(shares(on).max(1)) > min(0.9, np.median(shares(off).max(1)))
    assert not np.allclose(shares(on), shares(off), atol=1e-9, rtol=0)
    table = creativenet.export(tmp_path / "true", fold=0).predict(planted_raw(0), markers=True)
    assert shares(table.set_index("onset_s").loc[on["onset_s"]]) == pytest.approx(shares(on), abs=1e-5)


@pytest.mark.parametrize("split", ["loso", "calibrated"])
def test_the_tested_persons_signal_and_labels_do_not_reach_the_calibration(tmp_path, split):
    words, found = write_study(tmp_path / "study", people=3), []
    more = ["split.calibration_s=5", "split.curve=false"] * (split == "calibrated")
    for name in ("before", "after"):
        run = creativenet.train(
            *words, "model=tangent_logreg", "preprocess=causal", f"split={split}", *more,
            f"output_dir={tmp_path / name}",
        )  # fmt: skip
        folds = sorted(run.path.glob("folds/*/fold.json"))
        found.append([json.loads(path.read_text())["probability_calibration"] for path in folds])
        raw = planted_raw(0)  # after the calibration stretch: another person, and the labels swapped
        raw[:, 14 * 128 :] = planted_raw(9).get_data()[:, 14 * 128 :]
        raw.annotations.description[2:] = raw.annotations.description[2:][::-1].copy()
        raw.save(tmp_path / "study/p0_raw.fif", overwrite=True, verbose="error")
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-9)
    assert found[0][1] != pytest.approx(found[1][1], rel=1e-3)
