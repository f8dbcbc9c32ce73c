"""From the probed windows to each part's share and test, and each class's direction."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation.design import Design
from creativenet.evaluation.permutations import FEWEST_PERMUTATIONS, NullLabels
from creativenet.evaluation.task import Task
from creativenet.windows import Windows

PERMUTATIONS = 1999
CLIPPED = 0.02  # the share of windows whose values are cut back for the test: a blink would outweigh the rest


def means_by(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(codes, ...): the mean of the `values` (windows, ...) that have each code, from 0."""
    sums = np.zeros((codes.max() + 1, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return np.asarray((sums.T / np.bincount(codes)).T)


def centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`values` (windows, ...) less the mean of each window's group."""
    codes = pd.factorize(groups)[0]
    return np.asarray(values - means_by(values, codes)[codes])


def coded(task: Task, truth: np.ndarray) -> np.ndarray:
    """(windows, outputs): one-hot classes, or the rating."""
    return truth[:, None] if task.regression else np.eye(len(task.names))[truth]


def shares(task: Task, cases: pd.DataFrame, parts: np.ndarray, whole: np.ndarray) -> pd.DataFrame:
    """(subjects, parts): how far the outputs follow the truth with one part, over how far with all.

    Everyone has the same denominator, since that of a person at chance would be near zero.
    """
    truth = centred(coded(task, cases["truth"].to_numpy()), cases["group"].to_numpy())
    moved = centred(np.concatenate([whole[:, None], parts], 1), cases["host"].to_numpy())
    evidence = pd.DataFrame((moved * truth[:, None]).sum(-1)).groupby(cases["subject"].to_numpy()).mean()
    return evidence.iloc[:, 1:] / (abs(evidence[0].mean()) or 1.0)


def agreement(values: pd.DataFrame) -> float | None:
    """The mean correlation of a subject's `values` over the parts with the mean of the other subjects."""
    if len(values) < 2 or values.shape[1] < 3:
        return None
    own = values.sub(values.mean(axis=1), axis=0).to_numpy()
    others = own.sum(0) - own
    norms = np.linalg.norm(own, axis=1) * np.linalg.norm(others, axis=1)
    return float(np.mean((own * others).sum(1) / norms.clip(1e-300)))


def null_labels(
    task: Task, windows: Windows, cases: pd.DataFrame, design: Design, unseen: bool, rng: np.random.Generator
) -> NullLabels:
    """Permuted truths of `cases`, which a model that is not fitted again can be tested against.

    A model that never saw the tested people (`unseen`) cannot have learnt their drift. What changes with
    time in everyone alike is a real effect, of which the run's clock warns, so it is explained.
    """
    if design.overlap or cases["trained_on"].any():
        return NullLabels(
            reason="The tested trials or recordings were partly trained on, so a model can score by "
            "recognising them. Train with a split that keeps them whole, such as split=loso."
        )
    if unseen:
        design = replace(design, clocks=dict.fromkeys(design.clocks, task.chance))
    tested = task.with_truth(windows.subset(cases["row"].to_numpy()), cases["truth"].to_numpy())
    return task.null_labels(tested, design, rng)


def corrected_test(
    task: Task, cases: pd.DataFrame, parts: np.ndarray, null: NullLabels, factor: float
) -> tuple[dict[str, Any], Sequence[float | None]]:
    """The test's description, and each part's p against the largest statistic of each permutation.

    The statistic is Student's t of the correlation, over units, between the truth and how far a part moves
    the outputs. Folds that train on each other's test windows vary `factor` times as much as permuted ones.
    """
    _, first, unit = np.unique(cases["unit"], return_index=True, return_inverse=True)
    draws = [draw[first] for draw in itertools.islice(null.draws, PERMUTATIONS)]
    if len(draws) < FEWEST_PERMUTATIONS:
        reason = null.reason or f"The tested values can be arranged in only {len(draws) + 1} ways."
        return {"reason": reason}, [None] * parts.shape[1]
    moved = centred(parts, cases["host"].to_numpy())
    limits = np.quantile(np.abs(moved), 1 - CLIPPED, axis=0)
    means = means_by(moved.clip(-limits, limits), unit)
    groups = cases["group"].to_numpy()[first]
    means = centred(means, groups).swapaxes(0, 1).reshape(parts.shape[1], -1)
    means = means / np.linalg.norm(means, axis=1, keepdims=True).clip(1e-300)

    def statistic(truth: np.ndarray) -> np.ndarray:
        answers = centred(coded(task, truth), groups).ravel()
        r = means @ answers / (np.linalg.norm(answers) or 1.0)
        return np.asarray(r / np.sqrt((1 - r**2).clip(1e-9)))

    luck = np.array([statistic(draw) for draw in draws])
    level = luck.mean(0)  # a rating's permutations keep its trend, and so what drift contributes
    observed = (statistic(cases["truth"].to_numpy()[first]) - level) / factor**0.5
    largest = (luck - level).max(1)
    p = (1 + (largest[:, None] >= observed - 1e-12).sum(0)) / (1 + len(draws))
    return {"reason": None, "permutations": len(draws), "units": null.units, "factor": factor}, p.tolist()


def patterns(cases: pd.DataFrame, features: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """(outputs, channels, ...): Haufe's pattern, for one standard deviation of each output.

    That is the covariance of `features` with an output, over the output's standard deviation: for a linear
    model, `cov(X) w` up to its scale. It is computed for each group, and then averaged.
    """
    found = []
    for own in cases.groupby("group").indices.values():
        scores = outputs[own] - outputs[own].mean(0)
        found.append(np.tensordot(scores.T / scores.std(0).clip(1e-12)[:, None], features[own], 1) / len(own))
    return np.asarray(np.mean(found, 0))


def attributions(task: Task, cases: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """(outputs, channels, bands): each class's mean attribution, or what one SD more of a rating adds."""
    truth = coded(task, cases["truth"].to_numpy())
    if task.regression:
        return patterns(cases, values, truth)
    return np.tensordot(truth.T / truth.sum(0).clip(1)[:, None], values, 1)
