"""Something else that goes with the class, and that the model's answers follow in its place.

Such a covariate is the previous trial, a later event in the window, the recording, another condition, or a
trait of the people. Answers that reflect the class still follow it among trials that agree in the covariate.

Warns
-----
rival_cause
    The audit found that the model's answers follow something else that goes with the label: a neighbouring
    event, the recording, the session, or a column such as loudness or age. Vary the two
    independently.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from creativenet.auditing.check import Check
from creativenet.auditing.metadata import facts_of, joint_codes, one_label_each
from creativenet.evaluation.ratings import correlation
from creativenet.evaluation.task import task_of
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

_LEVEL = 0.01  # shared among the covariates
_MOST_CONDITIONS = 3  # names beyond that are examined as stimuli, and numbers as amounts
_RECODES = 0.9  # of the highest rank correlation that the target allows: such a column only renames it
_FEWEST_FREE = 4  # degrees of freedom
_HARDLY_LESS = 0.8  # of the slope: a covariate that leaves this much has little to do with the class
_BEFORE = 0.1  # a window is one before the event if no more than this share of it lies after
_RANDOM = "Present the trials in random order, or leave more time between them."


@dataclass(frozen=True, eq=False)
class _Covariate:
    name: str
    values: pd.Series  # for each trial
    advice: str
    earlier: bool = False  # whether it comes before the trial
    foreign: bool = True  # false if it may be the class under another name
    amount: bool = False  # if true, the values are regressed out; if false, they name cells


@dataclass(frozen=True)
class _Fit:
    """Of the answers on the truth, with a mean for each cell of trials."""

    slope: float
    error: float  # of the slope
    freedom: int  # of that error
    unexplained: float  # sum of squares
    spare: int  # trials, less the terms that were fitted

    def p_over(self, plain: "_Fit") -> float:
        """The F-test of whether these cells explain more of the answers than those of `plain`."""
        if (terms := plain.spare - self.spare) < 1:
            return 1.0
        gain = max(plain.unexplained - self.unexplained, 0) / terms
        return float(special.fdtrc(terms, self.spare, gain / max(self.unexplained / self.spare, 1e-30)))


def check_covariates(windows: Windows, folds: Sequence[Fold], predictions: pd.DataFrame) -> Check:
    """Whether a run's answers follow the class or rating among trials that agree in each covariate.

    Returns
    -------
    Check
        `details["left"]` maps each covariate that was found to the share of the effect that remains.
    """
    if windows.targets is None and _tests_known_people(windows, folds):
        message = (
            "Each subject has one class, and tested subjects were trained on: knowing the person is enough."
        )
        return Check("rival_cause", "found", message, "Use split=loso or split=subject_kfold.")
    between = one_label_each(windows)
    unit, units = ("subject", "people") if between else ("block", "trials")
    truth, answers = _by_unit(windows, predictions, unit)
    trials = windows.table.drop_duplicates(unit).set_index(unit, drop=False).rename_axis(None)
    subjects = pd.factorize(trials["subject"][truth.index])[0] * (not between)
    x, y = truth.to_numpy(float), answers.to_numpy(float)
    if (whole := _fit(x, y, subjects)) is None or whole.slope <= whole.error:
        return Check(
            "rival_cause",
            "not_checked",
            f"The model's answers hardly follow the label, or there are fewer than six {units}.",
        )
    covariates = [*(() if between else _covariates(windows, trials)), *_columns(windows, trials, between)]
    left, tied = {}, []
    for covariate in covariates:
        values = covariate.values[truth.index]
        if covariate.amount:
            within = _fit(x, y, subjects, values.to_numpy(float))
        else:
            within = _fit(x, y, joint_codes(subjects, pd.factorize(values, use_na_sentinel=False)[0]))
        if within:
            level = _LEVEL / len(covariates)
            highest = within.slope - special.stdtrit(within.freedom, level) * within.error
            unproven = within.slope < min(2 * within.error, _HARDLY_LESS * whole.slope)
            halved = within.slope < whole.slope / 2
            if (halved and highest < whole.slope) or ((halved or unproven) and within.p_over(whole) < level):
                left[covariate] = (
                    max(within.slope / whole.slope, 0.0),
                    covariate.foreign and highest < whole.slope / 2,
                )
        elif covariate.foreign and _gives_away(covariate.values, windows):
            tied.append(covariate)
    what = task_of(windows).noun
    if left:
        covariate = min(left, key=lambda one: (not left[one][1], round(left[one][0], 1)))
        message = (
            f"The model's answers follow {covariate.name}, which goes with the {what}. Among {units} that "
            f"agree in it, {left[covariate][0]:.0%} of their link with the {what} remains."
        )
        details = {
            "left": {one.name: share for one, (share, _) in left.items()},
            "decisive": left[covariate][1],
        }
        return Check("rival_cause", "found", message, covariate.advice, details)
    for covariate in tied:
        if covariate.earlier and _end_before_event(windows):
            message = f"The windows end before their event, and {covariate.name} gives the {what} away."
            return Check("rival_cause", "found", message, covariate.advice)
    if tied:
        return Check(
            "rival_cause",
            "not_checked",
            f"The {what} hardly varies apart from {tied[0].name}.",
            tied[0].advice,
        )
    return Check("rival_cause", "passed")


def _gives_away(values: pd.Series, windows: Windows) -> bool:
    """Whether `values`, one for each trial, account for half of the labels' variance within subjects.

    All trials count. In a random order, the few that are tested may follow anything by luck.
    """
    first, task = ~windows.table["block"].duplicated().to_numpy(), task_of(windows)
    truth, subjects = task.truth(windows)[first], windows.subjects[first]
    x = pd.DataFrame(truth if task.regression else np.eye(len(task.names))[truth])
    whole, left = (
        np.square(x - x.groupby(cells, dropna=False).transform("mean")).to_numpy().sum()
        for cells in ([subjects], [subjects, values.to_numpy()])
    )
    return bool(left < whole / 2) and 2 * values.nunique() <= len(
        values
    )  # a name for each trial tells nothing


def _tests_known_people(windows: Windows, folds: Sequence[Fold]) -> bool:
    people = pd.factorize(windows.subjects)[0]
    one_each = joint_codes(people, windows.labels).max() == people.max()
    return bool(one_each) and any(np.isin(people[fold.test], people[fold.taught]).any() for fold in folds)


def _by_unit(windows: Windows, predictions: pd.DataFrame, unit: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Truth and mean answer for each tested block or subject: a rating, or a column for each class."""
    if windows.targets is None:
        truth, answers = (
            pd.DataFrame(predictions[name].to_numpy(object)[:, None] == np.array(windows.classes, object))
            for name in ("label", "predicted")
        )
    else:
        truth = predictions[["label"]].astype(float)
        answers = (predictions["predicted"] - predictions["predicted_by_mean"]).to_frame()
    units = predictions[unit].astype(windows.table[unit].dtype).to_numpy()
    return truth.groupby(units).mean(), answers.groupby(units).mean()


def _fit(x: np.ndarray, y: np.ndarray, cells: np.ndarray, amount: np.ndarray | None = None) -> _Fit | None:
    """Of `y` on `x`, both (trials, n), within `cells` and beyond `amount`. None if `x` then hardly varies."""

    def centred(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - pd.DataFrame(values).groupby(cells).transform("mean").to_numpy())

    size, lost = np.square(x - x.mean(axis=0)).sum(), int(amount is not None)
    x, y = centred(x), centred(y)
    if amount is not None:
        term = np.nan_to_num(centred(amount[:, None]))
        x, y = (one - term @ np.linalg.lstsq(term, one)[0] for one in (x, y))
    squares = np.square(x).sum(axis=1)
    telling = (np.bincount(cells, squares) > 1e-9 * size)[cells]
    if (freedom := int(telling.sum() - len(np.unique(cells[telling])) - 1 - lost)) < _FEWEST_FREE:
        return None
    slope = (x * y).sum() / squares.sum()
    errors = (y - slope * x)[telling]
    usual = np.square(errors).sum() / freedom / squares.sum()
    robust = np.square((x[telling] * errors).sum(axis=1)).sum() / squares.sum() ** 2
    # One odd trial in a cell is fitted exactly, and shows no error: it is worth one trial all the same.
    least = (slope * squares.max() / squares.sum()) ** 2
    error, spare = float(np.sqrt(max(usual, robust, least))), len(x) - int(cells.max()) - 2 - lost
    return _Fit(float(slope), error, freedom, float(np.square(y - slope * x).sum()), spare)


def _covariates(windows: Windows, trials: pd.DataFrame) -> Iterator[_Covariate]:
    if windows.targets is None:  # `partial_r` has already lost the neighbours and the recordings' means
        previous = trials.groupby("subject")["label"].shift()
        yield _Covariate("the previous trial's class", previous, _RANDOM, earlier=True)
        balance = "Give each class the same share of every recording, or test on unseen recordings."
        yield _Covariate("the recording", trials["recording"], balance, foreign=False)
        if trials.groupby("subject")["session"].nunique().max() > 1:
            balance = "Give each class the same share of every session, or test on unseen sessions."
            yield _Covariate("the session", trials["session"], balance, foreign=False)
    before, pause, inside = _events_around(windows, trials)
    cue = "Present the trials in random order, and begin all with the same event."
    yield _Covariate("the event before the trial", before, cue, earlier=True)
    quarters = (4 * pause.round(1).groupby(trials["subject"]).rank(pct=True)).apply(np.ceil)
    yield _Covariate(
        "the time since the last event", quarters, "Give all trials the same pauses.", earlier=True
    )
    shorter = "End the windows before that event, with data.windows.length_s."
    yield _Covariate("a later event within the window", inside, shorter)


def _columns(windows: Windows, trials: pd.DataFrame, between: bool) -> Iterator[_Covariate]:
    """`trials` has a row for each trial, or with `between` for each person."""
    target = windows.target.column if windows.target else "label"
    ranks = pd.Series(pd.factorize(trials[target], sort=True)[0]).rank().to_numpy()
    highest = correlation(np.sort(ranks), np.arange(len(ranks)))
    for column in facts_of(windows):
        values, advice = (
            trials[column],
            f"Decode within one of its values, with 'data.where={{{column}:VALUE}}'.",
        )
        if values.nunique() > _MOST_CONDITIONS and pd.api.types.is_numeric_dtype(values):
            values = values.astype(float)
            known = values.notna().to_numpy()
            if abs(correlation(ranks[known], values[known].rank().to_numpy())) < _RECODES * highest:
                advice = f"Match the {'people' if between else 'trials'} in {column}."
                yield _Covariate(f"the column {column}", values, advice, foreign=False, amount=True)
        elif 2 <= values.nunique() <= _MOST_CONDITIONS:
            kinds = trials.groupby(target)[column].nunique()
            if (kinds > 1).any() or 2 * len(kinds) > len(trials):  # or else it recodes the target
                yield _Covariate(f"the column {column}", values, advice, foreign=False)


def _events_around(windows: Windows, trials: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series]:
    """For each trial: the last event before it, the seconds since, and the next one in its window."""
    sfreq, settings = windows.study.sfreq, windows.settings
    before, inside = np.full((2, len(trials)), "", object)
    pause = np.full(len(trials), np.nan)
    starts, places = trials["start"].to_numpy() / sfreq, trials.groupby("recording").indices
    for one in windows.study.recordings:
        if one.epoch_s or one.label or (rows := places.get(one.name)) is None:
            continue
        events = sorted(one.events)
        onsets = np.array([*(event.onset_s for event in events), np.inf])
        names = np.array([*(event.name for event in events), ""], object)
        own = starts[rows] - settings.start_s
        last = np.searchsorted(onsets, own - 2 / sfreq) - 1
        before[rows], pause[rows] = names[last], np.where(last >= 0, own - onsets[last], np.nan)
        later = np.searchsorted(onsets, own + 2 / sfreq)
        inside[rows] = np.where(
            onsets[later] < starts[rows] + settings.length_s - 2 / sfreq, names[later], ""
        )
    return pd.Series(before, trials.index), pd.Series(pause, trials.index), pd.Series(inside, trials.index)


def _end_before_event(windows: Windows) -> bool:
    settings, tmin = windows.settings, (windows.study.recordings[0].epoch_s or (0,))[0]
    return settings.step_s is None and settings.start_s + tmin + (1 - _BEFORE) * settings.length_s <= 0
