"""Small checkpoints with random weights, saved by braindecode as the published ones are."""

import shutil
import warnings
from dataclasses import replace

import huggingface_hub
import numpy as np
import pytest
import torch
from planted_studies import CHANNELS, TINY, first_job, planted
from tiny_study import run_into, write_study

from creativenet.errors import UserError
from creativenet.models.networks.external import braindecode_models
from creativenet.windows.target import Target

SMALL = {
    "CBraMod": {"n_chans": 3, "n_layer": 1, "dim_feedforward": 16},
    "Labram": {"n_chans": 128, "num_layers": 1, "mlp_ratio": 0.25},
    "BIOT": {"n_chans": 18, "num_layers": 1, "embed_dim": 32},
}


def save(folder, architecture):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        network = braindecode_models()[architecture](
            n_outputs=5, n_times=1000, sfreq=200, **SMALL[architecture]
        )
        network.save_pretrained(folder)
    return network.eval()


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"), blocks=3)


def job_for(windows, folder, architecture, *words):
    words = f"model.architecture={architecture}", f"model.weights={folder}", *words
    return first_job(windows, "model=braindecode", "model.finetune=head", *TINY, *words)


@pytest.mark.parametrize("architecture", ["CBraMod", "Labram"])
def test_a_probe_keeps_the_backbone_and_needs_no_checkpoint_afterwards(windows, tmp_path, architecture):
    saved = save(tmp_path / "checkpoint", architecture).state_dict()
    recipe, fold, job = job_for(windows, tmp_path / "checkpoint", architecture)
    fitted = recipe.model.fit(job)
    for name, tensor in fitted.module.backbone.state_dict().items():
        assert torch.equal(tensor, saved[name][:, :3] if name == "temporal_embedding" else saved[name])
    assert [caveat.code for caveat in fitted.caveats] == ["unknown_pretraining"]
    shutil.rmtree(tmp_path / "checkpoint")
    restored = recipe.model.restore(fitted.state(), job.setup)
    rows = fold.test[:3]
    np.testing.assert_allclose(restored.predict(windows, rows), fitted.predict(windows, rows), atol=1e-5)


def test_the_backbone_gets_200_hz_in_units_of_100_microvolts(windows, tmp_path):
    save(tmp_path, "CBraMod")
    recipe, _, job = job_for(windows, tmp_path, "CBraMod")
    fitted = recipe.model.started(job)
    microvolts = 50 * torch.sin(2 * torch.pi * 3 * torch.arange(256) / 128).expand(1, 10, -1)
    given = fitted.module.prepared(fitted.representation(microvolts))
    expected = 0.5 * torch.sin(2 * torch.pi * 3 * torch.arange(400) / 200).expand(1, 10, -1)
    torch.testing.assert_close(given[..., 5:-5], expected[..., 5:-5], atol=0.01, rtol=0)


def test_fine_tuning_moves_the_backbone_at_its_lower_rate(windows, tmp_path):
    save(tmp_path, "CBraMod")
    one_step = "trainer.max_steps=1", "trainer.schedule=constant", "trainer.weight_decay=0"
    one_step += ("trainer.learning_rate=0.001",)
    recipe, _, job = job_for(windows, tmp_path, "CBraMod", "model.finetune=all", *one_step)
    before, after = recipe.model.started(job).state(), recipe.model.fit(job).state()
    # Adam's first step moves a weight by the learning rate.
    for name, rate in (("final_layer.weight", 1e-3), ("backbone.proj_out.0.weight", 1e-4)):
        moved = np.abs(after[f"network.{name}"] - before[f"network.{name}"]).max()
        assert moved == pytest.approx(rate, rel=0.01)


def test_biot_gets_its_bipolar_montage_or_names_what_is_missing(windows, tmp_path):
    save(tmp_path, "BIOT")
    recipe, _, job = job_for(windows, tmp_path, "BIOT")
    with pytest.raises(UserError, match="lacks FP1, F7"):
        recipe.model.check(job.setup)
    names = (
        "F7",
        "Fp1",
        "T7",
        "P7",
        "O1",
        "Fp2",
        "F8",
        "T8",
        "P8",
        "O2",
        "F3",
        "C3",
        "P3",
        "F4",
        "C4",
        "P4",
        "Cz",
    )
    geometry = replace(windows.geometry, channels=names, positions=(None,) * 17, sfreq=200, n_samples=400)
    fitted = recipe.model.started(replace(job, setup=replace(job.setup, geometry=geometry)))
    signals = torch.randn(2, 17, 400)
    first = (signals[0, 1] - signals[0, 0]).numpy()
    given = fitted.module.prepared(signals)
    assert given.shape == (2, 16, 400) and "channels Cz" in fitted.caveats[1].message
    np.testing.assert_allclose(given[0, 0], first / np.quantile(np.abs(first), 0.95), atol=1e-5)


def test_a_hub_name_is_fetched_and_a_refusal_names_the_way_out(windows, tmp_path, monkeypatch):
    save(tmp_path, "CBraMod")

    def download(repository, name, **_):
        if repository != "braindecode/cbramod-pretrained":
            raise huggingface_hub.errors.LocalEntryNotFoundError("offline")
        return str(tmp_path / name)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    recipe, _, job = job_for(windows, "braindecode/cbramod-pretrained", "CBraMod")
    recipe.model.check(job.setup)
    with pytest.raises(UserError, match=r"could not be fetched.*its folder"):
        replace(recipe.model, weights="lab/other").check(job.setup)


def test_wrong_checkpoints_are_refused(windows, tmp_path):
    recipe, _, job = job_for(windows, tmp_path, "CBraMod")
    (tmp_path / "model.safetensors").touch()
    with pytest.raises(UserError, match=r"no folder with config\.json"):
        recipe.model.check(job.setup)
    save(tmp_path, "Labram")
    with pytest.raises(UserError, match="does not fit CBraMod"):
        recipe.model.check(job.setup)
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(UserError, match="damaged"):
        recipe.model.check(job.setup)
    with pytest.raises(UserError, match=r"needs model\.unit_uv"):
        replace(recipe.model, architecture="Deep4Net").check(job.setup)


@pytest.mark.parametrize("architecture", ["EEGDINO", "BENDR", "LUNA", "SignalJEPA_PreLocal", "REVE"])
def test_a_model_with_an_input_of_its_own_is_refused_by_name(windows, architecture):
    recipe, _, job = job_for(windows, "braindecode/anything", architecture, "model.unit_uv=100")
    with pytest.raises(UserError, match=f"Checkpoints of {architecture} are not supported"):
        recipe.model.check(job.setup)


def test_a_checkpoint_without_channel_names_takes_only_channels_that_are_listed_in_order(windows, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        saved = braindecode_models()["ShallowFBCSPNet"](n_chans=10, n_outputs=2, n_times=256, sfreq=128)
        saved.eval().save_pretrained(tmp_path)
    recipe, _, job = job_for(windows, tmp_path, "ShallowFBCSPNet", "model.unit_uv=10")
    with pytest.raises(UserError, match="does not name its channels"):
        recipe.model.check(job.setup)
    backwards = f"datamodule.channels=[{','.join(CHANNELS[::-1])}]"
    recipe, _, job = job_for(windows, tmp_path, "ShallowFBCSPNet", "model.unit_uv=10", backwards)
    fitted = recipe.model.started(job)
    given = fitted.module.prepared(torch.tensor(fitted.spatial.read(windows, np.arange(1))))
    np.testing.assert_allclose(given, 1e5 * windows.read([0])[:, ::-1], atol=1e-5)


def test_labram_gives_the_features_of_the_saved_network_for_channels_by_name(windows, tmp_path):
    saved = save(tmp_path, "Labram")
    recipe, _, job = job_for(windows, tmp_path, "Labram")
    geometry = replace(windows.geometry, sfreq=200, n_samples=1000)
    module = recipe.model.started(replace(job, setup=replace(job.setup, geometry=geometry))).module.eval()
    microvolts = 20 * torch.randn(2, 10, 1000, generator=torch.Generator().manual_seed(0))
    expected = saved(microvolts / 100, return_features=True, ch_names=CHANNELS)["features"].mean(1)
    torch.testing.assert_close(module.embed(module.prepared(microvolts)), expected, atol=1e-5, rtol=0)


def test_aligned_signals_keep_the_amplitude_of_the_study(tmp_path):
    save(tmp_path, "CBraMod")
    windows = planted(tmp_path, subjects=2, blocks=2)
    recipe, fold, job = job_for(windows, tmp_path, "CBraMod", "split=loso", "align=transductive")
    fitted = recipe.model.restore(recipe.model.fit(job).state(), job.setup)
    given = []
    fitted.module.backbone.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0]))
    fitted.predict(windows, fold.test, fitted.reference(windows, fold.test))
    assert 100 * torch.cat(given).std() == pytest.approx(1e6 * windows.read(fold.test).std(), rel=0.2)


@pytest.mark.parametrize("finetune", ["head", "all"])
def test_ratings_are_standardised_for_a_pretrained_network(windows, tmp_path, finetune):
    save(tmp_path, "CBraMod")
    recipe, fold, job = job_for(windows, tmp_path, "CBraMod", f"model.finetune={finetune}")
    setup = replace(job.setup, classes=("rating",), regression=True)
    predicted = []
    for offset, scale in ((0, 1), (500, 100)):
        table = windows.table.assign(label="rating", rating=offset + scale * windows.labels)
        rated = replace(windows, table=table, classes=("rating",), target=Target("rating", "regression"))
        fitted = recipe.model.fit(replace(job, windows=rated, setup=setup))
        predicted.append((fitted.predict(rated, fold.test) - offset) / scale)
    np.testing.assert_allclose(*predicted, atol=1e-3)


@pytest.mark.usefixtures("no_reports")
def test_a_whole_run_starts_from_a_checkpoint(tmp_path):
    save(tmp_path / "checkpoint", "CBraMod")
    words = "model=braindecode", "model.architecture=CBraMod", f"model.weights={tmp_path / 'checkpoint'}"
    run = run_into(
        tmp_path / "run", *write_study(tmp_path / "study"), *words, "model.finetune=head", "baseline=null"
    )
    assert "unknown_pretraining" in [caveat.code for caveat in run.caveats] and len(run.predictions) == 144
