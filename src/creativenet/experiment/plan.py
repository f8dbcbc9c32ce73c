"""From a config to typed settings, windows and folds, with every check that needs no training."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from creativenet.auditing.check import Check, warnings_of
from creativenet.auditing.checks import check_study
from creativenet.auditing.copies import refuse_copies
from creativenet.auditing.file_order import with_start_order
from creativenet.caveats import Caveat
from creativenet.datamodules.inputs import KINDS, Inputs
from creativenet.engines.call import limited_threads
from creativenet.errors import UserError
from creativenet.evaluation.ratings import describe_ratings, find_stimulus, rating_caveats
from creativenet.experiment.search_space import overlaid
from creativenet.models.calibration import ProbabilityCalibration, calibrate
from creativenet.models.contract import Fitted, Job, Model, Setup
from creativenet.models.training import TrainerSettings, parse_trainer
from creativenet.models.weights import refuse_tested_recordings
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.step import Step
from creativenet.preprocessing.steps import parse_steps
from creativenet.recordings.study import DataSettings
from creativenet.settings import Settings, instantiate, parse
from creativenet.splits.alignment import Alignment, OnCalibration
from creativenet.splits.checks import check_folds
from creativenet.splits.fold import Fold, no_rows
from creativenet.splits.grouped import GroupKFold, Transfer
from creativenet.splits.leave_one_out import Calibrated
from creativenet.splits.split import Split
from creativenet.windows import Windows, study_windows
from creativenet.windows.accounting import lopsided_rejection

Config = Mapping[str, Any]
MOST_SHARED_WINDOWS = 20_000  # a linear fit of more needs too much memory to run beside another


@dataclass(frozen=True)
class _TopLevel(Settings):
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    groupings: bool = False
    calibrate_probabilities: bool = True


@dataclass(frozen=True)
class Recipe:
    """All that decides a run's predictions."""

    data: DataSettings
    steps: dict[str, Step]
    inputs: Inputs
    model: Model
    trainer: TrainerSettings
    split: Split
    align: Alignment
    seed: int
    groupings: bool = False
    calibrate_probabilities: bool = True
    config: Config = field(default_factory=dict, compare=False, repr=False)  # what it was parsed from

    def tuned(self, values: Mapping[str, Any]) -> "Recipe":
        """With a search's `values`, by dotted key. The split stays, which the audit may have replaced."""
        return replace(parse_recipe(overlaid(self.config, values)), split=self.split) if values else self

    def calibration(
        self, job: Job, fitted: Fitted, test: np.ndarray | None = None
    ) -> ProbabilityCalibration | None:
        """What `calibrate` gives for the model that was `fitted` on `job`, unless it is turned off."""
        return calibrate(self.model, job, fitted, test) if self.calibrate_probabilities else None

    def threads(self) -> AbstractContextManager[None]:
        """A small network gets one thread, so that its results do not depend on the number of workers."""
        return limited_threads(1) if self.model.one_core and self.model.has_network else nullcontext()

    @property
    def validates(self) -> bool:
        """Whether a fit keeps a validation set apart."""
        return self.model.validates and (self.trainer.validate or not self.model.is_network)


def parse_recipe(config: Config) -> Recipe:
    top = parse(
        _TopLevel, {own.name: config[own.name] for own in fields(_TopLevel) if own.name in config}, ""
    )
    recipe = Recipe(
        data=parse(DataSettings, config["data"], "data"),
        steps=parse_steps(config["preprocess"]),
        inputs=instantiate(config["datamodule"], "datamodule"),
        model=instantiate(config["model"], "model"),
        trainer=parse_trainer(config["trainer"], config.get("callbacks")),
        split=instantiate(config["split"], "split"),
        align=instantiate(config["align"], "align"),
        config=config,
        **vars(top),
    )
    if isinstance(recipe.split, Calibrated) and isinstance(recipe.align, OnCalibration):
        if recipe.align.per == "session":
            raise UserError(
                "split=calibrated takes one stretch from each subject, so their later sessions have none to "
                "be aligned on. Use align.per=subject, or align=transductive."
            )
        recipe = replace(recipe, align=replace(recipe.align, per="subject"))
    if recipe.groupings and recipe.model.is_network and not recipe.trainer.validate:
        if config["trainer"]["validate"] != "auto":
            raise UserError("groupings=true chooses on the validation set. Set trainer.validate=true.")
        recipe = replace(recipe, trainer=replace(recipe.trainer, validate=True))
    if not recipe.inputs.fits(recipe.model.accepts):
        fitting = " or ".join(f"datamodule={KINDS.get(name, name)}" for name in recipe.model.accepts)
        raise UserError(
            f"model={recipe.model.name} cannot take datamodule={recipe.inputs.name}. Use {fitting}, "
            f"or leave the datamodule to the model. A datamodule of your own must declare its kind: "
            f"{' or '.join(recipe.model.accepts)}."
        )
    if recipe.model.only_regresses and recipe.data.thresholds is None:  # naming a regressor asks for a number
        return replace(
            recipe, data=replace(recipe.data, regression=True, target=recipe.data.target or "marker")
        )
    return recipe


class FitTask:
    """Base of the tasks that fit a recipe, which tells an engine whether several may share the CPU."""

    recipe: Recipe
    windows: Windows

    @property
    def one_core(self) -> bool:
        model = self.recipe.model
        return model.one_core and (model.is_network or len(self.windows) <= MOST_SHARED_WINDOWS)


@dataclass(frozen=True, eq=False)
class Plan:
    recipe: Recipe
    windows: Windows
    folds: Sequence[Fold]
    caveats: Sequence[Caveat]
    checks: Sequence[Check] = ()


def prepare(config: Config, judging: bool = False) -> Plan:
    """With `judging`, the run has been made already, so copies of a signal are reported and not refused."""
    recipe = parse_recipe(config)
    windows = load_windows(recipe)
    folds = make_folds(recipe, windows)
    caveats = check_folds(windows.table, folds, recipe.split) + recipe.align.caveats(windows.table, folds)
    caveats += _check_ratings(recipe.split, windows, folds)
    recipe.model.check(setup_of(recipe, windows))
    checks = check_study(windows, folds, recipe.split, recipe.steps)
    if not judging:
        refuse_copies(checks, recipe.split)
        for source in () if recipe.split.allow_leakage else recipe.model.earlier_weights:
            refuse_tested_recordings(source, windows, folds)
    caveats += warnings_of(checks)
    by_task = isinstance(recipe.split, GroupKFold | Transfer) and str(recipe.split.by).casefold() == "task"
    of_trials = [caveat for caveat in windows.caveats if not (by_task and caveat.code == "tasks_merged")]
    caveats = [*windows.study.caveats, *of_trials, *caveats, *lopsided_rejection(windows)]
    return Plan(recipe, windows, folds, caveats, checks)


def _check_ratings(split: Split, windows: Windows, folds: Sequence[Fold]) -> list[Caveat]:
    if windows.targets is None:
        return []
    name, design = windows.classes[0], describe_ratings(windows.table, windows.targets, folds, windows.facts)
    if design.unit == "subject" and split.per_subject:
        raise UserError(
            f"Each subject has one value of '{name}', and split={split.name} gives each a model of their "
            "own, which has nothing to learn. Use split=loso."
        )
    return rating_caveats(design, name)


def load_windows(recipe: Recipe) -> Windows:
    windows = study_windows(load_study(recipe.data, recipe.steps), recipe.data)
    if recipe.data.write_facts and isinstance(recipe.split, GroupKFold | Transfer):
        windows = windows.using(str(recipe.split.values(windows.table).name))
    if windows.targets is not None:  # its scores take the stimulus from the predictions table
        windows = windows.using(find_stimulus(windows.table, windows.targets, windows.facts))
    return with_start_order(recipe.align.grouped(windows))


def make_folds(recipe: Recipe, windows: Windows) -> list[Fold]:
    table, sfreq, split = windows.split_table, windows.study.sfreq, recipe.split
    folds = recipe.align.apply(table, sfreq, split, split.folds(table, sfreq, recipe.seed))
    for fold in folds:
        _require_halves(windows, fold)
        if recipe.validates and not len(fold.validation):
            first = table.iloc[fold.train[0]]
            raise UserError(
                f"model={recipe.model.name} needs a validation set, and the {len(fold.train)} training "
                f"windows of subject {first['subject']} ({first['recording']}) cannot spare one with every "
                f"class. {split.advice()} Or use model=tangent_logreg."
            )
    return folds


def _require_halves(windows: Windows, fold: Fold) -> None:
    if windows.target and windows.target.is_median:
        taught = windows.learning_from(fold.taught).table.iloc[fold.train]
        if taught["label"].nunique() < 2:
            raise UserError(
                f"data.thresholds={windows.target.kind} leaves one class to train on for subject "
                f"{taught['subject'].iloc[0]}, whose trials hardly differ in {windows.target.column}. "
                "Leave them out with data.subjects, or use split=loso if it differs only between people."
            )


def setup_of(recipe: Recipe, windows: Windows) -> Setup:
    return Setup(
        windows.geometry, windows.classes, recipe.inputs, recipe.align.method, windows.targets is not None
    )


def job_of(recipe: Recipe, windows: Windows, fold: Fold) -> Job:
    n_people = len(windows.by_subject(fold.development)) if recipe.split.pool_subjects else 1
    return Job(
        windows.learning_from(fold.taught),
        replace(fold, test=no_rows()),
        setup_of(recipe, windows),
        recipe.split,
        recipe.trainer.for_people(n_people),
        recipe.seed,
        tuple(windows.by_subject(fold.test)),
    )
