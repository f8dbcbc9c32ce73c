"""Several runs to a ranking, and the tests of their differences.

Short names for runs, from the settings in which they differ.

Whether the networks of a comparison were allowed the same amount of training.

Warns
-----
not_paired
    The runs' test windows, labels or files differ, so they are ranked but not tested. `--pair-by-subject`
    tests them anyway.
different_windows
    The runs' test windows differ, and they were paired by subject on request.
different_subjects
    The runs tested different subjects. The test uses those in common.
different_classes
    The runs have different classes, so chance differs between them.
unequal_budgets
    The compared networks were allowed different amounts of training. Give them the same `trainer`.
"""

import itertools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.config.budget import trains_network
from creativenet.config.compose import compose
from creativenet.errors import UserError, nearest
from creativenet.evaluation import ranks
from creativenet.evaluation.classes import weighted_scores
from creativenet.evaluation.metrics import LOWER_IS_BETTER, main_score
from creativenet.evaluation.run import Run
from creativenet.evaluation.uncertainty import ALPHA, mean_interval, p_above, variance_factor
from creativenet.files import plain
from creativenet.migrations import FORMAT_VERSION

# In the order in which they explain each other: a model picks its datamodule, a data set its cleaning.
_FIRST = ("data.name", "model.name", "split.name", "align.name", "datamodule.name", "search.name", "seed")
_IRRELEVANT = ("output_dir", "engine", "logger", "baseline")


def settings_of(run: Run) -> dict[str, str]:
    """The config by dotted keys, with each value as text."""
    return {key: value for key, value in _flat(run.config) if key.split(".")[0] not in _IRRELEVANT}


def factors_of(runs: Sequence[Run]) -> dict[str, list[str]]:
    """The keys that tell the runs apart, with each run's value; none that follows from the others."""
    settings = [settings_of(run) for run in runs]
    factors: dict[str, list[str]] = {}
    for key in dict.fromkeys([*_FIRST, *(key for one in settings for key in one)]):
        values = [one.get(key, "none") for one in settings]
        known = set(zip(*factors.values(), strict=True)) or {()}
        if len(set(zip(values, *factors.values(), strict=True))) > len(known):
            factors[key] = values
    return factors


def names_of(runs: Sequence[Run]) -> list[str]:
    """Distinct names. Runs with equal settings are told apart by their folders."""
    factors, models = factors_of(runs), [run.choice("model") for run in runs]
    if len(set(models)) > 1:
        factors = {"model.name": models, **factors}
    names = [
        ", ".join(_word(key, values[index]) for key, values in factors.items()) or run.choice("model")
        for index, run in enumerate(runs)
    ]
    counts, folders = Counter(names), Counter(run.path.resolve().name for run in runs)
    places = [run.path.resolve().name if folders[run.path.resolve().name] == 1 else run.path for run in runs]
    return [
        name if counts[name] == 1 else f"{name} ({place})" for name, place in zip(names, places, strict=True)
    ]


def _word(key: str, value: str) -> str:
    group = key.removesuffix(".name")
    return value if group in ("data", "model", "split", "datamodule") else f"{group}={value}"


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, default=str)


def budget_of(run: Run) -> str | None:
    """The most training that the run's network could have had, in words. None if it trains no network."""
    return _amount(run.config)


def _amount(config: Mapping[str, Any]) -> str | None:
    model, trainer = config.get("model"), config.get("trainer")
    if not isinstance(model, Mapping) or not isinstance(trainer, Mapping) or "max_epochs" not in trainer:
        return None
    if not trains_network(model) or model.get("finetune") == "head":
        return None
    epochs, samples = trainer["max_epochs"], trainer.get("draws_per_epoch")
    amount = f"{epochs * samples} samples" if samples and epochs > 0 else f"{epochs} epochs"
    limits = ("max_steps", "limit_train_batches", "fast_dev_run")
    return ", ".join(
        [amount, *(f"{key}={trainer[key]}" for key in limits if trainer.get(key) not in (None, False, -1))]
    )


def _shipped_budget(run: Run) -> str | None:
    """The choice of `trainer`, such as quick, if the run had just the training that this gives its model."""
    config = run.config
    budget = str(config["trainer"].get("budget") or "default")
    model, datamodule = (str((config.get(group) or {}).get("name")) for group in ("model", "datamodule"))
    return budget if _shipped_amount(model, datamodule, budget) == _amount(config) else None


@cache
def _shipped_amount(model: str, datamodule: str, budget: str) -> str | None:
    try:
        return _amount(compose("train", [f"model={model}", f"datamodule={datamodule}", f"trainer={budget}"]))
    except UserError:  # one of the three is the user's own
        return None


def unequal_budgets(runs: Mapping[str, Run], pairs: Iterable[tuple[str, str]]) -> list[Caveat]:
    """A warning if any of the `pairs` of names in `runs` are networks with different budgets.

    A model's default training is part of that model, so two that each train as they come are not warned of.
    """
    budgets = {name: budget for name, run in runs.items() if (budget := budget_of(run))}
    unequal = [two for two in pairs if set(two) <= budgets.keys() and budgets[two[0]] != budgets[two[1]]]
    as_shipped = {name: _shipped_budget(runs[name]) for name in {name for two in unequal for name in two}}
    unequal = [two for two in unequal if not as_shipped[two[0]] or as_shipped[two[0]] != as_shipped[two[1]]]
    if not unequal:
        return []
    names = list(dict.fromkeys(name for two in unequal for name in two))
    shown = "; ".join(f"'{name}' up to {budgets[name]}" for name in names[:4])
    more = f"; {len(names) - 4} more" * (len(names) > 4)
    message = (
        f"The networks had unequal training budgets ({shown}{more}), "
        "so a difference may come from the budget and not from the model. Unless that is your question, "
        "give all the same trainer.max_epochs and trainer.draws_per_epoch."
    )
    return [Caveat("unequal_budgets", message)]


# With fewer pairs, the smallest two-sided p-value of the signed-rank test is above 0.05.
FEWEST_PAIRS = 6


@dataclass(frozen=True)
class ScoredRun:
    """A run under its name in a comparison, with the score that is compared."""

    name: str
    run: Run
    metric: str

    @cached_property
    def scores(self) -> dict[str, float]:
        subjects = self.run.metrics["subjects"].items()
        return {name: one[self.metric] for name, one in subjects if one.get(self.metric) is not None}

    def scores_of(self, names: Sequence[str]) -> np.ndarray:
        """For a paired test. Where subjects lack classes, they are weighted as in the run's mean."""
        subjects = [self.run.metrics["subjects"][name] for name in names]
        if self.metric == "balanced_accuracy" and any(one.get("missing_classes") for one in subjects):
            return weighted_scores(subjects)
        return np.array([self.scores[name] for name in names])

    @cached_property
    def windows(self) -> dict[str, frozenset[tuple[Any, ...]]]:
        """Each subject's test windows, with the content of their files."""
        table, hashes = self.run.predictions, self.run.metrics.get("inputs") or {}
        table = table.assign(content=table["recording"].map(lambda name: str(hashes.get(name))))
        columns = table[["recording", "content", "onset_s", "duration_s", "label"]].round(4)
        return {
            str(subject): frozenset(rows.itertuples(index=False, name=None))
            for subject, rows in columns.groupby(table["subject"])
        }

    @property
    def variance_factor(self) -> float:
        design = self.run.metrics.get("design") or {"shared_training": True}
        return variance_factor(design["shared_training"], self.run.predictions["fold"].nunique())


def compare(
    runs: Sequence[Run],
    metric: str | None = None,
    *,
    factors: Sequence[str] | None = None,
    pair_by_subject: bool = False,
    studies: Sequence[str] | None = None,
) -> dict[str, Any]:
    """The content of compare.json.

    Runs are paired only if their common subjects have the same test windows, unless `pair_by_subject`.
    `factors` are two config keys; by default, those in which the runs differ, if they are two.
    With `studies`, which names each run's, only runs of one study are paired.
    """
    metric = metric or default_metric(runs)
    require_metric(runs, metric)
    entries = [ScoredRun(name, run, metric) for name, run in zip(names_of(runs), runs, strict=True)]
    sign = 1 if metric in LOWER_IS_BETTER else -1
    ranked = sorted(entries, key=lambda entry: sign * entry.run.metrics["mean"][metric])
    means = [round(entry.run.metrics["mean"][metric], 12) for entry in ranked]
    study = dict(zip((entry.name for entry in entries), studies or [""] * len(runs), strict=True))
    twos = [two for two in itertools.combinations(ranked, 2) if study[two[0].name] == study[two[1].name]]
    pairs = _corrected([_pair(*two, pair_by_subject) for two in twos])
    result = {
        "format_version": FORMAT_VERSION,
        "metric": metric,
        "simulated": any(run.metrics.get("simulated") for run in runs),
        "ranking": [
            _standing(entry, means.index(mean) + 1) for entry, mean in zip(ranked, means, strict=True)
        ],
        "pairs": pairs,
        "two_way": _two_way(entries, factors, pairs) if factors or not studies else None,
        "groups": _groups(ranked),
        "warnings": [
            one for one in _caveats(ranked, pairs) if not (studies and one.code == "different_classes")
        ],
    }
    return dict(plain(result))


def require_metric(runs: Sequence[Run], metric: str) -> None:
    """Refuse a score that one of the runs does not have."""
    for run in runs:
        if run.metrics["mean"].get(metric) is None:
            known = [name for name, value in run.metrics["mean"].items() if value is not None]
            raise UserError(f"The run in {run.path} has no score '{metric}'. {nearest(metric, known)}")


def default_metric(runs: Sequence[Run]) -> str:
    """The runs' main score. With one rating for each subject it is `mae`, the only one that a subject has."""
    if len({main_score(run.metrics) for run in runs}) > 1:
        rated = next(run.path for run in runs if run.metrics.get("regression"))
        raise UserError(
            f"The run in {rated} predicts a rating and others predict classes, so they share no score. "
            "Compare each kind by itself."
        )
    return "mae" if any(run.metrics.get("between_subjects") for run in runs) else main_score(runs[0].metrics)


def paired_test(first: np.ndarray, second: np.ndarray, factor: float) -> dict[str, Any]:
    """Wilcoxon's test takes subjects as independent. Where folds share training data they are not (`factor`
    is above 1), and `p_corrected`, from the corrected t-test, has to agree before a difference counts."""
    differences = first - second
    test: dict[str, Any] = {"difference": differences.mean(), "interval": mean_interval(differences, factor)}
    if len(differences) > 1:
        test |= ranks.wilcoxon(first, second)
        if factor > 1:
            test["p_corrected"] = min(1, 2 * min(p_above(sign * differences, 0, factor) for sign in (1, -1)))
    return test


def _standing(entry: ScoredRun, rank: int) -> dict[str, Any]:
    metrics, values = entry.run.metrics, list(entry.scores.values())
    return {
        "rank": rank,
        "name": entry.name,
        "path": entry.run.path,
        "mean": metrics["mean"][entry.metric],
        "sd": np.std(values, ddof=1) if len(values) > 1 else None,
        "interval": metrics["intervals"][entry.metric],
        "chance": metrics["chance"][entry.metric],
        "n_subjects": len(values),
        "means": metrics["mean"],
        "subjects": entry.scores,
        "warnings": list(dict.fromkeys(caveat.code for caveat in entry.run.caveats)),
    }


def _pair(first: ScoredRun, second: ScoredRun, by_subject: bool) -> dict[str, Any]:
    common = [subject for subject in first.scores if subject in second.scores]
    same = bool(common) and all(first.windows[subject] == second.windows[subject] for subject in common)
    pair = {
        "first": first.name,
        "second": second.name,
        "n_subjects": len(common),
        "same_subjects": first.scores.keys() == second.scores.keys(),
        "same_windows": same,
        "paired": same or (by_subject and bool(common)),
        "p": None,
    }
    if not pair["paired"]:
        return pair
    one, other = (entry.scores_of(common) for entry in (first, second))
    return pair | paired_test(one, other, max(first.variance_factor, second.variance_factor))


def _corrected(pairs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    pairs = ranks.with_holm(ranks.with_holm(pairs), "p_corrected")
    for pair in pairs:
        worst = None if pair["p"] is None else max(pair["p_holm"], pair["p_corrected_holm"] or 0)
        pair["significant"] = None if worst is None else worst <= ALPHA
    return pairs


def _two_way(
    entries: Sequence[ScoredRun], asked: Sequence[str] | None, pairs: Sequence[Mapping[str, Any]]
) -> dict[str, Any] | None:
    """Scheirer-Ray-Hare and Dunn's tests, where the runs cross two factors, one run in each cell."""
    runs = [entry.run for entry in entries]
    factors = {key: _levels(runs, key) for key in asked} if asked else factors_of(runs)
    cells = list(zip(*factors.values(), strict=True))
    sizes = [len(set(levels)) for levels in factors.values()]
    if len(sizes) != 2 or min(sizes) < 2 or not len(set(cells)) == len(cells) == sizes[0] * sizes[1]:
        if asked:
            raise UserError(
                f"--factors {' '.join(asked)}: the runs must hold each combination of two factors once, with "
                "two or more values of each. Add the missing runs, or leave out the repeats."
            )
        return None
    comparable = all(pair["paired"] and pair["same_subjects"] and pair["n_subjects"] > 1 for pair in pairs)
    if not asked and ("seed" in factors or not comparable):
        return None
    values = [value for entry in entries for value in entry.scores.values()]
    levels = {
        key.removesuffix(".name"): [
            level for entry, level in zip(entries, own, strict=True) for _ in entry.scores
        ]
        for key, own in factors.items()
    }
    factor = max(entry.variance_factor for entry in entries)
    return {
        "effects": ranks.scheirer_ray_hare(values, levels, factor),
        "dunn": {name: ranks.dunn(values, own, factor) for name, own in levels.items()},
    }


def _levels(runs: Sequence[Run], key: str) -> list[str]:
    settings = [settings_of(run) for run in runs]
    known = {name for one in settings for name in one}
    if not (full := next((name for name in (key, f"{key}.name") if name in known), None)):
        raise UserError(f"--factors: no run has the setting '{key}'. {nearest(key, factors_of(runs))}")
    return [one.get(full, "none") for one in settings]


def _groups(entries: Sequence[ScoredRun]) -> list[dict[str, Any]]:
    """Within each run, because one subject's scores in several runs are not independent."""
    tests = []
    for entry in entries:
        groups = {name: one.get("group") for name, one in entry.run.metrics["subjects"].items()}
        if result := ranks.compare_groups(entry.scores, groups):
            tests += [{"run": entry.name, **pair} for pair in result["pairs"]]
    return ranks.with_holm(tests)


def _caveats(entries: Sequence[ScoredRun], pairs: Sequence[Mapping[str, Any]]) -> list[Caveat]:
    def listed(chosen: Sequence[Mapping[str, Any]]) -> str:
        shown = "; ".join(f"'{pair['first']}' and '{pair['second']}'" for pair in chosen[:3])
        return shown + f"; {len(chosen) - 3} more pairs" * (len(chosen) > 3)

    caveats = []
    if unpaired := [pair for pair in pairs if not pair["paired"]]:
        message = (
            f"Some runs were tested on different windows, labels or subjects ({listed(unpaired)}). They are "
            "ranked, but their difference is not tested: one may have had the easier test. Repeat them with "
            "the same data, split and seed, or add --pair-by-subject if that difference is your question."
        )
        caveats.append(Caveat("not_paired", message))
    if forced := [pair for pair in pairs if pair["paired"] and not pair["same_windows"]]:
        message = (
            f"As asked, runs with different test windows were paired by subject ({listed(forced)}). Their "
            "difference includes that of the windows, so do not credit it to the model alone."
        )
        caveats.append(Caveat("different_windows", message))
    if partial := [pair for pair in pairs if pair["paired"] and not pair["same_subjects"]]:
        message = (
            f"Some runs share only part of their subjects ({listed(partial)}). The tests use the subjects in "
            "common, and the ranking all. Set the same data.subjects to make the two agree."
        )
        caveats.append(Caveat("different_subjects", message))
    if len({len(entry.run.metrics["classes"]) for entry in entries}) > 1:
        message = (
            "The runs have different numbers of classes, so chance differs and the ranking favours the "
            "easier task. Compare them with --metric kappa or --metric itr_bits_per_s."
        )
        caveats.append(Caveat("different_classes", message))
    runs = {entry.name: entry.run for entry in entries}
    caveats += unequal_budgets(runs, [(pair["first"], pair["second"]) for pair in pairs])
    by_code: dict[str, dict[str, str]] = {}
    for entry in entries:
        for caveat in entry.run.caveats:
            by_code.setdefault(caveat.code, {}).setdefault(entry.name, caveat.message)
    for code, messages in by_code.items():
        where = "all runs" if len(messages) == len(entries) else ", ".join(f"'{name}'" for name in messages)
        caveats.append(Caveat(code, f"In {where}: {next(iter(messages.values()))}"))
    return caveats
