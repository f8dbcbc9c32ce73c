"""Whole numbers that a spreadsheet saved with a thousands separator: 4,199 or 4.199 for 4199."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.recordings.formats.text.layout import TextLayout, split
from creativenet.recordings.notices import notice
from creativenet.recordings.units import PLAUSIBLE_UV, amplitudes

_GROUPED = {sign: rf"([-+]?(0|[1-9][0-9]{{0,2}}(\{sign}[0-9]{{3}})*))?" for sign in ",."}
_SAMPLED_ROWS = 200
_FAINTEST_V = PLAUSIBLE_UV[0] * 1e-6


def maybe_grouped(lines: Sequence[str], layout: TextLayout, places: Sequence[int]) -> list[int]:
    """Those of the columns at `places` whose numbers, in a sample of rows, could be grouped whole ones."""
    rows = [split(line, layout.delimiter) for line in lines[:: len(lines) // _SAMPLED_ROWS + 1]]
    cells = pd.DataFrame(rows).reindex(columns=places).fillna("").astype(str)
    signs = "," if layout.delimiter == "," else ",."
    return [at for at in places if any(cells[at].str.fullmatch(_GROUPED[sign]).all() for sign in signs)]


def ungrouped(
    table: pd.DataFrame, places: list[int], as_text: Callable[[], pd.DataFrame], path: Path
) -> pd.DataFrame | None:
    """The table without its separators, if its numbers prove that they are such; else None.

    The proof is a number with two of them, or a column that passes from 999 to 1,000.
    """
    suspects = [
        place
        for place in places
        if not pd.api.types.is_numeric_dtype(table[place]) or _passes_1000(table[place].to_numpy(float))
    ]
    if not suspects:
        return None
    texts = as_text()[places].fillna("").apply(lambda cells: cells.str.strip())
    for sign, pattern in _GROUPED.items():
        grouped = [place for place in places if texts[place].str.fullmatch(pattern).all()]
        if any(_proves(texts[place], sign) for place in suspects if place in grouped):
            notice(path, f"'{sign}' is read as a thousands separator.")
            table = table.copy()
            for place in grouped:
                table[place] = pd.to_numeric(texts[place].str.replace(sign, ""))
            return table
    return None


def scale_for_grouping(volts: np.ndarray, sfreq: float, path: Path) -> float:
    """1000 if (channels, samples) that were all written like 4,199 are too faint for EEG as decimals."""
    sizes = amplitudes(volts, sfreq)
    if not sizes.any() or not _FAINTEST_V / 1000 < np.median(sizes[sizes > 0]) < _FAINTEST_V:
        return 1.0
    notice(path, "values such as 4,199 or 4.199 are read as 4199: as decimals they are too small for EEG.")
    return 1000.0


def _passes_1000(as_decimals: np.ndarray) -> bool:
    sizes = np.abs(as_decimals[np.isfinite(as_decimals)])
    whole = sizes % 1 == 0
    return bool((sizes[whole] >= 500).any() and (sizes[~whole] < 10).any())


def _proves(cells: pd.Series, sign: str) -> bool:
    if (cells.str.count(rf"\{sign}") > 1).any():
        return True
    return _passes_1000(pd.to_numeric(cells.str.replace(sign, ".")).to_numpy(float))
