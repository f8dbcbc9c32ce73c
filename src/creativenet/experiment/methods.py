"""The report's methods paragraph: what this run did, from its plan and its folds' records."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from creativenet.evaluation.verdict import counted
from creativenet.experiment.plan import Plan
from creativenet.models.contract import Elsewhere
from creativenet.preprocessing.steps import describe_steps
from creativenet.windows.accounting import describe_trials

_ABOUT_CLASSES = re.compile(" and class| of each class| stratified")  # untrue of a split of ratings
_NUMBER = re.compile(r"(?<![\w.,-])(\d+(?:\.\d+)?(?:e[-+]\d+)?)(?![\w-])")  # not in EEGNet-8,2 or 8-13 Hz


def methods(plan: Plan, folds: Sequence[Mapping[str, Any]]) -> list[str]:
    """Its sentences. `folds` holds the content of each fold.json."""
    recipe, windows, study = plan.recipe, plan.windows, plan.windows.study
    cut = windows.settings
    repeat = f"every {cut.step_s:g} s" if cut.step_s else "one per event"
    recordings = counted(windows.table["recording"].nunique(), "simulated " * study.simulated + "recording")
    rejected = int(windows.counts["rejected"].sum()) if len(windows.counts) else 0
    classes = f", in the classes {', '.join(windows.classes)}" * (windows.targets is None)
    planned = recipe.model.methods(recipe.trainer, windows.targets is not None)
    held_out = fmean(len(fold.validation) / len(fold.development) for fold in plan.folds)
    sentences = [
        f"We analysed {recordings} of {counted(len(set(windows.subjects)), 'subject')}, with "
        f"{counted(len(study.channels), 'EEG channel')} at {study.sfreq:g} Hz.",
        describe_steps(recipe.steps),
        f"{len(windows)} windows of {cut.length_s:g} s were cut, {repeat}, from {cut.start_s:g} s after each "
        f"block's onset{classes}"
        f"{', with class counts equalised per subject' if cut.equalise else ''}.",
        f"Beyond these, {counted(rejected, 'window')} touched a bad span, a join or a gap." * bool(rejected),
        describe_trials(windows, recipe.data),
        _about_split(plan),
        recipe.align.describe(),
        f"The inputs {'on offer ' * isinstance(recipe.model, Elsewhere)}were {recipe.inputs.describe()}.",
        f"The model was {over_folds([fold.get('methods') or planned for fold in folds])}.",
        f"On average, {held_out:.0%} of a fold's training windows served for validation." * recipe.validates,
        "Probabilities were calibrated by damped temperature scaling, on people or blocks held out of each "
        "fold's training set, which changed no predicted class."
        * any(fold.get("probability_calibration") for fold in folds),
    ]
    return [sentence for sentence in sentences if sentence]


def over_folds(phrases: Sequence[Sequence[str]]) -> str:
    """Each fold's phrases as one text. Numbers that differ become ranges; other differences are counted."""
    numbers = defaultdict(list)
    for phrase in (phrase for own in phrases for phrase in own):
        parts = _NUMBER.split(phrase)
        numbers[tuple(parts[::2])].append(parts[1::2])
    texts = []
    for words, rows in numbers.items():
        ranges = [_range(column) for column in zip(*rows, strict=True)]
        text = "".join(word + value for word, value in zip(words, [*ranges, ""], strict=True))
        texts.append(text + f" (in {len(rows)} of {len(phrases)} folds)" * (len(rows) < len(phrases)))
    return re.sub(r"(?<!to )\b1 epochs", "1 epoch", "; ".join(texts))


def _range(values: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys([min(values, key=float), max(values, key=float)]))


def _about_split(plan: Plan) -> str:
    split, windows = plan.recipe.split, plan.windows
    owners = [windows.subjects[fold.test[0]] if split.per_subject else "" for fold in plan.folds]
    text = re.sub(
        r"up to \d+ folds", f"{_range(list(map(str, Counter(owners).values())))} folds", split.describe()
    )
    if windows.targets is None:
        return text
    return _ABOUT_CLASSES.sub("", text).replace("a class had", "there were")
