"""Predictions as spans of time, and as an MNE annotations file."""

from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.files import whole_file
from creativenet.inference.outputs import claim

_SIGNATURE = "# Predicted by CreativeNet"


def predicted_spans(table: pd.DataFrame) -> pd.DataFrame:
    """onset_s, duration_s and predicted, for each run of one class.

    Where windows overlap, a moment belongs to the window whose centre is nearest.
    """
    starts = table["onset_s"].to_numpy(float, copy=True)
    stops = starts + table["duration_s"].to_numpy()
    touching, middles = starts[1:] <= stops[:-1] + 1e-9, (starts[1:] + stops[:-1]) / 2
    starts[1:][touching] = stops[:-1][touching] = middles[touching]
    names = table["predicted"].to_numpy(str)
    opens = np.r_[True, ~touching | (names[1:] != names[:-1])]
    durations = stops[np.roll(opens, -1)] - starts[opens]
    spans = pd.DataFrame({"onset_s": starts[opens], "duration_s": durations, "predicted": names[opens]})
    return spans[spans["predicted"] != ""].reset_index(drop=True)


def claim_annotations(path: Path, classes: tuple[str, ...], quietly: bool = False) -> Path:
    if not path.name.endswith((".txt", "-annot.fif", "_annot.fif")):
        raise UserError(f"--annotations {path} must end in .txt or -annot.fif, for MNE to read it.")
    awkward = [
        name for name in classes if not (name.isascii() and name.isprintable()) or set(name) & set(",#")
    ]
    if awkward and path.suffix == ".txt":
        raise UserError(
            f"MNE's text format cannot hold the class '{awkward[0]}'. End the name in -annot.fif."
        )
    return claim(path, "a text file of annotations", _is_ours, quietly)


def write_annotations(table: pd.DataFrame, path: Path, warning_codes: str) -> None:
    """Times count from the recording's first sample, as `raw.set_annotations` takes them."""
    import mne

    spans = predicted_spans(table)
    notes = mne.Annotations(spans["onset_s"], spans["duration_s"], spans["predicted"].tolist())
    with whole_file(path) as partial:
        notes.save(partial, verbose="error")
        if path.suffix == ".txt":
            remark = f"; the run's warnings: {warning_codes}" if warning_codes else ""
            partial.write_bytes(partial.read_bytes() + f"{_SIGNATURE}{remark}\n".encode("ascii", "replace"))


def _is_ours(path: Path) -> bool:
    """MNE drops the comment when someone edits the annotations and saves them."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        return f"\n{_SIGNATURE}".encode() in file.read()
