"""sLORETA (Pascual-Marqui 2002) as one matrix, and source power from the sensors' covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from creativenet.analyses.sources.forward import LeadField, read_lead_field, template_lead_field
from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.recordings.head_model import placed_electrodes_m
from creativenet.settings import Positive, Settings

MIN_CHANNELS = 8


@dataclass(frozen=True, eq=False)
class Inverse:
    kernel: np.ndarray  # (sources, 3, channels); it includes the average reference
    mni_mm: np.ndarray  # (sources, 3)
    description: str
    caveats: tuple[Caveat, ...]

    def power(self, covariances: np.ndarray) -> np.ndarray:
        """(bands, channels, channels) -> (bands, sources), summed over the three orientations."""
        flat = self.kernel.reshape(-1, self.kernel.shape[-1])
        powers = [np.einsum("sc,sc->s", flat @ covariance, flat) for covariance in covariances]
        return np.reshape(powers, (len(covariances), -1, 3)).sum(axis=-1)


@dataclass(frozen=True)
class InverseSettings(Settings):
    snr: Positive = 3.0
    """The assumed signal-to-noise ratio of sLORETA. The regularisation is 1 / snr²."""
    forward: str | None = None
    """An MNE `-fwd.fif` file with free orientations and all of the study's channels, used for every subject.
    `null` takes the three-shell template.
    """
    subjects_dir: str | None = None
    """FreeSurfer's subjects folder, to turn an individual MRI's coordinates into MNI's. It is not needed for
    fsaverage.
    """

    def build(self, channels: Sequence[str], positions: Sequence[Sequence[float] | None]) -> Inverse:
        if len(channels) < MIN_CHANNELS:
            raise UserError(
                f"Source maps need at least {MIN_CHANNELS} EEG channels spread over the head, and these "
                f"recordings share {len(channels)}: {', '.join(channels)}. Use a denser cap."
            )
        with mne.use_log_level("error"):
            if self.forward is None:
                lead_field = template_lead_field(placed_electrodes_m(channels, positions))
            else:
                lead_field = read_lead_field(Path(self.forward).expanduser(), channels, self.subjects_dir)
            kernel = _sloreta(lead_field, channels, self.snr)
        return Inverse(kernel, lead_field.mni_mm, lead_field.description, lead_field.caveats)


def _sloreta(lead_field: LeadField, channels: Sequence[str], snr: float) -> np.ndarray:
    """MNE's minimum norm, with each source standardised by its 3 x 3 block of the resolution matrix.

    MNE's own `sLORETA` divides by that block's trace, which misplaces even noise-free dipoles.
    """
    # The inverse is linear, so its answer to the identity matrix is the matrix itself.
    identity = mne.EvokedArray(np.eye(len(channels)), mne.create_info(list(channels), 1.0, "eeg"))
    identity.set_eeg_reference(projection=True)
    info = identity.info
    operator = mne.minimum_norm.make_inverse_operator(
        info, lead_field.as_mne(info), mne.make_ad_hoc_cov(info), loose=1.0, depth=None
    )
    kernel = mne.minimum_norm.apply_inverse(identity, operator, snr**-2, "MNE", pick_ori="vector").data
    sizes, axes = np.linalg.eigh(kernel @ lead_field.gain.swapaxes(0, 1))
    return axes.swapaxes(1, 2) @ kernel / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))[..., None]
