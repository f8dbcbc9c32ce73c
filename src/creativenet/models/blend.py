"""Several models as one: the best of them, or a blend, decided on validation data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, Literal

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax

from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.models.contract import Arrays, Fitted, Job, Model, Setup, balanced_accuracy, nested, part
from creativenet.models.training import TrainerSettings
from creativenet.settings import Count, instantiate
from creativenet.splits.fold import no_rows
from creativenet.windows import Source

KEEP = 0.5  # a member joins the blend if it gets this share of the best member's lead over chance


@dataclass(frozen=True)
class Blend(Model):
    """`members` maps names to model configs; null leaves one out.

    All share the run's datamodule and trainer.
    """

    members: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    combine: Literal["best", "blend"] = "blend"
    validation_folds: Count = 1  # a network is judged on the first alone

    def __post_init__(self) -> None:
        if not self.models:
            raise UserError(f"model={self.name} has no members left. Keep one in model.members.")

    @cached_property
    def models(self) -> dict[str, Model]:
        return {
            name: instantiate({**config, "name": name}, f"model.members.{name}")
            for name, config in self.members.items()
            if config is not None
        }

    @property
    def accepts(self) -> tuple[str, ...]:
        first, *others = (model.accepts for model in self.models.values())
        return tuple(name for name in first if all(name in other for other in others))

    @property
    def validates(self) -> bool:
        return True

    def check(self, setup: Setup) -> None:
        for model in self.models.values():
            model.check(setup)

    def fit(self, job: Job) -> "FittedBlend":
        trials = {name: self._trial(model, job) for name, model in self.models.items()}
        scores = {name: trial.score for name, trial in trials.items()}
        weights = self._weights(trials, chance=1 / len(job.setup.classes))
        members = {name: trials[name].fitted or self.models[name].fit(job) for name in weights}
        total = sum(weights.values())
        chosen = {
            "model": " + ".join(weights),
            **{f"{name} on validation": round(score, 3) for name, score in scores.items()},
        }
        return FittedBlend(
            members,
            weights,
            chosen=chosen,
            validation_score=sum(scores[name] * weight for name, weight in weights.items()) / total,
            curves=next((member.curves for member in members.values() if member.curves), []),
            caveats=[caveat for member in members.values() for caveat in member.caveats],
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
        how = "the best" if self.combine == "best" else "a blend of the better ones"
        members = "; ".join(model.describe(trainer) for model in self.models.values())
        return f"{how}, on validation data, of: {members}"

    def _trial(self, model: Model, job: Job) -> "_Trial":
        """A member's answers on windows that it was not trained on."""
        windows, fitted, rows, answers = job.windows, None, [], []
        # The fold's own validation part comes first. Calibration data alone have none, and judge themselves.
        others = [] if model.validates else list(islice(job.inner_jobs(), 1, self.validation_folds))
        for inner in [job, *others]:
            if model.validates:
                member = fitted = model.fit(inner)
            else:
                member = model.fit(replace(inner, fold=replace(inner.fold, validation=no_rows())))
            rows.append(inner.fold.validation if len(inner.fold.validation) else inner.fold.train)
            answers.append(member.predict_aligned(windows, rows[-1], inner.fold.reference))
        return _Trial(np.concatenate(answers), windows.labels[np.concatenate(rows)], fitted)

    def _weights(self, trials: Mapping[str, "_Trial"], chance: float) -> dict[str, float]:
        best = max(trials, key=lambda name: trials[name].score)
        lead = trials[best].score - chance
        if self.combine == "best" or lead <= 0:
            return {best: 1.0}
        kept = {name: trial for name, trial in trials.items() if trial.score - chance >= KEEP * lead}
        return {name: trial.sharpness() / len(kept) for name, trial in kept.items()}


@dataclass(frozen=True, eq=False)
class _Trial:
    probabilities: np.ndarray
    labels: np.ndarray
    fitted: Fitted | None  # a network is kept as it is; the others are fitted again, on all the rows

    @cached_property
    def score(self) -> float:
        return balanced_accuracy(self.probabilities, self.labels)

    def sharpness(self) -> float:
        """The factor on its log probabilities that calibrates them (temperature scaling, Guo 2017).

        Without it the most overconfident member, not the best, would decide the blend.
        """
        logs, shares = _logs(self.probabilities), 1 / np.bincount(self.labels)[self.labels]

        def loss(factor: float) -> float:
            return -float(log_softmax(factor * logs, axis=1)[np.arange(len(logs)), self.labels] @ shares)

        return float(minimize_scalar(loss, bounds=(0.01, 4), method="bounded").x)


@dataclass(eq=False)
class FittedBlend(Fitted):
    members: dict[str, Fitted]
    weights: dict[str, float]

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        references = (nested(name, member.reference(source, rows)) for name, member in self.members.items())
        return {name: array for reference in references for name, array in reference.items()}

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        logs = [
            self.weights[name] * _logs(member.predict(source, rows, reference and part(name, reference)))
            for name, member in self.members.items()
        ]
        return softmax(np.sum(logs, axis=0), axis=1)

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


def _logs(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, 1e-12))
