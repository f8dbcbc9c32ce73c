"""One self-contained HTML page from sections of text, tables and figures."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib.figure
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.files import whole_file, write_text


@dataclass(frozen=True)
class Figure:
    name: str  # also saved as figures/<name>.svg
    figure: matplotlib.figure.Figure
    caption: str


@dataclass(frozen=True)
class Table:
    rows: pd.DataFrame
    caption: str = ""


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[str | Figure | Table | Code]  # a string is a paragraph of plain text


def write_page(
    path: Path, title: str, verdict: str, caveats: Sequence[Caveat], sections: Sequence[Section]
) -> None:
    def embed(item: Figure) -> str:
        target = path.parent / "figures" / f"{item.name}.svg"
        with whole_file(target) as partial:
            item.figure.savefig(partial, bbox_inches="tight")
        return "data:image/svg+xml;base64," + base64.b64encode(target.read_bytes()).decode()

    environment = jinja2.Environment(loader=jinja2.PackageLoader("creativenet.report"), autoescape=True)
    template = environment.get_template("page.html")
    write_text(path, template.render(title=title, verdict=verdict, caveats=caveats, sections=sections, embed=embed))
