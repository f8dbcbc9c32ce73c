from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from creativenet.config.compose import compose
from creativenet.experiment.crossvalidation import fit_job
from creativenet.experiment.plan import job_of, prepare


@dataclass
class Outcome:
    right: np.ndarray  # for each test window
    n_classes: int
    fitted: object  # of the last fold
    exhibits: dict

    @property
    def accuracy(self):
        return self.right.mean()

    @property
    def beats_chance(self):
        """Binomial, so it suits test windows that do not overlap."""
        test = stats.binomtest(int(self.right.sum()), len(self.right), 1 / self.n_classes, "greater")
        return test.pvalue < 0.001


@pytest.fixture(scope="session")
def decode():
    """Cross-validate KEY=VALUE words without the cost of a report."""

    def outcome(*words):
        plan = prepare(compose("train", words))
        windows, right = plan.windows, []
        for fold in plan.folds:
            job = job_of(plan.recipe, windows, fold)
            fitted = fit_job(plan.recipe.model, job)
            right.append(fitted.predict(windows, fold.test).argmax(1) == windows.labels[fold.test])
        exhibits = {exhibit.title: exhibit for exhibit in fitted.exhibits(job)}
        return Outcome(np.concatenate(right), len(windows.classes), fitted, exhibits)

    return outcome
