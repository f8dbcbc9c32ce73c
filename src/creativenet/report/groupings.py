"""The tests for each number of groups of classes, in a run's report and in a comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from creativenet.evaluation.combinations import settings_of
from creativenet.evaluation.protocols import (
    SCORES,
    run_tests,
    run_variance_factor,
    scores_by_k,
    two_way_tests,
)
from creativenet.evaluation.run import Run
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.verdict import number, p_value
from creativenet.files import plain
from creativenet.report.figures.style import BLUE, GREY, INK, new_figure, styled
from creativenet.report.page import Figure, Item, Section, Table
from creativenet.report.scores import group_row

TITLE = "Tests for each number of groups"
_NAMES = {"accuracy": "Accuracy", "itr_bits_per_s": "ITR (bit/s)"}
_INDEPENDENT = "It takes all scores as independent, although they come from the same subjects."


def run_section(run: Run) -> Section:
    """Also writes groupings.csv, with every subject's scores."""
    if (scores := scores_by_k(run)).empty:
        return Section(TITLE, [])
    write_table(scores, run.path / "groupings.csv")
    tests = run_tests(scores, run_variance_factor(run))
    rows = [
        {
            "K": one["k"],
            "Accuracy": number(one["accuracy"]),
            "SD": number(one["sd"]),
            "Chance": number(one["chance"]),
            "p": p_value(one["p"]),
            "p, Holm": p_value(one["p_holm"]),
            "ITR (bit/s)": f"{one['itr_bits_per_s']:.3f}",
        }
        for one in tests["chance"]
    ]
    caption = "Each subject's scores and their mean, for K groups. The largest K is the single classes."
    items: list[Item] = [
        Figure("groupings", _chart(scores), caption),
        Table(
            pd.DataFrame(rows), "One-sided t-tests over subjects, against always naming the largest group."
        ),
    ]
    if tests["itr"]:
        pairs = pd.DataFrame([_dunn_row(pair) for pair in tests["itr"]])
        items.append(Table(pairs, f"Dunn's test. {_INDEPENDENT}", "ITR between the numbers of groups"))
    if tests["groups"]:
        pairs = pd.DataFrame(
            {"K": one["k"], "Score": _NAMES[one["score"]], **group_row(one, one["score"])}
            for one in tests["groups"]
        )
        about = "Mann-Whitney tests, with Holm's correction over the table."
        items.append(Table(pairs, about, "Between the groups of subjects"))
    return Section(TITLE, items)


def compare_groupings(
    by_name: Mapping[str, Run], two_way: Mapping[str, Any] | None, out: Path
) -> dict[str, Any] | None:
    """The `groupings` of compare.json, if two or more runs all have them. Also writes groupings.csv."""
    names, runs = list(by_name), list(by_name.values())
    scores = [scores_by_k(run) for run in runs]
    if len(runs) < 2 or any(own.empty for own in scores):
        return None
    table = pd.concat(own.assign(run=name) for name, own in zip(names, scores, strict=True))
    write_table(table, out / "groupings.csv", byte_order_mark=True)
    means = table.groupby(["run", "k"], sort=False)[list(SCORES)].mean().reset_index()
    result: dict[str, Any] = {"means": means.to_dict("records")}
    if two_way:
        settings = [settings_of(run) for run in runs]
        factors = {
            name: [own.get(name, own.get(f"{name}.name", "none")) for own in settings]
            for name in sorted(two_way["dunn"], key=lambda name: name != "model")
        }
        result |= two_way_tests(scores, factors, max(map(run_variance_factor, runs)))
    return dict(plain(result))


def comparison_section(result: Mapping[str, Any] | None) -> Section:
    if not result:
        return Section(TITLE, [])
    means = pd.DataFrame(result["means"]).set_index(["run", "k"])
    items: list[Item] = []
    for score, name in _NAMES.items():
        wide = means[score].unstack(sort=False).map(number, metric=score).add_prefix("K = ")
        items.append(
            Table(wide.rename_axis("Run").reset_index(), f"{name} for K groups, mean over subjects.")
        )
    for key, name in (("accuracy", "Accuracy for each K"), ("itr", "ITR across K")):
        if not (tests := result.get(key)):
            continue
        effects = [
            {"Within": test["within"], "Effect": one["effect"], "H": f"{one['h']:.2f}", "df": one["df"]}
            | {"p": p_value(one["p_corrected"] or one["p"])}
            for test in tests
            for one in test["effects"]
        ]
        pairs = [
            {"Within": test["within"], "Factor": factor, **_dunn_row(pair)}
            for test in tests
            for factor, own in test["dunn"].items()
            for pair in own
        ]
        items += [
            Table(pd.DataFrame(effects), f"{name}: Scheirer-Ray-Hare test. {_INDEPENDENT}"),
            Table(pd.DataFrame(pairs), "Holm's correction covers one factor.", f"{name}: Dunn's tests"),
        ]
    return Section(TITLE, items)


def _dunn_row(pair: Mapping[str, Any]) -> dict[str, str]:
    """Where folds share training data, the p-values are those that allow for it."""
    p = "p" if pair["p_corrected"] is None else "p_corrected"
    return {
        "Levels": f"{pair['first']} − {pair['second']}",
        "Z": f"{pair['z']:z.2f}",
        "p": p_value(pair[p]),
        "p, Holm": p_value(pair[f"{p}_holm"]),
    }


@styled()
def _chart(scores: pd.DataFrame) -> matplotlib.figure.Figure:
    figure, by_k = new_figure(7.4, 2.6), scores.groupby("k")
    panels = figure.subplots(1, 2)
    people = pd.factorize(scores["subject"])[0]
    beside = 0.3 * (people - people.max() / 2) / max(people.max(), 1)
    for axes, (score, name) in zip(panels, _NAMES.items(), strict=True):
        axes.plot(scores["k"] + beside, scores[score], "o", color=BLUE, alpha=0.45, markersize=3.5, mew=0)
        axes.plot(by_k[score].mean(), "o-", color=INK, linewidth=1.3, markersize=4, label="mean")
        axes.set(xlabel="Groups, K", ylabel=name, xticks=np.unique(scores["k"]), ylim=(0, None))
        axes.grid(axis="y")
    panels[0].plot(by_k["chance"].mean(), "--", color=GREY, linewidth=1.1, label="chance")
    panels[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    panels[0].legend()
    return figure
