"""Evoked responses: xDAWN covariances in the tangent space (Rivet 2009; Barachant 2014)."""

from dataclasses import dataclass

import numpy as np
from pyriemann.spatialfilters import Xdawn

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.exhibit import Exhibit
from creativenet.models.classical.covariance import Samples, centres, covariance, tangent_vectors
from creativenet.models.contract import Arrays
from creativenet.settings import Count


@dataclass(frozen=True)
class XdawnTangent(Samples):
    uses_labels = True

    n_filters: Count = 2
    """xDAWN filters for each class."""

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        classes = np.unique(labels)
        evoked = np.stack([extracted[labels == label].mean(0, dtype=float) for label in classes])
        background = covariance(extracted).mean(0, dtype=float)
        xdawn = Xdawn(self.n_filters, baseline_cov=background).fit(evoked, classes)
        state = {"filters": xdawn.filters_, "evoked": xdawn.evokeds_, "patterns": xdawn.patterns_}
        return {**state, "centres": centres(self._covariances(extracted, state))}

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        return tangent_vectors(self._covariances(extracted, state), state["centres"])

    def _covariances(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        """Of each filtered window, stacked under the classes' filtered evoked responses."""
        filtered = state["filters"].astype(np.float32) @ extracted
        return covariance(np.concatenate([np.broadcast_to(state["evoked"], filtered.shape), filtered], 1))[
            :, None
        ]

    def class_exhibits(
        self, state: Arrays, classes: tuple[str, ...], representation: ArrayRepresentation
    ) -> list[Exhibit]:
        geometry = representation.geometry
        step = len(state["evoked"]) // len(classes)
        times = (geometry.start_s + np.arange(geometry.n_samples) / geometry.sfreq).tolist()
        caption = "The first xDAWN component of each class. Its sign is arbitrary."
        patterns, evoked = state["patterns"][::step].tolist(), state["evoked"][::step].tolist()
        return [
            Exhibit("scalp", "xDAWN patterns", classes, geometry.channels, patterns, caption, average=False),
            Exhibit(
                "lines", "Evoked responses", classes, times, evoked, caption, "time (s)", "amplitude", False
            ),
        ]

    def describe(self) -> str:
        return f"tangent-space vectors of xDAWN covariances ({self.n_filters} filters per class)"
