"""A run's report.html, from the files in its folder alone."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from creativenet.evaluation.run import Run, load_run
from creativenet.evaluation.verdict import counted, verdict
from creativenet.report import groupings
from creativenet.report.audit import audit_methods, audit_section, current_audit, ruling
from creativenet.report.cleaning import cleaning_section, components_section
from creativenet.report.curves import curve_sections
from creativenet.report.explanation import explanation_section
from creativenet.report.figures.charts import MOST_FOLDS, MOST_JOINS, timeline_chart
from creativenet.report.figures.exhibits import Places, exhibit_figures, read_exhibit
from creativenet.report.folds import curves_section, model_section, stored_folds
from creativenet.report.page import Code, Figure, Item, Section, Table, write_page
from creativenet.report.people import bands_section, courses_section, personal_exhibits
from creativenet.report.scores import (
    confusion_section,
    facts,
    groups_section,
    predicted_section,
    rating_statistics,
    reliability_section,
    scores_section,
)

_MOST_EXCEPTIONS = 8  # the section on cleaning lists all


def write_report(run_folder: Path) -> None:
    """Write report.html and figures/*.svg. A section whose file is absent is left out."""
    run = load_run(run_folder)
    inputs, cleaning = run.optional("inputs.json") or {}, run.optional("cleaning.json") or {}
    places = dict(zip(inputs.get("channels", []), inputs.get("positions", []), strict=True))
    windows = [read_exhibit(one) for one in inputs.get("exhibits", [])]
    regression = bool(run.metrics.get("regression"))
    examples = exhibit_figures(
        windows, places, "example_inputs", f"One training window{' of each class' * (not regression)}."
    )
    extras = (run.optional("exhibits.json") or {}).get("sections", [])
    audit, personal = current_audit(run), personal_exhibits(run, stored_folds(run))
    logs = {one["recording"]: one["log"] for one in cleaning.get("recordings", [])}
    sections = [
        scores_section(run),
        audit_section(audit),
        explanation_section(run, places),
        groups_section(run),
        predicted_section(run) if regression else confusion_section(run),
        reliability_section(run),
        _split_section(run, cleaning),
        curves_section(run),
        *curve_sections(run),
        *(_extra_section(extra, places) for extra in extras),
        groupings.run_section(run),
        Section("Example inputs", examples),
        cleaning_section(cleaning, run.metrics["classes"]),
        components_section(logs, places),
        model_section(run, places, personal),
        bands_section(personal, places, run.path),
        courses_section(personal),
        _methods_section(run, audit),
    ]
    write_page(
        run.path / "report.html",
        f"{run.choice('model')} on {run.choice('data')}"
        + " (simulated)" * bool(run.metrics.get("simulated")),
        verdict(run.metrics, audited=audit is not None),
        [one for one in run.standing.warnings if one.code != "failed_audit"],  # the ruling says that
        sections,
        subtitle=_subtitle(run),
        facts=facts(run.metrics, audit),
        ruling=ruling(audit) if audit else None,
    )


def _subtitle(run: Run) -> str:
    subjects, classes = run.metrics["subjects"], run.metrics["classes"]
    parts = [
        ", ".join(classes) if len(classes) <= 8 else counted(len(classes), "class"),
        counted(len(subjects), "subject"),
        f"{run.choice('split')} split, {counted(run.predictions['fold'].nunique(), 'fold')}",
        counted(sum(one["n_windows"] for one in subjects.values()), "test window"),
    ]
    return " · ".join(parts)


def _split_section(run: Run, cleaning: Mapping[str, Any]) -> Section:
    durations_s = {one["recording"]: one["duration_s"] for one in cleaning.get("recordings", [])}
    most_in_a_fold = run.splits.groupby("fold")["recording"].nunique().max()
    caption = "What each fold trained and tested on."
    caption += " Dark ticks divide the recordings." * bool(1 < most_in_a_fold <= MOST_JOINS)
    if (run.splits["role"] == "validation").any():
        caption += " A model that needs no validation trains on that part too."
    if (total := run.splits["fold"].nunique()) > MOST_FOLDS:
        caption += f" These are the first {MOST_FOLDS} of {total} folds; splits.csv holds all."
    return Section("Split", [Figure("split", timeline_chart(run.splits, durations_s), caption)])


def _extra_section(extra: Mapping[str, Any], places: Places) -> Section:
    items: list[Item] = [extra["text"]] if extra.get("text") else []
    items += exhibit_figures([read_exhibit(one) for one in extra.get("exhibits") or []], places)
    if extra.get("table"):
        items.append(Table(pd.DataFrame(extra["table"])))
    return Section(extra["title"], items)


def _methods_section(run: Run, audit: Mapping[str, Any] | None) -> Section:
    statistics = rating_statistics if run.metrics.get("regression") else _statistics
    sentences = [*run.metrics.get("methods", []), *_cleaning_exceptions(run), *statistics(run.metrics)]
    if run.metrics.get("groups"):
        sentences.append("Groups were compared by Mann-Whitney tests with Holm's correction.")
    sentences += audit_methods(audit)
    items: list[Item] = [" ".join(sentence for sentence in sentences if sentence)]
    if command := run.metrics.get("command"):
        items += ["To repeat this run:", Code(command)]
    if versions := run.metrics.get("versions"):
        items.append(
            Table(pd.DataFrame(versions.items(), columns=["Software", "Version"]), folded="Versions")
        )
    return Section("Methods", items)


def _cleaning_exceptions(run: Run) -> list[str]:
    """Where a cleaning step could not do what the methods say of it."""
    recordings = (run.optional("cleaning.json") or {}).get("recordings", [])
    found = Counter(log["fallback"] for one in recordings for log in one["log"].values() if "fallback" in log)
    return [
        f"Cleaning differed in {n} of {counted(len(recordings), 'recording')}. {sentence}"
        for sentence, n in found.most_common(_MOST_EXCEPTIONS)
    ]


def _statistics(metrics: Mapping[str, Any]) -> list[str]:
    sentences = ["Scores were computed for each subject from the predictions for their test windows."]
    if "levels" in metrics and any(one["missing_classes"] for one in metrics["subjects"].values()):
        sentences.append(
            "Balanced accuracy is the mean over classes of each class's recall, averaged over the subjects "
            "who have that class."
        )
    if len(metrics["subjects"]) > 1 and metrics["intervals"]["balanced_accuracy"]:
        shared = (metrics.get("design") or {"shared_training": True})["shared_training"]
        correction = ", widened after Nadeau and Bengio because the folds share training data" * shared
        sentences.append(f"Means over subjects carry Student's 95% intervals{correction}.")
    elif metrics["intervals"]["balanced_accuracy"]:
        sentences.append(
            "The 95% interval is Wilson's, with the sample size set by the variance between blocks."
        )
    if (test := metrics["test"])["p"] is not None:
        sentences.append(
            "Balanced accuracy was tested against the higher of chance and the score of a classifier given "
            f"only the time of each window ({test['against']:.1%}), by a {test['name']}."
        )
    return sentences
