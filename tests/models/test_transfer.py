import numpy as np
import pandas as pd
import pytest
import torch
from planted_studies import TINY, cross_validate, first_job, planted, recipe_of
from tiny_study import NETWORK, run_into, write_study

from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.experiment import pretraining
from creativenet.experiment.fold_task import about_weights
from creativenet.experiment.plan import make_folds
from creativenet.experiment.pretraining import Neighbours
from creativenet.experiment.protocols import calibration_curve
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.weights import WEIGHTS, already_seen, load_weights, save_weights


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("archive"), subjects=2, seed=1)


@pytest.fixture(scope="module")
def pretrained(archive, tmp_path_factory):
    config = compose(
        "pretrain",
        [
            "trainer.max_epochs=6",
            "trainer.draws_per_epoch=256",
            "neighbours_within_s=0.5",
            "data.windows.length_s=2",
        ],
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pretraining, "load_study", lambda *_: archive.study)
        return pretraining.pretrain(config, tmp_path_factory.mktemp("pretrained")).parent


def test_pairs_are_near_each_other_but_share_no_sample(archive):
    pairs = Neighbours(archive, 3.0).batch(200, np.random.default_rng(0)).reshape(-1, 2)
    first, second = (archive.table.iloc[rows].reset_index() for rows in pairs.T)
    assert (first["recording"] == second["recording"]).all() and first["subject"].nunique() == 2
    assert (second["start"] - first["stop"]).between(0, 3 * 128).all()


def test_pretraining_lowers_its_loss_and_records_whose_data_it_saw(pretrained, archive):
    losses = pd.read_csv(pretrained / "curves.csv")["train_loss"]
    assert losses.iloc[-1] < losses.iloc[0] - 0.2
    assert load_weights(pretrained / WEIGHTS)[1]["saw"] == {
        one.subject: [one.sha256] for one in archive.study.recordings
    }


def test_a_run_starts_from_the_weights_and_warns_only_of_people_they_saw(pretrained, archive, tmp_path):
    def start(windows):
        recipe, _, job = first_job(windows, "model=eegnet", f"model.weights={pretrained}")
        return recipe.model.started(job)

    name, fresh = "network.conv_temporal.weight", start(planted(tmp_path))
    np.testing.assert_array_equal(fresh.state()[name], load_weights(pretrained / WEIGHTS)[0][name])
    assert (fresh.caveats, set(fresh.saw)) == ([], {"S10", "S11"})
    assert [caveat.code for caveat in start(archive).caveats] == ["pretrained_on_test"]


def test_a_renamed_subject_is_known_by_their_recording(archive):
    seen = {"someone": [archive.study.recordings[1].sha256]}
    assert already_seen(seen, archive, ["S10", "S11"]) == ["S11"]


def test_of_an_earlier_run_the_fold_that_never_saw_the_tested_subject_is_taken(archive, tmp_path):
    recipe, _, job = first_job(archive, "model=lstm", "split=loso", *TINY)
    network = recipe.model.untrained(job.setup)
    for index, subject in enumerate(["S10", "S11"]):
        about = about_weights("lstm", network, job) | {"saw": {subject: []}}
        save_weights(tmp_path / "folds" / f"00{index}" / WEIGHTS, network.state(), about)
    started = recipe_of("model=lstm", f"model.weights={tmp_path}").model.started(job)
    assert (job.tested, started.caveats, started.saw) == (("S10",), [], {"S11": []})


def test_the_head_alone_learns_from_embeddings_that_are_computed_once(pretrained, tmp_path, monkeypatch):
    windows, embedded, outputs = planted(tmp_path, seed=5), [], FittedNetwork.outputs
    monkeypatch.setattr(
        FittedNetwork,
        "outputs",
        lambda self, source, rows, *rest: embedded.extend(rows) or outputs(self, source, rows, *rest),
    )
    words = "model=eegnet", f"model.weights={pretrained}", "model.finetune=head", "split=within_subject"
    recipe, fold, job = first_job(windows, *words)
    predictions = cross_validate(recipe, windows, make_folds(recipe, windows))
    assert (predictions["label"] == predictions["predicted"]).mean() > 0.9
    assert len(embedded) == 2 * len(windows)  # once for the embeddings, and once as a test window
    fitted, earlier = recipe.model.fit(job), load_weights(pretrained / WEIGHTS)[0]
    assert all(
        np.array_equal(array, earlier[name]) for name, array in fitted.state().items() if "final" not in name
    )
    restored = recipe.model.restore(fitted.state(), job.setup)
    torch.testing.assert_close(restored.outputs(windows, fold.test), fitted.outputs(windows, fold.test))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=lstm"], "holds model=eegnet"),
        (["model=eegnet", "datamodule.channels=[Fz,Pz]"], "other channels"),
    ],
)
def test_weights_that_do_not_fit_are_refused(pretrained, archive, words, message):
    recipe, _, job = first_job(archive, *words, f"model.weights={pretrained}")
    with pytest.raises(UserError, match=message):
        recipe.model.fit(job)


@pytest.mark.parametrize("name", ["tangent_logreg", "lstm"])
def test_calibration_teaches_a_model_about_a_person_unlike_the_others(tmp_path, name):
    windows = planted(tmp_path, subjects=3)
    others = windows.subjects != "S00"
    windows = windows.relabelled(
        np.where(others, np.random.default_rng(0).permutation(windows.table["label"]), windows.table["label"])
    )
    short = ["trainer.max_epochs=2", "trainer.adapt_epochs=6", "split.calibration_s=16"]
    recipe, fold, job = first_job(windows, f"model={name}", "split=calibrated", *short)
    base = recipe.model.fit(job)
    before = copy_of(base)
    curve = pd.DataFrame(calibration_curve(recipe, job, fold.test, base, recipe.model.adapt(base, job)))
    scores = curve.set_index(["line", "calibration_s"])["balanced_accuracy"]
    assert scores.index.tolist()[:3] == [("adapted", 0), ("adapted", 4), ("alone", 4)]
    assert min(scores["adapted", 16], scores["alone", 16]) > 0.9
    assert copy_of(base) == before


def copy_of(fitted):
    return {name: array.tobytes() for name, array in fitted.state().items()}


@pytest.mark.usefixtures("no_reports")
def test_weights_that_saw_a_tested_recording_are_refused(tmp_path):
    words = *write_study(tmp_path / "study"), *NETWORK, "trainer.max_epochs=1"
    first = run_into(tmp_path / "first", *words)
    assert run_into(tmp_path / "same_folds", *words, f"model.weights={first.path}").caveats == first.caveats
    one_fold = f"model.weights={first.path / 'folds' / '000'}"
    with pytest.raises(UserError, match=r"was trained on b_raw.fif, which this run tests"):
        run_into(tmp_path / "leaking", *words, one_fold)
    allowed = run_into(tmp_path / "leaking", *words, one_fold, "split.allow_leakage=true")
    assert "pretrained_on_test" in [caveat.code for caveat in allowed.caveats]
