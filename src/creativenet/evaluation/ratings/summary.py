"""A table of predicted ratings to the scores in metrics.json."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from creativenet.evaluation.metrics import mean_of
from creativenet.evaluation.ratings.design import RatingDesign
from creativenet.evaluation.ratings.scores import Residuals, correlation, rated_unit, residuals, score
from creativenet.evaluation.uncertainty import (
    ALPHA,
    FEWEST_SUBJECTS,
    Interval,
    over_subjects,
    p_above,
    variance_factor,
)

SCORES = ("pearson_r", "partial_r", "r2", "mae")


def rating_scores(predictions: pd.DataFrame, design: RatingDesign | None) -> dict[str, Any]:
    """`Task.scores`, and those of the `training_mean`.

    Scores are each subject's own, so that differences between people earn nothing. Where each subject has
    one rating, the correlations and `r2` are instead over subjects, each with their mean prediction.
    """
    unit = design.unit if design else rated_unit(predictions, predictions["label"].to_numpy(float))
    left = _residuals(predictions, unit, design)
    subjects = {
        str(subject): _subject(rows, left.get(str(subject)))
        for subject, rows in predictions.groupby("subject", sort=False, observed=True)
    }
    everyone = list(subjects.values())
    factor = variance_factor(design is None or design.shared_training, predictions["fold"].nunique())
    found = over_subjects(everyone, SCORES, factor)
    mean, chance, intervals = found["mean"], found["chance"], found["intervals"]
    if unit == "subject":
        true, predicted, by_mean = _people(predictions)
        over_people = score(true, predicted) | {"partial_r": correlation(true, predicted - by_mean)}
        mean |= {key: over_people[key] for key in ("pearson_r", "partial_r", "r2")}
        chance["r2"] = score(true, by_mean)["r2"]
        intervals |= {key: _fisher(mean[key], (len(true) - 3) / factor) for key in ("pearson_r", "partial_r")}
    elif len(everyone) == 1:
        intervals["pearson_r"] = everyone[0]["interval"]
    return {
        "between_subjects": unit == "subject",
        **found,
        "training_mean": {key: chance[key] for key in ("pearson_r", "r2", "mae")},
        "subjects": subjects,
    }


def partial_r(predictions: pd.DataFrame, design: RatingDesign) -> float:
    """The run's `partial_r` alone."""
    if design.unit == "subject":
        true, predicted, by_mean = _people(predictions)
        return correlation(true, predicted - by_mean)
    return mean_of([one.r for one in _residuals(predictions, design.unit, design).values()])


def partial_r_interval(predictions: pd.DataFrame, design: RatingDesign) -> Interval:
    """`partial_r`, give or take the most that meaningless ratings reach on so many trials or people."""
    left = _residuals(predictions, design.unit, design).values()
    freedom = sum(max(one.freedom, 0) for one in left) if left else predictions["subject"].nunique()
    luck = float(np.tanh(special.ndtri(1 - ALPHA / 2) / np.sqrt(max(freedom - 2, 1))))
    r = float(np.nan_to_num(partial_r(predictions, design)))
    return max(r - luck, -1.0), min(r + luck, 1.0)


def rating_test(predictions: pd.DataFrame, design: RatingDesign) -> dict[str, Any]:
    """Whether `partial_r` exceeds 0. Returns `p`, or None and the `reason` why no valid test exists.

    Subjects who rated the same stimuli share their luck with them. The effect must then also hold over
    stimuli, and the larger p-value counts (Clark 1973).
    """
    if reason := obstacle(design):
        return {"p": None, "reason": reason}
    n_folds, n = predictions["fold"].nunique(), predictions["subject"].nunique()
    factor = variance_factor(design.shared_training, n_folds)
    left = [one for one in _residuals(predictions, design.unit, design).values() if np.isfinite(one.r)]
    if design.unit != "subject" and not (n := len(left)):
        return {"p": None, "reason": nothing_left(design)}
    if n < FEWEST_SUBJECTS:
        reason = f"A test over subjects needs at least {FEWEST_SUBJECTS} with a partial r; this run has {n}."
        return {"p": None, "reason": f"{reason} 'creativenet audit' can test the score by permutation."}
    if design.unit == "subject":
        p, name = _p_of(partial_r(predictions, design), (n - 3) / factor), "Fisher's z-test over subjects"
    else:
        p, name = p_above(np.array([one.r for one in left]), 0, factor), "t-test over subjects"
    name = f"one-sided {name}" + ", corrected for shared training data" * (factor > 1)
    if design.stimulus and not design.stimuli_seen and (over_stimuli := _p_over_stimuli(left)) is not None:
        p = max(p, over_stimuli)
        name += f", and Fisher's z-test over the values of '{design.stimulus}', the larger p-value counting"
    return {"p": p, "reason": None, "name": name, "score": "partial_r", "against": 0.0, "n_subjects": n}


def obstacle(design: RatingDesign) -> str | None:
    """Why no test of any kind is valid."""
    if design.overlap:
        return "Test windows share samples with training windows, so a model can score from memory."
    if design.trained_on > 0.5:
        return "The ratings that are tested were also trained on, through other windows that share them."
    return None


def nothing_left(design: RatingDesign) -> str:
    """Why no subject has a partial r."""
    known = f"drift and '{design.stimulus}'" if design.stimuli_seen else "drift"
    return f"No subject has five or more test trials whose ratings differ beyond {known}."


def _residuals(predictions: pd.DataFrame, unit: str, design: RatingDesign | None) -> dict[str, Residuals]:
    if unit == "subject":
        return {}
    return residuals(
        predictions, unit, *((design.stimulus, design.stimuli_seen) if design else (None, False))
    )


def _subject(rows: pd.DataFrame, left: Residuals | None) -> dict[str, Any]:
    true, predicted, by_mean = rows[["label", "predicted", "predicted_by_mean"]].to_numpy(float).T
    scores = score(true, predicted)
    return {
        **scores,
        "partial_r": left.r if left else np.nan,
        "chance": score(true, by_mean) | {"pearson_r": 0.0, "partial_r": 0.0},
        "interval": _fisher(scores["pearson_r"], (len(left.true) if left else 0) - 3),
    }


def _people(predictions: pd.DataFrame) -> np.ndarray:
    """(3, subjects): each one's rating, mean prediction and training mean."""
    columns = ["label", "predicted", "predicted_by_mean"]
    return np.asarray(predictions.groupby("subject", observed=True)[columns].mean().to_numpy(float).T)


def _p_over_stimuli(left: list[Residuals]) -> float | None:
    """From each stimulus's mean rating and prediction; None where subjects share no stimulus."""
    stimuli = np.concatenate([one.stimuli for one in left]) + 1
    if len(np.unique(stimuli[stimuli > 0])) == sum(
        len(np.unique(one.stimuli[one.stimuli >= 0])) for one in left
    ):
        return None
    counts = np.bincount(stimuli)
    used = np.flatnonzero(counts[1:]) + 1
    true, predicted = (
        np.bincount(stimuli, np.concatenate([part / (part.std() or 1) for part in parts]))[used]
        / counts[used]
        for parts in ([one.true for one in left], [one.predicted for one in left])
    )
    share = sum(one.freedom for one in left) / len(stimuli)
    # Each stimulus both trains and tests, which doubles the variance of a cross-validated correlation.
    return _p_of(correlation(true, predicted), (share * len(used) - 2) / 2)


def _p_of(r: float, weight: float) -> float:
    """One-sided, where Fisher's z has about the variance `1 / weight`. Its tails are taken as Student's."""
    if not np.isfinite(r) or weight <= 0:
        return 1.0
    return float(special.stdtr(2 * weight, -np.arctanh(np.clip(r, -0.9999, 0.9999)) * np.sqrt(weight)))


def _fisher(r: float, weight: float) -> Interval | None:
    if not abs(r) < 1 or weight <= 0:
        return None
    half = special.ndtri(1 - ALPHA / 2) / np.sqrt(weight)
    return float(np.tanh(np.arctanh(r) - half)), float(np.tanh(np.arctanh(r) + half))
