"""Scores of one set of predictions. A score that the data leave undefined is NaN."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

TITLES = {
    "balanced_accuracy": "Balanced accuracy",
    "accuracy": "Accuracy",
    "roc_auc": "ROC-AUC",
    "kappa": "Cohen's kappa",
    "macro_f1": "Macro F1",
    "hit_rate": "Hit rate",
    "false_alarm_rate": "False-alarm rate",
    "d_prime": "d′",
    "itr_bits_per_s": "ITR (bit/s)",
    "diagonality": "Diagonality",
}
PERCENTAGES = ("balanced_accuracy", "accuracy", "hit_rate", "false_alarm_rate")
RATING_TITLES = {
    "pearson_r": "Pearson's r",
    "partial_r": "Partial r",
    "r2": "R²",
    "mae": "Mean absolute error",
}
ALL_TITLES = TITLES | RATING_TITLES
LOWER_IS_BETTER = ("false_alarm_rate", "mae")
_LIMITS = {
    **dict.fromkeys(("kappa", "diagonality", "pearson_r", "partial_r"), (-1.0, 1.0)),
    **dict.fromkeys(("itr_bits_per_s", "mae"), (0.0, np.inf)),
    "d_prime": (-np.inf, np.inf),
    "r2": (-np.inf, 1.0),
}


def main_score(metrics: Mapping[str, Any]) -> str:
    """The key of the score that heads a run, from the content of its metrics.json."""
    return "pearson_r" if metrics.get("regression") else "balanced_accuracy"


def clipped(name: str, interval: tuple[float, float] | None) -> tuple[float, float] | None:
    """`interval`, kept within the values that the score `name` can take."""
    low, high = _LIMITS.get(name, (0.0, 1.0))
    return None if interval is None else (max(interval[0], low), min(interval[1], high))


def codes(labels: pd.Series, classes: Sequence[str]) -> np.ndarray:
    """Each label's place in `classes`."""
    places = pd.Index(list(classes)).get_indexer(labels)
    if (places < 0).any():
        raise ValueError(f"the label '{labels[places < 0].iloc[0]}' is none of {list(classes)}")
    return places


def confusion_matrix(predictions: pd.DataFrame, classes: Sequence[str]) -> np.ndarray:
    """Counts, (true class, predicted class)."""
    n = len(classes)
    cells = codes(predictions["label"], classes) * n + codes(predictions["predicted"], classes)
    return np.bincount(cells, minlength=n * n).reshape(n, n)


def score(predictions: pd.DataFrame, classes: Sequence[str], *, ordered: bool = False) -> dict[str, float]:
    """Every score in `TITLES`; diagonality only for three or more ordered classes.

    Classes that were not tested are left out of the averages. With two classes the second is the signal
    whose hits and false alarms are counted; with more, each class is in turn, and the results are averaged.
    """
    confusion = confusion_matrix(predictions, classes)
    total, hits, true, called = confusion.sum(), confusion.diagonal(), confusion.sum(1), confusion.sum(0)
    present = true > 0
    balanced = float(np.mean(hits[present] / true[present]))
    accuracy = hits.sum() / total
    agreement = (true / total) @ (called / total)
    signals = [1] if len(classes) == 2 else range(len(classes))
    counts = [(hits[c], true[c], called[c] - hits[c], total - true[c]) for c in signals]
    rate = bits_per_decision(balanced, len(classes)) / predictions["duration_s"].mean()
    scores = {
        "balanced_accuracy": balanced,
        "accuracy": accuracy,
        "roc_auc": roc_auc(predictions, classes),
        "kappa": (accuracy - agreement) / (1 - agreement) if present.sum() > 1 else np.nan,
        "macro_f1": np.mean(2 * hits[present] / (true + called)[present]),
        "hit_rate": mean_of([hit / n for hit, n, _, _ in counts if n]),
        "false_alarm_rate": mean_of([alarms / n for _, _, alarms, n in counts if n]),
        "d_prime": mean_of([d_prime(*count) for count in counts if count[1] and count[3]]),
        "itr_bits_per_s": rate if present.all() else np.nan,
    }
    if ordered and len(classes) > 2:
        scores["diagonality"] = diagonality(confusion)
    return {name: float(value) for name, value in scores.items()}


def chance(class_counts: np.ndarray) -> dict[str, float]:
    """Each score under random guessing; accuracy when the most common class is always named."""
    guess = 1 / len(class_counts)
    shares = class_counts[class_counts > 0] / class_counts.sum()
    return {
        **dict.fromkeys(TITLES, 0.0),
        **dict.fromkeys(PERCENTAGES, guess),
        "accuracy": float(shares.max()),
        "roc_auc": 0.5,
        "macro_f1": float(np.mean(2 * shares * guess / (shares + guess))),
    }


def roc_auc(predictions: pd.DataFrame, classes: Sequence[str]) -> float:
    """The mean over folds if each fold tests every class, as in MOABB; else of all folds pooled.

    More than two classes are scored one against the rest, and averaged.
    """
    columns = [f"p_{name}" for name in classes]
    if not set(columns) <= set(predictions.columns):
        return np.nan
    labels, probabilities = codes(predictions["label"], classes), predictions[columns].to_numpy(float)
    folds = list(predictions.groupby("fold").indices.values())
    if any(len(np.unique(labels[rows])) < len(classes) for rows in folds):
        folds = [np.arange(len(labels))]
    return mean_of([_area(labels[rows], probabilities[rows]) for rows in folds])


def d_prime(hits: int, signals: int, false_alarms: int, others: int) -> float:
    """z(hit rate) - z(false-alarm rate). A rate of 0 or 1 moves half a trial inwards, to stay finite."""
    hit_rate = np.clip(hits, 0.5, signals - 0.5) / signals
    false_alarm_rate = np.clip(false_alarms, 0.5, others - 0.5) / others
    return float(special.ndtri(hit_rate) - special.ndtri(false_alarm_rate))


def bits_per_decision(accuracy: float, n_classes: int) -> float:
    """Wolpaw's `log2 N + A log2 A + (1 - A) log2((1 - A) / (N - 1))`; 0 at or below chance."""
    if accuracy <= 1 / n_classes:
        return 0.0
    misses = special.xlogy(1 - accuracy, (1 - accuracy) / (n_classes - 1))
    return float((np.log(n_classes) + special.xlogy(accuracy, accuracy) + misses) / np.log(2))


def diagonality(confusion: np.ndarray) -> float:
    """The correlation of the row-normalised matrix with 2 on the diagonal and 1 beside it (Chung 2023)."""
    places = np.arange(len(confusion))
    tested = confusion.sum(1) > 0
    template = np.clip(2 - np.abs(places[:, None] - places), 0, None)[tested]
    shares = confusion[tested] / confusion[tested].sum(1, keepdims=True)
    return float(np.corrcoef(template.ravel(), shares.ravel())[0, 1]) if np.ptp(shares) else 0.0


def mean_of(values: Sequence[float | None]) -> float:
    """The mean of the values that are defined."""
    defined = [value for value in values if value is not None and np.isfinite(value)]
    return float(np.mean(defined)) if defined else np.nan


def _area(labels: np.ndarray, probabilities: np.ndarray) -> float:
    areas = []
    for signal in [1] if probabilities.shape[1] == 2 else range(probabilities.shape[1]):
        chosen = labels == signal
        n, others = int(chosen.sum()), int((~chosen).sum())
        if n and others:
            ranks = stats.rankdata(probabilities[:, signal])
            areas.append((ranks[chosen].sum() - n * (n + 1) / 2) / (n * others))
    return mean_of(areas)
