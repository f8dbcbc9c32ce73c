"""Spectra in narrow bands, and the spatial whitening that sharpens them."""

import math
from contextlib import nullcontext

import torch
from torch import nn

from creativenet.errors import UserError

TAPERED_SHARE = 0.25  # of the window. A full Hann taper would waste about half of the samples
WHITENING_RIDGE = 0.01  # of the mean eigenvalue, so that empty directions are not blown up
BACKGROUND_HZ = 3.5  # the background at a frequency is the mean log power within this distance
SHRINKAGE = 0.003  # of a single window's covariance
FLOOR = 1e-7  # added to a power before its logarithm


def whitening_matrix(signals: torch.Tensor) -> torch.Tensor:
    """The symmetric (ZCA) matrix that decorrelates the channels and gives them about unit variance.

    Of all whitening matrices it changes the signals least, so each output still belongs to its electrode.
    Every window has the same weight, however loud it is.

    Parameters
    ----------
    signals : Tensor, shape (windows, channels, samples)

    Returns
    -------
    Tensor, shape (channels, channels)
    """
    centred = signals - signals.mean(-1, keepdim=True)
    covariances = (centred @ centred.mT / signals.shape[-1]).cpu().double()
    levels = covariances.diagonal(0, 1, 2).mean(1).clamp(min=1e-20)
    values, vectors = torch.linalg.eigh((covariances / levels[:, None, None]).mean(0))
    scales = ((values.clamp(min=0) + WHITENING_RIDGE) * levels.median()).rsqrt()
    return (vectors * scales @ vectors.T).to(signals)


def triangular_bands(frequencies: torch.Tensor, centres: torch.Tensor, half_width: float) -> torch.Tensor:
    """(centres, frequencies): weights that fall to zero at `half_width` from a centre, and sum to one."""
    weights = (1 - (frequencies - centres[:, None]).abs() / half_width).clamp(min=0)
    return weights / weights.sum(1, keepdim=True)


class Spectrum(nn.Module):
    """The Tukey-tapered Fourier coefficients of signals, between two frequencies.

    Parameters
    ----------
    step_hz : float
        The spacing of the bands, which overlap by half so that no rhythm falls between two. It is widened
        to the window's resolution, and `high_hz` is lowered to half the sampling rate.

    Attributes
    ----------
    frequencies : Tensor, shape (bins,)
    centres : Tensor, shape (bands,)
    bands : Tensor, shape (bands, bins)
        Averages the bins' power in each band.
    """

    frequencies: torch.Tensor
    centres: torch.Tensor
    bands: torch.Tensor
    background: torch.Tensor
    taper: torch.Tensor

    def __init__(self, n_samples: int, sfreq: float, low_hz: float, high_hz: float, step_hz: float) -> None:
        super().__init__()
        resolution = sfreq / n_samples
        first = max(1, math.ceil(low_hz / resolution - 1e-9))
        stop = min(math.floor(high_hz / resolution + 1e-9) + 1, (n_samples + 1) // 2)
        if stop - first < 2:
            raise UserError(
                f"A window of {n_samples / sfreq:.3g} s has fewer than two frequencies from {low_hz:g} to "
                f"{high_hz:g} Hz. Lengthen data.windows.length_s, or widen low_hz to high_hz."
            )
        self.bins = slice(first, stop)
        frequencies, step = torch.arange(first, stop) * resolution, max(step_hz, resolution)
        n_bands = max(2, round((stop - first - 1) * resolution / step))
        step = (stop - first - 1) * resolution / n_bands
        centres = first * resolution + (torch.arange(n_bands) + 0.5) * step
        from_edge = 0.5 - ((torch.arange(n_samples) + 0.5) / n_samples - 0.5).abs()
        taper = torch.sin(math.pi * (from_edge / TAPERED_SHARE).clamp(max=0.5)) ** 2
        self.register_buffer("frequencies", frequencies, False)
        self.register_buffer("centres", centres, False)
        self.register_buffer("bands", triangular_bands(frequencies, centres, max(step, resolution)), False)
        reach = max(BACKGROUND_HZ, 3 * resolution)
        self.register_buffer("background", triangular_bands(frequencies, frequencies, reach), False)
        self.register_buffer("taper", taper / taper.norm(), False)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        """(windows, channels, samples) to (windows, channels, bins, 2), the real and imaginary parts."""
        centred = signals.float() - signals.mean(-1, keepdim=True)
        return torch.view_as_real(torch.fft.rfft(centred * self.taper)[..., self.bins])

    def peaks(self, coefficients: torch.Tensor) -> torch.Tensor:
        """How far each band stands out from the rest of its own window, in any mixture of channels.

        With the spectrum's background divided out, that is `z' C^-1 z` for a frequency's coefficients `z`
        and the window's covariance `C`: in effect the squared canonical correlation with a sine and a
        cosine, by which SSVEPs are detected. Nothing is fitted, and no gain or reference changes it much.

        Parameters
        ----------
        coefficients : Tensor, shape (windows, channels, bins, 2)
            As `forward` gives them.

        Returns
        -------
        Tensor, shape (windows, bands)
            The logarithm of its mean in each band.
        """

        def power(flat: torch.Tensor) -> torch.Tensor:
            return (flat * flat).sum(1).unflatten(1, (-1, 2)).sum(2)

        flat, identity = coefficients.flatten(2), torch.eye(coefficients.shape[1], device=self.taper.device)
        with (
            torch.autocast(flat.device.type, enabled=False) if flat.is_cpu or flat.is_cuda else nullcontext()
        ):
            for _ in range(2):  # whitening the channels tilts the spectrum again
                level = (power(flat) + FLOOR).log() @ self.background.T
                flat = flat * torch.exp(-level / 2).repeat_interleave(2, 1)[:, None]
                covariance = flat @ flat.mT
                ridge = SHRINKAGE * covariance.diagonal(0, 1, 2).mean(1)[:, None, None] + FLOOR
                root = torch.linalg.cholesky_ex(covariance + ridge * identity).L
                flat = torch.linalg.solve_triangular(root, flat, upper=False)
            return (power(flat) @ self.bands.T + FLOOR).log()
