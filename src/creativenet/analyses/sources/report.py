"""The source analysis in words, tables and figures, and as GIFTI and NIfTI files for other viewers.

The cortex is drawn by Matplotlib alone, with no display and no OpenGL.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import TriMesh
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from creativenet.analyses.sources.contrast import LESSER_PEAK, Maps, segment_length
from creativenet.analyses.sources.inverse import Hemisphere, Inverse, hemispheres
from creativenet.errors import require
from creativenet.preprocessing.steps import Step, describe_steps
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.report.cleaning import components_section
from creativenet.report.figures.style import colour, new_figure, styled
from creativenet.report.page import Figure, Section, Table
from creativenet.windows import Windows

# Title, hemispheres, and the MNI directions that point right on the page, up, and at the viewer.
_VIEWS = (
    ("left", (0,), ((0, -1, 0), (0, 0, 1), (-1, 0, 0))),
    ("left, medial", (0,), ((0, 1, 0), (0, 0, 1), (1, 0, 0))),
    ("top, left is left", (0, 1), ((1, 0, 0), (0, 1, 0), (0, 0, 1))),
    ("right, medial", (1,), ((0, -1, 0), (0, 0, 1), (-1, 0, 0))),
    ("right", (1,), ((0, 1, 0), (0, 0, 1), (1, 0, 0))),
)
_COLOURS = colormaps["RdBu_r"]


@styled()
def cortex_maps(
    sources_mm: np.ndarray, values: np.ndarray, titles: Sequence[str], label: str
) -> matplotlib.figure.Figure:
    """One row of five views for each row of (maps, sources), on one scale. Zero stays grey."""
    limit = float(np.abs(values).max()) or 1.0
    painted = [half.paint(sources_mm, values / limit) for half in hemispheres()]
    figure = new_figure(9.0, 0.85 + 1.3 * len(titles))
    grid = figure.subplots(len(titles), len(_VIEWS), squeeze=False, width_ratios=[1, 1, 0.8, 1, 1])
    for row, (title, cells) in enumerate(zip(titles, grid, strict=True)):
        for axes, (view, sides, frame) in zip(cells, _VIEWS, strict=True):
            for side in sides:
                _draw(axes, hemispheres()[side], painted[side][row], np.array(frame))
            axes.set(aspect="equal", title=view if row == 0 else "")
            axes.margins(0.01)
            axes.set_axis_off()
        cells[0].text(
            -0.05, 0.5, title, transform=cells[0].transAxes, ha="right", va="center", parse_math=False
        )
    scale = ScalarMappable(Normalize(-limit, limit), _COLOURS)
    bar = figure.colorbar(scale, ax=grid, location="bottom", shrink=0.4, aspect=30, pad=0.02)
    bar.set_label(label, parse_math=False)
    return figure


def _draw(axes: Axes, half: Hemisphere, values: np.ndarray, frame: np.ndarray) -> None:
    """The painter's algorithm: the triangles that face the viewer, from the farthest to the nearest."""
    points = half.inflated_mm.copy()
    points[:, 0] -= points[:, 0].max() + 1 if half.side == "left" else points[:, 0].min() - 1
    points = points @ frame.T
    corners = points[half.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = normals[:, 2] / np.linalg.norm(normals, axis=1)
    light = np.bincount(half.faces.ravel(), np.repeat(facing, 3)) / np.bincount(half.faces.ravel())
    grey = np.where(half.in_sulcus, 0.8, 0.92)[:, None]
    colours = np.where(values[:, None] == 0, grey, _COLOURS((values + 1) / 2)[:, :3] * (0.08 + grey))
    order = np.argsort(corners[..., 2].mean(axis=1))
    mesh = TriMesh(
        Triangulation(points[:, 0], points[:, 1], half.faces[order[facing[order] > 0]]), rasterized=True
    )
    mesh.set(facecolor=np.clip(colours * (0.65 + 0.35 * light[:, None]), 0, 1))
    axes.add_collection(mesh, autolim=False)
    axes.update_datalim(points[:, :2])
    axes.autoscale_view()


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


_DESCRIBED_BANDS = 3
_PLOTTED_PEAKS = 8


def verdict(maps: Maps, peaks: pd.DataFrame, subjects: int) -> str:
    top = peaks.iloc[0]
    people = f"{subjects} people" if subjects > 1 else "one person"
    largest = (
        f"{top.band} power is {abs(top.change_db):.1f} dB higher in {top.higher_in} near {top.region} "
        f"(MNI {_place(top)})"
    )
    if maps.test is None:
        return f"No test is possible in {people}. At the strongest peak, {largest}."
    statistics = f"T = {top.t:.1f}, corrected p = {top.p_corrected:.2g}"
    if not maps.significant.any():
        return (
            f"In {people}, no difference between {' and '.join(maps.classes)} is significant once all "
            f"sources and bands are allowed for. Where it comes closest, {largest}: {statistics}."
        )
    bands = [name for name, hits in zip(maps.bands, maps.significant, strict=True) if hits.any()]
    return (
        f"In {people}, {' and '.join(maps.classes)} differ in {', '.join(bands)}. "
        f"At the strongest peak, {largest}: {statistics}."
    )


def sections(
    maps: Maps,
    peaks: pd.DataFrame,
    subjects: pd.DataFrame,
    windows: Windows,
    inverse: Inverse,
    steps: Mapping[str, Step],
) -> list[Section]:
    counts = windows.counts[windows.counts["label"].isin(maps.classes)]
    kept = counts.groupby(["subject", "label"], sort=False)[["kept", "rejected"]].sum()
    wide = (kept["kept"].astype(str) + " (" + kept["rejected"].astype(str) + ")").unstack(fill_value="0 (0)")
    people = subjects["subject"].nunique()
    listed = peaks[peaks["significant"]] if maps.significant.any() else peaks
    subjects = subjects[subjects["peak"] <= len(listed)]
    return [
        Section("Maps", [_maps(maps, peaks)]),
        Section("Peaks", [_peak_table(maps, listed), *([_people(maps, subjects)] if people > 1 else [])]),
        Section(
            "Data",
            [
                Table(
                    wide.rename_axis(index="Subject", columns=None).reset_index(),
                    "Windows kept (and rejected).",
                )
            ],
        ),
        components_section(
            {recording.name: recording.log for recording in windows.study.recordings},
            dict(zip(windows.study.channels, windows.study.positions, strict=True)),
        ),
        Section("Method", _method(maps, windows, inverse, steps, people)),
    ]


def _place(peak: pd.Series) -> str:
    return ", ".join(str(round(peak[axis])) for axis in ("x_mm", "y_mm", "z_mm"))


def _maps(maps: Maps, peaks: pd.DataFrame) -> Figure:
    names = list(maps.bands)
    if maps.significant.any():
        shown = np.flatnonzero(maps.significant.any(axis=1)).tolist()
        values = np.where(maps.significant, maps.difference, 0)
        caption = (
            f"Coloured where corrected p ≤ {maps.significance:g}. Bands with no such source are not drawn."
        )
    else:
        shown = sorted(names.index(name) for name in peaks["band"][:_DESCRIBED_BANDS])
        values = maps.difference
        caption = "The first bands of the table, without a threshold: nothing here has passed a test."
    titles = ["{}\n{:g}–{:g} Hz".format(names[band], *maps.bands[names[band]]) for band in shown]
    label = "{} − {}, in units of the band's mean source power".format(*maps.classes)
    return Figure("cortex", cortex_maps(maps.mni_mm, values[shown], titles, label), caption)


def _peak_table(maps: Maps, listed: pd.DataFrame) -> Table:
    rows = pd.DataFrame(
        {
            "Peak": listed.index + 1,
            "Band": listed["band"],
            "Higher in": listed["higher_in"],
            "Region (AAL)": listed["region"],
            "MNI x, y, z (mm)": listed.apply(_place, axis=1),
            "Change (dB)": listed["change_db"].map("{:+.1f}".format),
        }
    )
    if maps.test:
        rows["T"] = listed["t"].map("{:.1f}".format)
        rows["Corrected p"] = listed["p_corrected"].map("{:.4f}".format)
    if maps.significant.any():
        rows["Share of the band's largest"] = listed["share_of_largest"].map("{:.0%}".format)
        caption = (
            "Among the significant sources, a peak is where the difference in power is largest. Those under "
            f"{LESSER_PEAK:.0%} of their band's largest come last, and may be side lobes of a stronger one."
        )
        if unlisted := listed.groupby("band")["peaks_in_band"].first().sum() - len(listed):
            caption += f" analysis.peaks_per_band and analysis.min_peak_fraction leave out {unlisted} more."
        return Table(rows, caption)
    return Table(rows, f"Each band's largest {'|T|' if maps.test else 'difference in power'}.")


@styled()
def _people(maps: Maps, subjects: pd.DataFrame) -> Figure:
    groups = list(subjects.groupby("peak"))[:_PLOTTED_PEAKS]
    figure = new_figure(7.0, 0.9 + 0.3 * len(groups))
    axes = figure.subplots()
    for row, (_, peak) in enumerate(groups):
        axes.plot(
            peak["change_db"], row + np.linspace(-0.15, 0.15, len(peak)), "o", color=colour(0), alpha=0.6
        )
    names = [f"{number}. {peak['band'].iloc[0]}, {peak['region'].iloc[0]}" for number, peak in groups]
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.set_yticks(range(len(groups)), names, parse_math=False)
    axes.set_xlabel("{} − {} (dB)".format(*maps.classes), parse_math=False)
    axes.invert_yaxis()
    caption = (
        "One dot for each person. These sources were picked for being extreme, so the sizes are inflated."
    )
    return Figure("people", figure, caption)


def _method(
    maps: Maps, windows: Windows, inverse: Inverse, steps: Mapping[str, Step], people: int
) -> list[str]:
    study = windows.study
    paragraphs = [
        " ".join([describe_steps(steps), *study.notes, *filtered_bands(maps, steps)]),
        f"sLORETA mapped {len(study.channels)} average-referenced channels to {len(maps.mni_mm):,} sources "
        f"of free orientation, through {inverse.description}. Power in each trial came from Hann segments of "
        f"{segment_length(windows) / study.sfreq:g} s. A person's contrast is the difference between the "
        "classes' mean log power.",
    ]
    if maps.test:
        relabelled = (
            "sign flips of each person's contrast" if people > 1 else "shuffles of the trials' labels"
        )
        count = f"all {len(maps.test.null):,}" if maps.test.exact else f"{len(maps.test.null) - 1:,} random"
        paragraphs.append(
            f"The largest |T| over all sources and bands was compared with {count} {relabelled}, two-tailed. "
            f"Corrected p is at most {maps.significance:g} where |T| exceeds "
            f"{maps.test.critical_t(maps.significance):.2f}. Activity leaks between sources, so a "
            "significant source shows that the classes differ, not that they differ at that very spot."
        )
    return paragraphs


def filtered_bands(maps: Maps, steps: Mapping[str, Step]) -> list[str]:
    """A sentence for each band that reaches beyond the band-pass."""
    filters = [step for step in steps.values() if isinstance(step, BandPass)]
    return [
        f"The band-pass weakens part or all of the {name} band ({low_hz:g} to {high_hz:g} Hz) in both "
        "classes."
        for name, (low_hz, high_hz) in maps.bands.items()
        if any(low_hz < (step.low_hz or 0) or high_hz > (step.high_hz or np.inf) for step in filters)
    ]
