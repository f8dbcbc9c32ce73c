"""Covariances in the tangent space at their mean (Barachant 2012)."""

from dataclasses import dataclass

import numpy as np

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.exhibit import Exhibit
from creativenet.models.classical.covariance import Covariances, centres
from creativenet.models.classical.covariance.geometry import log_map
from creativenet.models.classical.features import band_weights, channel_weights
from creativenet.models.contract import Arrays


@dataclass(frozen=True)
class TangentSpace(Covariances):
    uses_labels = False

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        return {"centres": centres(extracted)}

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        return tangent_vectors(extracted, state["centres"])

    def exhibits(
        self, state: Arrays, weights: np.ndarray | None, representation: ArrayRepresentation
    ) -> list[Exhibit]:
        if weights is None:
            return []
        pairs = np.zeros_like(state["centres"])
        pairs[:, *np.triu_indices_from(pairs[0])] = weights.reshape(len(pairs), -1)
        channels = channel_weights(self.band_names, pairs.sum(1) + pairs.sum(2), representation)
        return [channels, *band_weights(self.band_names, weights)]

    def describe(self) -> str:
        return f"tangent-space vectors of OAS covariances{self.in_bands()}"


def tangent_vectors(covariances: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(windows, bands, channels, channels) -> (windows, bands x channels (channels + 1) / 2)."""
    bands = zip(covariances.swapaxes(0, 1), centres, strict=True)
    return np.hstack([log_map(band, centre) for band, centre in bands])
