"""Signals that are kept on the training device. The CPU and `meta` stand in for a GPU."""

import weakref

import numpy as np
import pytest
import torch
from planted_studies import TINY, first_job, planted

from creativenet.datamodules import module
from creativenet.datamodules.inputs import spatial_transform
from creativenet.datamodules.signals import AlignedSignals, hold_signals, room_for_signals
from creativenet.windows import Windows

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"), subjects=2)


def signals_of(windows, rows, csd=False, aligned=False):
    spatial, rng = spatial_transform(windows.geometry, ("C4", "Fz", "O1"), csd), np.random.default_rng(0)
    whitening = {name: rng.normal(size=(3, 3)).astype("f4") for name in windows.by_domain(rows) if aligned}
    return AlignedSignals(windows, spatial, whitening)


@pytest.mark.parametrize(("csd", "aligned"), [(False, False), (True, True)])
@pytest.mark.parametrize("share", [1, 0.4])
def test_held_signals_give_the_same_batches_without_reading(windows, monkeypatch, csd, aligned, share):
    rng = np.random.default_rng(0)
    rows = np.flatnonzero(rng.random(len(windows)) < share)
    source, batch = signals_of(windows, rows, csd, aligned), rng.permutation(rows)
    expected, held = source[batch], hold_signals(source, rows, CPU, 1e9, 1000)
    monkeypatch.delattr(Windows, "views")
    torch.testing.assert_close(held[batch], expected)


@pytest.mark.parametrize(
    ("most_bytes", "n_samples", "is_held"),
    [(4 * 3 * 1024, 4, True), (4 * 3 * 1024 - 1, 4, False), (1e9, 3, False)],
)
def test_signals_are_held_only_if_they_fit_and_repay_their_reading(windows, most_bytes, n_samples, is_held):
    """Seven windows of 256 samples overlap to 1,024."""
    rows = np.arange(7)
    held = hold_signals(signals_of(windows, rows), rows, torch.device("meta"), most_bytes, n_samples)
    assert (held is not None and held[rows].device.type == "meta") is is_held


def test_held_signals_train_the_same_network_and_are_freed(windows, monkeypatch):
    words = "model=eegnet", *TINY, "trainer.draws_per_epoch=64", "trainer.augment=[noise]"
    recipe, _, job = first_job(windows, *words)
    expected, kept = recipe.model.fit(job).state(), []

    def watched(*arguments):
        held = hold_signals(*arguments)
        kept.append(weakref.ref(held.signals))
        return held

    monkeypatch.setattr(module, "room_for_signals", lambda *_: 1e9)
    monkeypatch.setattr(module, "hold_signals", watched)
    monkeypatch.delattr(torch.utils.data.dataloader, "_MultiProcessingDataLoaderIter")  # workers lack the GPU
    recipe, _, job = first_job(windows, *words, "trainer.loader_workers=2")
    np.testing.assert_equal(recipe.model.fit(job).state(), expected)
    assert [signals() for signals in kept] == [None]


@pytest.mark.parametrize("cache_inputs_mb", [0, 64])
def test_a_fit_that_only_max_steps_ends_reads_each_window_once(windows, monkeypatch, cache_inputs_mb):
    words = "trainer.max_epochs=-1", "trainer.max_steps=20", f"trainer.cache_inputs_mb={cache_inputs_mb}"
    recipe, fold, job = first_job(windows, "model=logpower_net", "trainer.batch_size=32", *words)
    read, views = [], Windows.views
    monkeypatch.setattr(
        Windows, "views", lambda own, rows, *picks: read.extend(rows) or views(own, rows, *picks)
    )
    monkeypatch.setattr(module, "room_for_signals", lambda *_: 1e9)
    recipe.model.fit(job)
    assert len(read) <= 3 * len(fold.development) < 20 * 32  # twice more, for the scales


def test_signals_get_at_most_a_quarter_of_a_gpu_and_none_of_the_main_memory(monkeypatch):
    for name, value in {"mem_get_info": (7e9, 16e9), "memory_reserved": 3e9, "memory_allocated": 2e9}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    gpu = torch.device("cuda", 0)
    assert (room_for_signals(8000, gpu), room_for_signals(100, gpu)) == (2e9, 1e8)
    assert {room_for_signals(8000, torch.device(kind)) for kind in ("cpu", "mps")} == {0}
