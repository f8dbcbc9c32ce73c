"""A finished run's score as a curve: against the time from the event, or the amount of training data.

Each curve joins the run's folder as KIND_curve.json and KIND_curve.csv, and its report as a section.

Over time, a ridge model reads the channels at each moment, as MNE's `SlidingEstimator` would with a scaler
and a `RidgeClassifier` or `Ridge`. Its solution is linear in the labels, so one solve serves all the
permutations of the cluster test. The learning curve trains the run's own model on fewer blocks or subjects.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import ndimage, stats

from creativenet.config.compose import placed
from creativenet.datamodules.epochs import Epochs
from creativenet.datamodules.inputs import Inputs
from creativenet.datamodules.representation import band_masks
from creativenet.errors import UserError
from creativenet.evaluation.design import HOPELESS, Design
from creativenet.evaluation.metrics import clipped, main_score
from creativenet.evaluation.permutations import FEWEST_PERMUTATIONS
from creativenet.evaluation.ratings import DRIFTING, RatingDesign
from creativenet.evaluation.run import Run, write_addition
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.task import task_of
from creativenet.evaluation.uncertainty import ALPHA, mean_interval, variance_factor
from creativenet.experiment.plan import Plan
from creativenet.experiment.reopening import plan_again, refitting
from creativenet.models.cache import require_memory
from creativenet.models.contract import Model
from creativenet.progress import counting
from creativenet.report.run import write_report
from creativenet.settings import Count, Fraction, NonNegative, Positive, Settings
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

RIDGE = 1.0  # scikit-learn's default, on standardised features
Scores = dict[str, float]  # by subject
_COLUMNS = {"blocks": "block", "subjects": "subject"}


@dataclass(frozen=True)
class LearningCurve(Settings):
    by: Literal["blocks", "subjects"] | None = None  # None: subjects where the split trains on other people
    fractions: Annotated[tuple[Fraction, ...], Field(min_length=1)] = (0.125, 0.25, 0.5, 0.75)
    repeats: Count | None = None  # random subsets for each fraction; None: 3, and 1 for a network

    def repeats_for(self, model: Model) -> int:
        return self.repeats or (1 if model.has_network else 3)


@dataclass(frozen=True)
class TimeCourse(Settings):
    step_s: Positive = 0.02
    width_s: NonNegative | None = None  # None: the step for amplitudes, three cycles for band power
    band_hz: tuple[Positive, Positive] | None = None  # None: decode amplitudes
    permutations: Annotated[int, Field(ge=0)] = 499

    @property
    def width(self) -> float:
        usual = 3 / self.band_hz[0] if self.band_hz else self.step_s
        return usual if self.width_s is None else self.width_s


def add_time_curve(run: Run, settings: TimeCourse) -> dict[str, Any]:
    """Decode at each time after the event, on the run's folds. Returns the content of time_curve.json."""
    plan = plan_again(run, placed(run.config, ()))
    curve = time_course(plan.windows, plan.folds, plan.recipe.inputs, settings, plan.recipe.seed)
    rows = [
        {"subject": subject, "time_s": time_s, curve["metric"]: score}
        for subject, scores in curve["subjects"].items()
        for time_s, score in zip(curve["times_s"], scores, strict=True)
    ]
    return _store(run, "time", curve, rows)


def add_learning_curve(run: Run, settings: LearningCurve, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Refit the run's model, with its search, on less data. Returns the content of learning_curve.json.

    `overrides` choose the engine and the device, as in `engine.workers=2`.
    """
    metric = main_score(run.metrics)
    with refitting(run, overrides) as refits:
        plan, repeats = refits.plan, settings.repeats_for(refits.plan.recipe.model)
        with counting("Learning curve", len(settings.fractions) * repeats) as advance:

            def score(folds: Sequence[Fold]) -> dict[str, Any]:
                (predictions,) = refits.predict(plan.recipe.split, [(plan.windows, folds)])
                advance()
                summary = summarise(predictions, plan.windows.classes, ordered=False, groups={}, seed=0)
                return _scores(summary, metric)

            curve = learning_curve(plan, settings, _scores(run.metrics, metric), score)
    rows = [
        {"subject": subject, "fraction": point["fraction"], f"n_{curve['by']}": point["size"], metric: value}
        for point in curve["points"]
        for subject, value in point["subjects"].items()
    ]
    return _store(run, "learning", curve | {"metric": metric, "chance": run.metrics["chance"][metric]}, rows)


def _scores(metrics: dict[str, Any], metric: str) -> dict[str, Any]:
    """Each subject's score; or the run's alone, where subjects have a single class or rating each."""
    subjects, n_classes = metrics["subjects"], len(metrics["classes"])
    single = n_classes > 1 and all(len(one["missing_classes"]) == n_classes - 1 for one in subjects.values())
    if single or metrics.get("between_subjects"):
        return {"everyone": metrics["mean"][metric]}
    return {subject: one[metric] for subject, one in subjects.items()}


def _store(run: Run, kind: str, curve: dict[str, Any], rows: list[dict[str, Any]]) -> dict[str, Any]:
    write_table(pd.DataFrame(rows), run.path / f"{kind}_curve.csv")
    stored = write_addition(run, f"{kind}_curve.json", curve)
    write_report(run.path)
    return stored


def time_course(
    windows: Windows, folds: Sequence[Fold], inputs: Inputs, settings: TimeCourse, seed: int
) -> dict[str, Any]:
    """The score at each time, and the clusters of times at which it exceeds chance.

    Parameters
    ----------
    windows : Windows
        One window for each event.
    inputs : Inputs
        Gives the channels, the current source density and the baseline.
    """
    if windows.settings.step_s is not None:
        raise UserError(
            "A curve over time needs one window for each event, and this run's windows slide. Train with "
            "data.windows.step_s=null, and a start_s and length_s that cover the times of interest."
        )
    if 0 < settings.permutations < FEWEST_PERMUTATIONS:
        raise UserError(f"--permutations must be 0, or {FEWEST_PERMUTATIONS} and more, to reach p = {ALPHA}.")
    if windows.target and windows.target.is_median:  # its classes differ between folds; its values do not
        windows = replace(windows, target=replace(windows.target, kind="regression"))
    times_s, features = time_features(windows, inputs, settings)
    outcomes, reason = _labellings(windows, folds, settings.permutations, np.random.default_rng(seed))
    rating = task_of(windows).regression
    scores, subjects = sliding_scores(features, outcomes, folds, windows.subjects, rating)
    thresholds, clusters = (None, []) if reason else find_clusters(scores)
    feature = (
        "the log power at {:g} to {:g} Hz".format(*settings.band_hz) if settings.band_hz else "the amplitude"
    )
    return {
        "metric": "pearson_r" if rating else "roc_auc",
        "chance": 0.0 if rating else 0.5,
        "features": f"{feature} of each channel over {settings.width * 1000:.0f} ms",
        "times_s": times_s,
        "scores": scores[0],
        "subjects": subjects,
        "thresholds": thresholds,
        "clusters": [
            {
                "start_s": times_s[part][0],
                "stop_s": times_s[part][-1],
                "peak_s": times_s[part][scores[0, part].argmax()],
                "peak": scores[0, part].max(),
                "p": p,
            }
            for part, p in clusters
        ],
        "permutations": len(scores) - 1,
        "reason": reason,
    }


def time_features(windows: Windows, inputs: Inputs, settings: TimeCourse) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each stretch in seconds from the event, and features (times, windows, channels)."""
    geometry, spatial = windows.geometry, inputs.spatial(windows.geometry)
    step, width = (max(1, round(seconds * geometry.sfreq)) for seconds in (settings.step_s, settings.width))
    if width + step > geometry.n_samples:
        raise UserError(
            f"Stretches of {settings.width:g} s every {settings.step_s:g} s do not fit twice into the run's "
            f"windows of {windows.settings.length_s:g} s. Lower --width or --step."
        )
    starts = np.arange(0, geometry.n_samples - width + 1, step)
    require_memory(8 * len(starts) * len(windows) * len(spatial.geometry.channels), "This curve")
    baseline = inputs.baseline_samples(geometry) if isinstance(inputs, Epochs) else None
    parts = []
    for rows in np.array_split(np.arange(len(windows)), -(-len(windows) // 16)):
        signals = spatial.read(windows, rows)
        if baseline:
            signals = signals - signals[..., baseline].mean(-1, keepdims=True)
        stretches = np.lib.stride_tricks.sliding_window_view(signals, width, -1)[:, :, ::step]
        if settings.band_hz:
            (mask,) = band_masks({"band": settings.band_hz}, width, geometry.sfreq, "--band")
            spectrum = np.fft.rfft((stretches - stretches.mean(-1, keepdims=True)) * np.hanning(width))
            parts.append(np.log((np.abs(spectrum[..., mask]) ** 2).mean(-1) + 1e-12).astype(np.float32))
        else:
            parts.append(stretches.mean(-1))
    first = round(geometry.start_s * geometry.sfreq)
    return (first + starts + (width - 1) / 2) / geometry.sfreq, np.concatenate(parts).transpose(2, 0, 1)


def sliding_scores(
    features: np.ndarray, outcomes: np.ndarray, folds: Sequence[Fold], subjects: np.ndarray, rating: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Scores (labellings, times), averaged over folds and then over subjects, and each subject's true curve.

    `outcomes` is (labellings, windows), with the true one first: class numbers, scored by ROC-AUC (one
    against the rest), or ratings, scored by Pearson's r. Subjects with a single outcome are scored together.
    """
    wanted = outcomes.T[..., None]
    if not rating:
        wanted = wanted == (np.arange(n_classes) if (n_classes := outcomes.max() + 1) > 2 else [1])
    if (pd.Series(outcomes[0]).groupby(subjects).nunique() == 1).all():
        subjects = np.full(len(subjects), "everyone")
    found: dict[str, list[np.ndarray]] = {}
    for fold in folds:
        train = np.r_[fold.development, fold.calibration if fold.adapt else []].astype(int)
        taught = wanted[train].reshape(len(train), -1).astype(np.float32)
        tested = {name: subjects[fold.test] == name for name in pd.unique(subjects[fold.test])}
        scores = np.empty((len(tested), len(outcomes), len(features)))
        for time, values in enumerate(features):
            mean, sd = values[train].mean(0, dtype=float), values[train].std(0, dtype=float)
            known, asked = ((values[rows] - mean) / np.where(sd > 0, sd, 1) for rows in (train, fold.test))
            solver = np.linalg.solve(known.T @ known + RIDGE * np.eye(known.shape[1]), known.T)
            answers = (asked @ (solver.astype(np.float32) @ taught)).reshape(len(asked), len(outcomes), -1)
            for index, own in enumerate(tested.values()):
                scores[index, :, time] = (_correlation if rating else _auc)(
                    answers[own], wanted[fold.test[own]]
                )
        for name, own_scores in zip(tested, scores, strict=True):
            found.setdefault(str(name), []).append(own_scores)
    means = {name: _mean(np.array(own)) for name, own in found.items()}
    overall = _mean(np.array(list(means.values())))
    if np.isnan(overall[0]).all():
        raise UserError(
            "No fold of this run tests more than one class or rating, so none has a score at each time. "
            "Train with larger folds, as split=within_subject or split=subject_kfold make."
        )
    return np.nan_to_num(overall, nan=0.0 if rating else 0.5), {name: own[0] for name, own in means.items()}


def find_clusters(scores: np.ndarray) -> tuple[np.ndarray, list[tuple[slice, float]]]:
    """The cluster-forming threshold at each time, and each cluster of row 0 with its corrected p-value.

    `scores` is (labellings, times). A cluster's mass is its sum above the threshold, and is held against the
    largest mass of every labelling. All rows are treated alike, which makes the test exact.
    """
    thresholds = np.quantile(scores, 1 - ALPHA, axis=0)

    def masses(row: np.ndarray) -> list[tuple[slice, float]]:
        parts = ndimage.find_objects(ndimage.label(row > thresholds)[0])
        return [(part, float((row - thresholds)[part].sum())) for (part,) in parts]

    largest = np.array([max((mass for _, mass in masses(row)), default=0.0) for row in scores])
    return thresholds, [(part, float(np.mean(largest >= mass))) for part, mass in masses(scores[0])]


def _labellings(
    windows: Windows, folds: Sequence[Fold], n: int, rng: np.random.Generator
) -> tuple[np.ndarray, str | None]:
    """The true outcomes above `n` meaningless ones, or the true ones alone and why there is no test."""
    task = task_of(windows)
    true, design = task.truth(windows), task.design(windows, folds)
    labels = task.null_labels(windows, design, rng)
    reason = _obstacle(design) or labels.reason if n else "No permutations were asked for."
    draws = [] if reason else list(itertools.islice(labels.draws, n))
    if not reason and len(draws) < FEWEST_PERMUTATIONS:
        draws, reason = [], f"The labels can be arranged in too few ways to reach p = {ALPHA}."
    return np.array([true, *draws]), reason


def _obstacle(design: Design) -> str | None:
    """What the audit's test allows for, and a score at each time on fixed folds does not."""
    if design.overlap:
        return "Test windows share samples with training windows."
    if not isinstance(design, RatingDesign):
        drift = "The time of a trial predicts its class, so drift would pass for an effect."
        return drift if design.clock >= HOPELESS else None
    if design.stimulus or design.unit != "block":
        return f"Trials of one {design.stimulus or design.unit} share their ratings."
    drift = "The ratings drift with time, so a slow change in the EEG would pass for them."
    return drift if design.clock >= DRIFTING else None


def _auc(answers: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(windows, labellings, classes) twice -> (labellings,). NaN where the windows hold one class."""
    inside = members.sum(0)
    pairs = inside * (len(members) - inside)
    wins = (stats.rankdata(answers, axis=0) * members).sum(0) - inside * (inside + 1) / 2
    return _mean((wins / np.where(pairs > 0, pairs, np.nan)).T)


def _correlation(answers: np.ndarray, ratings: np.ndarray) -> np.ndarray:
    one, other = (values[..., 0] - values[..., 0].mean(0) for values in (answers, ratings))
    size = np.sqrt((one**2).sum(0) * (other**2).sum(0))
    return (one * other).sum(0) / np.where((size > 0) & (np.ptp(ratings[..., 0], axis=0) > 0), size, np.nan)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis, without the NaN."""
    count = np.isfinite(values).sum(0)
    return np.nansum(values, 0) / np.where(count > 0, count, np.nan)


def learning_curve(
    plan: Plan, settings: LearningCurve, full: Scores, score: Callable[[Sequence[Fold]], Scores]
) -> dict[str, Any]:
    """The score at each fraction of the training set.

    `full` holds the run's own scores, and `score` fits the folds that it is given and scores their test sets.
    """
    table, split = plan.windows.table, plan.recipe.split
    by = settings.by or ("blocks" if split.per_subject else "subjects")
    repeats = settings.repeats_for(plan.recipe.model)

    def size(folds: Sequence[Fold]) -> float:
        return float(np.mean([table[_COLUMNS[by]].iloc[fold.development].nunique() for fold in folds]))

    points, skipped = {size(plan.folds): (1.0, full)}, []
    for fraction in sorted(settings.fractions, reverse=True):
        try:
            subsets = [
                [smaller_fold(plan, index, by, fraction, repeat) for index in range(len(plan.folds))]
                for repeat in range(repeats)
            ]
            if (count := size([fold for folds in subsets for fold in folds])) in points:
                raise UserError(f"It leaves as many {by} as a larger fraction does.")
            points[count] = fraction, pd.DataFrame(map(score, subsets), dtype=float).mean().to_dict()
        except UserError as error:
            skipped.append({"fraction": fraction, "reason": str(error)})
    if len(points) < 2:
        raise UserError(
            f"The training sets of split={split.name} cannot be given fewer {by}. {skipped[0]['reason']} A "
            "curve by blocks needs several blocks of each class; one by subjects needs a split such as "
            "split=loso."
        )
    factor, last = variance_factor(not split.separate_models, len(plan.folds)), pd.Series(full, dtype=float)
    return {
        "by": by,
        "repeats": repeats,
        "points": [
            {
                "fraction": fraction,
                "size": count,
                "score": (own := pd.Series(scores, dtype=float)).mean(),
                "interval": clipped(task_of(plan.windows).metric, mean_interval(own.to_numpy(), factor)),
                "gain_interval": mean_interval((last - own).to_numpy(), factor),  # from here to all the data
                "subjects": scores,
            }
            for count, (fraction, scores) in sorted(points.items())
        ],
        "skipped": skipped,
    }


def smaller_fold(plan: Plan, index: int, by: str, fraction: float, repeat: int) -> Fold:
    """The fold with a random `fraction` of its training blocks or subjects. The subsets are nested.

    Each person keeps a block of each class, and people with a single class are drawn class by class.
    """
    table, fold, recipe = plan.windows.split_table, plan.folds[index], plan.recipe
    rows, rng = fold.development, np.random.default_rng([recipe.seed, index, repeat])
    part, column = table.iloc[rows], _COLUMNS[by]
    if by == "blocks":
        strata = [part["subject"], part["label"]]
    else:
        labels = part.groupby("subject")["label"]
        strata = [part["label"].where(labels.transform("nunique") == 1, "")]
    kept = []
    for _, units in part[column].groupby(strata, sort=False):
        order = rng.permutation(pd.unique(units))
        kept += list(order[: max(1, round(fraction * len(order)))])
    rows = rows[part[column].isin(kept).to_numpy()]
    if table["label"].iloc[rows].nunique() < table["label"].nunique():
        raise UserError("The training set would lack a class.")
    inner = next(recipe.split.inner_folds(table, rows, plan.windows.study.sfreq, recipe.seed), Fold(rows))
    if not len(fold.validation) or not recipe.model.validates:
        inner = inner if len(inner.development) == len(rows) else Fold(rows)
    elif not len(inner.validation):
        raise UserError("The training set could not spare a validation set with every class.")
    own = recipe.split.pool_subjects and recipe.align.name == "none"  # normalised on the training set
    return replace(
        fold, train=inner.train, validation=inner.validation, reference=rows if own else fold.reference
    )
