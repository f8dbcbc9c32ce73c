"""The steps from a representation to one vector per window."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from creativenet.datamodules.inputs import Representation
from creativenet.exhibit import Exhibit
from creativenet.models.contract import Arrays
from creativenet.settings import Settings
from creativenet.splits.alignment import Method


@dataclass(frozen=True)
class Features(Settings):
    """`extract` sees one window at a time and is cached. Whatever learns belongs in `fit`."""

    accepts: ClassVar[tuple[str, ...]] = ("series",)
    uses_labels: ClassVar[bool] = True  # whether a `fit` of its own reads them

    def extract(self, computed: np.ndarray, representation: Representation) -> np.ndarray:
        return computed

    def extraction_key(self) -> object:
        """What `extract` depends on, so that shipped features with the same `extract` share a cache entry."""
        return self

    def reference(self, extracted: np.ndarray, method: Method) -> np.ndarray:
        """What `align` needs, from one subject's windows."""
        return extracted.mean(0, dtype=float)

    def align(self, extracted: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return extracted - reference

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: Representation) -> Arrays:
        return {}

    def fit_targets(
        self, extracted: np.ndarray, targets: np.ndarray, representation: Representation
    ) -> Arrays:
        """As `fit`, for ratings (windows,). By default those above and below their mean are two classes."""
        return self.fit(extracted, (targets > targets.mean()).astype(int), representation)

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        """(windows, features)."""
        return extracted.reshape(len(extracted), -1)

    def exhibits(
        self, state: Arrays, weights: np.ndarray | None, representation: Representation
    ) -> list[Exhibit]:
        """`weights` (features,) say how much a linear classifier leans on each feature; None for others."""
        return []

    def class_exhibits(
        self, state: Arrays, classes: tuple[str, ...], representation: Representation
    ) -> list[Exhibit]:
        """Exhibits with a row for each class."""
        return []

    def held_out_exhibits(
        self, training: Callable[[], np.ndarray], labels: np.ndarray, representation: Representation
    ) -> list[Exhibit]:
        """Exhibits that take further fits within the training set. Each replaces the one of its title.

        Parameters
        ----------
        training : callable
            Gives the extracted training windows, in their order in time.
        labels : ndarray, shape (windows,)
        """
        return []

    def describe(self) -> str:
        return "the inputs as one vector"

    def describe_regression(self) -> str:
        contrasts = self.uses_labels and type(self).fit is not Features.fit
        return (
            self.describe() + ", with the training ratings above and below their mean as classes" * contrasts
        )


def band_weights(bands: list[str], weights: np.ndarray) -> list[Exhibit]:
    """Each band's share of `weights`, whose features come band by band."""
    if len(bands) < 2:
        return []
    shares = weights.reshape(len(bands), -1).sum(1) / max(weights.sum(), 1e-30)
    caption = "Each band's share of the classifier's absolute weights, in units of each feature's spread."
    return [
        Exhibit(
            "bars", "Band weights", ["share"], bands, [shares.tolist()], caption, "band", "share of weight"
        )
    ]


def channel_weights(bands: list[str], weights: np.ndarray, representation: Representation) -> Exhibit:
    """`weights` is (bands, channels)."""
    caption = (
        "How much the classifier leans on each channel. A weight can serve to cancel noise, so it does not "
        "locate a source."
    )
    return Exhibit(
        "scalp", "Channel weights", bands, representation.geometry.channels, weights.tolist(), caption
    )
