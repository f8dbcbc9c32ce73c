"""Windows as images: one wavelet scalogram per channel, stacked (Shemyakina 2023).

The continuous wavelet transform, evaluated only where an image has pixels.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import matplotlib
import numpy as np
import pywt
import torch
from pydantic import Field
from scipy.interpolate import BSpline
from torch.nn import functional

from creativenet.datamodules.inputs import Csd, Inputs
from creativenet.datamodules.representation import example_channels
from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError, nearest
from creativenet.exhibit import Exhibit
from creativenet.settings import Count, Positive
from creativenet.windows import Geometry

NEGLIGIBLE = 1e-4  # of a filter's peak; bins beyond it are skipped
SPLINE_DEGREE = 7
SPLINE_ERROR = 2e-6  # of a filter's peak; float32's rounding in the FFTs is of the same order
CPU_CHUNK = 1 << 20  # coefficients worked on at a time; fewer would not keep two threads busy


def response(wavelet: str, ratio: np.ndarray) -> np.ndarray:
    """A wavelet's filter at `ratio` times its peak frequency. A sinusoid of amplitude A gives magnitude A.

    `morlet` is MATLAB's analytic Morlet, 2 exp(-(6 r - 6)^2 / 2) for r > 0. Other names are PyWavelets'.
    """
    if wavelet == "morlet":
        return np.where(ratio > 0, 2 * np.exp(-((6 * ratio - 6) ** 2) / 2), 0.0)
    try:
        mother = pywt.ContinuousWavelet(wavelet)
    except (ValueError, TypeError):
        known = ["morlet", "cmor1.5-1.0", "shan1.5-1.0", "fbsp2-1.0-1.0", "cgau4", "gaus4", "mexh", "morl"]
        raise UserError(
            f"datamodule.wavelet={wavelet} is not a continuous wavelet of PyWavelets. "
            f"{nearest(wavelet, known)}"
        ) from None
    psi, times = mother.wavefun(12)
    grid = np.fft.fftshift(np.fft.fftfreq(1 << 18, times[1] - times[0]))
    spectrum = (np.fft.fftshift(np.fft.fft(psi, len(grid))) * np.exp(-2j * np.pi * grid * times[0])).conj()
    # A flat-topped wavelet's highest point is a ripple at its edge, but such wavelets state their centre.
    centre = mother.center_frequency
    peak = np.abs(grid - centre).argmin() if centre else np.abs(spectrum).argmax()
    gain = (2 if np.iscomplexobj(psi) else 1) / np.abs(spectrum[peak])
    return gain * np.interp(ratio * abs(grid[peak]), grid, spectrum, 0, 0)


class RowSums:
    """`matrix @ images` on a CPU, for a matrix (new rows, rows) with a few nonzero entries in each row."""

    def __init__(self, matrix: np.ndarray) -> None:
        sources = np.argsort(matrix == 0, 1, kind="stable")[:, : np.count_nonzero(matrix, 1).max()]
        self.sources = torch.tensor(sources)
        self.weights = torch.tensor(np.take_along_axis(matrix, sources, 1), dtype=torch.float32)

    def __call__(self, images: torch.Tensor) -> torch.Tensor:
        """(images, rows, columns) to (images, new rows, columns)."""
        count, rows, _ = images.shape
        return functional.embedding_bag(  # PyTorch's fastest kernel for weighted sums of rows
            (self.sources + rows * torch.arange(count)[:, None, None]).flatten(0, 1),
            images.flatten(0, 1).contiguous(),
            per_sample_weights=self.weights.to(images.dtype).repeat(count, 1),
            mode="sum",
        ).unflatten(0, (count, -1))


def _as_spline(filters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix of weights, and fewer filters, whose product is `filters` (frequencies, bins).

    They are the coefficients of the coarsest spline along frequency that fits. Where none saves much, as for
    a wavelet with sharp edges, the filters stay as they are.
    """
    count, tolerance = len(filters), SPLINE_ERROR * np.abs(filters).max()
    for pieces in range(4, count // 2 - SPLINE_DEGREE, max(2, count // 64)):
        knots = np.pad(np.linspace(0, count - 1, pieces + 1), SPLINE_DEGREE, "edge")
        design = BSpline.design_matrix(np.arange(count), knots, SPLINE_DEGREE).toarray()
        fit = np.linalg.pinv(design)
        if all(  # a sample of the bins rules out most splines
            np.abs(design @ (fit @ some) - some).max() < tolerance
            for some in (filters[:, :: max(1, filters.shape[1] // 32)], filters)
        ):
            return design, fit @ filters
    return np.eye(count), filters


class WaveletTransform(torch.nn.Module):
    """Magnitudes (..., frequencies, width) of signals (..., samples), at the centres of `width` columns.

    A window followed by its mirror image, read as a circle, is that window mirrored by half its length on
    both sides. One real FFT gives its spectrum. Sampling a filtered signal at fewer points is the same as
    folding its spectrum, so the inverse FFT runs at the image's width and is still exact.

    Neighbouring filters differ little, so on a CPU only about a third as many are transformed, and the
    coefficients at each frequency are a weighted sum of eight of theirs. Real filters share a transform in
    pairs, as its real and its imaginary part: the mirrored half of the result tells the two apart.
    """

    filters: torch.Tensor
    fewer_filters: torch.Tensor
    bins: torch.Tensor

    def __init__(
        self, wavelet: str, frequencies: np.ndarray, sfreq: float, n_samples: int, width: int
    ) -> None:
        super().__init__()
        self.width, period = width, 2 * width
        bins = np.arange(-n_samples + 1, n_samples + 1)
        filters = response(wavelet, bins * sfreq / (2 * n_samples) / frequencies[:, None])
        covered = bins[(np.abs(filters) > NEGLIGIBLE).any(0)]
        kept = np.arange(covered[0] // period * period, (covered[-1] // period + 1) * period)
        filters = filters[:, (kept - bins[0]).clip(0, len(bins) - 1)] * (np.abs(kept) < n_samples)
        weights, fewer = _as_spline(filters)
        self.paired, self.sums = np.isrealobj(fewer), (RowSums(weights),) * 2
        if self.paired:
            odd = len(fewer) % 2
            first, second = np.split(np.pad(fewer, ((0, odd), (0, 0))), 2)
            left, right = np.hsplit(np.pad(weights, ((0, 0), (0, odd))) / 2, 2)
            fewer = first + 1j * second
            self.sums = RowSums(np.hstack([left, right])), RowSums(np.hstack([-right, left]))
        # The spectrum of a mirrored signal is a real cosine transform, delayed by half a sample.
        first_column = np.exp(1j * np.pi * kept / period) / (2 * n_samples)
        for name, own in (("filters", filters), ("fewer_filters", fewer)):
            for part in (own.real, own.imag)[: 1 + np.iscomplexobj(own)]:
                part[np.abs(part) < 1e-12] = 0  # or their products are subnormal numbers, which are slow
            self.register_buffer(name, torch.tensor(own * first_column, dtype=torch.complex64), False)
        self.register_buffer("bins", torch.tensor(np.abs(kept).clip(max=n_samples)), False)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        flat = signals.flatten(0, -2)
        spectrum = torch.fft.rfft(torch.cat([flat, flat.flip(-1)], -1))[:, self.bins]
        cosines = (spectrum * torch.exp(-0.5j * torch.pi * self.bins / flat.shape[-1])).real
        if signals.device.type != "cpu" or signals.requires_grad:
            coefficients = self._coefficients(cosines, self.filters)[..., : self.width]
            return coefficients.abs().unflatten(0, signals.shape[:-1])
        magnitudes = torch.empty(len(flat), len(self.filters), self.width)
        chunk = max(1, CPU_CHUNK // self.fewer_filters.numel())
        for part, out in zip(cosines.split(chunk), magnitudes.split(chunk), strict=True):
            real, imaginary = (sums(rows) for sums, rows in zip(self.sums, self._parts(part), strict=True))
            torch.mul(real, real, out=out).addcmul_(imaginary, imaginary).sqrt_()  # far faster than abs
        return magnitudes.unflatten(0, signals.shape[:-1])

    def _parts(self, cosines: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The rows (signals, filters, width) whose `sums` are the real and the imaginary parts."""
        coefficients = self._coefficients(cosines, self.fewer_filters)
        if not self.paired:
            return coefficients.real[..., : self.width], coefficients.imag[..., : self.width]
        window, mirrored = torch.cat([coefficients.real, coefficients.imag], 1).chunk(2, -1)
        mirrored = mirrored.flip(-1)
        return window + mirrored, window - mirrored

    def _coefficients(self, cosines: torch.Tensor, filters: torch.Tensor) -> torch.Tensor:
        """(signals, filters, 2 width): at the window's columns, and then at those of its mirror image."""
        filtered = cosines.to(torch.complex64)[:, None] * filters
        if filtered.shape[-1] > 2 * self.width:
            filtered = filtered.unflatten(-1, (-1, 2 * self.width)).sum(-2)
        return torch.fft.ifft(filtered, norm="forward")


IMAGENET_MEAN, IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
LIMIT_QUANTILE = 0.995


@dataclass(frozen=True)
class Scalogram(Inputs):
    kind = "image"

    name: str = "scalogram"
    channels: tuple[str, ...] | None = ("Fz", "Pz")
    csd: Csd = True
    wavelet: str = "morlet"
    """`morlet` is MATLAB's analytic Morlet. Any continuous wavelet of PyWavelets works too, such as
    `cmor1.5-1.0` or `mexh`.
    """
    low_hz: Positive = 3.0
    """The lowest frequency."""
    high_hz: Positive = 30.0
    """The highest frequency, from which the others are counted down."""
    voices_per_octave: Count = 40
    """The number of frequencies in each octave."""
    size_px: Annotated[int, Field(ge=32, le=2048)] = 224
    """The side of the square image."""
    limit: Positive | None = None
    """The magnitude at the top of the colour scale, in µV (µV/cm² with CSD). `null` takes the 99.5th
    percentile of the training set.
    """
    colormap: str | None = None
    """A Matplotlib name, such as `jet`. `null` is grey."""

    def __post_init__(self) -> None:
        if self.low_hz >= self.high_hz:
            raise UserError(
                f"datamodule.low_hz={self.low_hz:g} must lie below datamodule.high_hz={self.high_hz:g}."
            )
        if self.colormap and self.colormap not in matplotlib.colormaps:
            raise UserError(
                f"Unknown datamodule.colormap={self.colormap}. {nearest(self.colormap, ['jet', 'viridis'])}"
            )

    @property
    def frequencies(self) -> np.ndarray:
        """In Hz, from the top of the image down."""
        steps = int(self.voices_per_octave * math.log2(self.high_hz / self.low_hz) + 1e-9)
        return self.high_hz * 2.0 ** (-np.arange(steps + 1) / self.voices_per_octave)

    def representation(self, geometry: Geometry) -> "ScalogramImage":
        if self.high_hz >= geometry.sfreq / 2:
            raise UserError(
                f"datamodule.high_hz={self.high_hz:g} must lie below half the sampling rate "
                f"({geometry.sfreq / 2:g} Hz)."
            )
        return ScalogramImage(geometry, self)

    def describe(self) -> str:
        return (
            f"{self.size_px} x {self.size_px} images of {self.wavelet} scalograms ({self.low_hz:g} to "
            f"{self.high_hz:g} Hz, {self.voices_per_octave} voices per octave) of {super().describe()}"
        )


class ScalogramImage(Representation):
    """(windows, 3, size, size), normalised as ImageNet is.

    Until it has a limit, each image uses its own peak.
    """

    limit: torch.Tensor
    palette: torch.Tensor

    def __init__(self, geometry: Geometry, settings: Scalogram) -> None:
        super().__init__(geometry)
        self.settings = settings
        # In a long window the envelope moves faster than the pixels: take several columns for each.
        columns = math.ceil(geometry.n_samples / geometry.sfreq * settings.high_hz / settings.size_px)
        self.transform = WaveletTransform(
            settings.wavelet,
            settings.frequencies,
            geometry.sfreq,
            geometry.n_samples,
            columns * settings.size_px,
        )
        self.n_rows = len(geometry.channels) * len(settings.frequencies)
        self.resize_rows = RowSums(_row_weights(self.n_rows, settings.size_px))
        colours = matplotlib.colormaps[settings.colormap or "gray"].resampled(256)(np.arange(256))[:, :3]
        self.register_buffer("limit", torch.tensor(settings.limit or 0.0))
        self.register_buffer("palette", torch.tensor((colours - IMAGENET_MEAN) / IMAGENET_STD).float(), False)

    def compute(self, signals: torch.Tensor) -> torch.Tensor:
        """(windows, channels, frequencies, columns)."""
        return self.transform(signals)

    def fit(self, computed: Iterable[torch.Tensor]) -> None:
        if self.settings.limit is None:
            sample = torch.cat([batch[..., ::4, ::8].flatten() for batch in computed])
            self.limit.copy_(sample.kthvalue(math.ceil(LIMIT_QUANTILE * len(sample))).values)

    def scale(self, computed: torch.Tensor) -> torch.Tensor:
        size, stacked, limit = self.settings.size_px, computed.flatten(1, 2), self.limit
        if computed.device.type == "cpu" and not computed.requires_grad and limit > 0:
            has_width = stacked.shape[1:] == (self.n_rows, size)
            image = self.resize_rows(stacked)[:, None] if has_width else _resized(stacked, size)
            top = max(float(limit), 1e-12)
            level = image.clamp_(max=top)
        else:  # nothing here reads a value, for which a GPU would have to wait
            image = _resized(stacked, size)
            limit = torch.where(limit > 0, limit, image.amax((2, 3), keepdim=True))
            level, top = (image / limit.clamp(min=1e-12)).clamp_(max=1), 1.0
        if self.settings.colormap is None:
            black, white = self.palette[0, :, None, None], self.palette[-1, :, None, None]
            return torch.addcmul(black, level, (white - black) / top)
        place = level[:, 0].nan_to_num() / top * 255
        index = place.round().int()
        colours = functional.embedding(index, self.palette)
        if place.requires_grad:  # a look-up has no gradient, and attribution needs one
            slope = functional.embedding(index, torch.gradient(self.palette, dim=0)[0])
            colours = colours + (place - place.detach())[..., None] * slope
        return colours.permute(0, 3, 1, 2)

    def example(self, computed: np.ndarray, title: str) -> list[Exhibit]:
        geometry, every = self.geometry, max(1, computed.shape[-1] // 112)
        times = (
            (np.arange(computed.shape[-1]) + 0.5) / computed.shape[-1] * geometry.n_samples / geometry.sfreq
        )
        return [
            Exhibit(
                "image",
                f"{title}, {geometry.channels[channel]}",
                self.settings.frequencies[::-2].tolist(),
                (geometry.start_s + times[::every]).tolist(),
                computed[channel, ::-2, ::every].round(4).tolist(),
                x_label="time (s)",
                y_label="frequency (Hz)",
                value_label=f"amplitude ({'µV/cm²' if self.settings.csd else 'µV'})",
            )
            for channel in example_channels(geometry, 2)
        ]


def _resized(images: torch.Tensor, size: int) -> torch.Tensor:
    """(windows, rows, columns) to (windows, 1, size, size), bilinearly and without aliasing."""
    return functional.interpolate(images[:, None], (size, size), mode="bilinear", antialias=True)


def _row_weights(rows: int, height: int) -> np.ndarray:
    """The matrix (height, rows) by which `_resized` multiplies an image that keeps its width."""
    step = rows / height
    distances = np.abs(np.arange(rows) + 0.5 - step * (np.arange(height)[:, None] + 0.5))
    weights = (1 - distances / max(1, step)).clip(0)
    return weights / weights.sum(1, keepdims=True)
