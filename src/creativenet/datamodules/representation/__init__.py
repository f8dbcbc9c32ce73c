"""What a classical model needs of a representation. Unlike `tensors`, this does not import PyTorch."""

from dataclasses import dataclass

import numpy as np

from creativenet.exhibit import Exhibit
from creativenet.windows import Geometry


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

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        """Give the data of the report's figure of one input.

        Parameters
        ----------
        computed : ndarray
            One window of the output of `compute`, without the axis of windows.
        title : str

        Returns
        -------
        Exhibit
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


def series_example(computed: np.ndarray, geometry: Geometry, title: str, unit: str, centred: bool) -> Exhibit:
    """The figure data of up to six channels of one window (channels, samples)."""
    shown = np.unique(np.linspace(0, len(computed) - 1, 6).astype(int))
    times = geometry.start_s + np.arange(min(geometry.n_samples, 2000)) / geometry.sfreq
    traces = computed[shown, : len(times)]
    names = [geometry.channels[index] for index in shown]
    traces = traces - traces.mean(-1, keepdims=True) if centred else traces
    return Exhibit("lines", title, names, times.tolist(), traces.round(3).tolist(), "", "time (s)", unit)
