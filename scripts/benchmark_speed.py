"""Time CreativeNet beside its peers on real recordings, after checking that both give the same result.

    python scripts/benchmark_speed.py DATA [JOB...]

DATA holds eegmat/ and eegmmidb/. Run it on an idle machine.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import pandas as pd
import pywt
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from creativenet.config.compose import compose
from creativenet.experiment.crossvalidation import fit_job, fold_predictions
from creativenet.experiment.plan import Plan, job_of, load_windows, make_folds, parse_recipe, prepare
from creativenet.models.networks.training.devices import reusing_memory
from creativenet.windows import slide_windows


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


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (scalogram, fbcsp)}
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"jobs: {', '.join(jobs)}")
    parser.add_argument("data", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(jobs))
    arguments = parser.parse_args()
    mne.set_log_level("error")
    for name in arguments.jobs:
        jobs[name](arguments.data)
