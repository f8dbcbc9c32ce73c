"""A table as LaTeX, in which any text stays text."""

import re

import pandas as pd

_SPECIAL = {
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


def escape(text: object) -> str:
    return re.sub(r"[\x00-\x20\x7f]+", " ", str(text)).translate(str.maketrans(_SPECIAL))


def latex_table(frame: pd.DataFrame, alignment: str, caption: str) -> str:
    """A booktabs table. `alignment` has an l or an r for each column."""
    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in [frame.columns, *frame.to_numpy()])
    lines = [
        r"% Needs \usepackage{booktabs}. For text in other scripts than Latin, use LuaLaTeX or XeLaTeX.",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escape(caption)}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
