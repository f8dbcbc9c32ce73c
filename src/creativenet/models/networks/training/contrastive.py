"""Self-supervised training: which of a person's windows lie close in time? (Banville 2021; Chen 2020)"""

import numpy as np
import torch
from torch.nn import functional

from creativenet.errors import UserError
from creativenet.splits.fold import Timeline
from creativenet.windows import Windows

TEMPERATURE = 0.2
PAIRS_PER_SUBJECT = 8  # in a batch


def contrastive_loss(outputs: torch.Tensor, subjects: torch.Tensor) -> torch.Tensor:
    """A batch is pairs of neighbours, side by side, labelled by subject.

    A window must pick its neighbour out of the same person's windows. Against other people's it would
    only need to learn who the person is.
    """
    unit = functional.normalize(outputs.float())
    index = torch.arange(len(unit), device=unit.device)
    candidates = (subjects[:, None] == subjects) & (index[:, None] != index)
    similarity = (unit @ unit.T / TEMPERATURE).masked_fill(~candidates, -torch.inf)
    return functional.cross_entropy(similarity, index ^ 1)


class Neighbours:
    """Draws pairs of windows that share no sample, and have at most `within_s` between them."""

    def __init__(self, windows: Windows, within_s: float) -> None:
        timeline = Timeline(windows.table)
        starts = np.maximum.accumulate(timeline.start)
        self.first = np.searchsorted(starts, timeline.stop)
        self.beyond = np.searchsorted(starts, timeline.stop + within_s * windows.study.sfreq, "right")
        self.anchors = list(windows.by_subject(np.flatnonzero(self.beyond > self.first)).values())
        if not self.anchors:
            raise UserError(
                "No recording holds two separate windows within neighbours_within_s of each other. "
                "Raise it, shorten data.windows.length_s, or use longer recordings."
            )

    def batch(self, size: int, rng: np.random.Generator) -> np.ndarray:
        pairs = max(size // 2, 2)
        subjects = rng.integers(len(self.anchors), size=-(-pairs // PAIRS_PER_SUBJECT))
        anchors = np.concatenate([rng.choice(self.anchors[index], PAIRS_PER_SUBJECT) for index in subjects])[
            :pairs
        ]
        return np.column_stack([anchors, rng.integers(self.first[anchors], self.beyond[anchors])]).ravel()
