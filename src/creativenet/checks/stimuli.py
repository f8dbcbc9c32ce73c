"""Classes that are fixed sets of stimuli, which a model can learn by heart."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
from scipy import special

from creativenet.checks.finding import Check
from creativenet.checks.foretelling import Foreteller, joint_codes
from creativenet.errors import UserError
from creativenet.evaluation.verdict import number
from creativenet.preprocessing.cleaned import CleanRecording
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

_FIXED = 0.3  # how far a stimulus's trials must agree in class, from chance (0) to always (1)
_BEYOND_LUCK = 3.5  # standard deviations
LEANING = 0.05, 2.0  # the same two for stimuli that only lean to a class, which a refit must confirm
_MOST_COLUMNS, _MOST_GROUPS = 3, 4
FILE_NAME = "file name"  # stands in for a column where each file is one trial
_COUNTERS = re.compile(
    r"(sub|subj|subject|ses|session|run|r|trial|t|block|take|part|rec|task|eeg|raw|epo|\d)*"
)


def check_stimuli(windows: Windows, folds: Sequence[Fold], per_subject: bool) -> Check:
    """Look for a marker or a fact whose values recur, keep to one class, and are several to a class.

    Returns
    -------
    Check
        `details["columns"]` names such columns, even if the folds already keep their values apart, and
        `details["seen"]` those whose tested values were trained on.
    """
    subjects = pd.factorize(windows.table["subject"])[0]
    columns, scores = stimulus_columns(windows, per_subject), {}
    for column in columns:
        values = _values(windows, column)
        teller = Foreteller(joint_codes(values, subjects, windows.labels), windows.labels, subjects, folds)
        if teller.margin(score := teller.by_category(values[teller.first])) >= _FIXED / 2:
            scores[column] = score
    details = {"columns": columns, "seen": list(scores)}
    if not scores:
        return Check("stimulus_confound", "passed", details=details)
    column = max(scores, key=lambda name: scores[name])
    what = f"{column}s" if column in ("marker", FILE_NAME) else f"values of {column}"
    by = "stimulus" if column == FILE_NAME else column
    first = "Name each file's stimulus in a column of the manifest. " * (column == FILE_NAME)
    return Check(
        "stimulus_confound",
        "found",
        f"Each class is a fixed set of {what}, and those that are tested were also trained on: knowing only "
        f"the {column} scores {number(scores[column])}. A model may recognise each stimulus, and learn "
        "nothing that its class has in common.",
        f"{first}Test on unseen stimuli, with split=group_kfold split.by={by}"
        f"{'' if per_subject else ' split.within_subject=false'}.",
        details,
    )


def stimulus_columns(
    windows: Windows, per_subject: bool, least: tuple[float, float] = (_FIXED, _BEYOND_LUCK)
) -> list[str]:
    """The columns that behave as stimuli do. With `per_subject`, each subject may have sets of their own."""
    table, n_classes = windows.table, len(windows.classes)
    subjects, blocks = (pd.factorize(table[name])[0] for name in ("subject", "block"))
    found: dict[bytes, str] = {}
    for column in (*windows.facts, FILE_NAME):
        if column == FILE_NAME and found:
            break
        if windows.target and column == windows.target.column:
            continue
        values = _values(windows, column)
        trials = np.unique(joint_codes(blocks, values), return_index=True)[1]
        trials = trials[_column(windows, column).notna().to_numpy()[trials]]
        if not len(trials) or joint_codes(subjects[trials], values[trials]).max() < 2 * subjects.max() + 1:
            continue  # it describes people, not trials
        owners, labels = subjects[trials] * per_subject, windows.labels[trials]
        stimuli = joint_codes(owners, values[trials])
        counts = np.zeros((stimuli.max() + 1, n_classes))
        np.add.at(counts, (stimuli, labels), 1)
        # Each subject's stimuli of each class: two markers that two sites gave one condition are not several.
        heard = np.unique(
            np.column_stack([subjects[trials], counts.argmax(axis=1)[stimuli], stimuli]), axis=0
        )
        sets = np.zeros((subjects.max() + 1, n_classes))
        np.add.at(sets, (heard[:, 0], heard[:, 1]), 1)
        several = (sets >= 2).sum(axis=1) >= np.clip((sets > 0).sum(axis=1), 1, 2)
        if several.mean() >= 0.5 and _keep_to_a_class(
            counts, owners[np.unique(stimuli, return_index=True)[1]], *least
        ):
            found.setdefault(values.tobytes(), column)
    return list(found.values())[:_MOST_COLUMNS]


def _values(windows: Windows, column: str) -> np.ndarray:
    return pd.factorize(_column(windows, column), use_na_sentinel=False)[0]


def _column(windows: Windows, column: str) -> pd.Series:
    if column in windows.table:
        return windows.table[column]
    return windows.table["recording"].map({one.name: _named_in(one) for one in windows.study.recordings})


def _named_in(recording: CleanRecording) -> str | None:
    """What the name of a labelled file says beyond its subject, its label and mere counting."""
    if not recording.label:
        return None
    name = PurePosixPath(recording.name).name.split(".")[0].casefold()
    for known in (recording.subject, recording.label):
        name = re.sub(rf"(?<![^\W_]){re.escape(known.casefold())}(?![^\W_])", "", name)
    name = re.sub(r"(?<![^\W_])(ses|session|run|trial|take|day)[-_]?\d+", "", name)
    name = re.sub(r"[\W_]", "", name)
    return None if _COUNTERS.fullmatch(name.replace(recording.label.casefold(), "")) else name


def _keep_to_a_class(counts: np.ndarray, owners: np.ndarray, share: float, deviations: float) -> bool:
    """Whether two trials of a stimulus agree in class more often than any two: (stimuli, classes) counts."""
    totals = np.zeros((owners.max() + 1, counts.shape[1]))
    np.add.at(totals, owners, counts)
    luck = ((totals / totals.sum(axis=1, keepdims=True).clip(1)) ** 2).sum(axis=1)[owners]
    trials = counts.sum(axis=1)
    if trials[trials > 1].sum() < trials.sum() / 2:
        return False
    pairs, agreeing = trials * (trials - 1) / 2, (counts * (counts - 1) / 2).sum()
    excess, room = agreeing - pairs @ luck, pairs @ (1 - luck)
    certain = excess > deviations * np.sqrt(pairs @ (luck * (1 - luck))) or agreeing == pairs.sum()
    return bool(room > 0 and excess >= share * room and certain)


def unseen_stimuli(windows: Windows, folds: Sequence[Fold], column: str, per_subject: bool) -> list[Fold]:
    """Each of the run's folds again for each group of stimuli, which alone is tested and not trained on."""
    values, labels = _values(windows, column), windows.labels
    owners = pd.factorize(windows.table["subject"])[0] * per_subject
    groups = np.zeros(len(windows), int)
    for owner in np.unique(owners):
        rows = np.flatnonzero(owners == owner)
        own = np.unique(values[rows], return_inverse=True)[1]
        counts = np.zeros((own.max() + 1, len(windows.classes)))
        np.add.at(counts, (own, labels[rows]), 1)
        home = counts.argmax(axis=1)
        n_groups = np.clip(np.bincount(home, minlength=counts.shape[1]).min(), 2, _MOST_GROUPS)
        groups[rows] = (np.argsort(np.argsort(home, kind="stable")) % n_groups)[own]
    narrowed = []
    for fold in folds:
        for group in np.unique(groups[fold.test]):
            parts = {role: getattr(fold, role) for role in ("train", "validation", "calibration")}
            parts = {role: rows[groups[rows] != group] for role, rows in parts.items()}
            if len(np.unique(labels[parts["train"]])) == len(windows.classes):
                narrowed.append(replace(fold, **parts, test=fold.test[groups[fold.test] == group]))
    if len({label for fold in narrowed for label in np.unique(labels[fold.test])}) < len(windows.classes):
        raise UserError(f"A class has too few values of {column} to spare one.")
    return narrowed


def p_over_stimuli(windows: Windows, folds: Sequence[Fold], predictions: pd.DataFrame, column: str) -> float:
    """Student's one-sided test of the balanced accuracy against chance, with stimuli as its units.

    The folds share training stimuli, so the variance is doubled, as it is for subjects under `loso`. The
    p-value is never below the luck of dealing the stimuli to the classes just so.
    """
    values = _values(windows, column)[np.concatenate([fold.test for fold in folds])]
    right = (predictions["label"] == predictions["predicted"]).to_numpy()
    recalls = pd.Series(right).groupby([predictions["label"].to_numpy(), values]).mean().groupby(level=0)
    sizes, n_classes = recalls.size(), len(windows.classes)
    if (freedom := sizes.sum() - len(sizes)) < 1:
        return 1.0
    variance = (recalls.var().fillna(0) * (sizes - 1)).sum() / freedom
    error = np.sqrt(2 * variance * (1 / sizes).sum()) / len(sizes)
    margin = recalls.mean().mean() - 1 / n_classes
    p = special.stdtr(freedom, -margin / error) if error > 1e-12 else float(margin <= 0)
    return float(max(p, float(n_classes) ** (1 - sizes.sum())))
