"""Signals that are kept on the training device. The CPU and `meta` stand in for a GPU."""

import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from planted_studies import TINY, first_job, planted

from creativenet.datamodules.module import WindowBatches, WindowDataModule
from creativenet.datamodules.spatial import spatial_transform
from creativenet.models.networks.training import devices, loop
from creativenet.models.training import TrainerSettings
from creativenet.windows import Windows

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"), subjects=2)


def data_of(windows, rows, csd=False, aligned=False):
    spatial, rng = spatial_transform(windows.geometry, ("C4", "Fz", "O1"), csd), np.random.default_rng(0)
    whitening = {name: rng.normal(size=(3, 3)).astype("f4") for name in windows.by_domain(rows) if aligned}
    drawn = np.array_split(rng.permutation(rows), 3)
    batches = WindowBatches(windows, spatial, whitening)
    return WindowDataModule(batches, None, lambda epoch: drawn, lambda epoch: None, drawn[:1], workers=0)


def served(data):
    return [*data.train_dataloader(), *data.val_dataloader()]


@pytest.mark.parametrize(("csd", "aligned"), [(False, False), (True, True)])
@pytest.mark.parametrize("share", [1, 0.4])
def test_held_signals_give_the_same_batches_without_reading(windows, monkeypatch, csd, aligned, share):
    rows = np.flatnonzero(np.random.default_rng(0).random(len(windows)) < share)
    data = data_of(windows, rows, csd, aligned)
    expected = served(data)
    data.workers = 2  # none may start: a worker cannot use the GPU's memory
    data.hold_signals(rows, CPU, 1e9, 1000)
    monkeypatch.delattr(Windows, "views")
    torch.testing.assert_close(served(data), expected)
    assert data.train_dataloader().num_workers == 0


@pytest.mark.parametrize(
    ("most_bytes", "n_draws", "device"),
    [(4 * 3 * 1024, 4, "meta"), (4 * 3 * 1024 - 1, 4, "cpu"), (1e9, 3, "cpu")],
)
def test_signals_are_held_only_if_they_fit_and_repay_their_reading(windows, most_bytes, n_draws, device):
    """Seven windows of 256 samples overlap to 1,024."""
    data = data_of(windows, rows := np.arange(7))
    data.hold_signals(rows, torch.device("meta"), most_bytes, n_draws)
    assert {signals.device.type for signals, _ in served(data)} == {device}


def test_held_signals_train_the_same_network_and_are_freed(windows, monkeypatch):
    words = "model=eegnet", *TINY, "trainer.draws_per_epoch=64", "trainer.augment=[noise]"
    recipe, _, job = first_job(windows, *words)
    expected, held, hold = recipe.model.fit(job).state(), [], WindowDataModule.hold_signals

    def watched(data, *arguments):
        hold(data, *arguments)
        held.append(weakref.ref(data._signals.signals))

    monkeypatch.setattr(loop, "room_for_signals", lambda *_: 1e9)
    monkeypatch.setattr(WindowDataModule, "hold_signals", watched)
    for name, array in recipe.model.fit(job).state().items():
        np.testing.assert_array_equal(array, expected[name])
    assert [signals() for signals in held] == [None]


def test_signals_get_at_most_a_quarter_of_a_gpu_and_none_of_the_main_memory(monkeypatch):
    for name, value in {"mem_get_info": (7e9, 16e9), "memory_reserved": 3e9, "memory_allocated": 2e9}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    settings, gpu = TrainerSettings(cache_signals_mb=8000), torch.device("cuda", 0)
    assert devices.room_for_signals(settings, gpu) == 2e9
    assert devices.room_for_signals(replace(settings, cache_signals_mb=100), gpu) == 1e8
    assert {devices.room_for_signals(settings, torch.device(kind)) for kind in ("cpu", "mps")} == {0}
