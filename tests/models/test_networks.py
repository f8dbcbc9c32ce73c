import warnings
from dataclasses import replace

import huggingface_hub
import numpy as np
import pytest
import torch
import torchvision
from planted_studies import TINY, TINY_RESNET, first_job, planted, recipe_of
from sklearn.metrics import balanced_accuracy_score
from torch.utils._python_dispatch import TorchDispatchMode

from creativenet.errors import UserError
from creativenet.models.networks.eegnet import EegNet, SpatialFirst
from creativenet.models.networks.external import braindecode_models
from creativenet.models.networks.resnet import ResNet
from creativenet.models.networks.training import devices
from creativenet.models.training import TrainerSettings

SHORT = ["trainer.max_epochs=5", "trainer.draws_per_epoch=256"]


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"))


def test_a_resnet_on_small_images_has_torchvision_s_weights_outputs_and_gradients():
    """At 48 px, maps of 6, 3 and 2 pixels a side meet both strides."""
    images, results = torch.randn(2, 3, 48, 48, generator=torch.Generator().manual_seed(0)), []
    for build in (
        lambda: ResNet().build(images.shape[1:], 4, None),
        lambda: torchvision.models.resnet18(num_classes=4),
    ):
        torch.manual_seed(0)
        network = build().to(memory_format=torch.channels_last).eval()
        (logits := network(images)).square().sum().backward()
        results.append({"logits": logits, **{name: own.grad for name, own in network.named_parameters()}})
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)


def braindecode_eegnet(kernel_s):
    sizes = {"n_chans": 6, "n_times": 256, "n_outputs": 3, "F1": 16, "kernel_length": round(128 * kernel_s)}
    with warnings.catch_warnings(action="ignore"):
        return braindecode_models()["EEGNet"](**sizes, batch_norm_momentum=0.1)


@pytest.mark.parametrize("kernel_s", [0.5, 0.26])
def test_the_reordered_eegnet_gives_braindecode_s_outputs_with_trained_statistics(kernel_s):
    torch.manual_seed(0)
    stock = braindecode_eegnet(kernel_s)
    ours = SpatialFirst(EegNet(kernel_s=kernel_s), (6, 256), 3, 128.0)
    optimiser = torch.optim.Adam(stock.parameters(), 0.05)
    for _ in range(10):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(
            stock(3 * torch.randn(8, 6, 256) + 2), torch.arange(8) % 3
        ).backward()
        optimiser.step()
    assert stock.bnorm_temporal.running_mean.abs().max() > 0.1 and stock.bnorm_temporal.bias.abs().max() > 0
    ours.load_state_dict(stock.state_dict())
    signals = 3 * torch.randn(4, 6, 256) + 2
    torch.testing.assert_close(ours.eval()(signals), stock.eval()(signals), atol=1e-4, rtol=1e-4)
    for network in (ours, stock):
        network.zero_grad()
        network(signals).square().sum().backward()
    for name, parameter in stock.named_parameters():
        size = parameter.grad.abs().max()
        torch.testing.assert_close(ours.get_parameter(name).grad, parameter.grad, atol=1e-3 * size, rtol=0)


def test_eegnet_starts_from_braindecode_s_weights():
    torch.manual_seed(0)
    stock = braindecode_eegnet(0.5).state_dict()
    torch.manual_seed(0)
    torch.testing.assert_close(SpatialFirst(EegNet(), (6, 256), 3, 128.0).state_dict(), stock)


@pytest.mark.parametrize("name", ["eegnet", "lstm"])
def test_a_network_learns_a_rhythm(windows, name):
    recipe, fold, job = first_job(windows, f"model={name}", *SHORT)
    fitted = recipe.model.fit(job)
    assert (
        balanced_accuracy_score(windows.labels[fold.test], fitted.predict(windows, fold.test).argmax(1)) > 0.9
    )


def test_training_stops_after_its_patience_and_restores_the_best_weights(tmp_path):
    windows = planted(tmp_path, effect=0)
    recipe, fold, job = first_job(windows, "model=lstm", *TINY, "trainer.max_epochs=50", "trainer.patience=3")
    fitted = recipe.model.fit(job)
    best = fitted.curves[-4]
    assert len(fitted.curves) < 50 and best["validation_balanced_accuracy"] == fitted.validation_score
    labels, probabilities = windows.labels[fold.validation], fitted.predict(windows, fold.validation)
    losses = -np.log(probabilities[np.arange(len(labels)), labels])
    assert np.mean([losses[labels == label].mean() for label in (0, 1)]) == pytest.approx(
        best["validation_loss"], abs=1e-5
    )


def test_the_seed_and_the_augmentation_change_a_fit(windows):
    def probabilities(*words):
        recipe, fold, job = first_job(windows, "model=eegnet", *TINY, *words)
        return recipe.model.fit(job).predict(windows, fold.test).tolist()

    noisy = "trainer.augment=[noise,time_mask]"
    assert probabilities("seed=1") != probabilities() != probabilities(noisy) == probabilities(noisy)


def test_a_network_sees_whitened_signals_under_alignment(tmp_path):
    windows = planted(tmp_path, effect=2)
    recipe, _, job = first_job(windows, "model=eegnet", "align=transductive")
    network, rows = recipe.model.untrained(job.setup), np.arange(len(windows))
    signals = torch.cat(list(network.signals(windows, rows, network.reference(windows, rows)))).numpy()
    np.testing.assert_allclose(np.mean([np.cov(one) for one in signals], 0), np.eye(10), atol=0.02)


def test_a_diverging_fit_names_the_learning_rate(windows):
    recipe, _, job = first_job(windows, *TINY_RESNET, "trainer.optimizer=sgd", "trainer.learning_rate=1e30")
    with pytest.raises(UserError, match=r"NaN.*trainer\.learning_rate"):
        recipe.model.fit(job)


def test_weights_out_of_reach_name_the_way_out(windows, monkeypatch):
    def offline(*_, **__):
        raise huggingface_hub.errors.LocalEntryNotFoundError("offline")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    recipe, _, job = first_job(windows, "model=resnet18")
    with pytest.raises(UserError, match=r"model\.pretrained=false"):
        recipe.model.check(job.setup)


def test_a_window_too_short_for_a_network_is_refused(windows):
    recipe, _, job = first_job(windows, "model=braindecode", "model.architecture=ShallowFBCSPNet")
    with pytest.raises(UserError, match="lengthen data"):
        recipe.model.check(replace(job.setup, geometry=replace(windows.geometry, n_samples=20)))


@pytest.mark.parametrize(
    "words", [TINY_RESNET, ["model=eegnet"], ["model=lstm"], [*TINY_RESNET, "datamodule.colormap=jet"]]
)
def test_a_step_stays_on_its_device_and_reads_no_value(windows, words):
    """Tensors on the `meta` device have no values, so a stray CPU tensor or a synchronisation fails."""
    recipe, _, job = first_job(windows, *words)
    network = recipe.model.untrained(job.setup)
    network.place(torch.device("meta"))
    logits = network.module.train()(network.representation(next(network.signals(windows, np.arange(4)))))
    logits.sum().backward()
    assert (logits.device.type, logits.shape) == ("meta", (4, 2))


def test_values_are_read_once_an_epoch_not_once_a_step(windows):
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += function is torch.ops.aten._local_scalar_dense.default
            return function(*args, **(kwargs or {}))

    def reads(draws):
        recipe, _, job = first_job(windows, "model=lstm", *TINY, f"trainer.draws_per_epoch={draws}")
        with Reads() as mode:
            recipe.model.fit(job)
        return mode.count

    assert 0 < reads(16) == reads(64)


@pytest.mark.parametrize(
    ("features", "images", "expected"),
    [
        ({"avx512_bf16": True}, True, "bf16-mixed"),
        ({"avx512_bf16": True}, False, "32-true"),
        ({"avx512_f": True}, True, "32-true"),
    ],
)
def test_bfloat16_is_for_images_on_processors_that_have_it(monkeypatch, features, images, expected):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features, raising=False)
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    assert devices.choose_precision(TrainerSettings(), torch.device("cpu"), images) == expected
    monkeypatch.delattr(torch.cpu, "get_capabilities")  # as in PyTorch 2.8
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: features.get("avx512_bf16"))
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: features.get("amx_bf16"))
    assert devices.choose_precision(TrainerSettings(), torch.device("cpu"), images) == expected


def test_several_devices_point_to_the_engines():
    with pytest.raises(UserError, match=r"engine\.workers.*engine=ray"):
        recipe_of("trainer.devices=2")
