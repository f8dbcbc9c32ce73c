"""The table and the figure of model by split, for the terminal, LaTeX, Word and the report."""

import html
import re
import string
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from rich.cells import cell_len

from creativenet.evaluation.combinations import label
from creativenet.evaluation.metrics import ALL_TITLES, PERCENTAGES
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.verdict import MISSING, number
from creativenet.files import whole_file, write_text
from creativenet.report.figures.style import BLUE, GREY, INK, RED, literal, new_figure, styled, to_svg

Row = Mapping[str, Any]  # one of `table` in compare.json

FILES = tuple(f"table.{suffix}" for suffix in ("csv", "tex", "html", "svg", "pdf"))
# The warnings with which a score cannot be trusted.
DOUBTS = {
    "failed_audit": "its audit failed it",
    "clock_explains": "time alone explains it",
    "overlap": "its test windows overlap the training set",
}
# A name such as csp_lda reads as the titles of its parts.
_TITLES = {
    "resnet18": "ResNet18",
    "resnet50": "ResNet50",
    "eegnet": "EEGNet",
    "logpower_net": "Log-power network",
    "auto": "Blend",
    "timeseries_best": "Time series, best classifier",
    "central_csp_svm": "Central CSP + SVM",
    "tangent": "Tangent space",
    "fbtangent": "Filter-bank tangent space",
    "fbcsp": "Filter-bank CSP",
    "bandpower": "Band power",
    "spectrum": "Spectrum",
    "peaks": "Spectral peaks",
    "divergence": "Divergence",
    "xdawn": "xDAWN",
    "spoc": "SPoC",
    "logreg": "logistic regression",
    "ridge": "ridge",
    "nb": "naive Bayes",
    "xgboost": "XGBoost",
    **{name: name.upper() for name in ("csp", "lda", "svm", "lstm")},
    "loso": "Leave one subject out",
    "subject_kfold": "Unseen subjects",
    "group_kfold": "Unseen groups",
}
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},  # after \\ they would be read as its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "±": r"$\pm$",
    "′": "$'$",
}
_MARKED = re.compile(r"(?<=[\d\]%]) ?\^([*a-z,]+)$")  # a cell's marks, which are set as a superscript
_PANELS_IN_A_ROW = 3


def readable(settings: Mapping[str, str]) -> str:
    """As in `CSP + LDA, n filters 4`."""
    words = []
    for key, value in settings.items():
        if key == "model":
            parts = [value] if value in _TITLES else value.split("_")
            words.append(" + ".join(_TITLES[part] for part in parts) if _TITLES.keys() >= {*parts} else value)
        elif key in ("split", "datamodule"):
            title = _TITLES.get(value, value.replace("_", " "))
            words.append(title[:1].upper() + title[1:] if key == "split" else title)
        else:
            words.append(value if key == "data" else f"{key.rpartition('.')[2].replace('_', ' ')} {value}")
    return ", ".join(words)


@dataclass(frozen=True)
class Grid:
    """A row for each method, and a column for each study and split."""

    rows: Sequence[Row]
    metric: str

    def methods(self, name: Callable[[Mapping[str, str]], str] = readable) -> dict[str, str]:
        """Each method's title by its label. It says where a model was not the published one of that name."""
        titles: dict[str, str] = {}
        for row in sorted(self.rows, key=lambda row: len(row["model_name"])):
            titles[label(row["method"])] = name(row["method"]) + row["model_name"].removeprefix(
                row["method"]["model"]
            )
        return {label(row["method"]): titles[label(row["method"])] for row in self.rows}

    def columns(self) -> list[tuple[dict[str, str], dict[str, Row]]]:
        """Each column's settings, and its cells by the label of their method."""
        several = len({row["test"]["data"] for row in self.rows}) > 1
        columns: dict[str, tuple[dict[str, str], dict[str, Row]]] = {}
        for row in self.rows:
            test = {key: value for key, value in row["test"].items() if several or key != "data"}
            columns.setdefault(label(test), (test, {}))[1][label(row["method"])] = row
        return list(columns.values())

    def frame(self, name: Callable[[Mapping[str, str]], str] = readable) -> pd.DataFrame:
        """Text. A cell's marks follow a ^, and `notes` explains them."""
        marks, methods, title = self._marks(), self.methods(name), self.rows[0]["clock_metric"]
        clock = "Clock" if title == self.metric else f"Clock ({ALL_TITLES[title].lower()})"
        table = [["Model", *methods.values(), "Chance", clock, "Subjects", "Seeds"]]
        for test, cells in self.columns():
            table.append(
                [
                    name(test),
                    *(self._cell(cells.get(method), marks) for method in methods),
                    _range([row["chance"] for row in cells.values()], self.metric),
                    _range([row["clock"] for row in cells.values()], title),
                    *(_range([row[key] for row in cells.values()]) for key in ("n_subjects", "n_seeds")),
                ]
            )
        header, *body = zip(*table, strict=True)
        return pd.DataFrame(body, columns=header)

    def caption(self) -> str:
        simulated = " Simulated data." * any("simulated" in row["warnings"] for row in self.rows)
        return f"{ALL_TITLES[self.metric]}: mean over subjects and seeds, with its 95% interval.{simulated}"

    def notes(self, name: Callable[[Mapping[str, str]], str] = readable) -> list[str]:
        marks = self._marks()
        notes = ["Clock: the score of a window's time alone, without EEG."]
        if against := {name(row["against"]): None for row in self.rows if row["significant"]}:
            notes.append(
                f"* Differs from {' or '.join(against)} (Wilcoxon test, Holm's correction within the column)."
            )
        common = [remark for remark in _remarks(self.rows[0]) if remark not in marks]
        notes += [f"All: {'; '.join(common)}."] if common else []
        return notes + [f"{mark}: {remark}." for remark, mark in marks.items()]

    def _marks(self) -> dict[str, str]:
        """A letter for each verdict and warning that holds for some cells only."""
        each = [_remarks(row) for row in self.rows]
        some = dict.fromkeys(one for own in each for one in own if not all(one in other for other in each))
        return {one: string.ascii_lowercase[n % 26] * (n // 26 + 1) for n, one in enumerate(some)}

    def _cell(self, row: Row | None, marks: Mapping[str, str]) -> str:
        if row is None:
            return MISSING
        ends = ", ".join(number(end, self.metric).rstrip("%") for end in row["interval"] or ())
        own = ["*"] * bool(row["significant"]) + sorted(marks[one] for one in _remarks(row) if one in marks)
        return number(row["mean"], self.metric) + f" [{ends}]" * bool(ends) + f" ^{','.join(own)}" * bool(own)


def _remarks(row: Row) -> list[str]:
    """The audit's verdict, and the warnings."""
    some = f" ({row['n_audited']} of {row['n_seeds']} seeds audited)" * (
        0 < row["n_audited"] < row["n_seeds"]
    )
    verdict = f"audit: {row['verdict']}{some}" if row["n_audited"] else "not audited"
    codes = [code for code in row["warnings"] if code != "failed_audit"]
    return [verdict, *(DOUBTS.get(code, code.replace("_", " ")) for code in codes)]


def _range(values: Sequence[Any], metric: str | None = None) -> str:
    known = sorted(value for value in values if value is not None)
    ends = dict.fromkeys(number(end, metric) if metric else str(end) for end in known[:1] + known[-1:])
    return " to ".join(ends) or MISSING


def write_files(grid: Grid, out: Path) -> Figure:
    """Write `FILES`, and return the figure."""
    frame, chart = grid.frame(), grid_chart(grid)
    write_table(spreadsheet(grid), out / "table.csv", byte_order_mark=True)
    alignment = "l" + "c" * (frame.shape[1] - 1)
    write_text(out / "table.tex", latex_table(frame, alignment, grid.caption(), grid.notes(), shrinks=True))
    write_text(out / "table.html", word_table(frame, grid.caption(), grid.notes()))
    write_text(out / "table.svg", to_svg(chart))
    with (
        whole_file(out / "table.pdf") as partial,
        styled(),
        rc_context({"pdf.fonttype": 42}),
    ):  # as journals ask
        chart.savefig(partial, format="pdf", bbox_inches="tight", metadata={"CreationDate": None})
    return chart


def spreadsheet(grid: Grid) -> pd.DataFrame:
    """Numbers: a row for each combination, and a column for each setting that varies."""
    keys = ["data", "model", "split", *(key for row in grid.rows for key in (*row["test"], *row["method"]))]
    return pd.DataFrame(
        {
            **{key: {**row["test"], **row["method"]}.get(key) for key in keys},
            **{"model_name": row["model_name"], "metric": grid.metric, "mean": row["mean"]},
            **dict(zip(("ci_low", "ci_high"), row["interval"] or (None, None), strict=True)),
            **{key: row[key] for key in ("chance", "clock", "verdict")},
            "warnings": " ".join(row["warnings"]),
            **{key: row[key] for key in ("n_subjects", "n_seeds", "n_audited")},
            "against": row["against"] and label(row["against"]),
            **{key: row[key] for key in ("difference", "p_holm", "significant")},
        }
        for row in grid.rows
    )


def aligned(frame: pd.DataFrame) -> str:
    """Plain columns. Nothing is cut to fit the terminal, so a name can always be read whole."""
    rows = [[_MARKED.sub(r" \1", cell) for cell in row] for row in [frame.columns, *frame.to_numpy()]]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    padded = (
        [cell + " " * (n - cell_len(cell)) for cell, n in zip(row, widths, strict=True)] for row in rows
    )
    rule = "-" * (sum(widths) + 3 * len(widths) - 3) + "\n"
    return "\n".join(rule * (row[0].strip() == "Chance") + "   ".join(row).rstrip() for row in padded)


def unmarked(frame: pd.DataFrame) -> pd.DataFrame:
    """For a page that has no superscripts."""
    return frame.map(lambda cell: _MARKED.sub(r" \1", cell))


def _set(cell: object, escaped: Callable[[str], str], superscript: str) -> str:
    text, *marks = _MARKED.split(str(cell))
    return escaped(text) + (superscript % marks[0] if marks else "")


def escape(text: object) -> str:
    """As LaTeX, in which any text stays text."""
    return re.sub(r"[\x00-\x20\x7f]+", " ", str(text)).translate(str.maketrans(_LATEX))


def latex_table(
    frame: pd.DataFrame, alignment: str, caption: str, notes: Sequence[str] = (), shrinks: bool = False
) -> str:
    """A booktabs table. `alignment` has an l, c or r for each column. One that `shrinks` fits the page."""
    header, *rows = (
        " & ".join(_set(cell, escape, r"\textsuperscript{%s}") for cell in row) + r" \\"
        for row in [frame.columns, *frame.to_numpy()]
    )
    lines = [
        rf"% Needs \usepackage{{booktabs{',graphicx' * shrinks}}}. Non-Latin text needs LuaLaTeX.",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escape(caption)}}}",
        *[r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"] * shrinks,
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        header,
        r"\midrule",
        *(r"\midrule " * row.startswith("Chance &") + row for row in rows),
        r"\bottomrule",
        r"\end{tabular}" + "}" * shrinks,
        *([rf"\par\smallskip{{\footnotesize {escape(' '.join(notes))}}}"] if notes else []),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def word_table(frame: pd.DataFrame, caption: str, notes: Sequence[str]) -> str:
    """A page with only the table. Word keeps just the styles that stand on the cells themselves."""
    rows, lines = [frame.columns, *frame.to_numpy()], []
    for index, row in enumerate(rows):
        rules = ["top"] * (index < 2 or row[0] == "Chance") + ["bottom"] * (index == len(rows) - 1)
        style = "padding:2pt 8pt" + "".join(f";border-{side}:0.75pt solid black" for side in rules)
        tag = "td" if index else "th"
        cells = [
            f'<{tag} style="{style};text-align:{"center" if place else "left"}">'
            f"{_set(cell, html.escape, '<sup>%s</sup>')}</{tag}>"
            for place, cell in enumerate(row)
        ]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    head = ['<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Table</title>', f"<p>{html.escape(caption)}</p>"]
    foot = f"<p><small>{html.escape(' '.join(notes))}</small></p>\n"
    return "\n".join([*head, '<table style="border-collapse:collapse">', *lines, "</table>", foot])


@styled()
def grid_chart(grid: Grid) -> Figure:
    """A panel for each column of the table, with each method's mean, interval and subjects."""
    methods, columns = grid.methods(), grid.columns()
    across = min(len(columns), _PANELS_IN_A_ROW)
    down = -(-len(columns) // across)
    figure = new_figure(7.4, (0.36 * len(methods) + 0.7) * down + 0.6)
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    styles: dict[str, dict[str, Any]] = {
        "Mean, 95% interval": {"color": BLUE, "marker": "o", "markersize": 5, "linewidth": 1.5},
        "Not to be trusted": {"color": RED, "marker": "o", "markersize": 5, "markerfacecolor": "white"},
        "Subject": {"color": GREY, "marker": "o", "markersize": 3, "alpha": 0.5, "linewidth": 0, "mew": 0},
        "Chance": {"color": INK, "dashes": (4, 3), "linewidth": 0.9},
        "Clock": {"color": RED, "linestyle": ":", "linewidth": 1.3},
    }
    drawn = set()
    for axes, (test, cells) in zip(panels, columns, strict=False):
        for y, row in enumerate(cells.get(method) for method in methods):
            if row is None:
                continue
            kind = "Not to be trusted" if DOUBTS.keys() & row["warnings"] else "Mean, 95% interval"
            low, high = row["interval"] or (row["mean"],) * 2
            axes.plot([low, row["mean"], high], [y] * 3, markevery=[1], zorder=3, **styles[kind])
            drawn.add(kind)
            if len(points := [*row["subjects"].values()]) > 1:
                axes.plot(points, y + np.linspace(-0.25, 0.25, len(points)), **styles["Subject"])
                drawn.add("Subject")
            clock = row["clock"] if row["clock_metric"] == grid.metric else None
            for kind, level in (("Chance", row["chance"]), ("Clock", clock)):
                if level is not None:
                    axes.plot([level] * 2, [y - 0.5, y + 0.5], **styles[kind])
                    drawn.add(kind)
        axes.set_title(fill(literal(readable(test), 52), 26))
        axes.tick_params(axis="y", length=0)
        axes.tick_params(axis="x", labelbottom=True)
    for axes in panels[len(columns) :]:
        axes.remove()
    panels[0].set_yticks(range(len(methods)), [fill(literal(title, 52), 26) for title in methods.values()])
    panels[0].set_ylim(len(methods) - 0.5, -0.5)
    panels[0].xaxis.set_major_locator(MaxNLocator(4 if across > 1 else 8, steps=[1, 2, 5, 10]))
    if grid.metric in PERCENTAGES:
        panels[0].xaxis.set_major_formatter(PercentFormatter(1))
    simulated = " (simulated)" * any("simulated" in row["warnings"] for row in grid.rows)
    figure.supxlabel(ALL_TITLES[grid.metric] + simulated, fontsize="medium")
    handles = [Line2D([], [], label=kind, **style) for kind, style in styles.items() if kind in drawn]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure
