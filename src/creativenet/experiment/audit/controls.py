"""Following up what the checks found: is the score still there when the model is refitted without it?"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph

from creativenet.caveats import Caveat
from creativenet.checks import artefacts
from creativenet.checks.filter_reach import zero_phase
from creativenet.checks.finding import Check
from creativenet.checks.rivals import check_rivals
from creativenet.checks.stimuli import p_over_stimuli, unseen_stimuli
from creativenet.errors import UserError
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import number, p_equals
from creativenet.experiment.audit.judgement import Judgement, with_checks
from creativenet.experiment.audit.ratings.controls import RatingFollowUp
from creativenet.experiment.audit.refits import MOST, WORTH_A_REFIT, Outcome, Refitter, Remainder, outcome
from creativenet.experiment.audit.suspects import Suspect, suspects, weighed_together
from creativenet.experiment.audit.unseen import clusters, leaning_stimuli
from creativenet.experiment.plan import Plan, load_windows
from creativenet.files import plain
from creativenet.splits.fold import Fold
from creativenet.windows import Windows
from creativenet.windows.accounting import LOPSIDED

_NO_HIGHER = 0.05  # a rise of the clock that changes nothing


@dataclass
class FollowUp:
    """Settles each check of a run: `checks` gives them, and the other fields fill with what was scored."""

    plan: Plan
    predictions: pd.DataFrame
    run: Outcome
    refitter: Refitter
    rungs: dict[str, Outcome] = field(default_factory=dict)  # the model on unseen stimuli
    alone: dict[str, Outcome] = field(default_factory=dict)  # what artefacts score without the model
    controls: dict[str, Outcome] = field(default_factory=dict)  # the model without a flaw
    read: artefacts.ReadChannels | None = None  # for a study that has no files

    def checks(self) -> list[Check]:
        settle: dict[str, Callable[[Check], Check]] = {
            "near_duplicate": _decisive,
            "same_person": self._same_person,
            "recording_confound": self._recording_confound,
            "order_conflict": self._order_conflict,
            "filter_reach": self._filter_reach,
        }
        settled = []
        for check in self.plan.checks:
            try:
                if check.code == "stimulus_confound":
                    check = self._stimuli(check)
                elif check.status == "found":
                    check = settle[check.code](check)
                elif check.details.get("later_event"):
                    check = self._later_event(check)
            except UserError as error:
                check = _adding(check, f"The audit cannot refit without that. {error}")
            settled.append(check)
        without_all = partial(self._remainder, "without_artefacts", self.plan.folds)
        return [
            *settled,
            *(clusters(self.plan, self._remainder, self._p_over) if self.run.margin() > 0 else ()),
            *weighed_together(self.plan.windows, self._artefact, without_all, suspects(self.plan, self.read)),
            check_rivals(self.plan.windows, self.plan.folds, self.predictions),
        ]

    def _refit(self, name: str, windows: Windows, folds: Sequence[Fold]) -> tuple[Outcome, pd.DataFrame]:
        self.refitter.on_refit(name.replace("_", " "), 1)
        predictions = self.refitter.predict(self.plan.recipe.split, windows, folds)
        return replace(outcome(windows, self.plan.recipe.split, folds, predictions), split=name), predictions

    def _holds(self, control: Outcome) -> bool:
        return control.margin() >= MOST * self.run.margin() and control.rough_interval[0] > control.chance

    def _falls(self, control: Outcome) -> bool:
        below = control.rough_interval[1] < self.run.balanced_accuracy
        return below and control.margin() < MOST * self.run.margin()

    def _weighed(self, check: Check, control: Outcome, how: str) -> Check:
        """`check`, explained if the score holds in `control`, and decisive if it falls."""
        check = _adding(check, f"{how} the model scores {number(control.balanced_accuracy)}.")
        if self._holds(control):
            return replace(check, status="explained")
        return _decisive(check) if self._falls(control) else check

    def _stimuli(self, check: Check) -> Check:
        """Trials of one stimulus are not independent, so even a run on unseen ones is tested over stimuli."""
        windows, per_subject = self.plan.windows, self.plan.recipe.split.per_subject
        for column in check.details["columns"]:
            folds, predictions, rung = self.plan.folds, self.predictions, self.run
            if column in check.details["seen"]:
                folds = unseen_stimuli(windows, folds, column, per_subject)
                rung, predictions = self._refit("unseen_stimuli", windows, folds)
                lowest = self.rungs.setdefault(rung.split, rung)
                self.rungs[rung.split] = min(lowest, rung, key=lambda one: one.balanced_accuracy)
            p = p_over_stimuli(windows, folds, predictions, column)
            check = _adding(
                check,
                f"With each {column} unseen the model scores {number(rung.balanced_accuracy)}, which is "
                f"{'' if p <= ALPHA else 'not '}significant with stimuli as the units ({p_equals(p)}).",
            )
            if self._falls(rung):
                return _decisive(replace(check, status="found"))
            if p > ALPHA or not self._holds(rung):
                advice = "To speak of the classes and not of these stimuli, use more stimuli in each."
                return replace(check, status="found", advice=advice)
        if check.details["columns"]:
            return replace(check, status="explained")
        leaning = leaning_stimuli(self.plan, self._remainder) if self.run.margin() > 0 else None
        return replace(leaning, details={**check.details, **leaning.details}) if leaning else check

    def _remainder(self, name: str, folds: Sequence[Fold], windows: Windows | None = None) -> Remainder:
        """The lowest score under each name is kept."""
        found = self._refit(name, windows or self.plan.windows, folds)[0]
        kept = self.rungs if name == "unseen_stimuli" else self.controls
        kept[name] = min(kept.get(name, found), found, key=lambda one: one.balanced_accuracy)
        score = number(found.balanced_accuracy)
        return Remainder(found.margin() / self.run.margin(), score, self._falls(found))

    def _p_over(self, column: str) -> float:
        return p_over_stimuli(self.plan.windows, self.plan.folds, self.predictions, column)

    def _same_person(self, check: Check) -> Check:
        windows, split = self.plan.windows, self.plan.recipe.split
        if split.per_subject:
            return replace(_adding(check, "Each model here is one subject's own."), status="explained")
        names = pd.Index([one.subject for one in windows.study.recordings]).unique()
        ends = tuple(names.get_indexer(list(end)) for end in zip(*check.details["pairs"], strict=True))
        links = coo_array((np.ones(len(ends[0])), ends), shape=(len(names),) * 2)
        people = csgraph.connected_components(links, directed=False)[1]
        first = dict(zip(names, names[np.unique(people, return_index=True)[1][people]], strict=True))
        merged = replace(windows, table=windows.table.assign(subject=windows.table["subject"].map(first)))
        self.controls["one_name"] = self.refitter.score(merged, split, "one name for each person")
        weighed = self._weighed(check, self.controls["one_name"], "With one name for each of them")
        # Where the class is the person's, each pair that went unnoticed still holds the score up.
        between = (windows.table.groupby("subject")["label"].nunique() == 1).all()
        return replace(weighed, status="found") if between else weighed

    def _recording_confound(self, check: Check) -> Check:
        if check.details["margin"] >= MOST * self.run.margin():
            return _decisive(check) if self.run.margin() > 0 else check
        return replace(_adding(check, "It explains less than half of the run's margin."), status="explained")

    def _order_conflict(self, check: Check) -> Check:
        rise = check.details["worse"] - check.details["listed"]
        if rise <= _NO_HIGHER:
            return replace(check, status="explained")
        explains = self.run.margin(check.details["worse"]) >= self.run.margin() > 0
        return _decisive(check) if explains else check

    def _later_event(self, check: Check) -> Check:
        message = (
            "An event that predicts the class follows the windows, within the zero-phase filter's reach."
        )
        advice = "Use preprocess=causal, or end the windows earlier."
        weighed = self._filter_reach(Check(check.code, "found", message, advice, {"before_event": True}))
        return weighed if weighed.details.get("decisive") else replace(weighed, status="passed", advice="")

    def _filter_reach(self, check: Check) -> Check:
        recipe, windows, split = self.plan.recipe, self.plan.windows, self.plan.recipe.split
        if check.details.get("in_files"):
            return check
        changes = []
        if check.details.get("before_event"):
            causal = {name: replace(step, method="causal") for name, step in zero_phase(recipe.steps).items()}
            recipe = replace(recipe, steps=recipe.steps | causal)
            changes.append("causal filters")
        if check.details.get("looks_ahead"):
            cut = replace(
                recipe.data.windows, start_s=recipe.data.windows.start_s - check.details["earlier_s"]
            )
            recipe = replace(recipe, data=replace(recipe.data, windows=cut))
            changes.append("earlier windows")
        if changes:
            windows = load_windows(recipe)
        if check.details.get("across_gap"):
            gap_s = math.ceil(check.details["reach_s"])
            split = replace(split, **{"gap_s": gap_s})
            changes.append(f"a gap of {gap_s} s")
        self.controls["out_of_reach"] = self.refitter.score(windows, split, " and ".join(changes))
        return self._weighed(check, self.controls["out_of_reach"], f"With {' and '.join(changes)}")

    def _artefact(self, suspect: Suspect) -> Check:
        code = suspect.code
        windows, folds, split = self.plan.windows, self.plan.folds, self.plan.recipe.split
        scores = {
            name: max(
                (outcome(windows, split, folds, artefacts.predict_linearly(x, windows, folds)) for x in sets),
                key=lambda one: one.balanced_accuracy,
            )
            for name, sets in suspect.signs.items()
            if sets
        }
        if not scores:
            return Check(code, "not_checked", suspect.unseen)
        self.alone |= scores
        listed = [f"{artefacts.SIGNS[name]} {number(one.balanced_accuracy)}" for name, one in scores.items()]
        own = number(self.run.balanced_accuracy)
        message = f"Beside the run's {own}, the {suspect.name} alone score: {', '.join(listed)}."
        # A sign that scores as well as the run counts however wide its interval: the run may be no surer.
        clear = [
            one
            for one in scores.values()
            if one.rough_interval[0] > one.chance or one.margin() >= self.run.margin()
        ]
        margin = max((one.margin() for one in clear), default=0)
        if not margin >= WORTH_A_REFIT * self.run.margin() > 0:
            return suspect.unproven(message, max(one.margin() for one in scores.values()), self.run.margin())
        check = Check(code, "found", message, f"The {suspect.name} may carry the class. {suspect.advice}")
        try:
            cleaned, removed = suspect.without(windows)
            self.controls[f"without_{code}"] = control = self._refit(f"without_{code}", cleaned, folds)[0]
        except UserError as error:
            return _adding(check, f"The audit cannot refit without them. {error}")
        if margin < MOST * self.run.margin() and not self._falls(control):
            check = replace(check, status="explained")
        return self._weighed(check, control, f"Without {removed},")


def doubts_of(plan: Plan, warnings: Sequence[Caveat]) -> list[Check]:
    """Those of a run's other `warnings` that no refit can dispel."""
    counts = plan.windows.counts.groupby(["subject", "label"])[["kept", "rejected"]].sum()
    shares = (counts["rejected"] / counts.sum(axis=1)).groupby("subject")
    # One subject among many who lost more of one class does not carry the score.
    widespread = (shares.max() - shares.min()).mean() >= LOPSIDED
    codes = ["pretrained_on_test", *["lopsided_rejection"] * bool(widespread)]
    first = {warning.code: warning.message for warning in reversed(warnings)}
    return [Check(code, "found", first[code]) for code in codes if code in first]


def heeding_checks(
    audit: dict[str, Any], follow_up: RatingFollowUp, doubts: Sequence[Check]
) -> dict[str, Any]:
    """The audit of a rating, with the checks in its verdict. Those made before training stay as they are."""
    plan = follow_up.plan
    checks = [
        *(
            _decisive(one) if (one.code, one.status) == ("near_duplicate", "found") else one
            for one in plan.checks
        ),
        *follow_up.checks(),
        check_rivals(plan.windows, plan.folds, follow_up.predictions),
        *doubts,
    ]
    judgement = with_checks(Judgement(audit["trustworthy"], audit["verdict"], audit["reasons"]), checks)
    found = {"checks": checks, "artefacts": follow_up.alone, "controls": follow_up.controls}
    return {**audit, **vars(judgement), **plain(found)}


def _adding(check: Check, sentence: str) -> Check:
    return replace(check, message=f"{check.message} {sentence}".strip())


def _decisive(check: Check) -> Check:
    """The flaw is enough to explain the score."""
    return replace(check, details={**check.details, "decisive": True})
