"""From a recipe to its windows and folds, with every check that needs no training."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.experiment.recipe import Config, Recipe, parse_recipe
from creativenet.models.contract import Job, Setup
from creativenet.preprocessing.study import load_study
from creativenet.splits.checks import check_folds
from creativenet.splits.fold import Fold, no_rows
from creativenet.windows import Windows, cut_windows
from creativenet.windows.rejection import lopsided_rejection


@dataclass(frozen=True, eq=False)
class Plan:
    recipe: Recipe
    windows: Windows
    folds: Sequence[Fold]
    caveats: Sequence[Caveat]


def prepare(config: Config) -> Plan:
    recipe = parse_recipe(config)
    windows = load_windows(recipe)
    folds = make_folds(recipe, windows)
    caveats = check_folds(windows.table, folds, recipe.split)
    recipe.model.check(setup_of(recipe, windows))
    return Plan(recipe, windows, folds, [*windows.study.caveats, *caveats, *lopsided_rejection(windows)])


def load_windows(recipe: Recipe) -> Windows:
    return cut_windows(load_study(recipe.data, recipe.steps), recipe.data.classes, recipe.data.windows)


def make_folds(recipe: Recipe, windows: Windows) -> list[Fold]:
    table, sfreq, split = windows.table, windows.study.sfreq, recipe.split
    folds = recipe.align.apply(table, sfreq, split, split.folds(table, sfreq, recipe.seed))
    for fold in folds:
        if recipe.model.validates and not len(fold.validation):
            first = table.iloc[fold.train[0]]
            raise UserError(
                f"model={recipe.model.name} needs a validation part, and the {len(fold.train)} training "
                f"windows of subject {first['subject']} ({first['recording']}) cannot spare one with every "
                "class. The recording is too short: shorten data.windows.length_s, or use "
                "model=tangent_logreg."
            )
    return folds


def setup_of(recipe: Recipe, windows: Windows) -> Setup:
    return Setup(windows.geometry, windows.classes, recipe.inputs, recipe.align.method)


def job_of(recipe: Recipe, windows: Windows, fold: Fold) -> Job:
    return Job(
        windows,
        replace(fold, test=no_rows()),
        setup_of(recipe, windows),
        recipe.split,
        recipe.trainer,
        recipe.seed,
        tuple(windows.by_subject(fold.test)),
    )
