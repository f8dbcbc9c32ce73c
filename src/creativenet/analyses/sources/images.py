"""Source maps as GIFTI and NIfTI files, for other viewers."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from creativenet.analyses.sources.cortex import hemispheres
from creativenet.errors import require

_VOXEL_MM = 4
_CORNER_MM = np.array([-80, -112, -72])
_SHAPE = (41, 49, 41)
_REACH_MM = 7.0


def write_images(stem: Path, sources_mm: np.ndarray, values: np.ndarray, names: Sequence[str]) -> None:
    """(maps, sources) as `<stem>.nii.gz` in MNI space, and `<stem>.{L,R}.func.gii` on fsaverage5."""
    nibabel = require("nibabel", "sources")
    stem.parent.mkdir(exist_ok=True)
    values = values.astype(np.float32)
    for half in hemispheres():
        maps = zip(names, half.paint(sources_mm, values), strict=True)
        surface = nibabel.GiftiImage(
            meta=nibabel.gifti.GiftiMetaData(AnatomicalStructurePrimary=f"Cortex{half.side.title()}"),
            darrays=[nibabel.gifti.GiftiDataArray(painted, meta={"Name": name}) for name, painted in maps],
        )
        surface.to_filename(stem.with_name(f"{stem.name}.{half.side[0].upper()}.func.gii"))
    voxels_mm = _CORNER_MM + _VOXEL_MM * np.moveaxis(np.indices(_SHAPE), 0, -1)
    _, nearest = KDTree(sources_mm).query(voxels_mm, distance_upper_bound=_REACH_MM)
    # A voxel with no source in reach gets the index one past the end.
    padded = np.vstack([values.T, np.zeros(len(values), np.float32)])
    affine = nibabel.affines.from_matvec(_VOXEL_MM * np.eye(3), _CORNER_MM)
    volume = nibabel.Nifti1Image(padded[nearest], affine)
    volume.set_sform(affine, "mni")
    volume.header.set_xyzt_units("mm")
    volume.to_filename(stem.with_name(f"{stem.name}.nii.gz"))
