"""Labels that mean nothing: time slices of one true class, laid out as the true classes are."""

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.splits.fold import Timeline
from creativenet.windows import Windows


def placebo_source(windows: Windows) -> str:
    """The class with the most windows."""
    return windows.classes[int(np.bincount(windows.labels).argmax())]


def placebo_windows(windows: Windows, n_classes: int) -> Windows:
    """The windows of one class, relabelled so that each subject's slices follow that subject's true order.

    Rest then task gives a first and a second half. Interleaved trials give interleaved slices, so a design
    that protects the real score from drift protects the placebo too.
    """
    source = windows.classes.index(placebo_source(windows))
    blocks, timeline = pd.factorize(windows.table["block"])[0], Timeline(windows.table)
    labels, pieces = np.full((2, len(windows)), -1)
    for everything in windows.by_subject(np.arange(len(windows))).values():
        order = windows.labels[everything] * n_classes // len(windows.classes)
        order = order[np.append(True, np.diff(order) != 0)]
        rows = everything[windows.labels[everything] == source]
        if len(order) < 2 or len(rows) < n_classes:
            continue
        own_blocks = pd.factorize(blocks[rows])[0]
        whole_blocks = own_blocks.max() + 1 >= 2 * n_classes
        places = own_blocks if whole_blocks else np.arange(len(rows))
        n_slices = min(len(order), places.max() + 1)
        slices = places * n_slices // (places.max() + 1)
        labels[rows], pieces[rows] = order[slices], slices
        if not whole_blocks:  # as at the edge of a true block, no window lies in two slices
            ends = np.append(0, np.maximum.accumulate(timeline.stop[rows]))
            labels[rows[timeline.start[rows] < ends[np.searchsorted(slices, slices)]]] = -1
    kept = np.flatnonzero(labels >= 0)
    if len(np.unique(labels[kept])) < n_classes:
        raise UserError("No class is long enough to be cut into slices that follow the order of the classes.")
    names = [f"slice {index + 1}" for index in range(n_classes)]
    new_blocks = pd.factorize(blocks[kept] * len(windows) + pieces[kept])[0]
    return windows.subset(kept).relabelled([names[label] for label in labels[kept]], names, new_blocks)
