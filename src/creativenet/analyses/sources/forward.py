"""The forward model: the template's, or the user's own.

Warns
-----
template_head
    Sources were located with a template head, so read a peak as a region and not a point.
not_mni
    Coordinates are those of your forward model's MRI. Set `analysis.inverse.subjects_dir` to get MNI's.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from creativenet.analyses.sources.cortex import template_sources_mm
from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.recordings.channels import standard_names
from creativenet.recordings.head_model import Head

TEMPLATE = Caveat(
    "template_head",
    "Sources were located with a template head and the cap's nominal positions, not with each person's MRI. "
    "Read a peak as a region: it may lie 2 to 3 cm from its source, more with few electrodes or a deep "
    "source, and its label may be a neighbour's. The size of a patch is not the size of the source.",
)


@dataclass(frozen=True, eq=False)
class LeadField:
    gain: np.ndarray  # (channels, sources, 3)
    mni_mm: np.ndarray  # (sources, 3)
    description: str
    caveats: tuple[Caveat, ...] = ()

    def as_mne(self, info: mne.Info) -> mne.Forward:
        """MNE would compute a sphere model itself, but only after many seconds of compiling."""
        channels, sources, _ = self.gain.shape
        gain, places_m = self.gain.reshape(channels, -1), self.mni_mm / 1000
        space = mne.setup_volume_source_space(pos={"rr": places_m, "nn": np.tile([0.0, 0, 1], (sources, 1))})
        return mne.Forward(
            sol={
                "data": gain,
                "nrow": channels,
                "ncol": 3 * sources,
                "row_names": info.ch_names,
                "col_names": [],
            },
            sol_grad=None,
            _orig_sol=gain,
            source_ori=FIFF.FIFFV_MNE_FREE_ORI,
            _orig_source_ori=FIFF.FIFFV_MNE_FREE_ORI,
            surf_ori=False,
            coord_frame=FIFF.FIFFV_COORD_HEAD,
            mri_head_t=mne.Transform("mri", "head"),
            info=info,
            nchan=channels,
            src=space,
            nsource=sources,
            source_rr=places_m,
            source_nn=np.tile(np.eye(3), (sources, 1)),
        )


def template_lead_field(electrodes_m: np.ndarray) -> LeadField:
    sources_mm = template_sources_mm()
    description = "a three-shell head fitted to the MNI template, with sources on the fsaverage cortex"
    return LeadField(Head().lead_field(electrodes_m, sources_mm), sources_mm, description, (TEMPLATE,))


def read_lead_field(path: Path, channels: Sequence[str], subjects_dir: str | None) -> LeadField:
    """The rows of an MNE forward solution that belong to `channels`."""
    key = f"analysis.inverse.forward={path}"
    if not path.is_file():
        raise UserError(f"{key} is not a file. Check the path, or set it to null for the template head.")
    try:
        with warnings.catch_warnings(action="ignore"):
            forward = mne.read_forward_solution(path)
    except Exception as error:  # a FIF parser fails on other files in every possible way
        raise UserError(
            f"{key} is not a forward solution ({error}). Save one with mne.write_forward_solution."
        ) from None
    if mne.forward.is_fixed_orient(forward):
        raise UserError(f"{key} has fixed orientations. Save it as mne.make_forward_solution gives it.")
    known = standard_names(forward["sol"]["row_names"])
    if missing := [name for name in channels if name not in known]:
        raise UserError(
            f"{key} lacks the channels {', '.join(missing)}. Make it for this cap, or leave them out with "
            f"'data.read.misc=[{','.join(missing)}]'."
        )
    gain = forward["sol"]["data"][[known.index(name) for name in channels]].astype(float)
    mni_mm, caveats = _source_coordinates(forward, subjects_dir)
    gain = gain.reshape(len(channels), -1, 3)
    # MNE gives zeros for a source outside a sphere model's brain, and NaN for one at its centre.
    seen = np.isfinite(gain).all(axis=(0, 2)) & gain.any(axis=(0, 2))
    if not seen.any():
        raise UserError(
            f"{key} has no source that the electrodes can see. Check its head model and transform."
        )
    return LeadField(gain[:, seen], mni_mm[seen], f"the forward model {path.name}", caveats)


def _source_coordinates(
    forward: mne.Forward, subjects_dir: str | None
) -> tuple[np.ndarray, tuple[Caveat, ...]]:
    subject = forward["src"][0].get("subject_his_id")
    if subjects_dir is not None:
        folder = Path(subjects_dir).expanduser()
        try:
            return mne.head_to_mni(forward["source_rr"], subject, forward["mri_head_t"], folder), ()
        except (OSError, TypeError, ValueError) as error:
            raise UserError(
                f"analysis.inverse.subjects_dir={folder} gives no MNI transform for the forward model's "
                f"subject, {subject} ({error}). Name FreeSurfer's subjects folder."
            ) from None
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    places_mm = 1000 * mne.transforms.apply_trans(to_mri, forward["source_rr"])
    not_mni = Caveat(
        "not_mni",
        "The forward model is not fsaverage's, so coordinates are those of its own MRI, and labels and maps "
        "may be far off. Set analysis.inverse.subjects_dir to FreeSurfer's subjects folder to get MNI's.",
    )
    return places_mm, () if subject == "fsaverage" else (not_mni,)
