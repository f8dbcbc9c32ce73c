"""Classes that are fixed sets of stimuli, which a model can learn by heart.

Warns
-----
stimulus_confound
    Each class is a fixed set of several markers, values of a column or file names, or each stimulus gets
    similar ratings; and the tested stimuli were trained on. Use `split=group_kfold split.by=COLUMN`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from creativenet.auditing.case import Case, cause_of, outcome
from creativenet.auditing.check import Check
from creativenet.auditing.metadata import (
    FILE_NAME,
    PLACES,
    STEM,
    MetadataClassifier,
    classes_or_halves,
    codes_of,
    facts_of,
    how_to_hold_out,
    joint_codes,
    values_of,
)
from creativenet.errors import UserError
from creativenet.evaluation.ratings import RatingDesign, rating_caveats, rating_test
from creativenet.evaluation.standing import MOST
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import number, p_equals
from creativenet.splits.fold import Fold
from creativenet.splits.grouped import GroupKFold
from creativenet.splits.split import Split
from creativenet.windows import Windows
from creativenet.windows.metadata import is_timing

_FIXED = 0.3  # how far a stimulus's trials must agree in class, from chance (0) to always (1)
_BEYOND_LUCK = 3.5  # standard deviations
_LEANING = 0.05, 2.0  # the same two for stimuli that only lean to a class, which a refit must confirm
_MOST_COLUMNS, _MOST_GROUPS = 3, 4


def check_stimuli(windows: Windows, folds: Sequence[Fold], split: Split) -> Check:
    """Look for a marker or a fact whose values recur, keep to one class, and are several to a class.

    Returns
    -------
    Check
        `details["columns"]` names such columns, even if the folds already keep their values apart, and
        `details["seen"]` those whose tested values were trained on. A rating's own design names its stimulus.
    """
    subjects = pd.factorize(windows.table["subject"])[0]
    # A model of pooled subjects can learn the stimuli that people share, and each person's own.
    owners = dict.fromkeys([split.separate_models, split.per_subject]) if windows.targets is None else {}
    columns = list(dict.fromkeys(name for own in owners for name in stimulus_columns(windows, own)))
    scores = {}
    for column in columns:
        values = codes_of(windows, column)
        classifier = MetadataClassifier(
            joint_codes(values, subjects, windows.labels), windows.labels, subjects, folds
        )
        if classifier.margin(score := classifier.by_category(values[classifier.first])) >= _FIXED / 2:
            scores[column] = score
    details = {"columns": columns, "seen": list(scores)}
    if not scores:
        return Check("stimulus_confound", "passed", details=details)
    column = max(scores, key=lambda name: scores[name])
    what = f"{column}s" if column in ("marker", FILE_NAME) else f"values of {column}"
    return Check(
        "stimulus_confound",
        "found",
        f"Each class is a fixed set of {what}, and those that are tested were also trained on: knowing only "
        f"the {column} scores {number(scores[column])}. A model may recognise each stimulus, and learn "
        "nothing that its class has in common.",
        f"To test on unseen stimuli, {how_to_hold_out(column, windows, split.per_subject)}.",
        details,
    )


def control(check: Check, case: Case) -> Check:
    """Test on unseen stimuli. Trials of one stimulus are not independent, so stimuli are the test's units."""
    windows, per_subject = case.windows, case.split.separate_models
    if isinstance(case.design, RatingDesign) and case.design.stimulus:
        return _control_of_rating(case, case.design) if case.design.stimuli_seen else check
    if not check.details["columns"]:
        leaning = leaning_columns(windows, per_subject) if case.run.margin() > 0 else []
        return held_out_in_turn(check, case, leaning, "stimuli")
    for column in check.details["columns"]:
        folds, predictions, rung = case.folds, case.predictions, case.run
        if column in check.details["seen"]:
            folds = unseen_values(windows, folds, column, per_subject)
            predictions = case.predict("unseen_stimuli", windows, folds)
            rung = case.keep(
                outcome("unseen_stimuli", case.task, case.task.design(windows, folds), predictions)
            )
        p = p_over_values(windows, folds, predictions, column)
        check = check.adding(
            f"With each {column} unseen the model scores {rung}, which is {'not ' * (p > ALPHA)}significant "
            f"with stimuli as the units ({p_equals(p)})."
        )
        if case.falls(rung):
            return check.as_decisive()
        if p > ALPHA or not case.holds(rung):
            advice = "To speak of the classes and not of these stimuli, use more stimuli in each."
            return replace(check, status="found", advice=advice)
    return replace(check, status="explained")


def _control_of_rating(case: Case, design: RatingDesign) -> Check:
    """`partial_r` has lost each stimulus's mean already, so it is `pearson_r` that has to hold."""
    check = Check("stimulus_confound", "found", rating_caveats(design, case.task.names[0])[0].message)
    split = GroupKFold("unseen_stimuli", case.split.validation_fraction, by=str(design.stimulus))
    split = replace(split, pool_subjects=case.split.pool_subjects)
    before, after = case.run.headline, case.keep(case.resplit(split.name, case.windows, split)).headline
    shown = " to ".join(number(r, "pearson_r") for r in (before, after))
    check = check.adding(f"On unseen values of '{design.stimulus}', r goes from {shown}.")
    if before > 0 and not after >= MOST * before:
        return check.as_decisive() if case.run.interval and case.run.interval[0] > after else check
    return replace(check, status="explained")


def held_out_in_turn(check: Check, case: Case, columns: Sequence[str], what: str) -> Check:
    """`check`, unless the score fails on unseen values of one of `columns`, which are stimuli or groups."""
    windows, per_subject = case.windows, case.split.separate_models
    for column in [name for name in columns if not kept_apart(windows, case.folds, name)][:_MOST_COLUMNS]:
        who = "People" if what == "groups" else "Trials"
        message = f"{who} with the same {column} tend to have the same {case.task.noun}."
        advice = f"To test on unseen {what}, {how_to_hold_out(column, windows, per_subject)}."
        try:
            unseen = case.refit(
                f"unseen_{what}", windows, unseen_values(windows, case.folds, column, per_subject)
            )
        except UserError as error:
            return Check(check.code, "not_checked", f"{message} {cause_of(error)}", f"Record more {what}.")
        found = case.weighed(
            Check(check.code, "found", message, advice), unseen, f"With each {column} unseen"
        )
        if found.status == "found":
            return found
    return check


def stimulus_columns(
    windows: Windows, per_subject: bool, least: tuple[float, float] = (_FIXED, _BEYOND_LUCK)
) -> list[str]:
    """The columns that behave as stimuli do. With `per_subject`, each subject may have sets of their own."""
    found = _stimuli_among(windows, facts_of(windows), per_subject, least)
    return found or _stimuli_among(windows, [FILE_NAME], per_subject, least)


def leaning_columns(windows: Windows, per_subject: bool) -> list[str]:
    """What goes with the class too loosely to warn of, or may be no stimulus at all: a refit must tell.

    Where everyone has one order of classes, a trial's place may stand for its song, or its scene of a film.
    The columns behind a rating are left to the rating's own design.
    """
    facts = facts_of(windows) if windows.targets is None else []
    found = _stimuli_among(windows, [*facts, FILE_NAME], per_subject, _LEANING)
    if not found and not per_subject:  # each subject may have met only one stimulus of each class
        found = [name for name in facts if shared_by_people(windows, name) and not of_people(windows, name)]
    return [*found[:_MOST_COLUMNS], *_stimuli_among(windows, PLACES, per_subject, _LEANING)[:1]]


def of_people(windows: Windows, column: str) -> bool:
    subjects = codes_of(windows, "subject")
    return bool(joint_codes(subjects, codes_of(windows, column)).max() == subjects.max())


def shared_by_people(windows: Windows, column: str) -> bool:
    """Whether people with one value of `column` have it in one class. Each person counts once."""
    labels, values = classes_or_halves(windows), codes_of(windows, column)
    units = joint_codes(codes_of(windows, "subject"), values)
    first = np.unique(joint_codes(units, labels), return_index=True)[1]
    pure = first[np.bincount(units[first])[units[first]] == 1]
    pure = pure[values_of(windows, column).notna().to_numpy()[pure]]
    counts = np.zeros((values.max() + 1, labels.max() + 1))
    np.add.at(counts, (values[pure], labels[pure]), 1)
    counts = counts[counts.any(axis=1)]
    several = (np.bincount(counts.argmax(axis=1)) >= 2).sum() >= 2
    return bool(
        several
        and 2 * len(pure) > units.max()
        and _keep_to_a_class(counts, np.zeros(len(counts), int), *_LEANING)
    )


def _stimuli_among(
    windows: Windows, columns: Sequence[str], per_subject: bool, least: tuple[float, float]
) -> list[str]:
    """Those of `columns` that are stimuli: as they stand, or else without their counters."""
    found: dict[bytes, str] = {}
    for column in columns:
        for name in (column, STEM + column):
            if _are_stimuli(windows, values_of(windows, name), per_subject, least):
                found.setdefault(codes_of(windows, name).tobytes(), name)
                break
    # An unseen composer is an unseen song too, so the coarsest columns come first.
    return sorted(found.values(), key=lambda name: codes_of(windows, name).max())[:_MOST_COLUMNS]


def _are_stimuli(windows: Windows, column: pd.Series, per_subject: bool, least: tuple[float, float]) -> bool:
    values = pd.factorize(column)[0]
    if values.max() < 1 or is_timing(column):
        return False
    subjects, labels = codes_of(windows, "subject"), classes_or_halves(windows)
    trials = np.unique(joint_codes(codes_of(windows, "block"), values + 1), return_index=True)[1]
    trials, n_classes = trials[values[trials] >= 0], labels.max() + 1
    if joint_codes(subjects[trials], values[trials]).max() < 2 * subjects.max() + 1:
        return False  # it describes people, not trials
    owners = subjects[trials] * per_subject
    stimuli = joint_codes(owners, values[trials])
    counts = np.zeros((stimuli.max() + 1, n_classes))
    np.add.at(counts, (stimuli, labels[trials]), 1)
    # Each subject's stimuli of each class: two markers that two sites gave one condition are not several.
    heard = np.unique(np.column_stack([subjects[trials], counts.argmax(axis=1)[stimuli], stimuli]), axis=0)
    sets = np.zeros((subjects.max() + 1, n_classes))
    np.add.at(sets, (heard[:, 0], heard[:, 1]), 1)
    several = (sets >= 2).sum(axis=1) >= np.clip((sets > 0).sum(axis=1), 1, 2)
    return bool(several.mean() >= 0.5) and _keep_to_a_class(
        counts, owners[np.unique(stimuli, return_index=True)[1]], *least
    )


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


def unseen_values(windows: Windows, folds: Sequence[Fold], column: str, per_subject: bool) -> list[Fold]:
    """Each of the run's folds again for each group of values, which alone is tested and not trained on."""
    values, labels = codes_of(windows, column), classes_or_halves(windows)
    owners = pd.factorize(windows.table["subject"])[0] * per_subject
    groups, n_classes = np.zeros(len(windows), int), max(len(windows.classes), 2)
    for owner in np.unique(owners):
        rows = np.flatnonzero(owners == owner)
        own = np.unique(values[rows], return_inverse=True)[1]
        counts = np.zeros((own.max() + 1, n_classes))
        np.add.at(counts, (own, labels[rows]), 1)
        home = counts.argmax(axis=1)
        n_groups = np.clip(np.bincount(home, minlength=counts.shape[1]).min(), 2, _MOST_GROUPS)
        groups[rows] = (np.argsort(np.argsort(home, kind="stable")) % n_groups)[own]
    narrowed = []
    for fold in folds:
        for group in np.unique(groups[fold.test]):
            parts = {role: getattr(fold, role) for role in ("train", "validation", "calibration")}
            parts = {role: rows[groups[rows] != group] for role, rows in parts.items()}
            if len(np.unique(labels[parts["train"]])) == n_classes:
                narrowed.append(replace(fold, **parts, test=fold.test[groups[fold.test] == group]))
    if len({label for fold in narrowed for label in np.unique(labels[fold.test])}) < n_classes:
        raise UserError(f"A class has too few values of {column} to spare one.")
    return narrowed


def kept_apart(windows: Windows, folds: Sequence[Fold], column: str) -> bool:
    """Whether no fold tests a value of `column` that it has trained on."""
    values = codes_of(windows, column)
    return not any(np.isin(values[fold.test], values[fold.taught]).any() for fold in folds)


def p_over_values(windows: Windows, folds: Sequence[Fold], predictions: pd.DataFrame, column: str) -> float:
    """Student's one-sided test of the balanced accuracy against chance, with a column's values as units.

    The folds share training stimuli, so the variance is doubled, as it is for subjects under `loso`. The
    p-value is never below the luck of dealing the stimuli to the classes just so.
    """
    values = codes_of(windows, column)[np.concatenate([fold.test for fold in folds])]
    if windows.targets is not None:
        over_values = RatingDesign({}, False, False, shared_training=True, unit="subject")
        return float(rating_test(predictions.assign(subject=values), over_values)["p"] or 1.0)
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
