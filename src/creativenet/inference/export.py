"""From a run to a decoder: one of its folds as it is, or its model fitted again.

Warns
-----
other_training
    The run scored another way of training: personal models where the decoder is shared, or the reverse.
    Export with `--subject` after a split within subjects, and without after `split=loso`.
"""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.config.compose import placed
from creativenet.config.stored import MOVABLE_KEYS
from creativenet.engines import Engine, engine_of
from creativenet.errors import UserError, nearest
from creativenet.evaluation.run import Run
from creativenet.evaluation.verdict import verdict
from creativenet.experiment.plan import Recipe, job_of, parse_recipe
from creativenet.experiment.reopening import fold_again, fold_summary, model_again, study_again, windows_again
from creativenet.experiment.search_space import overlaid
from creativenet.files import plain
from creativenet.inference.card import Aligned, Card, Labelling, Origin, Score, Target
from creativenet.inference.decoder import Decoder, assemble
from creativenet.inference.storage import outside_code
from creativenet.inference.training_data import kept_landmarks, training_range
from creativenet.models.calibration import ProbabilityCalibration
from creativenet.models.contract import Arrays, Epoch, Fitted, Job, nested
from creativenet.models.personal import without_others
from creativenet.models.weights import seen_in
from creativenet.preprocessing.steps import dump_steps
from creativenet.preprocessing.steps.reference import Reference
from creativenet.recordings.study import DataSettings
from creativenet.splits.alignment import Alignment, OnCalibration
from creativenet.splits.fold import Fold
from creativenet.windows import Windows
from creativenet.windows.metadata import shown

logger = logging.getLogger(__name__)


def favourite_overrides(summaries: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What a search chose in most folds; of those, what did best on validation data. No test score enters."""
    votes: dict[str, list[float]] = {}
    for summary in summaries:
        choice = json.dumps(summary.get("overrides") or {})
        scores = (score for key, score in summary.items() if key.startswith("validation_"))
        votes.setdefault(choice, []).append(next(scores, None) or 0.0)
    return dict(json.loads(max(votes, key=lambda choice: (len(votes[choice]), np.mean(votes[choice])))))


@dataclass(frozen=True, eq=False)
class _Fit:
    fitted: Fitted
    fold: Fold
    serves: list[str]  # the subjects whom it is for
    how: str  # completes "The model was ..."
    caveats: Sequence[Caveat]  # of the fit
    calibration: ProbabilityCalibration | None


def export_decoder(
    run: Run,
    *,
    subject: str | None = None,
    fold: int | None = None,
    root: Path | str | None = None,
    overrides: Sequence[str] = (),
) -> Decoder:
    """Fit the run's model on all its data or on one `subject`'s, or take one `fold`'s weights.

    `overrides` choose the engine and the device of the fit, as in `trainer.accelerator=cpu`.
    """
    if fold is not None and (idle := [word for word in overrides if not word.startswith(MOVABLE_KEYS)]):
        raise UserError(f"--fold fits nothing, so {idle[0]} would have no effect. Leave one of them out.")
    summaries = [fold_summary(run, index) for index in _folds_concerned(run, subject, fold)]
    searched = favourite_overrides(summaries)
    config = overlaid(placed(run.config, overrides, root), searched)
    recipe, engine = parse_recipe(config), engine_of(config)
    steps = dump_steps(recipe.steps)  # refuses the user's own steps before anything is fitted
    study = study_again(run, recipe)
    if fold is None:
        windows = windows_again(run, recipe, study)
        fit = _refit(recipe, windows, subject, engine)
    else:
        windows, rows = fold_again(run, recipe, study, fold)
        fit = _take(run, recipe, windows, rows, fold)
    aligned, references = _alignment(recipe, windows, fit)
    arrays = nested("model", fit.fitted.state()) | references
    read, suffix = recipe.data.read, None
    if read.montage and (montage := Path(read.montage).expanduser()).is_file():
        arrays["montage"] = np.frombuffer(montage.read_bytes(), np.uint8)
        read, suffix = replace(read, montage=None), montage.suffix
    trained = fit.fold.taught
    seen, study = seen_in(windows, trained, {}), windows.study
    markers = [name for names in (recipe.data.classes or {}).values() for name in names] or windows.classes
    found = list(map(shown, windows.table["marker"].dropna().unique()))
    markers = found if windows.target else list(dict.fromkeys([*markers, *found]))
    versions = {name: metadata.version(name) for name in ("creativenet", "torch", "scikit-learn", "mne")}
    hashes = tuple(digest for digests in seen.values() for digest in digests)
    arrays |= nested("landmarks", kept_landmarks(study, hashes))
    other = _other_training(recipe, windows, fit) if fold is None else []
    card = Card(
        classes=windows.classes,
        markers=tuple(markers),
        whole_files=any(
            one.label in markers or bool(windows.target and not one.events) for one in study.recordings
        ),
        channels=study.channels,
        positions=study.positions,
        sfreq=study.sfreq,
        windows=windows.settings,
        read=read,
        montage_suffix=suffix,
        steps=steps,
        datamodule=config["datamodule"],
        model=_without_paths(config["model"]),
        aligned=aligned,
        origin=Origin(recipe.data.name, fit.how, tuple(seen), hashes, searched, versions),
        score=_score(run, fit.serves),
        warnings=tuple(dict.fromkeys([*run.standing.warnings, *fit.caveats, *other])),
        target=_target(run, windows, trained),
        labelling=_labelling(recipe.data, windows, trained),
        probability_calibration=fit.calibration,
        **training_range(windows, trained, _any_reference(recipe)),
    )
    # Built as a loaded decoder is, so that what cannot be loaded is never written.
    decoder = assemble(plain(card), arrays, outside_code([card.model, card.datamodule]), "The decoder")
    if decoder.holds_training_data:
        logger.warning(
            "The decoder holds the features and label of every training window. Share it as you would "
            "the data."
        )
    return decoder


def _folds_concerned(run: Run, subject: str | None, fold: int | None) -> list[int]:
    table = run.predictions
    if subject is not None and fold is not None:
        raise UserError("--subject fits the model again, and --fold takes one as it is. Choose one.")
    if subject is not None:
        if subject not in (known := list(table["subject"].unique())):
            raise UserError(f"The run has no --subject {subject}. {nearest(subject, known)}")
        table = table[table["subject"] == subject]
    folds = sorted(map(int, table["fold"].unique()))
    if fold is not None and fold not in folds:
        raise UserError(f"The run has no --fold {fold}. Choose from {folds[0]} to {folds[-1]}.")
    return folds if fold is None else [fold]


def _take(run: Run, recipe: Recipe, windows: Windows, fold: Fold, index: int) -> _Fit:
    fitted, calibration = model_again(run, recipe, windows, fold, index)
    serves = list(windows.by_subject(fold.test))
    return _Fit(fitted, fold, serves, f"taken from fold {index}", fitted.caveats, calibration)


def _refit(recipe: Recipe, windows: Windows, subject: str | None, engine: Engine) -> _Fit:
    table, sfreq, split = windows.table, windows.study.sfreq, recipe.split
    rows = np.arange(len(table)) if subject is None else np.flatnonzero(windows.subjects == subject)
    serves = list(windows.by_subject(rows))
    if missing := set(windows.classes) - set(table["label"].iloc[rows]):
        raise UserError(f"Subject {subject} has no window of class '{min(missing)}'. Leave out --subject.")
    rows = np.arange(len(table)) if split.pool_subjects else rows
    fold: Fold | None = Fold(rows)
    if recipe.validates:
        fold = next(split.inner_folds(table, rows, sfreq, recipe.seed), None)
    if fold is None:
        raise UserError(
            f"model={recipe.model.name} needs a validation set, and these {len(rows)} windows cannot spare "
            "one with every class. Export a fold as it is, with --fold."
        )
    if type(recipe.align) is not Alignment or split.pool_subjects:
        # As in the run: on the training set where people have models of their own, else on a stretch.
        stretch = recipe.align.apply(table, sfreq, split, [fold])[0].reference
        own = split.per_subject and isinstance(recipe.align, OnCalibration)
        fold = replace(fold, reference=fold.train if own else np.intersect1d(stretch, rows))
    whose = f"subject {serves[0]}" if len(serves) == 1 else f"{len(serves)} subjects"
    if split.pool_subjects:
        whose = f"{len(set(windows.subjects))} subjects, with a personal part for {subject or 'each'}"
    logger.info("Fitting %s on %d windows of %s.", recipe.model.name, len(fold.development), whose)
    model, job = recipe.model, replace(job_of(recipe, windows, fold), on_epoch=_log_epoch)
    ((state, caveats, calibration),) = engine.map(
        _fit_state, [(recipe, job)], model.wants_gpu(recipe.trainer)
    )
    state = state if subject is None else without_others(state, subject)
    how = f"fitted on the data of {whose}"
    return _Fit(model.restore(state, job.setup), fold, serves, how, caveats, calibration)


def _fit_state(task: tuple[Recipe, Job]) -> tuple[Arrays, list[Caveat], ProbabilityCalibration | None]:
    """The fit as arrays, which a machine without the worker's GPU can read."""
    recipe, job = task
    with recipe.threads():
        fitted = recipe.model.fit(job)
        return fitted.state(), list(fitted.caveats), recipe.calibration(job, fitted)


def _log_epoch(epoch: Epoch) -> None:
    logger.info("Epoch %d: training loss %.3f.", epoch["epoch"], epoch["train_loss"])


def _alignment(recipe: Recipe, windows: Windows, fit: _Fit) -> tuple[Aligned | None, Arrays]:
    if not len(fit.fold.reference):
        return None, {}
    rows, subjects = windows.by_subject(fit.fold.reference), {}
    arrays: Arrays = {}
    for number, subject in enumerate(name for name in fit.serves if name in rows):
        # A decoder holds one alignment for a person. Of several sessions, that of the last one.
        *_, last = windows.by_domain(np.sort(rows[subject])).values()
        arrays |= nested(f"references.{number}", fit.fitted.reference(windows, last))
        session = windows.table["session"].iloc[last[0]]
        subjects[subject] = tuple(
            item.sha256
            for item in windows.study.recordings
            if item.subject == subject and (windows.aligned_per == "subject" or item.session == session)
        )
    seconds = getattr(recipe.align, "calibration_s", OnCalibration.calibration_s)
    return Aligned(recipe.align.method, seconds, subjects, recipe.split.pool_subjects), arrays


def _other_training(recipe: Recipe, windows: Windows, fit: _Fit) -> list[Caveat]:
    """A score describes a way of training. Say so where the decoder was trained in another."""
    if recipe.split.separate_models and len(fit.serves) > 1:
        found = "a model for each person, and this decoder is one model for all of them"
        advice = "Export one --subject, or score a shared model with split=loso."
    elif not recipe.split.per_subject and len(fit.serves) < len(set(windows.subjects)):
        found = "models trained on several people, and this decoder was trained on one"
        advice = "Leave out --subject, or score personal models with split=within_subject."
    elif recipe.split.name == "calibrated":
        found = "models adapted to each tested person's labels, and this decoder is not adapted"
        advice = "Export that person's --fold, or score an unadapted model with split=loso."
    else:
        return []
    message = f"split={recipe.split.name} scored {found}, so the run's score does not describe it. {advice}"
    return [Caveat("other_training", message)]


def _score(run: Run, subjects: list[str]) -> Score:
    metrics, name, split = run.metrics, "balanced_accuracy", run.choice("split")
    told = verdict(metrics), run.standing.clock, run.standing.verdict, str(run.standing)
    if metrics.get("regression"):
        return Score(None, None, None, {}, split, *told)
    own = {
        subject: metrics["subjects"][subject][name] for subject in subjects if subject in metrics["subjects"]
    }
    return Score(
        metrics["mean"][name], metrics["chance"][name], metrics["intervals"][name], own, split, *told
    )


def _target(run: Run, windows: Windows, trained: np.ndarray) -> Target | None:
    if windows.targets is None:
        return None
    ratings = windows.targets[trained]
    mean, lowest, highest = map(float, (ratings.mean(), ratings.min(), ratings.max()))
    return Target(mean, lowest, highest, run.metrics["mean"]["pearson_r"])


def _labelling(data: DataSettings, windows: Windows, trained: np.ndarray) -> Labelling:
    """What a study left open is fixed at what training found: its classes, or a median over everyone."""
    if data.target is None:
        return Labelling(data.classes or {name: (name,) for name in windows.classes}, None, None, None)
    thresholds = data.thresholds
    if windows.target and windows.target.kind == "pooled_median":
        values = windows.learning_from(trained).table.iloc[trained].groupby("label")[windows.target.column]
        thresholds = [float(values.max()["low"] + values.min()["high"]) / 2]
    markers = {key: rule for key, rule in (data.where or {}).items() if key.casefold() in ("marker", "label")}
    return Labelling(data.classes, data.target, thresholds, markers or None)


def _any_reference(recipe: Recipe) -> bool:
    """Whether the model's input is the same whatever a recording's reference."""
    return bool(recipe.inputs.csd) or any(
        isinstance(step, Reference) and step.to and step.if_missing == "error"
        for step in recipe.steps.values()
    )


def _without_paths(config: Mapping[str, Any]) -> dict[str, Any]:
    """Starting weights are inside the trained ones by now; their path would only name the user's disk."""
    return {
        key: _without_paths(value)
        if isinstance(value, Mapping) and key != "classifier"
        else "earlier weights"
        if key == "weights" and "_target_" in config and isinstance(value, str)
        else value
        for key, value in config.items()
    }
