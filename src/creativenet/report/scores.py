"""The part of a run's report that is made from metrics.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation.metrics import TITLES
from creativenet.evaluation.run import Run
from creativenet.evaluation.verdict import MISSING, counted, number, p_value, span
from creativenet.report.figures.charts import Row, confusion_chart, dot_chart
from creativenet.report.figures.style import INK
from creativenet.report.page import Fact, Figure, Item, Section, Table

_MAIN = "balanced_accuracy"


def facts(metrics: Mapping[str, Any], audit: Mapping[str, Any] | None) -> list[Fact]:
    interval, test = metrics["intervals"][_MAIN], metrics["test"]
    found = [
        Fact(TITLES[_MAIN], number(metrics["mean"][_MAIN]), span(interval) if interval else "no interval"),
        Fact("Chance", number(metrics["chance"][_MAIN]), counted(len(metrics["classes"]), "class")),
    ]
    if design := metrics.get("design"):
        found.append(Fact("Clock", number(max(design["clocks"].values())), "time alone, no EEG"))
    if baseline := metrics.get("baseline"):
        found.append(Fact("Linear baseline", number(baseline["mean"][_MAIN]), baseline["name"]))
    if audit and (permutation := audit["permutation"])["p"] is not None:
        return [*found, Fact("p", p_value(permutation["p"]), counted(permutation["n"], "permutation"))]
    if test["p"] is None:
        return [*found, Fact("p", MISSING, "see above")]
    return [*found, Fact("p", p_value(test["p"]), f"over {counted(test['n_subjects'], 'subject')}")]


def scores_section(run: Run) -> Section:
    subjects = run.metrics["subjects"]
    items: list[Item] = [_subject_figure(run), _summary_table(run.metrics)]
    if lacking := [name for name, one in subjects.items() if one["missing_classes"]]:
        items.append(
            f"{counted(len(lacking), 'subject')} lacked test windows of some class "
            f"({', '.join(lacking[:10])}{', …' * (len(lacking) > 10)}). Their scores cover the classes they "
            f"have. Over all windows together, balanced accuracy is {number(run.metrics['pooled'][_MAIN])}."
        )
    if len(subjects) > 1:
        items.append(_subject_table(run.metrics))
    return Section("Scores", items)


def confusion_section(run: Run) -> Section:
    chart = confusion_chart(np.array(run.metrics["confusion"]), run.metrics["classes"])
    caption = "Where the test windows of each class went, over all subjects and folds. Each row sums to 100%."
    return Section("Confusion", [Figure("confusion", chart, caption)])


def groups_section(run: Run) -> Section:
    result = run.metrics.get("groups")
    if not result:
        return Section("Groups", [])
    rows = [
        Row(
            f"{name} ({group['n']})",
            group["mean"],
            points=[one[_MAIN] for one in run.metrics["subjects"].values() if one["group"] == name],
            strong=True,
        )
        for name, group in result["groups"].items()
    ]
    chart = dot_chart(rows, run.metrics["chance"][_MAIN], names=("Mean", ""))
    table = pd.DataFrame([group_row(pair, _MAIN) for pair in result["pairs"]])
    return Section(
        "Groups",
        [
            Figure("groups", chart, "Each group's subjects, and their mean."),
            Table(table, "Two-sided Mann-Whitney tests of the subjects' balanced accuracy."),
        ],
    )


def group_row(pair: Mapping[str, Any], metric: str) -> dict[str, str]:
    return {
        "Groups": f"{pair['first']} − {pair['second']}",
        "Difference": number(pair["difference"], metric),
        "U": f"{pair['u']:g}",
        "Rank-biserial r": f"{pair['rank_biserial']:z.2f}",
        "p": p_value(pair["p"]),
        "p, Holm": p_value(pair["p_holm"]),
    }


def _subject_figure(run: Run) -> Figure:
    metrics, baseline = run.metrics, run.metrics.get("baseline") or {}
    others = baseline.get("subjects", {})
    rows = [
        Row(name, one[_MAIN], one["interval"], others.get(name, {}).get(_MAIN))
        for name, one in metrics["subjects"].items()
    ]
    caption = "Balanced accuracy of each subject, with a 95% interval over test blocks."
    if not any(row.interval for row in rows):
        caption = "Balanced accuracy of each subject. Their intervals would take two test blocks per class."
    elif not all(row.interval for row in rows):
        caption += " There is no interval where a class was tested on one block."
    if len(rows) > 1:
        if len(rows) >= 40:
            rows.sort(key=lambda row: -(row.value or 0))
        other = baseline.get("mean", {}).get(_MAIN)
        rows.append(Row("Mean", metrics["mean"][_MAIN], metrics["intervals"][_MAIN], other, (), INK, True))
        caption += " The mean's 95% interval is over subjects." * bool(rows[-1].interval)
    chance = metrics["chance"][_MAIN]
    clock = max((metrics.get("design") or {"clocks": {}})["clocks"].values(), default=0)
    if above := clock > chance + 5e-4:
        caption += " The clock is the score of a rule that knows only when each window was recorded."
    names = run.choice("model"), baseline.get("name", "")
    return Figure("subjects", dot_chart(rows, chance, names=names, clock=clock if above else None), caption)


def _summary_table(metrics: Mapping[str, Any]) -> Table:
    baseline, classes, several = metrics.get("baseline"), metrics["classes"], len(metrics["subjects"]) > 1
    rows = [
        {
            "Score": TITLES[name],
            "Mean" if several else "Value": number(value, name),
            **({"95% interval": span(metrics["intervals"][name], name)} if several else {}),
            **({"Linear baseline": number(baseline["mean"].get(name), name)} if baseline else {}),
            "Chance": number(metrics["chance"][name], name),
        }
        for name, value in metrics["mean"].items()
        if name in TITLES
    ]
    signal = f"count '{classes[1]}' as the signal" if len(classes) == 2 else "are averaged over the classes"
    caption = f"Hits, false alarms and d′ {signal}. Chance for accuracy is the commonest class's share."
    return Table(pd.DataFrame(rows), caption)


def _subject_table(metrics: Mapping[str, Any]) -> Table:
    names = [name for name in TITLES if name in metrics["mean"]]
    rows = [
        {
            "Subject": subject,
            **({"Group": one["group"]} if metrics.get("groups") else {}),
            "Blocks": one["n_blocks"],
            "Windows": one["n_windows"],
            **{TITLES[name]: number(one[name], name) for name in names},
        }
        for subject, one in metrics["subjects"].items()
    ]
    chance = {"Subject": "Chance", **{TITLES[name]: number(metrics["chance"][name], name) for name in names}}
    table = pd.DataFrame([*rows, {**dict.fromkeys(rows[0], ""), **chance}])
    return Table(table, "Blocks and windows are those tested.", "Every score of every subject")
