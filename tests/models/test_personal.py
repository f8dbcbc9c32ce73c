"""A model of pooled subjects knows whom it reads."""

import numpy as np
import pandas as pd
import pytest
import torch
from alpha_study import shares, write_study
from planted_studies import TINY, first_job, planted, with_other_test_data

import creativenet
from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.experiment.plan import job_of
from creativenet.files import read_json
from creativenet.models.weights import load_weights, save_weights

POOLED = "split.pool_subjects=true"
MODELS = [
    ["model=tangent_logreg"],
    ["model=csp_lda"],
    ["model=bandpower_logreg", "model.classifier={_target_:sklearn.svm.SVC}"],
    ["model=auto", "model.validation_folds=2"],
    ["model=eegnet"],
    ["model=logpower_net"],
    ["model=lstm"],
    ["model=resnet18", "datamodule=scalogram_planes", "datamodule.csd=true"],
    ["model=resnet18", "model.pretrained=false", "datamodule.size_px=32", "datamodule.csd=false"],
]


@pytest.fixture(scope="module")
def opposites(tmp_path_factory):
    """What marks one class in the first person marks the other in the second."""
    windows = planted(tmp_path_factory.mktemp("study"), subjects=2, effect=2)
    return windows.relabelled(np.array(windows.classes)[windows.labels ^ (windows.subjects == "S01")])


@pytest.mark.parametrize("words", MODELS, ids=" ".join)
def test_opposite_people_are_both_decoded_without_their_test_data(opposites, words, tmp_path):
    recipe, fold, job = first_job(opposites, *words, POOLED, *TINY)
    fitted = recipe.model.fit(job)
    answers = fitted.predict_aligned(opposites, fold.test, fold.reference)
    assert np.mean(answers.argmax(1) == opposites.labels[fold.test]) > 0.8  # a shared layer alone gets half

    again = recipe.model.fit(job_of(recipe, with_other_test_data(tmp_path, opposites, fold), fold))
    np.testing.assert_equal(again.state(), fitted.state())
    save_weights(tmp_path / "weights", fitted.state(), {})
    restored = recipe.model.restore(load_weights(tmp_path / "weights")[0], job.setup)
    np.testing.assert_allclose(
        restored.predict_aligned(opposites, fold.test, fold.reference), answers, atol=1e-4
    )


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("words", [["model=tangent_ridge"], ["model=logpower_net", *TINY]], ids=" ".join)
def test_a_rating_keeps_each_person_s_own_level(words, tmp_path):
    study = write_study(tmp_path / "study")
    rows = [f"P{person},{10 * person + 3 - 2 * (trial % 2)}\n" for person in (0, 1) for trial in range(10)]
    (tmp_path / "ratings.csv").write_text("subject,calm\n" + "".join(rows))
    rating = f"data.trial_table={tmp_path / 'ratings.csv'}", "data.target=calm", "data.regression=true"
    run = creativenet.train(
        *study, *words, *rating, POOLED, "split=within_subject", f"output_dir={tmp_path / 'run'}"
    )
    means = run.predictions.groupby("subject")["predicted"].mean()
    assert list(means) == pytest.approx([2, 12], abs=0.3) and run.metrics["mean"]["pearson_r"] > 0.9


@pytest.mark.usefixtures("no_reports")
def test_a_pooled_run_pairs_with_a_personal_one_and_exports_for_each_person(tmp_path):
    words = *write_study(tmp_path / "study"), "model=csp_lda"
    alone = creativenet.train(*words, f"output_dir={tmp_path / 'alone'}")
    run = creativenet.train(*words, POOLED, f"output_dir={tmp_path / 'pooled'}")
    assert "personal part" in " ".join(run.metrics["methods"])
    assert main(["compare", str(alone.path), str(run.path), f"--out={tmp_path / 'both'}"]) == 0
    (pair,) = read_json(tmp_path / "both" / "compare.json")["pairs"]
    assert pair["same_windows"] and pair["n_subjects"] == 2

    everyone, file = creativenet.export(run, fold=0), tmp_path / "study" / "p1_raw.fif"
    tested = run.predictions.query("subject == 'P1'")
    again = everyone.predict(file, markers=True).set_index("onset_s").loc[tested["onset_s"]]
    assert shares(again) == pytest.approx(shares(tested), abs=1e-5)

    own = creativenet.export(run, tmp_path / "p1.decoder", subject="P1")
    assert {name.split(".")[2] for name in own.arrays if ".personal." in name} == {"P1"}
    assert "other_training" not in own.card.warning_codes
    new = write_study(tmp_path / "new", people=3)[1]
    assert (own.predict(tmp_path / "new" / "p2_raw.fif")["status"] == "ok").all()
    with pytest.raises(UserError, match="--subject P0"):
        everyone.predict(tmp_path / "new" / "p2_raw.fif")

    assert (
        main(["score", str(tmp_path / "p1.decoder"), "data=folder", new, f"output_dir={tmp_path / 's'}"]) == 0
    )
    counts = pd.read_csv(tmp_path / "s" / "predictions.csv")["subject"].value_counts()
    assert counts["P1"] > counts["P0"] == counts["P2"]  # only the others give a stretch to be aligned on


@pytest.mark.usefixtures("no_reports")
def test_an_image_without_the_effect_says_what_to_try(tmp_path):
    words = [word for word in write_study(tmp_path / "study") if word != "baseline=null"]
    image = "model=resnet18", "model.pretrained=false", "datamodule.size_px=32", "datamodule.csd=false"
    run = creativenet.train(
        *words, *image, *TINY, "datamodule.channels=[Fp1]", f"output_dir={tmp_path / 'r'}"
    )
    (advice,) = (one["message"] for one in run.metrics["warnings"] if one["code"] == "image_near_chance")
    assert "datamodule=scalogram_planes split.pool_subjects=true" in advice


def test_a_mixture_s_plane_is_the_scalogram_of_the_mixed_signal(opposites):
    settings = first_job(opposites, "model=resnet18", "datamodule=scalogram_planes", POOLED)[0].inputs
    assert not first_job(opposites, "model=resnet18", "datamodule=scalogram_planes")[0].inputs.mixtures
    planes = settings.representation(opposites.geometry)
    amplitudes = torch.arange(1.0, 11)
    signals = amplitudes[None, :, None] * torch.sin(2 * torch.pi * 10 * torch.arange(256) / 128)
    at_10_hz = planes.log_power(signals)[0, :, 9, 1].exp().sqrt()
    torch.testing.assert_close(
        at_10_hz, torch.cat([amplitudes, planes.mixing @ amplitudes]).abs(), rtol=0.03, atol=0.01
    )
    assert len(at_10_hz) == 10 + 45


def test_an_estimator_cannot_know_whom_it_reads():
    with pytest.raises(UserError, match="whose epochs"):
        creativenet.Classifier(POOLED, sfreq=128).fit(np.ones((4, 2, 128)), [0, 1, 0, 1])
