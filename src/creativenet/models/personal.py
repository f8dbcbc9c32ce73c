"""What a model of pooled subjects learns of each person: a last layer of their own, beside the shared one.

It reads the same vectors as the shared layer, and is fitted on that person's training windows alone. The two
answers are averaged. On real studies that does as well as fitting both at once, and it suits any classifier.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self
from urllib.parse import quote

import numpy as np
from scipy.special import softmax

from creativenet.models.classical.classifier import Predictor
from creativenet.models.contract import Arrays, Job, nested, part
from creativenet.windows import Source, Windows

PREFIX = "personal"  # of its arrays in a model's state
# Rows of one person -> the vectors that the last layer reads, and the shared layer's answers.
Shared = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# One person's vectors, their labels or ratings, and the shared layer's answers -> their own layer.
Personal = Callable[[np.ndarray, np.ndarray, np.ndarray], Predictor]


@dataclass(frozen=True, eq=False)
class PersonalParts:
    """Each person's predictor, by their `stored_name`. A model that is not pooled has none.

    For a rating, `offsets` move the shared answer to the person's own mean.
    """

    predictors: dict[str, Predictor] = field(default_factory=dict)
    offsets: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def fit(cls, job: Job, rows: np.ndarray, shared: Shared, personal: Personal) -> Self:
        """For each subject among `rows` who has every class there."""
        windows, parts = job.windows, cls()
        for subject, own in windows.by_subject(rows).items():
            if len(np.unique(windows.labels[own])) == len(windows.classes):
                name, (vectors, said) = stored_name(subject), shared(own)
                answers = (windows.labels if windows.targets is None else windows.targets)[own]
                parts.predictors[name] = personal(vectors, answers, said)
                if windows.targets is not None:
                    parts.offsets[name] = np.array([answers.mean() - said.mean()])
        return parts

    @classmethod
    def restore(cls, classifier: Mapping[str, Any], state: Mapping[str, np.ndarray]) -> Self:
        parts = cls()
        for name in dict.fromkeys(key.partition(".")[0] for key in part(PREFIX, state)):
            own = part(f"{PREFIX}.{name}", state)
            if "offset" in own:
                parts.offsets[name] = own.pop("offset")
            parts.predictors[name] = Predictor.restore(classifier, own)
        return parts

    def state(self) -> Arrays:
        state = {f"{PREFIX}.{name}.offset": offset for name, offset in self.offsets.items()}
        for name, predictor in self.predictors.items():
            state |= nested(f"{PREFIX}.{name}", predictor.state)
        return state

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        """What joins a person's alignment, so that it says whose it is.

        New signals name nobody. They are a decoder's only person's, or else get the shared layer alone.
        """
        if isinstance(source, Windows):
            name = stored_name(source.subjects[rows[0]]) if self.predictors else ""
        else:
            name = next(iter(self.predictors)) if len(self.predictors) == 1 else ""
        return {"person": np.frombuffer(name.encode(), np.uint8)} if name in self.predictors else {}

    def joined(self, vectors: np.ndarray, said: np.ndarray, reference: Arrays | None) -> np.ndarray:
        """The shared layer's answers `said`, averaged with those of the person whom `reference` names."""
        if not reference or "person" not in reference:
            return said
        name = reference["person"].tobytes().decode()
        own = self.predictors[name].predict(vectors)
        if name in self.offsets:
            return np.asarray((said + self.offsets[name] + own) / 2)
        return softmax(np.log(np.maximum([said, own], 1e-300)).mean(0), axis=1)


def stored_name(subject: str) -> str:
    """A subject's name without dots, which separate the parts of an array's name."""
    return quote(subject, safe="").replace(".", "%2E")


def without_others(state: Arrays, subject: str) -> Arrays:
    """A model's `state` with the personal parts of `subject` alone."""
    own = f".{PREFIX}.{stored_name(subject)}."
    return {
        name: array for name, array in state.items() if f".{PREFIX}." not in f".{name}" or own in f".{name}"
    }


def shared_job(job: Job) -> Job:
    """`job` for the shared layer of pooled subjects: ratings lose what each person adds to all of theirs."""
    windows, rows = job.windows, job.fold.development
    if windows.targets is None or not job.split.pool_subjects:
        return job
    centred = windows.targets.copy()
    for own in windows.by_subject(rows).values():
        centred[own] += windows.targets[rows].mean() - windows.targets[own].mean()
    return replace(job, windows=windows.with_targets(centred))
