"""Independent components of a recording, fitted on a filtered and thinned copy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from creativenet.preprocessing.electrodes import principal_axes, samples
from creativenet.preprocessing.filters import BandPass
from creativenet.preprocessing.step import Log, Raw

FEWEST_COMPONENTS = 6
_SAMPLES_PER_WEIGHT = 10  # below this, ICA starts to fit single events
_MOST_SAMPLES = 100_000


@dataclass(frozen=True)
class Decomposition:
    rows: list[int]
    unmixing: np.ndarray  # (components, rows)
    ica: Any  # MNE's
    log: Log

    @property
    def mixing(self) -> np.ndarray:
        """(rows, components): each component's scalp map."""
        return np.asarray(np.linalg.pinv(self.unmixing))

    def part(self, components: np.ndarray) -> np.ndarray:
        """(rows, rows): gives what these components contribute to the channels."""
        return np.asarray(self.mixing[:, components] @ self.unmixing[components])

    def transform(self, raw: Raw, matrix: np.ndarray) -> None:
        for start in range(0, raw.n_times, _MOST_SAMPLES):
            block = samples(raw)[:, start : start + _MOST_SAMPLES]
            block[self.rows] = matrix @ block[self.rows]


def training_signal(
    raw: Raw, rows: list[int], band: BandPass, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The (rows, samples) signal in `band`, which of its samples are `good`, and its rate."""
    every = band.thinning(raw.info["sfreq"])
    return band.filtered(raw, rows, every), good[::every], raw.info["sfreq"] / every


def decompose(
    raw: Raw, rows: list[int], signal: np.ndarray, max_components: int | None, max_iterations: int, seed: int
) -> Decomposition | None:
    """Extended Infomax, solved by Picard. None if `signal` supports fewer than `FEWEST_COMPONENTS`."""
    import mne
    from threadpoolctl import threadpool_limits

    signal = signal[:, :: max(-(-signal.shape[1] // _MOST_SAMPLES), 1)]
    supported = int(np.sqrt(signal.shape[1] / _SAMPLES_PER_WEIGHT))
    # Each interpolated channel, and an average reference, takes one from the rank.
    rank = principal_axes(signal).shape[1] if supported else 0
    wanted = min(rank, max_components or rank)
    if min(wanted, supported) < FEWEST_COMPONENTS:
        return None
    options = {"ortho": False, "extended": True, "tol": 1e-4}
    ica = mne.preprocessing.ICA(
        min(wanted, supported), method="picard", fit_params=options, max_iter=max_iterations, rng=seed
    )
    # The number of threads changes the rounding, and the iterations would amplify that.
    with threadpool_limits(1):
        ica.fit(mne.io.RawArray(signal, mne.pick_info(raw.info, rows)))
    log = {"rank": rank, "components": ica.n_components_, "converged": ica.n_iter_ < max_iterations}
    if supported < wanted:
        log["fallback"] = (
            "The recording is too short for as many components as it has dimensions, so fewer were fitted."
        )
    return Decomposition(rows, ica.unmixing_matrix_ @ ica.pca_components_[: ica.n_components_], ica, log)
