"""Common spatial patterns, and their form for ratings, SPoC, in one band or a bank of them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg
from pyriemann.spatialfilters import CSP

from creativenet.datamodules.inputs import Representation
from creativenet.exhibit import Exhibit
from creativenet.models.classical.covariance import Covariances
from creativenet.models.classical.features import band_weights
from creativenet.models.contract import Arrays
from creativenet.settings import Count


@dataclass(frozen=True)
class Csp(Covariances):
    """The power behind `n_filters` spatial filters per band.

    Two classes: the `strongest` filters, or as many from both `ends` of the eigenvalues. More classes: joint
    approximate diagonalisation, ranked by mutual information (Grosse-Wentrup 2008). A rating: source power
    comodulation (SPoC, Dähne 2014), the filters whose power covaries most with it.
    """

    n_filters: Count = 8
    pick: Literal["strongest", "ends"] = "strongest"
    log: bool = True

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: Representation) -> Arrays:
        classes = np.unique(labels)
        # pyRiemann needs only each class's mean, which spares it a copy of all the windows.
        means = np.stack([extracted[labels == label].mean(0, dtype=float) for label in classes], 1)
        filters, patterns = [], []
        for band in means:
            csp = CSP(nfilter=band.shape[-1]).fit(band, classes)
            order = np.arange(band.shape[-1])
            if self.pick == "ends" and len(classes) == 2:
                rising = np.argsort(((csp.filters_ @ band[0]) * csp.filters_).sum(1))
                order = np.column_stack([rising, rising[::-1]]).ravel()[: len(order)]
            filters.append(csp.filters_[order[: self.n_filters]])
            patterns.append(csp.patterns_[order[: self.n_filters]])
        return {"filters": np.stack(filters), "patterns": np.stack(patterns)}

    def fit_targets(
        self, extracted: np.ndarray, targets: np.ndarray, representation: Representation
    ) -> Arrays:
        """Solves `mean(z C) w = λ mean(C) w` in each band, for covariances C and standardised ratings z."""
        standardised = (targets - targets.mean()) / (targets.std() or 1.0)
        weighted = np.tensordot(standardised / len(targets), extracted, 1)
        filters, patterns = [], []
        for covarying, mean in zip(weighted, extracted.mean(0, dtype=float), strict=True):
            values, vectors = scipy.linalg.eigh(covarying, mean)
            rising = np.arange(len(values))
            ends = np.column_stack([rising, rising[::-1]]).ravel()[: len(values)]
            order = (ends if self.pick == "ends" else np.argsort(-np.abs(values)))[: self.n_filters]
            filters.append(vectors.T[order])
            patterns.append(vectors.T[order] @ mean)
        return {"filters": np.stack(filters), "patterns": np.stack(patterns), "spoc": np.array(True)}

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        power = ((state["filters"] @ extracted) * state["filters"]).sum(-1).reshape(len(extracted), -1)
        return np.log(np.maximum(power, 1e-30)) if self.log else power

    def exhibits(
        self, state: Arrays, weights: np.ndarray | None, representation: Representation
    ) -> list[Exhibit]:
        shown, method = 4 if self.bands is None else 2, "SPoC" if "spoc" in state else "CSP"
        names = [
            f"{band} {rank + 1}"
            for band in self.bands or [method]
            for rank in range(len(state["filters"][0, :shown]))
        ]
        captions = {
            "patterns": "How each component spreads over the scalp. Sign and size are arbitrary.",
            "filters": "The weights that extract each component. They do not locate a source.",
        }
        maps = []
        for kind, caption in captions.items():
            values = np.concatenate(state[kind][:, :shown])
            values = (values / np.abs(values).max(1, keepdims=True)).tolist()
            channels = representation.geometry.channels
            maps.append(Exhibit("scalp", f"{method} {kind}", names, channels, values, caption, average=False))
        return maps + ([] if weights is None else band_weights(self.band_names, weights))

    def describe(self) -> str:
        each = " each" * bool(self.bands)
        return f"the {'log ' * self.log}power of up to {self.n_filters} CSP components{each}{self.in_bands()}"

    def describe_regression(self) -> str:
        return self.describe().replace("CSP", "SPoC")
