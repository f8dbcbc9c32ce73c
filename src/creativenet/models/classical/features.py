"""The steps from a representation to one vector per window, and the plainest: band power, and PCA."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy.fft
from sklearn.decomposition import PCA

from creativenet.datamodules.representation import ArrayRepresentation, Bands, band_masks
from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.models.contract import Arrays
from creativenet.settings import Fraction, Settings
from creativenet.splits.alignment import Method


@dataclass(frozen=True)
class Features(Settings):
    """Base class of the features of a classical model: from a window to a vector, for any classifier.

    A subclass is a frozen dataclass, whose fields are the keys of `model.features`. Windows pass through
    `extract`, which learns nothing and is cached, and then `transform`, with what `fit` learnt in the fold.
    Every method has a default, so `extract` alone is enough.

    Attributes
    ----------
    accepts : tuple of str
        The kinds of input that it takes: `series`, `image` or `frames`.
    uses_labels : bool
        Whether its `fit` reads the labels.
    """

    accepts: ClassVar[tuple[str, ...]] = ("series",)
    uses_labels: ClassVar[bool] = True

    def extract(self, computed: np.ndarray, representation: ArrayRepresentation) -> np.ndarray:
        """Compute what depends on each window alone.

        Parameters
        ----------
        computed : ndarray, shape (windows, ...)
            The datamodule's output before scaling. For `epochs`, (windows, channels, samples) in µV.
        representation : ArrayRepresentation
            Its `geometry` has the channels' names and the sampling rate.

        Returns
        -------
        ndarray, shape (windows, ...)
            Each row must not depend on the other windows, because all folds share the result.
        """
        return computed

    def extraction_key(self) -> object:
        """Give the settings that `extract` depends on, so that built-in features can share a cache entry.

        Returns
        -------
        object
            By default, all of them.
        """
        return self

    def reference(self, extracted: np.ndarray, method: Method) -> np.ndarray:
        """Estimate one subject's alignment, without labels, for runs with `align`.

        Parameters
        ----------
        extracted : ndarray, shape (windows, ...)
            What `extract` gave for windows of that subject.
        method : {"whiten", "scale"}
            The value of `align.method`.

        Returns
        -------
        ndarray
            What `align` takes. By default, the mean over windows.
        """
        return extracted.mean(0, dtype=float)

    def align(self, extracted: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Remove what sets one subject apart. By default their mean is subtracted.

        Parameters
        ----------
        extracted : ndarray, shape (windows, ...)
        reference : ndarray
            What the method `reference` gave for that subject.

        Returns
        -------
        ndarray
            Of the same shape as `extracted`.
        """
        return extracted - reference

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        """Learn from one fold's training set, as CSP learns its spatial filters.

        Parameters
        ----------
        extracted : ndarray, shape (windows, ...)
        labels : ndarray of int, shape (windows,)
            Each window's index in the classes.
        representation : ArrayRepresentation

        Returns
        -------
        dict of ndarray
            The `state` for `transform`. It is stored in decoders.
        """
        return {}

    def fit_targets(
        self, extracted: np.ndarray, targets: np.ndarray, representation: ArrayRepresentation
    ) -> Arrays:
        """Learn from the training set of a regression.

        By default, values above and below their mean go to `fit` as two classes.

        Parameters
        ----------
        extracted : ndarray, shape (windows, ...)
        targets : ndarray of float, shape (windows,)
        representation : ArrayRepresentation

        Returns
        -------
        dict of ndarray
            As `fit`.
        """
        return self.fit(extracted, (targets > targets.mean()).astype(int), representation)

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        """Make the classifier's input. By default each window's values are flattened.

        Parameters
        ----------
        extracted : ndarray, shape (windows, ...)
        state : dict of ndarray
            What `fit` returned.

        Returns
        -------
        ndarray, shape (windows, features)
        """
        return extracted.reshape(len(extracted), -1)

    def exhibits(
        self, state: Arrays, weights: np.ndarray | None, representation: ArrayRepresentation
    ) -> list[Exhibit]:
        """Give the data of figures that show what the model uses.

        Parameters
        ----------
        state : dict of ndarray
        weights : ndarray of shape (features,), or None
            How much a linear classifier relies on each feature. None for other classifiers.
        representation : ArrayRepresentation

        Returns
        -------
        list of Exhibit
        """
        return []

    def class_exhibits(
        self, state: Arrays, classes: tuple[str, ...], representation: ArrayRepresentation
    ) -> list[Exhibit]:
        """Give the data of figures with a row for each class.

        Parameters
        ----------
        state : dict of ndarray
        classes : tuple of str
        representation : ArrayRepresentation

        Returns
        -------
        list of Exhibit
        """
        return []

    def held_out_exhibits(
        self, training: Callable[[], np.ndarray], labels: np.ndarray, representation: ArrayRepresentation
    ) -> list[Exhibit]:
        """Give the data of figures that need further fits within the training set.

        Parameters
        ----------
        training : callable
            Gives the extracted training windows, in their order in time.
        labels : ndarray of int, shape (windows,)
        representation : ArrayRepresentation

        Returns
        -------
        list of Exhibit
            Each replaces the figure of the same title.
        """
        return []

    def as_fitted(self, state: Arrays) -> "Features":
        """Give the settings that `describe` a fit, where it could not follow these.

        Parameters
        ----------
        state : dict of ndarray

        Returns
        -------
        Features
        """
        return self

    def describe(self) -> str:
        """Describe the features for the methods paragraph.

        Returns
        -------
        str
            A noun phrase that completes "logistic regression on ...".
        """
        return "the inputs as one vector"

    def describe_regression(self) -> str:
        """Describe the features for the methods paragraph of a regression.

        Returns
        -------
        str
        """
        contrasts = self.uses_labels and type(self).fit is not Features.fit
        return (
            self.describe() + ", with the training ratings above and below their mean as classes" * contrasts
        )


BANDS: Bands = {
    "delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "low_beta": (13, 20),
    "high_beta": (20, 30),
    "gamma": (30, 40),
}


@dataclass(frozen=True)
class BandPower(Features):
    bands: Bands = field(default_factory=BANDS.copy)
    """Each as `name: [low, high]` in Hz. A band is cut from each window's Fourier transform."""

    def extract(self, computed: np.ndarray, representation: ArrayRepresentation) -> np.ndarray:
        """(windows, bands, channels), from a Hann periodogram."""
        n_samples = computed.shape[-1]
        masks = band_masks(self.bands, n_samples, representation.geometry.sfreq, "model.features.bands")
        spectrum = scipy.fft.rfft((computed - computed.mean(-1, keepdims=True)) * np.hanning(n_samples))
        return np.log(np.abs(spectrum) ** 2 @ masks.T / n_samples**2 + 1e-12).mT

    def describe(self) -> str:
        return f"the log power of each channel in {len(self.bands)} bands"


@dataclass(frozen=True)
class PrincipalComponents(Features):
    """The channels end to end, on the fewest components that hold `variance` of the training set's."""

    uses_labels = False

    variance: Fraction = 0.95
    """The fraction of the training set's variance that PCA keeps."""

    def extraction_key(self) -> object:
        return "samples"

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        vectors = extracted.reshape(len(extracted), -1)
        mean = vectors.mean(0)
        if not np.ptp(vectors, axis=0).any():
            raise UserError(
                f"{', '.join(representation.geometry.channels)}: every training window is the same, so PCA "
                "finds nothing. Choose other datamodule.channels; 'creativenet inspect' shows flat ones."
            )
        solver = "covariance_eigh" if 2 * len(vectors) > vectors.shape[1] else "full"
        # Centred here: in float32 the covariance solver would lose the signal under an amplifier's offset.
        pca = PCA(self.variance, svd_solver=solver).fit(vectors - mean)
        return {"mean": mean, "components": pca.components_}

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        centred = extracted.reshape(len(extracted), -1) - state["mean"]
        return centred.astype(float) @ state["components"].T

    def describe(self) -> str:
        return f"the principal components that hold {self.variance:.0%} of the samples' variance"
