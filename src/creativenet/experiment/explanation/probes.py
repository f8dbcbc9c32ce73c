"""What one fold's model answers when parts of its test windows are put into other windows."""

import functools
import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import periodogram

from creativenet.datamodules.sampling import in_batches
from creativenet.evaluation.run import Run
from creativenet.experiment.explanation.parts import Parts
from creativenet.experiment.plan import Recipe
from creativenet.experiment.reopening import model_again
from creativenet.models.contract import Arrays, Fitted
from creativenet.splits.fold import Fold
from creativenet.windows import Geometry, Signals, Windows

log = logging.getLogger(__name__)

BATCH = 32
TOP_HZ = 45  # of a pattern
MOST_SAMPLES = 100  # of a pattern over time
PATH_STEPS = 4  # of integrated gradients
PROBABILITY_FLOOR = 1e-30


@dataclass(frozen=True, eq=False)
class Probe:
    """One fold's task. `cases` has a `row` for each test window, with its `host`, `group` and `truth`."""

    run: Run
    recipe: Recipe
    windows: Windows
    fold: Fold
    index: int
    cases: pd.DataFrame
    picks: list[int]  # the channels that the model reads
    parts: Parts
    whitening: dict[int, np.ndarray]  # by group


def probe_fold(task: Probe) -> list[tuple[np.ndarray, Arrays]]:
    """Batches: their index in `cases`, and arrays whose first axis is the windows.

    `whole` (outputs) and `parts` (parts, outputs) are how far the model's outputs move from the host's when
    it gets all of the window, or one part. `power` and `waveform` describe the window, and a network adds
    its `attribution`.
    """
    windows, cases = task.windows, task.cases
    fitted, _ = model_again(task.run, task.recipe, windows, task.fold, task.index)
    if task.recipe.model.is_network:
        from creativenet.models.networks.training.devices import choose_device  # imports PyTorch

        fitted.place(choose_device(task.recipe.trainer))  # type: ignore[attr-defined]
    references, found = windows.by_domain(task.fold.reference), []
    for (domain, group), own in cases.groupby([windows.domains[cases["row"]], "group"]):
        reference = fitted.reference(windows, references[domain]) if references else None
        for batch in in_batches(own.index.to_numpy(), BATCH):
            found.append((batch, _probe(task, fitted, reference, cases.loc[batch], task.whitening[group])))
    return found


def _probe(
    task: Probe, fitted: Fitted, reference: Arrays | None, cases: pd.DataFrame, whitening: np.ndarray
) -> Arrays:
    signals, hosts = (task.windows.read(cases[column].to_numpy()) for column in ("row", "host"))
    parts, picks = task.parts, task.picks

    def outputs(values: np.ndarray) -> np.ndarray:
        """The rating, or the log probabilities less their mean, which go on rising where those saturate."""
        answers = fitted.predict(Signals(values), np.arange(len(values)), reference)
        if answers.shape[1] == 1:
            return answers
        logs = np.log(np.maximum(answers, PROBABILITY_FLOOR))
        return np.asarray(logs - logs.mean(1, keepdims=True))

    difference, mixed, moved = (signals - hosts)[:, picks], hosts.copy(), []
    for part in parts.split(difference, whitening):
        mixed[:, picks] = hosts[:, picks] + part
        moved.append(outputs(mixed))
    before, own = outputs(hosts), outputs(signals)
    found = {"outputs": own, "whole": own - before, "parts": np.stack(moved, 1) - before[:, None]}
    found |= _described(signals[:, picks], parts.geometry)
    if task.recipe.model.is_network:
        targets = cases["truth"].to_numpy(int) * (own.shape[1] > 1)
        try:
            gradients = _integrated_gradients(fitted, reference, signals, hosts, targets)[:, picks]
            found["attribution"] = parts.products(difference, gradients, whitening)
        except RuntimeError as error:  # a user's network or representation may have no gradient
            _no_attribution(str(error).strip().partition("\n")[0])
    return found


@functools.cache
def _no_attribution(cause: str) -> None:
    log.warning("The network's attribution is left out (%s). The shares and patterns do not need it.", cause)


def pattern_axes(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies of `power` in Hz, and the first sample of each value of `waveform`."""
    step_hz = np.ceil(geometry.sfreq / geometry.n_samples - 1e-9)
    hertz = np.arange(step_hz, min(TOP_HZ + 1, geometry.sfreq / 2), step_hz)
    return hertz, np.arange(0, geometry.n_samples, -(-geometry.n_samples // MOST_SAMPLES))


def _described(signals: np.ndarray, geometry: Geometry) -> Arrays:
    """`power` (windows, channels, frequencies) in dB, and `waveform` (windows, channels, times) in µV."""
    (hertz, starts), microvolts = pattern_axes(geometry), 1e6 * (signals - signals.mean(-1, keepdims=True))
    bins_hz, density = periodogram(microvolts, geometry.sfreq, ("tukey", 0.25))
    weights = (1 - np.abs(bins_hz[:, None] - hertz) / hertz[0]).clip(0).astype(np.float32)
    counts = np.diff(starts, append=geometry.n_samples).astype(np.float32)
    return {
        "power": 10 * np.log10(density @ weights + 1e-12),
        "waveform": np.add.reduceat(microvolts, starts, -1) / counts,
    }


def _integrated_gradients(
    fitted: Fitted, reference: Arrays | None, signals: np.ndarray, hosts: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The mean gradient of each target's output by the volts, on the way from `hosts` to `signals`."""
    import torch
    from captum.attr import IntegratedGradients

    from creativenet.models.networks.fitted import FittedNetwork

    assert isinstance(fitted, FittedNetwork)
    if fitted.device.type == "mps":  # PyTorch lacks some gradients of complex numbers on Apple's GPUs
        fitted.place(torch.device("cpu"))
    # What stands before the representation is linear, so unit signals give its matrix.
    unit = Signals(np.eye(signals.shape[1], dtype=np.float32)[None])
    matrix = next(fitted.signals(unit, np.arange(1), reference))[0]

    def outputs(volts: torch.Tensor) -> torch.Tensor:
        logits = fitted.logits(matrix @ volts)
        return fitted.rating_scale[1] * logits if logits.shape[1] == 1 else logits - logits.mean(1, True)

    inputs, baselines, target = (torch.tensor(one, device=fitted.device) for one in (signals, hosts, targets))
    with torch.backends.cudnn.flags(enabled=False):  # cuDNN's LSTM has no gradient outside training
        gradients = IntegratedGradients(outputs, multiply_by_inputs=False).attribute(
            inputs, baselines, target, n_steps=PATH_STEPS, internal_batch_size=len(signals)
        )
    return np.asarray(gradients.detach().cpu())
