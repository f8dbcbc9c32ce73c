"""Time the scalogram beside other libraries' on a real recording, after checking that they agree.

    python scripts/benchmark_scalogram.py DATA

DATA holds eegmat/. Run it on an idle machine.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
import pywt
import torch

from creativenet.config.compose import compose
from creativenet.experiment.plan import Plan, prepare
from creativenet.models.networks.training.devices import reusing_memory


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    mne.set_log_level("error")
    scalogram(parser.parse_args().data)
