"""The continuous wavelet transform, evaluated only where an image has pixels."""

import numpy as np
import pywt
import torch

from creativenet.errors import UserError, nearest

NEGLIGIBLE = 1e-4  # of a filter's peak; bins beyond it are skipped
CPU_CHUNK = 1 << 17  # coefficients worked on at a time, so that they stay in the processor's cache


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


class WaveletTransform(torch.nn.Module):
    """Magnitudes (..., frequencies, width) of signals (..., samples), at the centres of `width` columns.

    A window followed by its mirror image, read as a circle, is that window mirrored by half its length on
    both sides. One real FFT gives its spectrum. Sampling a filtered signal at fewer points is the same as
    folding its spectrum, so the inverse FFT runs at the image's width and is still exact.
    """

    filters: torch.Tensor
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
        filters[np.abs(filters) < 1e-12] = 0  # or their products are subnormal numbers, which are slow
        # The spectrum of a mirrored signal is a real cosine transform, delayed by half a sample.
        first_column = np.exp(1j * np.pi * kept / period) / (2 * n_samples)
        self.register_buffer("filters", torch.tensor(filters * first_column, dtype=torch.complex64), False)
        self.register_buffer("bins", torch.tensor(np.abs(kept).clip(max=n_samples)), False)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        flat = signals.flatten(0, -2)
        spectrum = torch.fft.rfft(torch.cat([flat, flat.flip(-1)], -1))[:, self.bins]
        cosines = (spectrum * torch.exp(-0.5j * torch.pi * self.bins / flat.shape[-1])).real
        if signals.device.type != "cpu" or signals.requires_grad:
            return self._coefficients(cosines).abs().unflatten(0, signals.shape[:-1])
        magnitudes = torch.empty(len(flat), len(self.filters), self.width)
        chunk = max(1, CPU_CHUNK // self.filters.numel())
        for part, out in zip(cosines.split(chunk), magnitudes.split(chunk), strict=True):
            np.abs(self._coefficients(part).numpy(), out=out.numpy())  # several times faster than torch's
        return magnitudes.unflatten(0, signals.shape[:-1])

    def _coefficients(self, cosines: torch.Tensor) -> torch.Tensor:
        filtered = cosines.to(torch.complex64)[:, None] * self.filters
        if filtered.shape[-1] > 2 * self.width:
            filtered = filtered.unflatten(-1, (-1, 2 * self.width)).sum(-2)
        return torch.fft.ifft(filtered, norm="forward")[..., : self.width]
