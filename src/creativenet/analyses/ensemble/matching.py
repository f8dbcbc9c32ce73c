"""Pairing files that were already cut into epochs, from which different epochs were dropped."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
import pandas as pd

from creativenet.analyses.ensemble.takes import Part
from creativenet.errors import UserError
from creativenet.recordings.epochs import EpochOrigin, epoch_origin
from creativenet.recordings.events import JOIN, Marker, annotate, markers_of


def match_epochs(parts: Sequence[Part]) -> tuple[list[Part], pd.DataFrame]:
    """Each player's epochs that everyone kept, in one order, and a table of all epochs.

    Epochs are matched on their number before any were dropped (MNE's `selection`), never on their row.
    """
    origins = _origins(parts)
    labels = [[marker.name for marker in markers_of(part.raw) if not marker.is_bad] for part in parts]
    shared = sorted(set.intersection(*(set(origin.selection) for origin in origins)))
    files = ", ".join(part.file for part in parts)
    if not shared:
        raise UserError(f"No epoch was kept in all of {files}. Set analysis.together=false, or reject fewer.")
    rows = [[origin.selection.index(number) for number in shared] for origin in origins]
    names = [[own[row] for row in kept] for own, kept in zip(labels, rows, strict=True)]
    renumbered = all(origin.selection == tuple(range(len(origin.selection))) for origin in origins)
    if any(own != names[0] for own in names) or (renumbered and len({o.selection for o in origins}) > 1):
        raise UserError(
            f"The epochs of {files} were not numbered from one list of events, so they cannot be matched. "
            "Cut every player's epochs from the same events, or give the continuous recordings."
        )
    table = pd.DataFrame(
        [
            (part.player, row, number, number in shared)
            for part, origin in zip(parts, origins, strict=True)
            for row, number in enumerate(origin.selection)
        ],
        columns=["player", "row", "selection", "matched"],
    )
    return [_kept(*each, names[0]) for each in zip(parts, origins, rows, strict=True)], table


def _origins(parts: Sequence[Part]) -> list[EpochOrigin]:
    origins = [origin for part in parts if (origin := epoch_origin(part.raw))]
    shapes = {(round(origin.tmin_s, 4), origin.n_samples) for origin in origins}
    if len(origins) < len(parts) or len(shapes) > 1 or len({part.raw.info["sfreq"] for part in parts}) > 1:
        raise UserError(
            f"{', '.join(part.file for part in parts)} are not all cut into epochs with one start, length "
            "and rate, so they cannot be matched. Give all players continuous, or all cut in the same way."
        )
    return origins


def _kept(part: Part, origin: EpochOrigin, rows: Sequence[int], names: Sequence[str]) -> Part:
    samples = (origin.n_samples * np.array(rows)[:, None] + np.arange(origin.n_samples)).ravel()
    raw = mne.io.RawArray(part.raw.get_data()[:, samples], part.raw.info)
    raw.info["temp"] = replace(origin, selection=tuple(origin.selection[row] for row in rows))
    length_s = origin.n_samples / raw.info["sfreq"]
    trials = [Marker(n * length_s, length_s, name) for n, name in enumerate(names)]
    annotate(raw, [*trials, *(Marker(trial.onset_s, 0.0, JOIN) for trial in trials[1:])])
    return replace(part, raw=raw)
