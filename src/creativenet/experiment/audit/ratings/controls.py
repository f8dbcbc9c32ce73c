"""Whether eyes, muscles, the trigger, unnamed stimuli or groups of people carry a rating."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from creativenet.checks import Check, artefacts
from creativenet.checks.stimuli.columns import codes_of
from creativenet.errors import UserError
from creativenet.evaluation.ratings.design import describe_ratings
from creativenet.evaluation.ratings.scores import residuals
from creativenet.evaluation.ratings.summary import rating_test
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import number
from creativenet.experiment.audit.ratings.examination import RatingOutcome, rating_outcome
from creativenet.experiment.audit.refits import MOST, WORTH_A_REFIT, Refitter, Remainder
from creativenet.experiment.audit.suspects import Suspect, suspects, weighed_together
from creativenet.experiment.audit.unseen import clusters, leaning_stimuli
from creativenet.experiment.plan import Plan
from creativenet.splits.fold import Fold
from creativenet.windows import Windows


@dataclass
class RatingFollowUp:
    """As `FollowUp` does for classes, by `partial_r`."""

    plan: Plan
    predictions: pd.DataFrame
    refitter: Refitter
    alone: dict[str, RatingOutcome] = field(default_factory=dict)
    controls: dict[str, RatingOutcome] = field(default_factory=dict)

    def checks(self) -> list[Check]:
        windows, folds = self.plan.windows, self.plan.folds
        assert windows.targets is not None
        design = describe_ratings(windows.table, windows.targets, folds, windows.facts)
        if design.unit == "subject":
            freedom = self.predictions["subject"].nunique()
        else:
            people = residuals(self.predictions, design.unit, design.stimulus, design.stimuli_seen)
            freedom = sum(max(one.freedom, 0) for one in people.values())
        luck = float(np.tanh(-special.ndtri(ALPHA / 2) / np.sqrt(max(freedom - 2, 1))))

        def score(predictions: pd.DataFrame) -> RatingOutcome:
            return rating_outcome(windows, self.plan.recipe.split, folds, predictions)

        own = _r(score(self.predictions))

        def refit(name: str, parts: Sequence[Fold], rated: Windows = windows) -> Remainder:
            self.refitter.on_refit(name.replace("_", " "), 1)
            split = self.plan.recipe.split
            found = rating_outcome(rated, split, parts, self.refitter.predict(split, rated, parts))
            self.controls[name] = min(self.controls.get(name, found), found, key=_r)
            return Remainder(_r(found) / own, f"a partial r of {_shown(_r(found))}", _r(found) + luck < own)

        def p_over(column: str) -> float:
            groups = codes_of(windows, column)[np.concatenate([fold.test for fold in folds])]
            merged = self.predictions.assign(subject=groups)
            return float(rating_test(merged, replace(design, unit="subject"))["p"] or 1.0)

        weigh = partial(self._weigh, score=score, own=own, luck=luck)
        without_all = partial(refit, "without_artefacts", folds)
        checks = weighed_together(windows, weigh, without_all, suspects(self.plan))
        if own <= 0:
            return checks
        leaning = None if design.stimulus else leaning_stimuli(self.plan, refit)
        return [*filter(None, [leaning]), *clusters(self.plan, refit, p_over), *checks]

    def _weigh(
        self, suspect: Suspect, score: Callable[[pd.DataFrame], RatingOutcome], own: float, luck: float
    ) -> Check:
        """`own` is the run's correlation, and `luck` the most that meaningless ratings give."""
        windows, folds, code = self.plan.windows, self.plan.folds, suspect.code
        means = self.predictions["predicted_by_mean"].to_numpy(float)

        def alone(features: np.ndarray) -> RatingOutcome:
            said = means + artefacts.rate_linearly(features, windows, folds)
            return score(self.predictions.assign(predicted=said))

        scores = {name: max(map(alone, sets), key=_r) for name, sets in suspect.signs.items() if sets}
        if not scores:
            return Check(code, "not_checked", suspect.unseen)
        self.alone |= scores
        listed = ", ".join(f"{artefacts.SIGNS[name]} {_shown(_r(one))}" for name, one in scores.items())
        message = f"Beside the run's partial r of {_shown(own)}, the {suspect.name} alone give: {listed}."
        best = max(map(_r, scores.values()))
        if not (best >= min(luck, own) and best >= WORTH_A_REFIT * own > 0):
            return suspect.unproven(message, best, own)
        advice = f"The {suspect.name} may carry the rating. {suspect.advice}"
        try:
            cleaned, removed = suspect.without(windows)
            self.refitter.on_refit(f"without {code}", 1)
            control = score(self.refitter.predict(self.plan.recipe.split, cleaned, folds))
        except UserError as error:
            return Check(code, "found", f"{message} The audit cannot refit without them. {error}", advice)
        self.controls[f"without_{code}"] = replace(control, split=f"without_{code}")
        left = _r(control)
        message += f" Without {removed}, the model gives {_shown(left)}."
        falls = left < MOST * own and left + luck < own
        if not falls and (best < MOST * own or left >= max(MOST * own, luck)):
            return Check(code, "explained", message, advice)
        return Check(code, "found", message, advice, {"decisive": True} if falls else {})


def _r(outcome: RatingOutcome) -> float:
    return float(np.nan_to_num(outcome.partial_r))


def _shown(r: float) -> str:
    return number(r, "pearson_r")
