"""The area under each band's power, over the segment in which the classes diverge (Chung 2023)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import Field
from sklearn.feature_selection import f_classif

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.datamodules.stft_bands import BandTensor
from creativenet.errors import UserError, some
from creativenet.exhibit import Exhibit
from creativenet.models.classical.features import Features
from creativenet.models.contract import Arrays
from creativenet.preprocessing.cache import Position
from creativenet.recordings.channels import is_numbered, is_site, standard_name

TOLERANCE_M = 0.02  # between one electrode and the other's mirror image


def mirrored_pairs(channels: Sequence[str], positions: Sequence[Position | None]) -> list[tuple[int, int]]:
    """(left, right) indices, in the order of the left channels.

    10-05 sites pair by name: an odd number with the next even one. Other channels pair by position.
    """
    names = [] if is_numbered(channels) else [standard_name(name) for name in channels]
    sites = {name: index for index, name in enumerate(names) if is_site(name)}
    pairs = []
    for name, left in sites.items():
        if match := re.fullmatch(r"(\D+)([13579])(h?)", name):
            row, number, half = match.groups()
            if (right := sites.get(f"{row}{int(number) + 1}{half}")) is not None:
                pairs.append((left, right))
    return sorted(pairs + _by_position(positions, set(sites.values())))


def _by_position(positions: Sequence[Position | None], named: set[int]) -> list[tuple[int, int]]:
    """Each is nearest to the other's mirror image. A midline channel is nearest to its own."""
    placed = [index for index, place in enumerate(positions) if place is not None and index not in named]
    if not placed:
        return []
    places_m = np.array([positions[index] for index in placed])
    distances_m = np.linalg.norm(places_m[:, None] * [-1, 1, 1] - places_m, axis=-1)
    partner = distances_m.argmin(1)
    return [
        (placed[left], placed[right])
        for left, right in enumerate(partner)
        if partner[right] == left
        and places_m[left, 0] < 0 < places_m[right, 0]
        and distances_m[left, right] < TOLERANCE_M
    ]


Trough = Literal["any", "adjacent"]


def divergence(means: np.ndarray) -> np.ndarray:
    """d(t): the mean absolute difference over all pairs of classes. (classes, ...) -> (...)."""
    return np.mean([np.abs(one - other) for one, other in combinations(means, 2)], axis=0)


def half_maximum_segment(course: np.ndarray, trough: Trough = "any") -> slice:
    """The frames around the peak of the largest rise in `course` that lie above half of that rise.

    A rise starts at `any` earlier trough, or at the one `adjacent` to its peak. The first frame can be a
    trough and the last a peak. A course that never rises has its peak in the first frame.
    """
    if trough == "any":
        floor = np.minimum.accumulate(course)
    else:
        falling = np.diff(course, prepend=np.inf) < 0
        floor = course[np.maximum.accumulate(np.where(falling, np.arange(len(course)), 0))]
    peak = int((course - floor).argmax())
    half = (course[peak] + (floor[peak] if peak else course.min())) / 2
    below = np.flatnonzero(course < half)
    return slice(below[below < peak].max(initial=-1) + 1, below[below > peak].min(initial=len(course)))


@dataclass(frozen=True)
class Divergence(Features):
    """One feature per band and site. A site is a channel, or with `pairs` a left channel less its mirror.

    Features are kept where a one-way ANOVA over the classes gives p < `max_p`; if none does, the best one is.
    The segments were chosen on the same windows, so these p-values select, and prove nothing.
    """

    accepts = ("stft_bands",)  # not any frames: it needs their times and the names of their bands

    pairs: bool = False
    """Subtract each right channel from its left mirror. 10-05 sites pair by name, and other channels by
    position, within 2 cm. Midline and lone channels are left out.
    """
    trough: Trough = "any"
    """A rise in divergence starts at `any` earlier trough, or only at the one `adjacent` to the peak. The
    first and last frames can be either.
    """
    max_p: Annotated[float, Field(gt=0, le=1)] = 0.01
    """Keep the features whose one-way ANOVA gives a smaller p. If none does, the best one is kept."""

    def extraction_key(self) -> object:
        return "band courses", self.pairs

    def extract(self, computed: np.ndarray, representation: ArrayRepresentation) -> np.ndarray:
        """(windows, bands, sites, frames)."""
        if self.pairs:
            left, right = _pairs(representation)
            computed = computed[..., left] - computed[..., right]
        return computed.mT

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        members = [labels == label for label in np.unique(labels)]
        means = np.stack([extracted[own].mean(0, dtype=float) for own in members])
        courses = divergence(means)
        times = cast(BandTensor, representation).times
        segments_s = np.zeros_like(courses)  # each frame's duration inside a segment, and 0 outside
        for place in np.ndindex(courses.shape[:2]):
            segments_s[place][half_maximum_segment(courses[place], self.trough)] = times[1] - times[0]
        areas = _areas(extracted, segments_s)
        f, p = _anova(areas, labels)
        return {
            "divergence": courses,
            "segments_s": segments_s,
            "f": f.reshape(courses.shape[:2]),
            "kept": np.union1d(np.flatnonzero(p < self.max_p), [f.argmax()]),
            "class_means": np.stack([areas[own].mean(0) for own in members]),
            "best_courses": means.reshape(len(means), len(f), -1)[:, f.argmax()],
        }

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        return _areas(extracted, state["segments_s"])[:, state["kept"]]

    def exhibits(
        self, state: Arrays, weights: np.ndarray | None, representation: ArrayRepresentation
    ) -> list[Exhibit]:
        tensor = cast(BandTensor, representation)
        bands, times = list(tensor.settings.bands), tensor.times.tolist()
        kept = np.isin(np.arange(state["f"].size), state["kept"]).reshape(state["f"].shape)
        covered = ((state["segments_s"] > 0) & kept[..., None]).sum(1)
        return [
            Exhibit(
                "lines",
                "Divergence d(t)",
                bands,
                times,
                state["divergence"].mean(1).tolist(),
                "How far apart the classes' mean time courses lie in training, averaged over the scalp.",
                "time (s)",
                "d(t)",
            ),
            Exhibit(
                "image",
                "Segments",
                bands,
                times,
                covered.tolist(),
                "The number of selected features whose segment covers each moment.",
                "time (s)",
                value_label="features",
            ),
            Exhibit(
                "scalp",
                "Separation of the classes",
                bands,
                *self._on_scalp(state["f"], 1, representation),
                "Each feature's ANOVA in training. The segments were chosen on the same windows, so F lies "
                "above 1 even where there is no effect.",
                y_label="F",
            ),
        ]

    def class_exhibits(
        self, state: Arrays, classes: tuple[str, ...], representation: ArrayRepresentation
    ) -> list[Exhibit]:
        means = state["class_means"].reshape(-1, *state["f"].shape)
        caption = "Each class's mean area in training, less the mean of all classes."
        caption += " The right side mirrors the left, with the opposite sign." * self.pairs
        maps = [
            Exhibit(
                "scalp",
                f"Features, {band}",
                classes,
                *self._on_scalp(areas - areas.mean(0), -1, representation),
                caption,
                y_label="area",
            )
            for band, areas in zip(
                cast(BandTensor, representation).settings.bands, means.swapaxes(0, 1), strict=True
            )
        ]
        # A model from stored weights may lack the courses.
        return [*maps, self._courses(state, classes, representation)] if "best_courses" in state else maps

    def _courses(
        self, state: Arrays, classes: tuple[str, ...], representation: ArrayRepresentation
    ) -> Exhibit:
        tensor, channels = cast(BandTensor, representation), representation.geometry.channels
        band, site = np.unravel_index(state["f"].argmax(), state["f"].shape)
        rows = _pairs(representation)[:, site] if self.pairs else [site]
        segment = tensor.times[state["segments_s"][band, site] > 0]
        where = "−".join(channels[row] for row in rows)
        return Exhibit(
            "lines",
            "Time course of each class",
            classes,
            tensor.times.tolist(),
            state["best_courses"].tolist(),
            "Each class's mean power in training, in the band and at the site with the largest F; the times "
            "are those of its segment. It was picked for differing, so it overstates the difference.",
            "time (s)",
            f"{list(tensor.settings.bands)[band]}, {where}, {segment[0]:.2f}–{segment[-1]:.2f} s",
            average=False,
            role="courses",
        )

    def describe(self) -> str:
        site = "left-minus-right pair of channels" if self.pairs else "channel"
        return (
            f"the area under the power of each band and {site} over the segment in which the classes "
            f"diverged most, selected by ANOVA at p < {self.max_p:g}"
        )

    def _on_scalp(
        self, values: np.ndarray, right_sign: int, representation: ArrayRepresentation
    ) -> tuple[list[str], list[list[float]]]:
        """Channel names and maps from `values` (maps, sites). A pair is drawn on both of its channels."""
        channels = representation.geometry.channels
        if not self.pairs:
            return list(channels), values.tolist()
        left, right = _pairs(representation)
        return [channels[index] for index in [*left, *right]], np.c_[values, right_sign * values].tolist()


def _pairs(representation: ArrayRepresentation) -> np.ndarray:
    """(2, pairs): the left channels, and the right."""
    geometry = representation.geometry
    if not (pairs := mirrored_pairs(geometry.channels, geometry.positions)):
        raise UserError(
            f"model.features.pairs=true finds no two channels that mirror each other among "
            f"{some(list(geometry.channels), 8)}. Give their positions with data.read.montage, widen "
            "datamodule.channels, or set model.features.pairs=false."
        )
    return np.transpose(pairs)


def _areas(extracted: np.ndarray, segments_s: np.ndarray) -> np.ndarray:
    """(windows, bands * sites)."""
    return np.einsum("wbst,bst->wbs", extracted, segments_s).reshape(len(extracted), -1)


def _anova(areas: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and p of each feature. A flat channel, or one window per class, gives 0 and 1."""
    f, p = np.zeros(areas.shape[1]), np.ones(areas.shape[1])
    varying = np.any([np.ptp(areas[labels == label], axis=0) > 1e-9 for label in np.unique(labels)], axis=0)
    if varying.any():
        f[varying], p[varying] = f_classif(areas[:, varying], labels)
    return f, p
