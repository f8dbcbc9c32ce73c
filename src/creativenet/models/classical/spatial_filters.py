"""Features behind spatial filters that are learnt from the labels.

For rhythms: common spatial patterns, and their form for ratings, SPoC, in one band or a bank of them. For
evoked responses: xDAWN covariances in the tangent space (Rivet 2009; Barachant 2014).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.linalg
from pyriemann.spatialfilters import CSP, Xdawn
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.exhibit import Exhibit
from creativenet.models.classical.covariance import Covariances, Samples, centres, covariance, tangent_vectors
from creativenet.models.contract import Arrays
from creativenet.settings import Count

_INNER_FOLDS = 3


@dataclass(frozen=True)
class Csp(Covariances):
    """The power behind `n_filters` spatial filters per band.

    Two classes: the `strongest` filters, or as many from both `ends` of the eigenvalues. More classes: joint
    approximate diagonalisation, ranked by mutual information (Grosse-Wentrup 2008). A rating: source power
    comodulation (SPoC, Dähne 2014), the filters whose power covaries most with it.
    """

    n_filters: Count = 8
    """Spatial filters for each band."""
    pick: Literal["strongest", "ends"] = "strongest"
    """With two classes: the `strongest` components, or as many from both `ends` of the eigenvalues."""
    log: bool = True
    """Take the logarithm of each component's power."""

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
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
        self, extracted: np.ndarray, targets: np.ndarray, representation: ArrayRepresentation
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
        self, state: Arrays, weights: np.ndarray | None, representation: ArrayRepresentation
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
        if weights is None or len(self.band_names) < 2:
            return maps
        return [
            *maps,
            *band_weights(self.band_names, weights),
            *self._personal(state, weights, representation),
        ]

    def held_out_exhibits(
        self, training: Callable[[], np.ndarray], labels: np.ndarray, representation: ArrayRepresentation
    ) -> list[Exhibit]:
        """Which bands carry the difference between two classes.

        The classifier's own weights cannot tell. From 64 channels, CSP finds filters that separate 40 trials
        in a band of pure noise too, and the classifier is fitted on those very trials. So each third of the
        training set is described here by filters from the other two.
        """
        classes, counts = np.unique(labels, return_counts=True)
        if len(self.band_names) < 2 or len(classes) != 2 or counts.min() < _INNER_FOLDS:
            return []
        extracted, thirds = training(), np.empty(len(labels), int)
        for label, count in zip(classes, counts, strict=True):
            thirds[labels == label] = np.arange(count) * _INNER_FOLDS // count
        logged, n_bands = replace(self, log=True), len(self.band_names)
        unseen = np.empty((len(labels), n_bands, min(self.n_filters, extracted.shape[-1])))
        right = np.empty((len(labels), n_bands), bool)
        for third in range(_INNER_FOLDS):
            held, seen = thirds == third, thirds != third
            state = self.fit(extracted[seen], labels[seen], representation)
            power = logged.transform(extracted, state).reshape(unseen.shape)
            unseen[held] = power[held] - power[seen].mean(0)
            for band in range(n_bands):
                discriminant = LinearDiscriminantAnalysis("lsqr", 0.1, [0.5, 0.5]).fit(
                    power[seen, band], labels[seen]
                )
                right[held, band] = discriminant.predict(power[held, band]) == labels[held]
        scores = np.mean([right[labels == label].mean(0) for label in classes], axis=0)
        caption = (
            "Balanced accuracy on thirds of the training set that the filters did not see; chance is 0.5."
        )
        alone = Exhibit(
            "bars",
            "Each band alone",
            ["score"],
            self.band_names,
            [scores.tolist()],
            caption,
            "band",
            "balanced accuracy",
            role="band_scores",
        )
        if self.pick != "ends":  # only then does a filter's rank mean the same in every third
            return [alone]
        vectors = unseen.reshape(len(labels), -1)
        classifier = LogisticRegression(max_iter=1000).fit(vectors / (vectors.std(0) + 1e-12), labels)
        (shares,) = band_weights(self.band_names, np.abs(classifier.coef_[0]))
        caption = (
            "Each band's share of the absolute weights of a logistic regression, on training windows that "
            "the filters did not see."
        )
        return [replace(shares, caption=caption), alone]

    def _personal(
        self, state: Arrays, weights: np.ndarray, representation: ArrayRepresentation
    ) -> list[Exhibit]:
        """Every filter, and the classifier's weight on it."""
        ranks = [str(rank + 1) for rank in range(state["filters"].shape[1])]
        names = [f"{band} {rank}" for band in self.band_names for rank in ranks]
        filters = np.concatenate(state["filters"])
        filters = (filters / np.abs(filters).max(1, keepdims=True)).round(4).tolist()
        by_band = weights.reshape(len(self.band_names), -1).tolist()
        channels = representation.geometry.channels
        return [
            Exhibit(
                "image",
                "Weight of each filter",
                self.band_names,
                ranks,
                by_band,
                x_label="filter",
                role="weights",
                value_label="absolute weight",
            ),
            Exhibit("scalp", "All filters", names, channels, filters, average=False, role="filters"),
        ]

    def as_fitted(self, state: Arrays) -> "Csp":
        return replace(self, n_filters=state["filters"].shape[1])

    def describe(self) -> str:
        each = " each" * bool(self.bands)
        return f"the {'log ' * self.log}power of {self.n_filters} CSP components{each}{self.in_bands()}"

    def describe_regression(self) -> str:
        return self.describe().replace("CSP", "SPoC")


def band_weights(bands: list[str], weights: np.ndarray) -> list[Exhibit]:
    """Each band's share of `weights`, whose features come band by band."""
    if len(bands) < 2:
        return []
    shares = weights.reshape(len(bands), -1).sum(1) / max(weights.sum(), 1e-30)
    caption = "Each band's share of the classifier's absolute weights, in units of each feature's SD."
    return [
        Exhibit(
            "bars", "Band weights", ["share"], bands, [shares.tolist()], caption, "band", "share of weight"
        )
    ]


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
        stacked = np.concatenate([np.broadcast_to(state["evoked"], filtered.shape), filtered], 1)
        return covariance(stacked)[:, None]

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
