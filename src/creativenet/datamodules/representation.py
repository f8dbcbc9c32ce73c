"""What a classical model needs of a representation. Unlike `tensors`, this does not import PyTorch."""

from dataclasses import dataclass

import numpy as np

from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.windows import Geometry

Bands = dict[str, tuple[float, float]]  # name -> low and high edge in Hz


def band_masks(bands: Bands, n_fft: int, sfreq: float, key: str) -> np.ndarray:
    """(bands, bins of a real FFT). Both edges belong to a band; one between two bins gets the nearer."""
    frequencies = np.fft.rfftfreq(n_fft, 1 / sfreq)
    masks = np.zeros((len(bands), len(frequencies)), bool)
    if not bands:
        raise UserError(f"{key} is empty. Name a band, as in '{key}={{alpha:[8,13]}}'.")
    for mask, (name, (low_hz, high_hz)) in zip(masks, bands.items(), strict=True):
        if not 0 <= low_hz < min(high_hz, sfreq / 2):
            raise UserError(
                f"{key}: '{name}' is {low_hz:g} to {high_hz:g} Hz. A band must rise, and start below half "
                f"the sampling rate ({sfreq / 2:g} Hz)."
            )
        mask[:] = (frequencies >= low_hz - 1e-9) & (frequencies <= high_hz + 1e-9)
        mask[np.abs(frequencies - (low_hz + high_hz) / 2).argmin()] = True
    return masks


class ArrayRepresentation:
    """A representation, as far as it works on NumPy arrays. Every `Representation` is one.

    Attributes
    ----------
    geometry : Geometry
        The channels, sampling rate and length of the windows.
    """

    geometry: Geometry

    def compute_array(self, signals: np.ndarray) -> np.ndarray:
        """Transform windows, by nothing that was learnt from data.

        Parameters
        ----------
        signals : ndarray of float32, shape (windows, channels, samples)

        Returns
        -------
        ndarray, shape (windows, ...)
        """
        raise NotImplementedError

    def example(self, computed: np.ndarray, title: str) -> Exhibit | list[Exhibit]:
        """Give the data of the report's figure of one input.

        Parameters
        ----------
        computed : ndarray
            One window of the output of `compute`, without the axis of windows.
        title : str

        Returns
        -------
        Exhibit, or a list with one for each panel
        """
        raise NotImplementedError


@dataclass(frozen=True)
class PlainSeries(ArrayRepresentation):
    """The windows as they are."""

    geometry: Geometry
    unit: str

    def compute_array(self, signals: np.ndarray) -> np.ndarray:
        return signals

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        return series_example(computed, self.geometry, title, self.unit, centred=True)


def example_channels(geometry: Geometry, most: int) -> list[int]:
    """The indices of the channels that a figure shows: Fz and Pz, and then others, evenly spaced."""
    names = geometry.channels
    midline = [names.index(name) for name in ("Fz", "Pz") if name in names]
    spaced = np.linspace(0, len(names) - 1, most).astype(int).tolist()
    return sorted(list(dict.fromkeys([*midline, *spaced]))[:most])


def series_example(computed: np.ndarray, geometry: Geometry, title: str, unit: str, centred: bool) -> Exhibit:
    """The figure data of up to six channels of one window (channels, samples)."""
    shown = example_channels(geometry, 6)
    times = geometry.start_s + np.arange(min(geometry.n_samples, 2000)) / geometry.sfreq
    traces = computed[shown, : len(times)]
    names = [geometry.channels[index] for index in shown]
    traces = traces - traces.mean(-1, keepdims=True) if centred else traces
    return Exhibit("lines", title, names, times.tolist(), traces.round(3).tolist(), "", "time (s)", unit)
