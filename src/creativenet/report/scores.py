"""The part of a run's report that is made from its metrics and predictions, for classes or a rating."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd

from creativenet.evaluation.metrics import ALL_TITLES, codes, main_score
from creativenet.evaluation.ratings import unit_codes
from creativenet.evaluation.run import Run
from creativenet.evaluation.verdict import MISSING, counted, number, p_value, span
from creativenet.report.figures import style
from creativenet.report.figures.charts import Row, confusion_chart, dot_chart, rating_chart
from creativenet.report.figures.style import INK
from creativenet.report.page import Fact, Figure, Item, Section, Table

SURE = 0.9
_BINS = 10


def facts(metrics: Mapping[str, Any], audit: Mapping[str, Any] | None) -> list[Fact]:
    main, mean, test = main_score(metrics), metrics["mean"], metrics["test"]
    interval = metrics["intervals"][main]
    found = [
        Fact(ALL_TITLES[main], number(mean[main], main), span(interval, main) if interval else "no interval")
    ]
    if metrics.get("regression"):
        found += [
            Fact("Partial r", number(mean["partial_r"], main), "the score that is tested"),
            Fact(
                "Error",
                number(mean["mae"], "mae"),
                f"training mean: {number(metrics['chance']['mae'], 'mae')}",
            ),
        ]
    else:
        found.append(
            Fact("Chance", number(metrics["chance"][main]), counted(len(metrics["classes"]), "class"))
        )
    if (design := metrics.get("design")) and not metrics.get("between_subjects"):
        found.append(Fact("Clock", number(max(design["clocks"].values()), main), "time alone, no EEG"))
    if baseline := metrics.get("baseline"):
        found.append(Fact("Linear baseline", number(baseline["mean"][main], main), baseline["name"]))
    if audit and (permutation := audit["permutation"])["p"] is not None:
        return [*found, Fact("p", p_value(permutation["p"]), counted(permutation["n"], "permutation"))]
    if test["p"] is None:
        return [*found, Fact("p", MISSING, "see below")]
    return [*found, Fact("p", p_value(test["p"]), f"over {counted(test['n_subjects'], 'subject')}")]


def scores_section(run: Run) -> Section:
    subjects = run.metrics["subjects"]
    items: list[Item] = [] if run.metrics.get("between_subjects") else [_subject_figure(run)]
    items += [_summary_table(run.metrics), *_levels_table(run.metrics)]
    if lacking := [name for name, one in subjects.items() if one.get("missing_classes")]:
        pooled = number(run.metrics["pooled"]["balanced_accuracy"])
        items.append(
            f"{counted(len(lacking), 'subject')} lacked test windows of some class "
            f"({', '.join(lacking[:10])}{', …' * (len(lacking) > 10)}). Their scores cover the classes they "
            f"have. Over all windows together, balanced accuracy is {pooled}."
        )
    if len(subjects) > 1:
        items.append(_subject_table(run.metrics))
    return Section("Scores", items)


def confusion_section(run: Run) -> Section:
    chart = confusion_chart(np.array(run.metrics["confusion"]), run.metrics["classes"])
    caption = "Where the test windows of each class went, over all subjects and folds. Each row sums to 100%."
    return Section("Confusion", [Figure("confusion", chart, caption)])


def groups_section(run: Run) -> Section:
    result, main = run.metrics.get("groups"), main_score(run.metrics)
    if not result:
        return Section("Groups", [])
    rows = [
        Row(
            f"{name} ({group['n']})",
            group["mean"],
            points=[
                one[main]
                for one in run.metrics["subjects"].values()
                if one["group"] == name and one[main] is not None
            ],
            strong=True,
        )
        for name, group in result["groups"].items()
    ]
    chart = dot_chart(rows, run.metrics["chance"][main], metric=main, names=("Mean", ""))
    table = pd.DataFrame([group_row(pair, main) for pair in result["pairs"]])
    return Section(
        "Groups",
        [
            Figure("groups", chart, "Each group's subjects, and their mean."),
            Table(table, f"Two-sided Mann-Whitney tests of the subjects' scores ({ALL_TITLES[main]})."),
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
    others, main = baseline.get("subjects", {}), main_score(metrics)
    rows = [
        Row(name, one[main], one["interval"], others.get(name, {}).get(main))
        for name, one in metrics["subjects"].items()
    ]
    caption = "Balanced accuracy of each subject, with a 95% interval over test blocks."
    if metrics.get("regression"):
        caption = "Pearson's r of each subject. Its 95% interval takes the test trials as independent."
    elif not any(row.interval for row in rows):
        caption = "Balanced accuracy of each subject. Their intervals would take two test blocks per class."
    elif not all(row.interval for row in rows):
        caption += " There is no interval where a class was tested on one block."
    if len(rows) > 1:
        if len(rows) >= 40:
            rows.sort(key=lambda row: -(row.value or 0))
        other = baseline.get("mean", {}).get(main)
        rows.append(Row("Mean", metrics["mean"][main], metrics["intervals"][main], other, (), INK, True))
        caption += " The mean's 95% interval is over subjects." * bool(rows[-1].interval)
    chance = metrics["chance"][main]
    clock = max((metrics.get("design") or {"clocks": {}})["clocks"].values(), default=0)
    if above := clock > chance + 5e-4:
        caption += " The clock is the score of a rule that knows only when each window was recorded."
    names = run.model_name, baseline.get("name", "")
    chart = dot_chart(rows, chance, metric=main, names=names, clock=clock if above else None)
    return Figure("subjects", chart, caption)


def _summary_table(metrics: Mapping[str, Any]) -> Table:
    baseline, classes, several = metrics.get("baseline"), metrics["classes"], len(metrics["subjects"]) > 1
    rows = [
        {
            "Score": ALL_TITLES[name],
            "Mean" if several else "Value": number(value, name),
            _reference(metrics): number(metrics["chance"][name], name),
            **({"95% interval": span(metrics["intervals"][name], name)} if several else {}),
            **({"Linear baseline": number(baseline["mean"].get(name), name)} if baseline else {}),
        }
        for name, value in metrics["mean"].items()
        if name in ALL_TITLES
    ]
    if metrics.get("regression"):
        caption = (
            "The training mean is a predictor that never sees the EEG. R² is 0 for the mean of the test "
            "ratings, which no model knows, so it can be negative."
        )
        return Table(pd.DataFrame(rows), caption)
    signal = f"count '{classes[1]}' as the signal" if len(classes) == 2 else "are averaged over the classes"
    caption = f"Hits, false alarms and d′ {signal}. Chance for accuracy is the most common class's share."
    return Table(pd.DataFrame(rows), caption)


def _reference(metrics: Mapping[str, Any]) -> str:
    return "Training mean" if metrics.get("regression") else "Chance"


def _levels_table(metrics: Mapping[str, Any]) -> list[Table]:
    levels = {name: one for name, one in (metrics.get("levels") or {}).items() if one}
    if not levels:
        return []
    names = [name for name in ALL_TITLES if name in next(iter(levels.values()))]
    windows = {"n": sum(one["n_windows"] for one in metrics["subjects"].values()), **metrics["mean"]}
    rows = [
        {"One answer for each": level, "Tested": one["n"]}
        | {ALL_TITLES[name]: number(one[name], name) for name in names}
        for level, one in {"window": windows, **levels}.items()
    ]
    caption = "From the mean prediction of their windows. Only levels with one label each are shown."
    return [Table(pd.DataFrame(rows), caption)]


def _subject_table(metrics: Mapping[str, Any]) -> Table:
    names = [
        name for name in ALL_TITLES if any(one.get(name) is not None for one in metrics["subjects"].values())
    ]
    rows = [
        {
            "Subject": subject,
            **({"Group": one["group"]} if metrics.get("groups") else {}),
            "Blocks": one["n_blocks"],
            "Windows": one["n_windows"],
            **{ALL_TITLES[name]: number(one[name], name) for name in names},
        }
        for subject, one in metrics["subjects"].items()
    ]
    chance = {
        "Subject": _reference(metrics),
        **{ALL_TITLES[name]: number(metrics["chance"][name], name) for name in names},
    }
    table = pd.DataFrame([*rows, {**dict.fromkeys(rows[0], ""), **chance}])
    return Table(table, "Blocks and windows are those tested.", "Every score of every subject")


def predicted_section(run: Run) -> Section:
    metrics, table = run.metrics, run.predictions
    unit = (metrics.get("design") or {}).get("unit", "subject" if metrics["between_subjects"] else "block")
    columns = {"subject": "first", "label": "first", "predicted": "mean"}
    points = table.groupby(unit_codes(table, unit)).agg(columns)
    values, name = points[["label", "predicted"]], metrics["target"]
    caption = (
        f"Each point is a tested {'trial' if unit == 'block' else unit}, with its windows' mean prediction."
    )
    if len(metrics["subjects"]) > 1 and not metrics["between_subjects"]:
        values, name = values - values.groupby(points["subject"]).transform("mean"), f"{name}, centred"
        caption += (
            " Each subject's means are removed, because differences between people would look like a fit."
        )
    chart = rating_chart(values["label"].to_numpy(), values["predicted"].to_numpy(), name)
    return Section("Predicted against true", [Figure("predicted_against_true", chart, caption)])


def rating_statistics(metrics: Mapping[str, Any]) -> list[str]:
    """Sentences for the methods paragraph."""
    design = metrics.get("design") or {"shared_training": True}
    widened = (
        ", widened after Nadeau and Bengio because the folds share training data" * design["shared_training"]
    )
    if metrics["between_subjects"]:
        sentences = [
            "Each subject had one rating, so correlations and R² were computed over subjects, from each "
            "one's mean prediction. For the partial r, each fold's training mean was subtracted.",
            f"Correlations carry Fisher's 95% intervals{widened}." * bool(metrics["intervals"]["pearson_r"]),
        ]
    else:
        stimulus = f"the mean of each value of '{design['stimulus']}', " if design.get("stimuli_seen") else ""
        sentences = [
            "Scores were computed for each subject from the predictions for their test windows.",
            f"For the partial r, windows that share a rating were averaged, and {stimulus}a linear trend "
            "and, as far as the number of trials allowed, recording means, the neighbouring trials' ratings "
            "and slow cosines were regressed out of ratings and predictions."
            * (metrics["mean"]["partial_r"] is not None),
        ]
        if metrics["intervals"]["pearson_r"]:
            several = f"Means over subjects carry Student's 95% intervals{widened}."
            sentences.append(
                several if len(metrics["subjects"]) > 1 else "The 95% interval is Fisher's, over trials."
            )
    if (test := metrics["test"])["p"] is not None:
        sentences.append(f"The partial r was tested against 0 by a {test['name']}.")
    return sentences


def reliability_section(run: Run) -> Section:
    classes = run.metrics["classes"]
    if not {f"p_{name}" for name in classes} <= set(run.predictions.columns):
        return Section("Reliability", [])
    bins = reliability(run.predictions, classes)
    sure = bins[bins.index >= round(SURE * _BINS)]
    text = (
        f"The predicted class has a mean probability of {bins['share'] @ bins['probability']:.2f}, and is "
        f"right in {bins['share'] @ bins['right']:.0%} of the test windows. "
    )
    text += (
        f"{sure['share'].sum():.0%} of them reach {SURE:g}, and "
        f"{np.average(sure['right'], weights=sure['share']):.0%} of those are right."
        if len(sure)
        else f"None reaches {SURE:g}."
    )
    caption = (
        "How often the predicted class is right, by its probability, with the classes weighted equally. On "
        "the diagonal a probability means what it says. A point's area is its share of the windows."
    )
    return Section(
        "Reliability", [text, Figure("reliability", _reliability_chart(bins, len(classes)), caption)]
    )


def reliability(predictions: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """By tenths of the highest probability: its mean, how often it is right, and the share of windows."""
    labels = codes(predictions["label"], classes)
    weights = 1 / np.bincount(labels)[labels]
    highest = predictions[[f"p_{name}" for name in classes]].to_numpy(float).max(1)
    right = (predictions["label"] == predictions["predicted"]).to_numpy()
    sums = pd.DataFrame({"probability": weights * highest, "right": weights * right, "share": weights})
    sums = sums.groupby((highest * _BINS).astype(int).clip(max=_BINS - 1)).sum()
    return sums.div(sums["share"], axis=0).assign(share=sums["share"] / weights.sum())


@style.styled()
def _reliability_chart(bins: pd.DataFrame, n_classes: int) -> matplotlib.figure.Figure:
    figure, axes = style.new_axes(3.2, 2.6)
    axes.plot([0, 1], [0, 1], color=style.GREY, lw=0.8, ls="--")
    axes.scatter(bins["probability"], bins["right"], 4 + 400 * bins["share"], color=style.BLUE, clip_on=False)
    axes.set(xlim=(1 / n_classes - 0.05, 1), ylim=(0, 1))
    axes.set(xlabel="probability of the predicted class", ylabel="share that is right")
    return figure
