"""One self-contained HTML page from sections of text, tables and figures."""

import base64
import itertools
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jinja2
import matplotlib.figure
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.files import without_folders, write_text
from creativenet.report.figures.style import to_svg

_LONG_TABLE = 25
_NUMERIC = re.compile(r"([-+−<±()\d.,% –]|to|e[-+])*")


@dataclass(frozen=True)
class Figure:
    name: str  # also saved as figures/<name>.svg
    figure: matplotlib.figure.Figure
    caption: str


@dataclass(frozen=True)
class Table:
    rows: pd.DataFrame
    caption: str = ""
    folded: str = ""  # a title; the table is hidden until that is clicked


@dataclass(frozen=True)
class Code:
    text: str


Item = str | Figure | Table | Code  # a string is a paragraph of plain text


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Item]


@dataclass(frozen=True)
class Fact:
    """A number at the head of the page."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Ruling:
    """A judgement that stands below the verdict, with its grounds."""

    text: str
    reasons: Sequence[str]
    tone: Literal["good", "bad", "open"]


def write_page(
    path: Path,
    title: str,
    verdict: str,
    caveats: Sequence[Caveat],
    sections: Sequence[Section],
    *,
    subtitle: str = "",
    facts: Sequence[Fact] = (),
    ruling: Ruling | None = None,
) -> None:
    """Sections without items are left out. All text is escaped, and loses its absolute paths."""
    taken: set[str] = set()

    def embed(item: Figure) -> str:
        stem = re.sub(r"[^\w.-]+", "_", item.name)[:60].strip("._") or "figure"
        numbered = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        name = next(one for one in numbered if one.casefold() not in taken)
        taken.add(name.casefold())
        svg = to_svg(item.figure)
        write_text(path.parent / "figures" / f"{name}.svg", svg)
        return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("creativenet.report"),
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: without_folders(value) if type(value) is str else value,
    )
    page = environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        verdict=verdict,
        facts=facts,
        ruling=ruling,
        caveats=caveats,
        sections=[section for section in sections if section.items],
        embed=embed,
        layout=_layout,
    )
    write_text(path, page)


def _layout(frame: pd.DataFrame) -> dict[str, Any]:
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False)]
    return {
        "names": [str(name) for name in frame.columns],
        "rows": rows,
        "numeric": [all(_NUMERIC.fullmatch(row[n]) for row in rows) for n in range(frame.shape[1])],
        "long": len(rows) > _LONG_TABLE,
    }


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    if pd.isna(value) is True:
        return "–"
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{value:.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return str(value)
