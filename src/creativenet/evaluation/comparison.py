"""Several runs to a table, a ranking and the tests of their differences.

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
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.config.compose import compose
from creativenet.config.stored import trains_network
from creativenet.errors import UserError, nearest
from creativenet.evaluation import ranks
from creativenet.evaluation.combinations import (
    Combination,
    combinations,
    label,
    run_names,
    settings_of,
    subject_scores,
    varying,
)
from creativenet.evaluation.metrics import LOWER_IS_BETTER, main_score
from creativenet.evaluation.run import Run, load_run
from creativenet.evaluation.uncertainty import ALPHA, mean_interval, p_above
from creativenet.files import plain
from creativenet.migrations import FORMAT_VERSION

BASELINES = ("tangent_logreg", "tangent_ridge")


def compare(
    runs: Sequence[Run],
    metric: str | None = None,
    *,
    factors: Sequence[str] | None = None,
    pair_by_subject: bool = False,
    against: str | None = None,
) -> dict[str, Any]:
    """The content of compare.json. Runs that differ in their seeds alone are averaged.

    Where a method was run on several studies or splits, each of those is ranked and tested by itself. Runs
    are paired only if their common subjects have the same test windows. `pair_by_subject` lifts both.
    `factors` are two config keys; by default, those in which the runs differ, if they are two.
    `against` is the model against which the table tests the others; by default, the linear baseline.
    """
    metric = metric or default_metric(runs)
    require_metric(runs, metric)
    inner = [
        load_run(run.path / "baseline") for run in runs if (run.path / "baseline/metrics.json").is_file()
    ]
    rows = combinations(runs, metric, [run for run in inner if run.metrics["mean"].get(metric) is not None])
    given = [one for one in rows if not one.is_extra]
    is_grid = not pair_by_subject and max(Counter(label(one.method) for one in given).values()) > 1
    panels = {one: label(one.test) if is_grid else "" for one in rows}
    order, sign = list(panels.values()), 1 if metric in LOWER_IS_BETTER else -1
    ranked = sorted(given, key=lambda one: (order.index(panels[one]), sign * one.mean))
    twos = list(itertools.combinations(ranked, 2))
    within = [two for two in twos if panels[two[0]] == panels[two[1]]]
    twos = within or [(a, b) for a, b in twos if a.shares_windows(b) or a.test["data"] != b.test["data"]]
    pairs, names = _corrected([_pair(*two, pair_by_subject) for two in twos]), run_names(given)
    ranking = []
    for one in ranked:
        peers = [round(other.mean, 12) for other in ranked if panels[other] == panels[one]]
        ranking += [
            _entry(run, metric, names[id(run)], peers.index(round(one.mean, 12)) + 1) for run in one.runs
        ]
    tests = _against_baseline(rows, against, pair_by_subject)
    result = {
        "format_version": FORMAT_VERSION,
        "metric": metric,
        "simulated": any(run.metrics.get("simulated") for run in runs),
        "table": [_row(one, panels[one], tests.get(one)) for one in rows],
        "ranking": ranking,
        "pairs": pairs,
        "two_way": _two_way(given, factors, pair_by_subject),
        "groups": _groups(ranked),
        "warnings": _caveats(ranked, twos, [*pairs, *tests.values()]),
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


def fewest_subjects(n_tests: int, shared_training: bool) -> int:
    """With fewer, a difference of one sign in every subject still fails Holm's correction."""
    return math.ceil(math.log2(2 * n_tests / ALPHA)) + shared_training


def _entry(run: Run, metric: str, name: str, rank: int) -> dict[str, Any]:
    """One run of the ranking. `rank` is that of its combination, so that no seed beats another."""
    metrics, scores, standing = run.metrics, subject_scores(run, metric), run.standing
    return {
        "rank": rank,
        "name": name,
        "model_name": run.model_name,
        "path": run.path,
        "mean": metrics["mean"][metric],
        "sd": np.std([*scores.values()], ddof=1) if len(scores) > 1 else None,
        "interval": metrics["intervals"][metric],
        "chance": metrics["chance"][metric],
        "clock": standing.clock,
        "verdict": standing.verdict,
        "n_subjects": len(scores),
        "means": metrics["mean"],
        "subjects": scores,
        "warnings": list(dict.fromkeys(caveat.code for caveat in standing.warnings)),
    }


def _row(one: Combination, panel: str, test: Mapping[str, Any] | None) -> dict[str, Any]:
    """One combination of the table. `panel` names the rows among which it is ranked."""
    standing, test = one.standing, test or {}
    return {
        "name": one.name,
        "panel": panel,
        "test": {"data": one.test["data"], "split": one.runs[0].choice("split"), **one.test},
        "method": one.method,
        "model_name": max((run.model_name for run in one.runs), key=len),
        "paths": [run.path for run in one.runs],
        "mean": one.mean,
        "interval": one.interval,
        "chance": one.chance,
        "clock": standing.clock,
        "clock_metric": standing.metric,
        "verdict": standing.verdict,
        "warnings": [caveat.code for caveat in standing.warnings],
        "n_subjects": len(one.scores),
        "n_seeds": len(one.runs),
        "n_audited": sum(own.verdict != "not audited" for own in one.standings),
        "subjects": one.scores.to_dict(),
        "pair": test or None,
        **{key: test.get(key) for key in ("against", "difference", "significant")},
        "p_holm": deciding_p(test),
    }


def _against_baseline(
    rows: Sequence[Combination], against: str | None, by_subject: bool
) -> dict[Combination, dict[str, Any]]:
    """Each method against the baseline that is most like it, with Holm's correction within a split."""
    named = [against] if against else [*BASELINES, *(one.runs[0].config.get("baseline") for one in rows)]
    baselines = [one for one in rows if one.method["model"] in named or label(one.method) in named]
    if against and not baselines:
        known = dict.fromkeys(label(one.method) for one in rows)
        raise UserError(f"--against {against}: no run has that model. {nearest(against, known)}")

    def likeness(one: Combination, baseline: Combination) -> tuple[bool, int, bool]:
        shared = one.method.items() & baseline.method.items()
        return one.shares_windows(baseline), len(shared), baseline.is_extra

    tests: dict[Combination, dict[str, Any]] = {}
    for test in dict.fromkeys(label(one.test) for one in rows):
        if own := [one for one in baselines if label(one.test) == test]:
            tested = [one for one in rows if label(one.test) == test and one not in own]
            twos = [(one, max(own, key=partial(likeness, one))) for one in tested]
            pairs = [_pair(one, other, by_subject) | {"against": other.method} for one, other in twos]
            tests |= zip(tested, _corrected(pairs), strict=True)
    return tests


def _pair(first: Combination, second: Combination, by_subject: bool) -> dict[str, Any]:
    common = [subject for subject in first.scores.index if subject in second.scores]
    same = first.shares_windows(second)
    pair = {
        "first": first.name,
        "second": second.name,
        "n_subjects": len(common),
        "same_subjects": len(common) == len(first.scores) == len(second.scores),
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
    return [pair | {"significant": None if (p := deciding_p(pair)) is None else p <= ALPHA} for pair in pairs]


def deciding_p(pair: Mapping[str, Any]) -> float | None:
    """The larger of a pair's two p-values, after Holm's correction."""
    return None if pair.get("p") is None else float(max(pair["p_holm"], pair["p_corrected_holm"] or 0))


def _two_way(
    entries: Sequence[Combination], asked: Sequence[str] | None, by_subject: bool
) -> dict[str, Any] | None:
    """Scheirer-Ray-Hare and Dunn's tests, where the combinations cross two factors."""
    factors = {key.removesuffix(".name"): _levels(entries, key) for key in asked or varying(entries)}
    cells = list(zip(*factors.values(), strict=True))
    sizes = [len(set(levels)) for levels in factors.values()]
    if len(sizes) != 2 or min(sizes) < 2 or not len(set(cells)) == len(cells) == sizes[0] * sizes[1]:
        if asked:
            raise UserError(
                f"--factors {' '.join(asked)}: the runs must hold each combination of two factors once, with "
                "two or more values of each. Add the missing runs, or leave out the repeats."
            )
        return None
    first = entries[0]
    comparable = len(first.scores) > 1 and all(
        {*one.scores.index} == {*first.scores.index} and (by_subject or one.shares_windows(first))
        for one in entries
    )
    if not (asked or comparable):
        return None
    values = [value for entry in entries for value in entry.scores]
    levels = {
        key: [level for entry, level in zip(entries, own, strict=True) for _ in entry.scores]
        for key, own in factors.items()
    }
    factor = max(entry.variance_factor for entry in entries)
    return {
        "effects": ranks.scheirer_ray_hare(values, levels, factor),
        "dunn": {name: ranks.dunn(values, own, factor) for name, own in levels.items()},
    }


def _levels(entries: Sequence[Combination], key: str) -> list[str]:
    settings = [{**settings_of(one.runs[0]), **one.test, **one.method} for one in entries]
    known = {name for one in settings for name in one}
    if not (full := next((name for name in (key, f"{key}.name") if name in known), None)):
        raise UserError(f"--factors: no run has the setting '{key}'. {nearest(key, varying(entries))}")
    return [one.get(full, "none") for one in settings]


def _groups(entries: Sequence[Combination]) -> list[dict[str, Any]]:
    """Within each combination, because one subject's scores in several are not independent."""
    tests = []
    for entry in entries:
        subjects = (item for run in entry.runs for item in run.metrics["subjects"].items())
        groups = {name: one.get("group") for name, one in subjects}
        if result := ranks.compare_groups(entry.scores.to_dict(), groups):
            tests += [{"run": entry.name, **pair} for pair in result["pairs"]]
    return ranks.with_holm(tests)


def _caveats(
    entries: Sequence[Combination], twos: Sequence[Sequence[Combination]], tests: Sequence[Mapping[str, Any]]
) -> list[Caveat]:
    """Those of the comparison, and then those of its runs."""
    pairs = list({frozenset((pair["first"], pair["second"])): pair for pair in tests}.values())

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
    if any(len({len(one.runs[0].metrics["classes"]) for one in two}) > 1 for two in twos):
        message = (
            "The runs have different numbers of classes, so chance differs and the ranking favours the "
            "easier task. Compare them with --metric kappa or --metric itr_bits_per_s."
        )
        caveats.append(Caveat("different_classes", message))
    runs = {entry.name: entry.runs[0] for entry in entries}
    caveats += unequal_budgets(runs, [(first.name, second.name) for first, second in twos])
    by_code: dict[str, dict[str, str]] = {}
    for entry in entries:
        for caveat in entry.standing.warnings:
            by_code.setdefault(caveat.code, {}).setdefault(entry.name, caveat.message)
    for code, messages in by_code.items():
        where = "all runs" if len(messages) == len(entries) else ", ".join(f"'{name}'" for name in messages)
        name, message = next(iter(messages.items()))
        example = f". In '{name}'" * (len(set(messages.values())) > 1)
        caveats.append(Caveat(code, f"In {where}{example}: {message}"))
    return caveats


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
