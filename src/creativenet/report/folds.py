"""The part of a run's report that is made from its folds' files: curves, choices and figures."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation.metrics import main_score
from creativenet.evaluation.run import Run, read_run_table
from creativenet.evaluation.verdict import counted
from creativenet.exhibit import Exhibit
from creativenet.report.figures.charts import learning_chart
from creativenet.report.figures.exhibits import Places, exhibit_figures, read_exhibit
from creativenet.report.page import Figure, Item, Section, Table

_MOST_CURVES = 100

Stored = Mapping[str, Any]


def curves_section(run: Run) -> Section:
    files = [file for fold in _folders(run) if (file := run.path / fold / "curves.csv").is_file()]
    curves = [read_run_table(file) for file in files[:: -(-len(files) // _MOST_CURVES) or 1]]
    if not any(len(curve) for curve in curves):
        return Section("Learning curves", [])
    main = main_score(run.metrics)
    chart = learning_chart([curve for curve in curves if len(curve)], run.metrics["chance"][main], main)
    caption = "Thin lines are folds, and thick lines their median. " * (len(curves) > 1)
    caption += "No test window enters these curves."
    return Section("Learning curves", [Figure("learning_curves", chart, caption)])


def stored_folds(run: Run) -> list[Stored]:
    """The content of each fold's fold.json."""
    return [stored for fold in _folders(run) if (stored := run.optional(f"{fold}/fold.json"))]


def model_section(run: Run, places: Places, shown_elsewhere: Collection[str] = ()) -> Section:
    """`shown_elsewhere` are the roles of exhibits that have a section of their own."""
    folds = stored_folds(run)
    exhibits = [one for one in _over_folds(folds) if one.role not in (*shown_elsewhere, "filters")]
    items: list[Item] = [*exhibit_figures(exhibits, places)]
    if chosen := _chosen(folds):
        items.append(Table(pd.DataFrame(chosen), "Chosen inside each fold, without its test windows."))
    return Section("What the model used", items)


def _folders(run: Run) -> list[str]:
    """Only the folds that the predictions come from: an earlier run may have left others."""
    return [f"folds/{fold:03d}" for fold in np.unique(run.predictions["fold"])]


def _over_folds(folds: Sequence[Stored]) -> list[Exhibit]:
    """Each exhibit's mean over the folds that have it, or the first fold's where a mean makes no sense."""
    by_title: dict[str, list[tuple[Stored, Exhibit]]] = {}
    for fold in folds:
        for exhibit in map(read_exhibit, fold.get("exhibits") or []):
            by_title.setdefault(exhibit.title, []).append((fold, exhibit))
    merged = []
    for versions in by_title.values():
        fold, first = versions[0]
        alike = [one.values for _, one in versions if (one.rows, one.columns) == (first.rows, first.columns)]
        values, source = first.values, ""
        if first.average and len(alike) > 1:
            values = np.ma.masked_invalid(np.array(alike, float)).mean(axis=0).filled(np.nan).tolist()
            source = f"Mean of {counted(len(alike), 'fold')}."
        elif len(folds) > 1:
            tested = f", which tests {fold['subjects'][0]}" if len(fold["subjects"]) == 1 else ""
            source = f"From fold {fold['fold']}{tested}; the other folds' are in their fold.json."
        merged.append(dataclasses.replace(first, values=values, caption=f"{first.caption} {source}".strip()))
    return merged


def _chosen(folds: Sequence[Stored]) -> list[dict[str, str]]:
    choices: dict[str, list[Any]] = {}
    for fold in folds:
        for name, value in (fold.get("chosen") or {}).items():
            choices.setdefault(name, []).append(value)
    return [{"Choice": name, "Values": _tally(values)} for name, values in choices.items()]


def _tally(values: Sequence[Any]) -> str:
    counts = Counter(map(in_words, values))
    if len(counts) > 5 and all(isinstance(value, int | float) for value in values):
        return f"median {np.median(values):.3g}, from {min(values):.3g} to {max(values):.3g}"
    commonest = [f"{value} ({counted(n, 'fold')})" for value, n in counts.most_common(5)]
    return "; ".join(commonest) + f"; and {len(counts) - 5} more" * (len(counts) > 5)


def in_words(value: Any) -> str:
    """Any stored value, briefly."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {in_words(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list):
        more = f" and {len(value) - 12} more" * (len(value) > 12)
        return (", ".join(map(in_words, value[:12])) or "none") + more
    return f"{value:.4g}" if isinstance(value, float) else "none" if value is None else str(value)
