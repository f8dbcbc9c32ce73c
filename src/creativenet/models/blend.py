"""Several models as one: the best of them, or a blend, decided on validation data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, Literal

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax

from creativenet.datamodules.inputs import KINDS
from creativenet.datamodules.sampling import spread_out
from creativenet.errors import UserError, nearest
from creativenet.evaluation.task import Rating, task_of
from creativenet.exhibit import Exhibit
from creativenet.models.contract import Arrays, Fitted, Job, Model, Setup, nested, part
from creativenet.models.evoked import BRIEF_S, is_evoked
from creativenet.models.training import TrainerSettings
from creativenet.settings import Count, instantiate, parse
from creativenet.splits.fold import no_rows
from creativenet.windows import Source

MARGIN = 2.0  # standard errors that count as evidence
LEAST_LEAD = 0.5  # over chance, as a share of the best member's, for a place in a blend by merit
NETWORK_SHARE = 2.0  # of an unvalidated network, where the best linear member has 1
POOLED_WINDOWS = 200  # one validation set of so many, from everyone, is judge enough
SD_WINDOWS = 256  # on which an unvalidated member's confidence is measured


@dataclass(frozen=True)
class Blend(Model):
    """`members` maps names to model configs; null leaves one out.

    All share the run's datamodule and trainer.
    """

    members: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    """Model configs by name. They share the run's datamodule and trainer, and `model.members.NAME=null`
    leaves one out.
    """
    combine: Literal["best", "blend", "merit"] = "blend"
    """`merit` weights each member by the square of its lead over chance, as a fraction of the best one's;
    under half that lead it gets no weight, and if none clearly beats chance the core is taken. `blend`
    averages the members that earn a place. `best` takes the one with the best validation score.
    """
    core: tuple[str, ...] = ()
    """Members that stay in the blend unless the best clearly beats them. Any other must also match them, and
    clearly beat chance. "Clearly" is two standard errors, counted in blocks.
    """
    core_new_people: tuple[str, ...] = ()
    """The core where the validation subjects are unseen people."""
    validation_folds: Count = 1
    """A linear member is judged on this many validation sets, then refitted on all of them. A network is
    judged on the first.
    """
    enough_windows: Count | None = None
    """Beyond about this many training windows, linear members skip those that overlap. `null` uses every
    window.
    """
    only_evoked: tuple[str, ...] = ()
    """Members that are tried only if the windows hold an evoked response."""
    only_rhythms: tuple[str, ...] = ()
    """Members that are tried only if the windows hold no evoked response, or last 2 s or more."""
    only_same_people: tuple[str, ...] = ()
    """Members that are tried only if the validation subjects are also trained on."""
    only_new_people: tuple[str, ...] = ()
    """Members that are tried only if the validation subjects are unseen people."""
    challengers: tuple[str, ...] = ()
    """Members that must clearly beat the core, not just match it."""
    weigh_new_people: bool = False
    """With `combine=blend`, use `merit` where the validation subjects are unseen people."""
    unvalidated_trainer: dict[str, Any] = field(default_factory=dict)
    """The `trainer` keys that differ for a network among `only_rhythms`. Under `merit` it is not validated:
    it trains on everyone, with twice the weight of the best member that reads rhythms.
    """

    def __post_init__(self) -> None:
        if not self.models:
            raise UserError(f"model={self.name} has no members left. Keep one in model.members.")
        named = {
            "core": [*self.core, *self.core_new_people],
            "challengers": self.challengers,
            "only_evoked": self.only_evoked,
            "only_rhythms": self.only_rhythms,
            "only_same_people": self.only_same_people,
            "only_new_people": self.only_new_people,
        }
        parse(TrainerSettings, self.unvalidated_trainer, "model.unvalidated_trainer")
        for key, names in named.items():
            for name in set(names) - set(self.members):
                hint = nearest(name, self.members)
                raise UserError(f"model.{key}: '{name}' is not in model.members. {hint}")

    @cached_property
    def models(self) -> dict[str, Model]:
        return {
            name: instantiate({**config, "name": name}, f"model.members.{name}")
            for name, config in self.members.items()
            if config is not None
        }

    @property
    def accepts(self) -> tuple[str, ...]:
        every = [{*model.accepts, *map(KINDS.get, model.accepts)} for model in self.models.values()]
        named = dict.fromkeys(name for model in self.models.values() for name in model.accepts)
        return tuple(name for name in named if all(name in own for own in every))

    @property
    def validates(self) -> bool:
        return True

    @property
    def one_core(self) -> bool:
        return all(model.one_core for model in self.models.values())

    @property
    def has_network(self) -> bool:
        return any(model.has_network for model in self.models.values())

    @property
    def earlier_weights(self) -> list[str]:
        return [source for model in self.models.values() for source in model.earlier_weights]

    def check(self, setup: Setup) -> None:
        for model in self.models.values():
            model.check(setup)

    def fit(self, job: Job) -> "FittedBlend":
        subjects = job.windows.subjects
        same_people = set(subjects[job.fold.validation]) <= set(subjects[job.fold.train])
        if job.setup.regression:
            return self._fit_rating(job, self._suited(True, same_people) | self._suited(False, same_people))
        evoked = bool(self.only_evoked or self.only_rhythms) and is_evoked(job)
        models = self._suited(evoked, same_people)
        if evoked and job.windows.settings.length_s >= BRIEF_S:  # a long window may hold rhythms as well
            models |= self._suited(False, same_people)
        by_merit = self.combine == "merit" or (
            self.weigh_new_people and self.combine == "blend" and not same_people
        )
        # A network's score on a few people is mostly noise, and costs it their data. Where it reads the
        # same rhythms as the linear members, their scores speak for it.
        peers = [name for name in models if not models[name].validates and name not in self.only_evoked]
        unjudged = [
            name for name in self.only_rhythms if by_merit and peers and name in models and name not in peers
        ]
        trials = {name: self._trial(model, job) for name, model in models.items() if name not in unjudged}
        scores = {name: trial.score for name, trial in trials.items()}
        chance = 1 / len(job.setup.classes)
        if shares := by_merit and self._shares(trials, job, chance):
            if best_peer := max((shares.get(name, 0) for name in peers), default=0):
                shares |= dict.fromkeys(unjudged, NETWORK_SHARE * best_peer)
        else:
            core = self.core if same_people else self.core_new_people
            shares = dict.fromkeys(self._kept(trials, core, chance), 1.0)
        members = {name: self._final(models[name], trials.get(name), job) for name in shares}
        return self._blended(job, members, _weights(shares, trials, members, job), scores)

    def _fit_rating(self, job: Job, models: Mapping[str, Model]) -> "FittedBlend":
        """A weighted mean, by the share of the validation ratings' variance that each member explains."""
        trials, explained, task = {}, {}, Rating(job.setup.classes)
        for name, model in models.items():
            trials[name] = trial = self._trial(model, job)
            true, predicted = task.centred(trial.probabilities, trial.truth, job.windows.subjects[trial.rows])
            explained[name] = 1 - float(np.square(true - predicted).sum() / (true @ true or 1))
        best = max(explained, key=lambda name: explained[name])
        shares = {best: 1.0}
        if self.combine != "best" and explained[best] > 0:
            shares = {name: own**2 for name, own in explained.items() if own >= LEAST_LEAD * explained[best]}
        members = {name: self._final(models[name], trials[name], job) for name in shares}
        scores = {name: trial.score for name, trial in trials.items()}
        return self._blended(
            job, members, {name: own / sum(shares.values()) for name, own in shares.items()}, scores
        )

    def adapt(self, fitted: Fitted, job: Job) -> "FittedBlend":
        assert isinstance(fitted, FittedBlend)
        members = {name: self.models[name].adapt(member, job) for name, member in fitted.members.items()}
        return replace(fitted, members=members)

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> "FittedBlend":
        weights = {
            name: float(state[f"weights.{name}"]) for name in self.models if f"weights.{name}" in state
        }
        members = {name: self.models[name].restore(part(f"members.{name}", state), setup) for name in weights}
        return FittedBlend(members, weights)

    def describe(self, trainer: TrainerSettings) -> str:
        return f"{self._rule}: {'; '.join(model.describe(trainer) for model in self.models.values())}"

    def describe_regression(self, trainer: TrainerSettings) -> str:
        members = (one.describe_regression(replace(trainer, validate=True)) for one in self.models.values())
        return f"{self._rule}: {'; '.join(members)}"

    @property
    def _rule(self) -> str:
        how = "the best" if self.combine == "best" else "a blend of the better ones"
        return f"{how}, on validation data, of"

    def _blended(
        self, job: Job, members: dict[str, Fitted], weights: dict[str, float], scores: Mapping[str, float]
    ) -> "FittedBlend":
        chosen = {
            "model": " + ".join(weights),
            **{f"{name} on validation": round(score, 3) for name, score in scores.items()},
        }
        methods = [f"{self._rule} {len(scores.keys() | members.keys())} models"]
        for name, member in members.items():
            first, *rest = member.methods or self.models[name].methods(job.trainer, job.setup.regression)
            methods += [f"the member {name} was {first}", *rest]
        return FittedBlend(
            members,
            weights,
            chosen=chosen,
            methods=methods,
            validation_score=float(np.mean([scores[name] for name in weights if name in scores])),
            curves=next((member.curves for member in members.values() if member.curves), []),
            caveats=[caveat for member in members.values() for caveat in member.caveats],
        )

    def _suited(self, evoked: bool, same_people: bool) -> dict[str, Model]:
        """The members that are to be tried here, or all if that leaves none."""
        skipped = self.only_rhythms if evoked else self.only_evoked
        skipped += self.only_new_people if same_people else self.only_same_people
        return {name: model for name, model in self.models.items() if name not in skipped} or self.models

    def _final(self, model: Model, trial: "_Trial | None", job: Job) -> Fitted:
        """The member as the blend holds it. One without a trial is a network that trains on everyone."""
        if trial is None:
            own = {**self.unvalidated_trainer, "validate": False}
            return model.fit(replace(job, trainer=replace(job.trainer, **own)))
        return trial.fitted or model.fit(self._thinned(job))

    def _trial(self, model: Model, job: Job) -> "_Trial":
        """A member's answers on windows that it was not trained on."""
        windows, fitted, rows, answers = job.windows, None, [], []
        # The fold's own validation set comes first. Calibration data alone have none, and judge themselves.
        plenty = job.split.pool_subjects and len(job.fold.validation) >= POOLED_WINDOWS
        others = [] if model.validates or plenty else list(islice(job.inner_jobs(), 1, self.validation_folds))
        for inner in [job, *others]:
            if model.validates:
                member = fitted = model.fit(replace(inner, trainer=replace(inner.trainer, validate=True)))
            else:
                member = model.fit(
                    self._thinned(replace(inner, fold=replace(inner.fold, validation=no_rows())))
                )
            rows.append(inner.fold.validation if len(inner.fold.validation) else inner.fold.train)
            answers.append(member.predict_aligned(windows, rows[-1], inner.fold.reference))
        judged = np.concatenate(rows)
        n_blocks = windows.table["block"].iloc[judged].nunique()
        task, outputs = task_of(windows), np.concatenate(answers)
        truth = task.truth(windows)[judged]
        score = task.selection_score(outputs, truth, windows.subjects[judged])
        return _Trial(outputs, truth, score, n_blocks, fitted, judged)

    def _thinned(self, job: Job) -> Job:
        """Near copies cost a classical member time, and teach it little. No sample is left out."""
        rows = job.fold.development
        own = len(rows) / (len(job.windows.by_subject(rows)) if job.split.pool_subjects else 1)
        every = max(1, min(_overlap(job), round(own / (self.enough_windows or own))))
        return replace(job, fold=replace(job.fold, train=rows[::every], validation=no_rows()))

    def _kept(self, trials: Mapping[str, "_Trial"], core: tuple[str, ...], chance: float) -> list[str]:
        """Validation sets are small, so a member comes or goes only on evidence.

        A `core` member stays unless the best clearly beats it. Another must clearly beat chance, and match
        the core; a challenger must clearly beat it.
        """
        best = max(trials, key=lambda name: trials[name].score)
        if self.combine == "best":
            return [best]
        bar = max((trials[name].score for name in core if name in trials), default=chance)

        def earns_place(name: str, trial: _Trial) -> bool:
            level = trial.score > bar + trial.margin if name in self.challengers else trial.score >= bar
            return level and trial.score - chance > trial.margin

        return [
            name
            for name, trial in trials.items()
            if trials[best].score - trial.score <= trial.margin and (name in core or earns_place(name, trial))
        ] or [best]

    def _shares(self, trials: Mapping[str, "_Trial"], job: Job, chance: float) -> dict[str, float]:
        """Each member's weight, by its lead over chance as a share of the best one's.

        Empty if the best lead could be chance even were all windows that share no sample independent.
        """
        best = max(trials.values(), key=lambda trial: trial.score)
        if best.score - chance <= MARGIN * 0.5 / (len(best.truth) / _overlap(job)) ** 0.5:
            return {}
        leads = {name: (trial.score - chance) / (best.score - chance) for name, trial in trials.items()}
        return {name: lead**2 for name, lead in leads.items() if lead >= LEAST_LEAD}


def _overlap(job: Job) -> int:
    """How many windows cover each sample."""
    cut = job.windows.settings
    return max(1, int(cut.length_s / (cut.step_s or cut.length_s)))


def _weights(
    shares: Mapping[str, float], trials: Mapping[str, "_Trial"], members: Mapping[str, Fitted], job: Job
) -> dict[str, float]:
    """Each member's share of the weight, whatever its confidence; then as much confidence as they justify."""

    def log_sd(name: str) -> float:
        if name in trials:
            return trials[name].log_sd
        rows = spread_out(job.fold.development, job.windows.labels, SD_WINDOWS)
        return _log_sd(members[name].predict_aligned(job.windows, rows, job.fold.reference))

    sharpness = np.mean([trials[name].sharpness() for name in shares if name in trials])
    return {name: float(sharpness / log_sd(name) * shares[name] / sum(shares.values())) for name in shares}


@dataclass(frozen=True, eq=False)
class _Trial:
    probabilities: np.ndarray
    truth: np.ndarray
    score: float
    n_blocks: int  # overlapping windows are not independent trials; blocks are nearer to that
    fitted: Fitted | None  # a network is kept as it is; the others are fitted again, on all the rows
    rows: np.ndarray = field(default_factory=no_rows)

    @property
    def margin(self) -> float:
        return MARGIN * 0.5 / self.n_blocks**0.5

    @cached_property
    def log_sd(self) -> float:
        return _log_sd(self.probabilities)

    def sharpness(self) -> float:
        """The SD of log probabilities at which they are calibrated (temperature scaling, Guo 2017)."""
        logs, shares = _logs(self.probabilities) / self.log_sd, 1 / np.bincount(self.truth)[self.truth]

        def loss(factor: float) -> float:
            return -float(log_softmax(factor * logs, axis=1)[np.arange(len(logs)), self.truth] @ shares)

        return float(minimize_scalar(loss, bounds=(0.05, 4), method="bounded").x)


@dataclass(eq=False)
class FittedBlend(Fitted):
    members: dict[str, Fitted]
    weights: dict[str, float]

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        references = (nested(name, member.reference(source, rows)) for name, member in self.members.items())
        return {name: array for reference in references for name, array in reference.items()}

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        answers = [
            (self.weights[name], member.predict(source, rows, reference and part(name, reference)))
            for name, member in self.members.items()
        ]
        if answers[0][1].shape[1] == 1:  # a rating
            return np.asarray(np.sum([weight * answer for weight, answer in answers], axis=0))
        return softmax(np.sum([weight * _logs(answer) for weight, answer in answers], axis=0), axis=1)

    def state(self) -> Arrays:
        state = nested("weights", {name: np.array(weight) for name, weight in self.weights.items()})
        for name, member in self.members.items():
            state |= nested(f"members.{name}", member.state())
        return state

    def exhibits(self, job: Job) -> list[Exhibit]:
        return [
            replace(exhibit, title=f"{name}: {exhibit.title}")
            for name, member in self.members.items()
            for exhibit in member.exhibits(job)
        ]


def _log_sd(probabilities: np.ndarray) -> float:
    return float(_logs(probabilities).var(1).mean() ** 0.5 + 1e-12)


def _logs(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, 1e-12))
