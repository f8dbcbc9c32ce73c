"""What each subject's own model used, where every subject has one.

Each subject's band weights and spatial filters, and the tests between bands (Sasaki et al. 2019).
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.patches import Rectangle

from creativenet.evaluation.protocols import TOP, among_top, band_summary, band_tests, mean_filters
from creativenet.evaluation.run import Run
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.verdict import number, p_value
from creativenet.exhibit import Exhibit
from creativenet.report.figures.exhibits import Places, exhibit_figures, read_exhibit
from creativenet.report.figures.style import INK, literal, new_figure, styled
from creativenet.report.page import Figure, Item, Section, Table

MOST_PEOPLE = 24

Personal = Mapping[str, Mapping[str, list[Exhibit]]]  # role -> subject -> one exhibit for each fold


def personal_exhibits(run: Run, folds: Sequence[Mapping[str, Any]]) -> Personal:
    """The exhibits that have a role. Empty if folds share training data: then no model is one person's."""
    found: dict[str, dict[str, list[Exhibit]]] = {}
    if (run.metrics.get("design") or {"shared_training": True})["shared_training"]:
        return found
    for fold in folds:
        exhibits = [read_exhibit(one) for one in fold.get("exhibits") or [] if one.get("role")]
        if len({one.role for one in exhibits}) == len(exhibits):  # else several members of a blend give them
            for exhibit in exhibits:
                found.setdefault(exhibit.role, {}).setdefault(fold["subjects"][0], []).append(exhibit)
    return found


def courses_section(personal: Personal) -> Section:
    """From each subject's first fold, since the best feature may differ between folds."""
    courses = personal.get("courses", {})
    shown = {subject: own[0] for subject, own in list(courses.items())[:MOST_PEOPLE]}
    if not shown:
        return Section("Time course of each class", [])
    caption = f"{next(iter(shown.values())).caption} From each subject's first fold."
    if len(courses) > len(shown):
        caption += f" These are the first {MOST_PEOPLE} subjects; fold.json holds all."
    return Section("Time course of each class", [Figure("courses", _chart(shown), caption)])


@styled()
def _chart(courses: Mapping[str, Exhibit]) -> matplotlib.figure.Figure:
    columns = min(len(courses), 2 if len(courses) == 4 else 3)
    rows = -(-len(courses) // columns)
    figure = new_figure(7.6 if columns > 1 else 5.0, 0.5 + 1.9 * rows)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for axes in grid[len(courses) :]:
        axes.set_visible(False)
    for axes, (subject, exhibit) in zip(grid, courses.items(), strict=False):
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.92, len(exhibit.rows)))
        for values, shade in zip(exhibit.values, shades, strict=True):
            axes.plot(exhibit.columns, values, color=shade, linewidth=1.2)
        axes.set_title(f"{literal(subject, 24)}\n{literal(exhibit.y_label, 36)}", size=8.5)
    names = [literal(name, 16) for name in next(iter(courses.values())).rows]
    figure.legend(grid[0].lines, names, loc="outside right upper")
    figure.supxlabel("Time (s)", size=9.5)
    figure.supylabel("Band power, as the model gets it", size=9.5)
    return figure


TITLE = "Bands in each subject"


def bands_section(personal: Personal, places: Places, folder: Path) -> Section:
    """Also writes band_weights.csv and csp_filters.csv, with every subject's means over their folds."""
    stored = personal.get("weights", {})
    layouts = {(tuple(one.rows), tuple(one.columns)) for own in stored.values() for one in own}
    if len(layouts) != 1:
        return Section(TITLE, ["The folds chose different bands or numbers of filters."] * bool(layouts))
    ((rows, columns),) = layouts
    subjects, bands = list(stored), [str(row) for row in rows]
    weights = np.array([np.mean([one.values for one in own], axis=0) for own in stored.values()])
    alone = _held_out(personal.get("band_scores", {}), subjects, bands)
    index = pd.MultiIndex.from_product(
        [subjects, bands, range(1, len(columns) + 1)], names=["subject", "band", "filter"]
    )
    table = pd.DataFrame({"weight": weights.ravel(), "in_top_six": among_top(weights).ravel()}, index)
    table["band_alone"] = np.repeat(alone.to_numpy().ravel(), len(columns))
    write_table(table.reset_index(), folder / "band_weights.csv")
    caption = (
        f"The classifier's absolute weight on each filter, mean over folds. Squares mark a subject's {TOP} "
        "largest. With many channels and few trials, CSP separates its own training windows in any band, so "
        "a large weight does not show that a band holds an effect; its score alone does."
    )
    items: list[Item] = [Figure("band_weights", _weights_chart(weights, subjects, bands), caption)]
    if alone.notna().all(axis=None):
        about = "Held-out balanced accuracy within the training set; chance is 0.5."
        image = Exhibit(
            "image",
            "Each band alone",
            subjects,
            bands,
            alone.to_numpy().tolist(),
            about,
            value_label="balanced accuracy",
        )
        items += exhibit_figures([image], places, "band_alone")
    items.append(_summary(weights, alone, bands))
    for name, values in (("largest weight", weights.max(axis=2)), ("score alone", alone.to_numpy())):
        if len(subjects) > 1 and np.isfinite(values).all():
            items.append(_tests(values, bands, name))
    return Section(TITLE, [*items, *_filters(personal["filters"], table, places, folder)])


def _held_out(
    stored: Mapping[str, list[Exhibit]], subjects: Sequence[str], bands: Sequence[str]
) -> pd.DataFrame:
    """(subjects, bands), NaN for a subject without such scores."""
    means = {subject: np.mean([one.values[0] for one in own], axis=0) for subject, own in stored.items()}
    return pd.DataFrame(means, index=list(bands)).T.reindex(subjects).astype(float)


def _summary(weights: np.ndarray, alone: pd.DataFrame, bands: Sequence[str]) -> Table:
    summary = band_summary(weights, bands)
    rows = pd.DataFrame(
        {
            f"Subjects with a top-{TOP} weight in it": summary["in_top"].map("{:.0%}".format),
            "Largest weight": summary["largest"].map(lambda value: number(value, "weight")),
            "SE": summary["standard_error"].map(lambda value: number(value, "weight")),
            "Balanced accuracy alone": alone.mean().map(number),
        }
    )
    return Table(rows.rename_axis("Band").reset_index(), "Means over subjects.")


def _tests(values: np.ndarray, bands: Sequence[str], name: str) -> Table:
    rows = [
        {
            "Bands": f"{pair['first']} − {pair['second']}",
            "Difference": f"{pair['difference']:z.3f}",
            "Z": f"{pair['z']:z.2f}",
            "p": p_value(pair["p"]),
            "p, Holm": p_value(pair["p_holm"]),
        }
        for pair in band_tests(values, bands)
    ]
    caption = "Two-sided Wilcoxon signed-rank tests over subjects, with Holm's correction over the table."
    return Table(pd.DataFrame(rows), caption, f"Tests between bands: {name}")


def _filters(
    stored: Mapping[str, list[Exhibit]], weights: pd.DataFrame, places: Places, folder: Path
) -> list[Figure]:
    tables = {}
    figures: list[Figure] = []
    for subject, own in stored.items():
        first, strengths = (
            own[0],
            weights["weight"][weights.index.get_level_values(0) == subject].droplevel(0),
        )
        means = mean_filters(np.array([one.values for one in own if one.columns == first.columns]))
        tables[subject] = pd.DataFrame(means.round(4), strengths.index, first.columns)
        if len(figures) < MOST_PEOPLE:
            top = np.argsort(-strengths.to_numpy(), kind="stable")[:TOP]
            names = [str(first.rows[row]) for row in top]
            title = f"{subject}: the filters with the largest weights, mean over folds"
            about = "csp_filters.csv holds all filters of all subjects." * (not figures)
            maps = Exhibit("scalp", title, names, first.columns, means[top].tolist(), about, average=False)
            figures += exhibit_figures([maps], places, f"filters_{subject}")
    write_table(pd.concat(tables, names=["subject"]).reset_index(), folder / "csp_filters.csv")
    return figures


@styled()
def _weights_chart(
    weights: np.ndarray, subjects: Sequence[str], bands: Sequence[str]
) -> matplotlib.figure.Figure:
    figure, filters = new_figure(7.4, 1.1 + 0.2 * len(subjects)), weights.shape[2]
    axes = figure.subplots()
    image = axes.imshow(
        weights.reshape(len(weights), -1), "Oranges", vmin=0, aspect="auto", interpolation="none"
    )
    for row, column in np.argwhere(among_top(weights).reshape(len(weights), -1)):
        axes.add_patch(Rectangle((column - 0.42, row - 0.42), 0.84, 0.84, fill=False, edgecolor=INK))
    for edge in range(1, len(bands)):
        axes.axvline(edge * filters - 0.5, color="white", linewidth=2.5)
    axes.set_xticks(
        filters * np.arange(len(bands)) + (filters - 1) / 2, [literal(band, 12) for band in bands]
    )
    axes.set_yticks(range(len(subjects)), [literal(subject, 16) for subject in subjects])
    figure.colorbar(image, ax=axes, label="Weight", aspect=4 + len(subjects))
    return figure
