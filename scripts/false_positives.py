"""How often each test rejects at 0.05, on simulated studies with drift. Prints the tables of docs/scores.md.

python scripts/false_positives.py [--studies 200] [--power-studies 40] [--seed 0]
"""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from drifting_studies import QuickRefits, QuickSplit, Study, simulate
from scipy import stats

from creativenet.auditing.case import Case
from creativenet.auditing.permutation import permutation_test
from creativenet.evaluation import ranks
from creativenet.evaluation.classes import class_test, scores_by_subject
from creativenet.evaluation.comparison import paired_test
from creativenet.evaluation.permutations import FEWEST_PERMUTATIONS
from creativenet.evaluation.uncertainty import ALPHA, variance_factor
from creativenet.splits.leave_one_out import LeaveOneSubjectOut
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.temporal import Chronological, WithinSubject

EFFECT = 2.0  # each class's pattern, in SDs of the noise

CHRONOLOGICAL, WITHIN, LOSO = map(QuickSplit, (Chronological, WithinSubject, LeaveOneSubjectOut))
SHUFFLED = QuickSplit(Shuffled, scheme="holdout", allow_leakage=True)

PValues = dict[str, float | None]


@dataclass(frozen=True)
class Scenario:
    subjects: int
    blocks: int  # per class
    order: str
    folds: QuickSplit


SCENARIOS = (
    Scenario(1, 10, "random", WITHIN),
    Scenario(6, 5, "random", CHRONOLOGICAL),
    Scenario(6, 5, "random", WITHIN),
    Scenario(6, 5, "random", SHUFFLED),
    Scenario(6, 2, "random", CHRONOLOGICAL),
    Scenario(6, 5, "alternating", WITHIN),
    Scenario(6, 5, "sequential", WITHIN),
    Scenario(6, 1, "sequential", CHRONOLOGICAL),
    Scenario(8, 5, "random", LOSO),
    Scenario(8, 1, "random", LOSO),
    Scenario(8, 3, "alternating", LOSO),
    Scenario(8, 1, "sequential", LOSO),
)


def above_chance(scenario: Scenario, effect: float, rng: np.random.Generator) -> PValues:
    """One study's p-values: from two tests that papers often use, and from our two."""
    study = simulate(rng, scenario.subjects, scenario.blocks, scenario.order, effect)
    windows, make_folds = study.windows, scenario.folds
    folds = make_folds(windows)
    predictions = study.predict(windows, folds)
    scores = scores_by_subject(predictions, windows.classes)
    hits = int((predictions["label"] == predictions["predicted"]).sum())
    # With 19 permutations, the first that reaches the score settles the matter.
    seed = int(rng.integers(2**32))
    case = Case(windows, make_folds.split, folds, predictions, QuickRefits(study.predict, make_folds))
    permutation = permutation_test(case, FEWEST_PERMUTATIONS, seed, patience=1)
    return {
        "Binomial over windows": stats.binom.sf(hits - 1, len(predictions), 0.5),
        "Plain t over subjects": _plain_t(scores) if len(scores) > 1 else None,
        "Group test": class_test(predictions, windows.classes, case.design)["p"],
        "Permutation test": permutation.p,
    }


def differences(make_folds: QuickSplit, effect: float, rng: np.random.Generator) -> PValues:
    """Four models see separate features of one design, in a 2 × 2 grid. An effect reaches the first row."""
    n, seed = 16, int(rng.integers(2**32))
    design = simulate(np.random.default_rng(seed), n, 5, drift=1.0).windows
    folds = make_folds(design)

    def scores(sizes: Sequence[float]) -> np.ndarray:
        # Another study's features carry no trace of this study's labels, until they are added.
        features = simulate(rng, n, 5, drift=1.0).features
        features[:, 0] += np.repeat(sizes, len(design) // n) * (2 * design.labels - 1)
        return scores_by_subject(Study(design, features).predict(design, folds), design.classes)

    grid = [scores([size] * n) for size in (effect, effect, 0, 0)]
    levels = {"row": np.repeat(list("aabb"), n).tolist(), "column": np.repeat(list("abab"), n).tolist()}
    factor = variance_factor(not make_folds.split.per_subject, len(folds))
    paired = paired_test(grid[0], grid[2], factor)
    two_way = ranks.scheirer_ray_hare(np.concatenate(grid), levels, factor)[0]
    dunn = ranks.dunn(np.concatenate(grid), levels["row"], factor)[0]
    by_group = scores([effect, 0] * (n // 2))
    groups = ranks.compare_groups(
        {str(i): by_group[i] for i in range(n)}, {str(i): "ab"[i % 2] for i in range(n)}
    )
    assert groups
    return {
        "Wilcoxon alone": paired["p"],
        "Paired test": max(paired["p"], paired.get("p_corrected", 0)),
        "Scheirer-Ray-Hare": two_way["p_corrected"] or two_way["p"],
        "Dunn": dunn["p_corrected"] or dunn["p"],
        "Mann-Whitney": groups["pairs"][0]["p"],
    }


def rates(test: Callable[[np.random.Generator], PValues], studies: int, seed: Sequence[int]) -> PValues:
    """The share of all studies in which each test rejects; None if it never gave a p-value."""
    results = [test(np.random.default_rng([*seed, study])) for study in range(studies)]
    given = {name: [p for one in results if (p := one[name]) is not None] for name in results[0]}
    return {
        name: float(np.sum(np.array(ps) <= ALPHA)) / studies if ps else None for name, ps in given.items()
    }


def allowed(studies: int, level: float = 0.99) -> float:
    """A test that rejects 5% of the time stays at or below this rate in `level` of all tables."""
    return float(stats.binom.ppf(level, studies, ALPHA)) / studies


def _plain_t(scores: np.ndarray) -> float:
    error = scores.std(ddof=1) / np.sqrt(len(scores))
    return float(stats.t.sf((scores.mean() - 0.5) / max(error, 1e-9), len(scores) - 1))


def print_row(first: dict[str, object], null: PValues, power: PValues, header: bool) -> None:
    def line(cells: Iterable[object]) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    if header:
        line([*first, *null])
        line(["---"] * (len(first) + len(null)))
    cells = [
        "no p-value" if rate is None else f"{rate:.1%} ({power[name] or 0:.0%})"
        for name, rate in null.items()
    ]
    line([*first.values(), *cells])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200, help="per row, without a class effect")
    parser.add_argument("--power-studies", type=int, default=40, help="per row, with a class effect")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    print(f"False positives in {given.studies} studies (power in {given.power_studies}).")
    print(f"Sampling error allows a valid test up to {allowed(given.studies):.1%}.\n")
    runs = ((0.0, given.studies), (EFFECT, given.power_studies))
    for row, one in enumerate(SCENARIOS):
        null, power = (rates(partial(above_chance, one, size), n, (given.seed, row)) for size, n in runs)
        about = {"Subjects": one.subjects, "Blocks per class": one.blocks, "Order": one.order}
        print_row({**about, "Split": one.folds.split.name}, null, power, row == 0)
    print()
    for row, folds in enumerate((WITHIN, LOSO)):
        null, power = (rates(partial(differences, folds, size), n, (given.seed, row)) for size, n in runs)
        print_row({"Split": folds.split.name}, null, power, row == 0)


if __name__ == "__main__":
    main()
