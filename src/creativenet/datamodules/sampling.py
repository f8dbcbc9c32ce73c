"""Which windows an epoch sees, and the `trainer` settings that make its batches."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from creativenet.settings import Count, NonNegative, Settings
from creativenet.splits.fold import Fold
from creativenet.windows import Windows
from creativenet.windows.metadata import find_column

FEWEST_STEPS = 8  # an epoch over a few windows repeats them, or validation would judge an untrained network


@dataclass(frozen=True)
class BatchSettings(Settings):
    """The keys of `trainer` that the datamodule reads."""

    batch_size: Annotated[int, Field(ge=2)] = 32
    """Windows in each batch."""
    draws_per_epoch: Annotated[int, Field(ge=2)] | None = 256
    """The class-balanced samples of an epoch. It has fewer where there are fewer windows, down to 8 batches,
    unless `grow_beyond_windows` is set. `null` takes every window.
    """
    grow_beyond_windows: Count | None = None
    """If set, an epoch has `draws_per_epoch` samples however few the training windows, and grows with the
    square root of their number beyond this many. With `null`, an epoch is no longer than the training set.
    """
    balance_all_windows: bool = True
    """With `draws_per_epoch=null`, repeat the windows of rarer classes until all classes are as large."""
    validate: bool = True
    """`false` trains on the validation set too, for the whole budget. It also takes `auto`, which does so
    unless `patience`, `restore_best`, a callback, a scheduler or `groupings` needs that set. A search's
    trials always keep it apart.
    """
    max_validation_windows: Count | None = 128
    """The most windows that a validation scores, evenly spaced in each class. `null` takes all."""
    batch_columns: tuple[str, ...] = ()
    """Columns of the window table, as in `[subject,song]`, that your loss or LightningModule needs. A batch
    is then `(x, y, columns)`, with each column's values numbered from 0.
    """
    augment: tuple[str, ...] = ()
    """Changes to the training signals, as in `[noise,time_mask]`. `noise` adds white noise at 0.2 of each
    channel's standard deviation; `amplitude` scales each channel by 0.7 to 1.4; `channel_dropout` silences a
    tenth of the channels; `time_mask` fades out an eighth of the window; `frequency_shift` shifts all
    frequencies by up to 1 Hz. `phase_surrogate`, `time_reverse` and `sign_flip` keep the power and destroy
    the waveform, so they are not for evoked responses.
    """
    augment_probability: Annotated[float, Field(ge=0, le=1)] = 0.5
    """The probability with which each augmentation changes a window."""
    loader_workers: Annotated[int, Field(ge=0)] = 0
    """Processes that read batches ahead, for a fast GPU. They live as long as the fit."""
    cache_inputs_mb: NonNegative = 0.0
    """Compute each training window's input once and keep it on the device, if all fit in this many MB and
    `augment` is empty.
    """
    cache_signals_mb: NonNegative = 8192.0
    """Keep a fold's training and validation signals on the GPU, if they fit in this many MB and in a quarter
    of its free memory. Otherwise, and on a CPU, each batch is read from the cache. The batches are the same.
    """

    def __post_init__(self) -> None:
        if self.augment:
            from creativenet.datamodules.augmentation import check_augmentations  # imports PyTorch

            check_augmentations(self.augment)


def epoch_batches(
    rows: np.ndarray, labels: np.ndarray, settings: BatchSettings, rng: np.random.Generator
) -> list[np.ndarray]:
    """One epoch's batches of the training `rows`."""
    most, size = settings.draws_per_epoch, settings.batch_size
    if most is not None and settings.grow_beyond_windows:
        count = size * round(most / size * max(1, len(rows) / settings.grow_beyond_windows) ** 0.5) or most
    elif most is not None:
        count = min(most, max(len(rows), FEWEST_STEPS * size))
    elif settings.balance_all_windows:
        _, counts = np.unique(labels[rows], return_counts=True)
        count = int(counts.max()) * len(counts)
    else:
        return in_batches(rng.permutation(rows), size)
    return in_batches(balanced_sample(rows, labels, count, rng), size)


def balanced_sample(rows: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of `rows` with the classes in turn; a window repeats only when its class has run out.

    Overlapping windows are near copies, so a pass over all of them costs much and teaches little.
    """
    groups = [rows[labels[rows] == label] for label in np.unique(labels[rows])]
    each = -(-count // len(groups))
    return np.column_stack([np.resize(rng.permutation(group), each) for group in groups]).ravel()[:count]


def spread_out(rows: np.ndarray, labels: np.ndarray, count: int | None) -> np.ndarray:
    """At most about `count` of `rows`, evenly spaced within each class."""
    if count is None or len(rows) <= count:
        return rows
    groups = [rows[labels[rows] == label] for label in np.unique(labels[rows])]
    each = max(1, count // len(groups))
    return np.unique(
        np.concatenate([group[np.linspace(0, len(group) - 1, each).astype(int)] for group in groups])
    )


def in_batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """A last batch of one window joins the one before, because batch normalisation needs two."""
    return np.split(rows, range(size, len(rows) - 1, size)) if len(rows) else []


def column_values(windows: Windows, fold: Fold, settings: BatchSettings) -> dict[str, list[Any]]:
    """The sorted values of each of `batch_columns`, in the windows that `fold` may learn from."""
    known = windows.table.iloc[fold.taught]
    return {
        name: sorted(known[find_column(known, name, "trainer.batch_columns")].dropna().unique().tolist())
        for name in settings.batch_columns
    }
