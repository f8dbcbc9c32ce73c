"""Time CreativeNet beside its peers on real recordings, after checking that both give the same result.

    python scripts/benchmark_speed.py DATA [JOB...]

DATA holds eegmat/ and eegmmidb/. Run it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from unittest import mock

import mne
import numpy as np
import pandas as pd
import pywt
import torch
import torchvision
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from creativenet.config.compose import compose
from creativenet.datamodules.inputs import spatial_transform
from creativenet.datamodules.signals import AlignedSignals, hold_signals
from creativenet.experiment.crossvalidation import fit_job, fold_predictions
from creativenet.experiment.plan import Plan, job_of, load_windows, make_folds, parse_recipe, prepare
from creativenet.models.networks.eegnet import EegNet, SpatialFirst
from creativenet.models.networks.training.devices import cpu_has_bfloat16, reusing_memory
from creativenet.models.networks.training.loop import train
from creativenet.recordings.study import DataSettings
from creativenet.splits.fold import no_rows
from creativenet.windows import Windows, slide_windows, study_windows


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median of `repeats` runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def eegmat(data: Path, *words: str) -> Plan:
    return prepare(
        compose("train", ["data=eegmat", f"data.root={data}/eegmat", "data.subjects=[Subject00]", *words])
    )


@reusing_memory()  # as in training; the peers get it too
def scalogram(data: Path) -> None:
    import ssqueezepy

    plan = eegmat(data, "model.pretrained=false", "datamodule.limit=1")
    inputs, spatial = plan.recipe.inputs, plan.recipe.inputs.spatial(plan.windows.geometry)
    ours, signals = inputs.representation(spatial.geometry), spatial.read(plan.windows, np.arange(32))
    hertz, morlet = inputs.frequencies, ssqueezepy.Wavelet(("morlet", {"mu": 6}))
    scales = 6 / (2 * np.pi) * 500 / hertz
    peers = {
        "PyWavelets": lambda window: pywt.cwt(window, scales, "cmor2.0-0.9549297", method="fft")[0].swapaxes(
            0, 1
        ),
        "MNE": lambda window: mne.time_frequency.tfr_array_morlet(
            window[None], 500, hertz, 6, zero_mean=False
        )[0],
        "ssqueezepy": lambda window: ssqueezepy.cwt(window, morlet, scales=scales.astype("f4"))[0],
    }
    our_time = seconds(lambda: ours(torch.from_numpy(signals)), 30) / len(signals)
    expected = ours.compute(torch.from_numpy(signals[:1]))[0, :, :, 70:154].numpy()
    columns = np.round((np.arange(70, 154) + 0.5) * 2000 / 224 - 0.5).astype(int)
    print(f"scalogram: {1 / our_time:.0f} images/s")
    for name, transform in peers.items():
        # The libraries scale each frequency in their own way, so compare each row's course in time.
        theirs = np.abs(transform(signals[0]))[..., columns]
        error = np.abs(
            theirs / theirs.mean(-1, keepdims=True) - expected / expected.mean(-1, keepdims=True)
        ).mean()
        assert error < 0.03, (name, error)

        def images(transform: Callable[[np.ndarray], np.ndarray] = transform) -> None:
            for window in signals[:8]:
                ours.scale(torch.from_numpy(np.abs(transform(window)).astype("f4"))[None])

        their_time = seconds(images, 5) / 8
        print(
            f"  {name}: {1 / their_time:.0f} images/s, {their_time / our_time:.1f}x; mean difference "
            f"{error:.1%}"
        )


@reusing_memory()  # as in training
def batches(data: Path, n_recordings: int = 300) -> None:
    """32 random windows of 4 s and 64 channels, from copies of one cleaned recording of eegmmidb.

    With the signals held, the CPU's memory stands in for the GPU's.
    """
    for rate_hz in (160, 500):
        words = f"data.root={data}/eegmmidb", "data.subjects=[S001]", f"preprocess.resample.rate_hz={rate_hz}"
        study = load_windows(parse_recipe(compose("train", ["model=eegnet", "data=eegmmidb", *words]))).study
        signal = study.recordings[0].signal(0, 20 * rate_hz)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            plain = {"rows": tuple(range(64)), "n_samples": signal.shape[1], "events": (), "bad_spans": ()}
            recordings = []
            for index in range(n_recordings):
                np.save(path := Path(folder) / f"{index}.npy", np.roll(signal, index, 1))
                own = {"name": path.name, "path": path, "label": "ab"[index % 2]}
                recordings.append(replace(study.recordings[0], **plain, **own))
            windows = study_windows(replace(study, recordings=tuple(recordings)), DataSettings())
            print(f"batches, {n_recordings} recordings at {rate_hz} Hz: {_time_batches(windows)}")


def _time_batches(windows: Windows) -> str:
    rng, table = np.random.default_rng(0), windows.table
    drawn = [rng.integers(len(windows), size=32) for _ in range(100)]
    paths = table["recording"].map({own.name: own.path for own in windows.study.recordings}).to_numpy()
    starts, stops = table["start"].to_numpy(), table["stop"].to_numpy()
    few_maps = lru_cache(128)(lambda path: np.asarray(np.load(path, mmap_mode="r")))

    def from_few_maps(rows: np.ndarray) -> np.ndarray:
        signals = np.empty((len(rows), 64, windows.geometry.n_samples), np.float32)
        for signal, row in zip(signals, rows, strict=True):
            signal[:] = few_maps(paths[row])[list(range(64)), starts[row] : stops[row]]
        signals *= 1e6
        return signals

    source = AlignedSignals(windows, spatial_transform(windows.geometry, None, False), {})

    def served_ms(signals: Any) -> float:
        np.testing.assert_array_equal(signals[drawn[0]], from_few_maps(drawn[0]))
        return 1e3 * seconds(lambda: deque(map(signals.__getitem__, drawn), 0), 3) / len(drawn)

    theirs, read = (
        1e3 * seconds(lambda: deque(map(from_few_maps, drawn), 0), 1) / len(drawn),
        served_ms(source),
    )
    held = hold_signals(source, np.arange(len(windows)), torch.device("cpu"), np.inf, len(windows))
    return (
        f"{read:.1f} ms from the cache, {served_ms(held):.1f} ms held; "
        f"{theirs:.1f} ms from 128 of NumPy's maps"
    )


def resnet(data: Path) -> None:
    plan = eegmat(data, "trainer.max_epochs=4", "trainer.draws_per_epoch=192")
    job, ends = job_of(plan.recipe, plan.windows, replace(plan.folds[0], validation=no_rows())), []
    fitted = plan.recipe.model.started(job)
    train(fitted, replace(job, on_epoch=lambda _: ends.append(time.perf_counter())))
    ours = 192 / np.median(np.diff(ends))
    images = fitted.representation(next(fitted.signals(plan.windows, np.arange(32))))

    def bare(tuned: bool) -> float:
        network, labels = torchvision.models.resnet18(num_classes=2), torch.arange(32) % 2
        network.load_state_dict(fitted.module.state_dict())
        with torch.no_grad():
            torch.testing.assert_close(
                network.eval()(images), fitted.module.eval()(images), atol=1e-3, rtol=1e-3
            )
        layout = torch.channels_last if tuned else torch.contiguous_format
        network, ready = network.train().to(memory_format=layout), images.contiguous(memory_format=layout)
        optimiser = torch.optim.AdamW(network.parameters(), fused=tuned)

        def step() -> None:
            with torch.autocast("cpu", torch.bfloat16, enabled=tuned and cpu_has_bfloat16()):
                loss = torch.nn.functional.cross_entropy(network(ready), labels)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()

        return 32 / seconds(step, 12 if tuned else 5)

    plain = bare(False)
    with reusing_memory():
        same = bare(True)
    print(
        f"resnet18: {ours:.1f} images/s; bare, tuned alike {same:.1f} ({ours / same:.0%}); float32 "
        f"{plain:.1f} ({ours / plain:.1f}x)"
    )


def eegnet(data: Path) -> None:
    for study in ("eegmat", "eegmmidb"):
        plan = prepare(
            compose(
                "train",
                ["model=eegnet", f"data={study}", f"data.root={data / study}", "data.windows.length_s=4"],
            )
        )
        fitted = plan.recipe.model.untrained(job_of(plan.recipe, plan.windows, plan.folds[0]).setup)
        batch = fitted.representation(next(fitted.signals(plan.windows, np.arange(32))))
        stock = EegNet().stock(batch.shape[1:], 2, 128.0)
        optimiser = torch.optim.AdamW(stock.parameters(), fused=True)

        def step(
            network: torch.nn.Module, batch: torch.Tensor = batch, optimiser: torch.optim.AdamW = optimiser
        ) -> None:
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(network.train()(batch), torch.arange(32) % 2).backward()
            optimiser.step()

        theirs, ours = (
            seconds(lambda network=network: step(network), 20) for network in (stock, SpatialFirst(stock))
        )
        torch.testing.assert_close(
            SpatialFirst(stock).eval()(batch), stock.eval()(batch), atol=1e-3, rtol=1e-3
        )
        print(
            f"eegnet, {batch.shape[1]} channels: {ours * 1e3:.1f} ms a step against {theirs * 1e3:.1f}, "
            f"{theirs / ours:.1f}x"
        )


def fbcsp(data: Path) -> None:
    """Sasaki's size: 42 trials of 24 s, 64 channels, 500 Hz.

    The trials are cut from S001, and labelled by run.
    """
    words = (
        "data=eegmmidb",
        f"data.root={data}/eegmmidb",
        "data.subjects=[S001]",
        "preprocess.resample.rate_hz=500",
    )
    recipe = parse_recipe(
        compose("train", [*words, "model=fbcsp_logreg", "split=shuffled", "split.allow_leakage=true"])
    )
    windows = slide_windows(
        load_windows(recipe).study, replace(recipe.data.windows, length_s=24, step_s=7)
    ).subset(np.arange(42))
    windows = windows.relabelled(np.repeat(["a", "b"], 21), ["a", "b"])
    schemes = {"scheme": "leave_one_out"}, {"scheme": "holdout", "test_fraction": 0.25, "repeats": 100}
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, CREATIVENET_CACHE=cache),
    ):  # timed cold
        start = time.perf_counter()
        folds = [
            fold
            for keys in schemes
            for fold in make_folds(replace(recipe, split=replace(recipe.split, **keys)), windows)
        ]
        predictions = pd.concat(
            fold_predictions(fit_job(recipe.model, job_of(recipe, windows, fold)), windows, fold, index)
            for index, fold in enumerate(folds)
        )
        ours = time.perf_counter() - start
    signals, labels, timed = windows.read(np.arange(42)).astype(float) * 1e6, windows.labels, (0, 42)
    spectrum, hertz = np.fft.rfft(signals), np.fft.rfftfreq(signals.shape[-1], 1 / 500)
    features, spent = {index: [] for index in timed}, dict.fromkeys(timed, 0.0)
    for low, high in recipe.model.steps.bands.values():
        band = np.fft.irfft(spectrum * ((hertz >= low - 1e-9) & (hertz <= high + 1e-9)))  # not timed
        for index in timed:
            rows, start = folds[index].development, time.perf_counter()
            csp = mne.decoding.CSP(4, "oas", log=True, cov_est="epoch", component_order="alternate")
            features[index].append(csp.fit(band[rows], labels[rows]).transform(band))
            spent[index] += time.perf_counter() - start
    difference = 0.0
    for index, bands in features.items():
        vectors, fold = np.hstack(bands), folds[index]
        peer = make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced"))
        theirs = peer.fit(vectors[fold.development], labels[fold.development]).predict_proba(
            vectors[fold.test]
        )
        difference = max(difference, np.abs(theirs[:, 1] - predictions.query("fold == @index")["p_b"]).max())
    assert difference < 0.1, difference
    total = 42 * spent[0] + 100 * spent[42]
    print(
        f"fbcsp, {len(folds)} folds: {ours:.1f} s against {total:.0f} s (from 2 folds), "
        f"{total / ours:.0f}x; p differs by {difference:.3f}"
    )


def start_up(data: Path) -> None:
    for words in (["--help"], ["model.dept=50"]):
        print(
            f"train {words[0]}: "
            f"{seconds(lambda words=words: quietly('-m', 'creativenet', 'train', *words), 5):.2f} s"
        )


def quietly(*words: object) -> None:
    result = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True, check=False)
    assert result.returncode in (0, 2), result.stderr


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (scalogram, batches, resnet, eegnet, fbcsp, start_up)}
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"jobs: {', '.join(jobs)}")
    parser.add_argument("data", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(jobs))
    arguments = parser.parse_args()
    mne.set_log_level("error")
    for name in arguments.jobs:
        jobs[name](arguments.data)
