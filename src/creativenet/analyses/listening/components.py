"""Every subject's components in one table, with their maps and power courses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.analyses.listening.clusters import normalise, peak_signs
from creativenet.analyses.listening.decomposition import Decomposition
from creativenet.analyses.listening.dipoles import fit_dipoles
from creativenet.analyses.listening.links import Courses
from creativenet.analyses.listening.listeners import Listener
from creativenet.analyses.listening.power import Bands, band_power, listener_spectra
from creativenet.analyses.listening.settings import ClusterSettings
from creativenet.errors import UserError
from creativenet.preprocessing.cleaned import CleanStudy

# A dipole has six parameters, so on fewer electrodes it fits almost any map.
_MIN_PLACED = 12


@dataclass(frozen=True)
class Components:
    table: pd.DataFrame  # subject, component (from 1), iq, residual_variance, x_mm, y_mm, z_mm, kept
    maps: np.ndarray  # (rows of the table, channels), normalised
    courses: dict[str, Courses]  # by subject

    def family(self, rows: np.ndarray) -> list[Courses]:
        """The courses of these rows of the table."""
        family = []
        for subject, members in self.table.iloc[rows].groupby("subject", sort=False):
            own, numbers = self.courses[str(subject)], members["component"].to_numpy()
            family.append(Courses(own.subject, numbers.tolist(), own.frames, own.power[:, numbers - 1]))
        return family


def placed_channels(study: CleanStudy) -> tuple[list[int], np.ndarray]:
    """The rows of the channels that have a position, and those positions (channels, 3)."""
    rows = [row for row, position in enumerate(study.positions) if position is not None]
    if len(rows) < _MIN_PLACED:
        unplaced = len(study.channels) - len(rows)
        advice = "Give them 10-05 names, or set data.read.montage." if unplaced else "Use a denser cap."
        raise UserError(
            f"Fitting dipoles needs at least {_MIN_PLACED} EEG channels with known positions, and the study "
            f"has {len(rows)}{f', with {unplaced} more that have none' if unplaced else ''}. {advice}"
        )
    return rows, np.array([study.positions[row] for row in rows])


def describe_components(
    study: CleanStudy,
    listeners: Sequence[Listener],
    decompositions: Sequence[Decomposition],
    bands: Bands,
    settings: ClusterSettings,
) -> Components:
    tables, courses = [], {}
    for listener, found in zip(listeners, decompositions, strict=True):
        numbers = list(range(1, len(found.iq) + 1))
        hz, spectra = listener_spectra(listener, study.sfreq, max(high for _, high in bands.values()))
        power = band_power(hz, found.filters @ spectra, bands)
        courses[listener.subject] = Courses(listener.subject, numbers, listener.frames, power)
        tables.append(pd.DataFrame({"subject": listener.subject, "component": numbers, "iq": found.iq}))
    maps = normalise(np.concatenate([found.maps for found in decompositions]))
    rows, electrodes_m = placed_channels(study)
    dipoles = fit_dipoles(maps[:, rows], electrodes_m)
    table = pd.concat(tables, ignore_index=True).assign(residual_variance=dipoles.residual_variance)
    table[["x_mm", "y_mm", "z_mm"]] = dipoles.positions_mm
    table["kept"] = table["residual_variance"] < settings.max_residual_variance
    if settings.min_iq is not None:
        table["kept"] &= table["iq"] >= settings.min_iq
    return Components(table, maps * peak_signs(maps)[:, None], courses)
