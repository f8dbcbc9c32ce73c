"""A window's samples as one vector, shortened by PCA (Shemyakina 2023)."""

from dataclasses import dataclass

import numpy as np
from sklearn.decomposition import PCA

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.errors import UserError
from creativenet.models.classical.features import Features
from creativenet.models.contract import Arrays
from creativenet.settings import Fraction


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
