"""The one LightningDataModule, behind `epochs`, `scalogram`, `stft_bands` and every other `Inputs`."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset, Subset

from creativenet.datamodules.augmentation import augmentation
from creativenet.datamodules.inputs import Inputs
from creativenet.datamodules.sampling import (
    BatchSettings,
    column_values,
    epoch_batches,
    in_batches,
    spread_out,
)
from creativenet.datamodules.signals import BATCH, AlignedSignals, HeldSignals, hold_signals, room_for_signals
from creativenet.errors import UserError
from creativenet.splits.alignment import Method
from creativenet.splits.fold import Fold, no_rows
from creativenet.windows import Windows
from creativenet.windows.metadata import find_column

SCALE_WINDOWS = 128
UNKNOWN = -100  # numbers a column's value that is missing, or only tested. Torch's losses ignore this index

Sampler = Callable[[np.random.Generator], list[np.ndarray]]  # an epoch's batches of rows
Request = tuple[np.ndarray, torch.Tensor | None]  # a batch's rows, and their signals if they have been read


class WindowDataModule(LightningDataModule):
    """One fold's batches, for any Trainer or a loop of your own. `creativenet.datamodules` makes them.

    A batch is `(x, y)`, or `(x, y, columns)` with `trainer.batch_columns`. `x` is the network's input, which
    is computed on the Trainer's device and scaled on the training set. `y` holds indices into `classes`, or
    ratings that are standardised by `rating_scale`.

    Parameters
    ----------
    windows : Windows
        The study's windows.
    fold : Fold
        Which of them train, validate and test.
    inputs : Inputs
        What a window becomes: the settings of the group `datamodule`.
    settings : BatchSettings
        The keys of `trainer` that make the batches.
    seed : int
        For the samples and the augmentation of each epoch.
    align_method : {"whiten", "scale"}
        How subjects are aligned, if `fold` has reference rows.
    sampler : callable, optional
        Gives an epoch's batches of rows from a random generator. By default they are class-balanced.

    Attributes
    ----------
    classes : tuple of str
        The classes in the order of their indices, or the rating's name.
    column_values : dict of list
        The values for which the numbers in `columns` stand. A value that is missing, or that only test
        windows have, gets the number -100.
    rating_scale : tuple of float
        The mean and standard deviation of the training and validation ratings; (0, 1) for classes.
    device : torch.device
        Where batches are computed while no Trainer runs. At first, the CPU.
    """

    def __init__(
        self,
        windows: Windows,
        fold: Fold,
        inputs: Inputs,
        settings: BatchSettings,
        seed: int = 0,
        align_method: Method = "whiten",
        sampler: Sampler | None = None,
    ) -> None:
        super().__init__()
        self.windows, self.fold, self.settings = windows, fold, settings
        self.seed, self.align_method, self.classes = seed, align_method, windows.classes
        self.spatial = inputs.spatial(windows.geometry)
        self.representation = inputs.representation(self.spatial.geometry)
        self.train_rows = fold.train if settings.validate else fold.development
        validation = fold.validation if settings.validate else no_rows()
        self.validation_rows = spread_out(validation, windows.labels, settings.max_validation_windows)
        self.sampler = sampler or partial(epoch_batches, self.train_rows, windows.labels, settings)
        self.column_values = column_values(windows, fold, settings)
        self.rating_scale = 0.0, 1.0
        if windows.targets is not None:
            ratings = windows.targets[fold.development]
            self.rating_scale = float(ratings.mean()), float(ratings.std() or 1.0)
        self.device, self.is_scaled, self._passes = torch.device("cpu"), False, 0
        self._held_inputs: _HeldInputs | None = None
        self._held_signals: HeldSignals | None = None
        self._workers: DataLoader[torch.Tensor] | None = None
        self._to_read: list[np.ndarray] = []  # the workers' sampler

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of one window's `x`."""
        return tuple(self.inputs(self.train_rows[:1]).shape[1:])

    @property
    def n_classes(self) -> int:
        """The number of outputs that a network needs, which is 1 for a rating."""
        return len(self.classes)

    @property
    def n_values(self) -> dict[str, int]:
        """How many values each of the batch's `columns` has."""
        return {name: len(values) for name, values in self.column_values.items()}

    @property
    def epoch_size(self) -> int:
        """The number of samples in an epoch."""
        return sum(map(len, self._sample(0)))

    @property
    def test_table(self) -> pd.DataFrame:
        """The rows of the window table that are tested, in the order in which they are served."""
        return self.windows.table.iloc[self._test_rows]

    def setup(self, stage: str | None = None) -> None:
        """Learn the scaling from the training set, unless it has been learnt or loaded.

        Parameters
        ----------
        stage : str, optional
            Lightning's name of what comes next. It makes no difference.
        """
        if not self.is_scaled:
            representation = self.representation.to(self._device)
            representation.fit(representation.compute(self._read(rows)) for rows in self.scale_batches)
            self.is_scaled = True

    def train_dataloader(self) -> DataLoader[Any]:
        """Serve the training set. Each pass is the next epoch, with its own samples and augmentation.

        Returns
        -------
        DataLoader
        """
        self.setup()
        first = self._sample(0)
        if trainer := self._running:
            self._hold(trainer)
            if trainer.overfit_batches:
                return self._loader(self.train_rows, [(rows, None) for rows in first])
        return self._loader(self.train_rows, _Epochs(self._epoch, len(first)))

    def val_dataloader(self) -> DataLoader[Any] | list[Any]:
        """Serve the validation set, in the order of recording.

        Returns
        -------
        DataLoader
            Or an empty list, if the fold trains on its validation set too.
        """
        return self._in_order(self.validation_rows) if len(self.validation_rows) else []

    def test_dataloader(self) -> DataLoader[Any]:
        """Serve the test set, in the order of a run's predictions.

        Returns
        -------
        DataLoader
        """
        return self._in_order(self._test_rows)

    def predict_dataloader(self) -> DataLoader[Any]:
        """Serve the test set's `x` alone, so that no label can reach a prediction.

        Returns
        -------
        DataLoader
        """
        return self._in_order(self._test_rows, labelled=False)

    def calibration_dataloader(self) -> DataLoader[Any]:
        """Serve the tested subject's labelled calibration set, which only `split=calibrated` has.

        Returns
        -------
        DataLoader
        """
        if not self.fold.adapt:
            raise UserError("This fold has no labelled calibration set. Use split=calibrated.")
        return self._in_order(self.fold.calibration)

    def state_dict(self) -> dict[str, Any]:
        """Give what was learnt from the training set, without which a checkpoint's network is of no use.

        Returns
        -------
        dict
            The representation's scales, `rating_scale` and `column_values`.
        """
        self.setup()
        own = {"rating_scale": self.rating_scale, "column_values": self.column_values}
        return {**self.representation.state_dict(), **own}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take what was learnt from a checkpoint, in place of the training set.

        Parameters
        ----------
        state_dict : dict
            What `state_dict` gave.
        """
        scales = dict(state_dict)
        self.rating_scale = scales.pop("rating_scale", self.rating_scale)
        self.column_values = scales.pop("column_values", self.column_values)
        self.representation.load_state_dict(scales)
        self.is_scaled = True
        vars(self).pop("_columns", None)

    def teardown(self, stage: str | None = None) -> None:
        """Free what was kept on the device, and end the loader's workers.

        Parameters
        ----------
        stage : str, optional
            Lightning's name of what has ended. It makes no difference.
        """
        self._held_inputs = self._held_signals = self._workers = None

    @property
    def scale_batches(self) -> list[np.ndarray]:
        """The training rows from which scales are learnt, in batches."""
        groups = self.windows.by_domain(spread_out(self.train_rows, self.windows.labels, SCALE_WINDOWS))
        return [batch for rows in groups.values() for batch in in_batches(rows, BATCH)]

    def inputs(self, rows: np.ndarray) -> torch.Tensor:
        """Compute the `x` of any windows.

        Parameters
        ----------
        rows : ndarray of int, shape (windows,)
            Their positions in the window table.

        Returns
        -------
        Tensor, shape (windows, ...)
        """
        self.setup()
        return self._represent(self._read(rows))

    @property
    def _running(self) -> Any:
        """The Trainer, while it runs."""
        return self.trainer if self.trainer and self.trainer.state.status == "running" else None

    @property
    def _device(self) -> torch.device:
        return trainer.strategy.root_device if (trainer := self._running) else self.device

    @property
    def _test_rows(self) -> np.ndarray:
        if not len(self.fold.test):
            raise UserError("A run's Trainer gets no test windows. They are scored afterwards, by forward.")
        return self.fold.test

    @cached_property
    def _signals(self) -> AlignedSignals:
        return AlignedSignals.on(self.windows, self.spatial, self.fold.reference, self.align_method)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        table, numbers = self.windows.table, {}
        for name, values in self.column_values.items():
            found = pd.Index(values).get_indexer(table[find_column(table, name, "trainer.batch_columns")])
            numbers[name] = np.where(found < 0, UNKNOWN, found).astype(np.int64)
        return numbers

    def _read(self, rows: np.ndarray) -> torch.Tensor:
        return self._signals[rows].to(self._device)

    def _represent(self, signals: torch.Tensor) -> torch.Tensor:
        inputs: torch.Tensor = self.representation.to(signals.device)(signals)
        return inputs

    def _sample(self, epoch: int) -> list[np.ndarray]:
        return self.sampler(np.random.default_rng([self.seed, epoch]))

    def _epoch(self) -> Iterator[Request]:
        """It depends on the epoch's number alone, so a resumed fit gets the batches of an undisturbed one."""
        epoch = trainer.current_epoch if (trainer := self._running) else self._passes
        self._passes, batches, settings = epoch + 1, self._sample(epoch), self.settings
        if self._held_inputs:
            yield from ((rows, None) for rows in batches)
            return
        geometry, seed = self.spatial.geometry, [self.seed, epoch]
        augment = augmentation(settings.augment, settings.augment_probability, geometry, seed)
        for rows, signals in zip(batches, self._read_ahead(batches), strict=True):
            yield rows, augment(signals.to(self._device, non_blocking=self._device.type == "cuda"))

    def _read_ahead(self, batches: list[np.ndarray]) -> Iterable[torch.Tensor]:
        """Workers only read. They cannot use the GPU, on which the representation is computed."""
        if self._held_signals or not self.settings.loader_workers:
            return map((self._held_signals or self._signals).__getitem__, batches)
        self._to_read[:] = batches
        if self._workers is None:
            self._workers = DataLoader(
                self._signals,
                batch_size=None,
                sampler=self._to_read,
                num_workers=self.settings.loader_workers,
                persistent_workers=True,  # a spawned worker takes many seconds to start
                pin_memory=self._device.type == "cuda",
                generator=torch.Generator(),
            )
        return self._workers

    def _batch(self, rows: np.ndarray, signals: torch.Tensor | None) -> tuple[Any, ...]:
        if signals is not None:
            inputs = self._represent(signals)
        elif self._held_inputs and self._held_inputs.has(rows):
            inputs = self._held_inputs[rows]
        elif self._held_signals and all(row in self._held_signals.starts for row in rows.tolist()):
            inputs = self._represent(self._held_signals[rows])
        else:
            inputs = self.inputs(rows)
        answers = self.windows.labels[rows]
        if self.windows.targets is not None:
            mean, sd = self.rating_scale
            answers = ((self.windows.targets[rows] - mean) / sd).astype(np.float32)
        columns = {name: torch.from_numpy(numbers[rows]) for name, numbers in self._columns.items()}
        return (
            (inputs, torch.from_numpy(answers), columns) if columns else (inputs, torch.from_numpy(answers))
        )

    def _in_order(self, rows: np.ndarray, labelled: bool = True) -> DataLoader[Any]:
        batches = in_batches(rows, self.settings.batch_size)
        return self._loader(rows, [(batch, None) for batch in batches], labelled)

    def _loader(self, rows: np.ndarray, requests: Any, labelled: bool = True) -> DataLoader[Any]:
        dataset: Dataset[Any] = _Windows(rows, self._batch, labelled)
        if (trainer := self._running) and trainer.overfit_batches:  # Lightning would replace the sampler
            dataset, requests = Subset(dataset, requests), None
        # Without a generator of its own, each pass would take a number from the one that dropout uses.
        return DataLoader(dataset, batch_size=None, sampler=requests, generator=torch.Generator())

    def _hold(self, trainer: Trainer) -> None:
        """Keep inputs or else signals on the device, where the fit will ask for a window more than once."""
        settings, rows = self.settings, np.union1d(self.train_rows, self.validation_rows)
        per_step = settings.batch_size * trainer.accumulate_grad_batches
        limits = self.epoch_size * (trainer.max_epochs or -1), per_step * trainer.max_steps
        n_samples = min((limit for limit in limits if limit >= 0), default=math.inf)
        if self._held_inputs or self._held_signals:
            return
        if settings.cache_inputs_mb and not settings.augment and n_samples > len(rows):
            # A first step of the network that has no weights, and whose output the network also accepts.
            then = getattr(
                getattr(trainer.lightning_module, "network", None), "precompute", lambda same: same
            )
            self._held_inputs = _hold_inputs(
                rows, lambda own: then(self.inputs(own)), settings.cache_inputs_mb
            )
        if not self._held_inputs:
            room = room_for_signals(settings.cache_signals_mb, self._device)
            self._held_signals = hold_signals(self._signals, rows, self._device, room, n_samples)


@dataclass(eq=False)
class _Windows(Dataset[Any]):
    """The `rows` of one set. An index gives one window, and a `Request` a whole batch at once."""

    rows: np.ndarray
    batch: Callable[[np.ndarray, torch.Tensor | None], tuple[Any, ...]]
    labelled: bool

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: int | Request) -> Any:
        if isinstance(key, tuple):
            served = self.batch(*key)
        else:
            inputs, answers, *columns = self.batch(self.rows[[key]], None)
            served = inputs[0], answers[0], *({name: own[name][0] for name in own} for own in columns)
        return served if self.labelled else served[0]


@dataclass(eq=False)
class _Epochs:
    """A sampler that starts an epoch only when its first batch is needed, and so its number is known."""

    epoch: Callable[[], Iterator[Request]]
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Request]:
        return self.epoch()


@dataclass(eq=False)
class _HeldInputs:
    """The finished inputs of the sorted `rows`, on the device."""

    rows: np.ndarray
    inputs: torch.Tensor

    def has(self, rows: np.ndarray) -> bool:
        return bool((self.rows.take(np.searchsorted(self.rows, rows), mode="clip") == rows).all())

    def __getitem__(self, rows: np.ndarray) -> torch.Tensor:
        places = torch.from_numpy(np.searchsorted(self.rows, rows))
        return self.inputs.index_select(0, places.to(self.inputs.device))


def _hold_inputs(
    rows: np.ndarray, compute: Callable[[np.ndarray], torch.Tensor], most_mb: float
) -> _HeldInputs | None:
    first = compute(rows[:BATCH])
    if first[0].nbytes * len(rows) > most_mb * 1e6:
        return None
    inputs = first.new_empty(len(rows), *first.shape[1:])
    for start in range(0, len(rows), BATCH):
        inputs[start : start + BATCH] = compute(rows[start : start + BATCH]) if start else first
    return _HeldInputs(rows, inputs)
