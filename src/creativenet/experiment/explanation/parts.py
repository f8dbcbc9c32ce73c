"""The parts of a window, and how one of them is carried over into another window."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct

from creativenet.errors import UserError
from creativenet.report.figures.scalp import placed_channels, project
from creativenet.windows import Geometry

EDGES_HZ = (4, 8, 12, 16, 20, 24, 28, 32, 40)
STEPS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 5, 10, 30, 60)
MOST_TIMES = 12
FEWEST_FOR_REGIONS = 16  # channels with positions
RIDGE = 0.01  # of the mean eigenvalue: a reference or an interpolated channel leaves an empty direction


@dataclass(frozen=True, eq=False)
class Parts:
    """Each part has a name and a mask: over channels, over the cosine transform's bins, or over samples."""

    geometry: Geometry
    channels: dict[str, np.ndarray]
    regions: dict[str, np.ndarray]
    bands: dict[str, np.ndarray]
    times: dict[str, np.ndarray]

    @property
    def names(self) -> list[tuple[str, str]]:
        """The kind and the name of each part, in the order of `split`."""
        kinds = "channels", "regions", "bands", "times"
        return [(kind, name) for kind in kinds for name in getattr(self, kind)]

    def whitening(self, signals: np.ndarray) -> np.ndarray:
        """(bands, channels, channels): the symmetric (ZCA) matrices that decorrelate `signals` in each band.

        Of all whitening matrices they change the signals least, so each output belongs to its electrode.
        """
        spectra, matrices = dct(signals.astype(float), norm="ortho")[..., 1:], []
        for bins in self.bands.values():
            covariances = spectra[..., bins[1:]] @ spectra[..., bins[1:]].mT
            levels = np.trace(covariances, 0, 1, 2)[:, None, None] / len(self.channels) + 1e-30
            values, vectors = np.linalg.eigh((covariances / levels).mean(0))
            matrices.append(vectors / np.sqrt(values.clip(0) + RIDGE) @ vectors.T)
        return np.array(matrices)

    def split(self, signals: np.ndarray, whitening: np.ndarray) -> Iterator[np.ndarray]:
        """Each part of `signals`, (windows, channels, samples). The parts of one kind sum to the whole.

        A channel's part is that of the whitened channel. Exchanging the electrode's own signal would break
        its correlation with its neighbours, and a spatial filter would turn that into loud noise.
        """
        spectra = dct(signals, norm="ortho")
        mixing = np.linalg.inv(whitening).astype(np.float32)
        white = [(matrix @ spectra[..., bins]).astype(np.float32) for matrix, bins in self._banded(whitening)]
        for chosen in (*self.channels.values(), *self.regions.values()):
            own = [matrix[:, chosen] @ band[:, chosen] for matrix, band in zip(mixing, white, strict=True)]
            yield idct(np.concatenate(own, -1), norm="ortho")
        for bins in self.bands.values():
            yield idct(spectra * bins, norm="ortho")
        centred = signals - signals.mean(-1, keepdims=True)  # an offset would become a step
        for weights in self.times.values():
            yield centred * weights

    def products(self, signals: np.ndarray, gradients: np.ndarray, whitening: np.ndarray) -> np.ndarray:
        """(windows, channels, bands): `signals` times `gradients`, summed in each channel's band."""
        spectra, slopes = dct(signals, norm="ortho"), dct(gradients, norm="ortho")
        products = [
            ((matrix @ spectra[..., bins]) * (np.linalg.inv(matrix) @ slopes[..., bins])).sum(-1)
            for matrix, bins in self._banded(whitening)
        ]
        return np.stack(products, -1)

    def _banded(self, matrices: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return zip(matrices, self.bands.values(), strict=True)


def parts_of(geometry: Geometry, locked: bool, edges_hz: Sequence[float] | None = None) -> Parts:
    """Windows have times only if they are `locked` to events. `edges_hz` divide the bands."""
    channels = dict(zip(geometry.channels, np.eye(len(geometry.channels), dtype=bool), strict=True))
    return Parts(
        geometry, channels, _regions(geometry), _bands(geometry, edges_hz), _times(geometry) if locked else {}
    )


def _regions(geometry: Geometry) -> dict[str, np.ndarray]:
    """Three rows by three columns of the head, as seen from above."""
    placed = placed_channels(geometry.positions)
    if len(placed) < FEWEST_FOR_REGIONS:
        return {}
    x, y = project(np.array([geometry.positions[index] for index in placed])).T
    names = np.full(len(geometry.channels), "", object)
    sides, rows = ("left", "midline", "right"), ("posterior", "central", "frontal")
    for index, side, row in zip(
        placed, np.digitize(x, [-0.1, 0.1]), np.digitize(y, [-0.27, 0.27]), strict=True
    ):
        names[index] = f"{sides[side]} {rows[row]}"
    everywhere = (f"{side} {row}" for row in rows[::-1] for side in sides)
    return {name: names == name for name in everywhere if name in names}


def _bands(geometry: Geometry, edges_hz: Sequence[float] | None) -> dict[str, np.ndarray]:
    """From 0 Hz to half the sampling rate. A default edge is left out where a band would have no bin."""
    top_hz, bin_hz = geometry.sfreq / 2, geometry.sfreq / 2 / geometry.n_samples
    edges = [0.0]
    for edge in edges_hz or EDGES_HZ:
        if edges[-1] + bin_hz < edge < top_hz - bin_hz:
            edges.append(edge)
        elif edges_hz:
            raise UserError(
                f"--bands has the edge {edge:g} Hz. Edges must rise by more than {bin_hz:.2g} Hz, which is "
                f"what these windows resolve, and lie between 0 and {top_hz:g} Hz."
            )
    hertz = np.arange(geometry.n_samples) * geometry.sfreq / (2 * geometry.n_samples)
    return {
        f"{low:g}-{high:g} Hz": (hertz >= low) & (hertz < high)
        for low, high in itertools.pairwise([*edges, top_hz])
    }


def _times(geometry: Geometry) -> dict[str, np.ndarray]:
    """Stretches between round times. They fade into each other, so that an exchange leaves no step."""
    start_s, length_s = geometry.start_s, geometry.n_samples / geometry.sfreq
    step_s = next((step for step in STEPS_S if length_s / step < MOST_TIMES + 0.5), length_s / MOST_TIMES)
    inner = step_s * np.arange(np.ceil(start_s / step_s + 0.5), (start_s + length_s) / step_s - 0.5)
    times_s = start_s + np.arange(geometry.n_samples) / geometry.sfreq
    after = [((times_s - edge) / (step_s / 5) + 0.5).clip(0, 1) for edge in (-np.inf, *inner, np.inf)]
    edges = itertools.pairwise([start_s, *inner, start_s + length_s])
    return {
        f"{1000 * first:z.0f} to {1000 * last:z.0f} ms": (opens - closes).astype(np.float32)
        for (first, last), (opens, closes) in zip(edges, itertools.pairwise(after), strict=True)
    }
