"""An LSTM that classifies feature vectors, as a scikit-learn estimator."""

from typing import Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from torch.nn import functional

BATCH_SIZE = 64


class FeatureLstm(ClassifierMixin, BaseEstimator):
    """Reads a vector in `steps` equal parts, and classifies from the last state.

    It trains on the CPU for a fixed number of epochs, so that a seed always gives the same weights.
    """

    def __init__(
        self,
        hidden_size: int = 32,
        steps: int = 5,
        epochs: int = 30,
        learning_rate: float = 0.01,
        random_state: int | None = None,
    ) -> None:
        self.hidden_size, self.steps, self.epochs = hidden_size, steps, epochs
        self.learning_rate, self.random_state = learning_rate, random_state

    def fit(self, vectors: np.ndarray, labels: np.ndarray) -> Self:
        """`vectors` is (windows, features). Each class weighs the same."""
        for name in ("hidden_size", "steps", "epochs"):
            if not isinstance(count := getattr(self, name), int) or count < 1:
                raise ValueError(f"{name}={count} is not a positive whole number.")
        if not isinstance(self.learning_rate, int | float) or self.learning_rate <= 0:
            raise ValueError(f"learning_rate={self.learning_rate} is not a positive number.")
        self.classes_, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        sequences, targets = self._sequences(vectors), torch.from_numpy(codes)
        weights = torch.from_numpy(1 / counts).float()
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(self.random_state or 0)
            self.lstm_ = torch.nn.LSTM(sequences.shape[-1], self.hidden_size, batch_first=True)
            self.head_ = torch.nn.Linear(self.hidden_size, len(counts))
            optimizer = torch.optim.AdamW(
                [*self.lstm_.parameters(), *self.head_.parameters()], self.learning_rate
            )
            for _ in range(self.epochs):
                for batch in torch.randperm(len(targets)).split(BATCH_SIZE):
                    optimizer.zero_grad()
                    functional.cross_entropy(
                        self._logits(sequences[batch]), targets[batch], weights
                    ).backward()
                    optimizer.step()
        return self

    def predict_proba(self, vectors: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self._logits(self._sequences(vectors)).double().softmax(1).numpy()

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(vectors).argmax(1)]

    def _sequences(self, vectors: np.ndarray) -> torch.Tensor:
        """(windows, steps, features per step), with zeros in front to fill the first steps."""
        padded = np.pad(vectors, ((0, 0), (-vectors.shape[1] % self.steps, 0)))
        return torch.from_numpy(padded).float().reshape(len(vectors), self.steps, -1)

    def _logits(self, sequences: torch.Tensor) -> torch.Tensor:
        return self.head_(self.lstm_(sequences)[0][:, -1])
