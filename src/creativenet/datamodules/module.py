"""The LightningDataModule behind `epochs`, `scalogram` and `stft_bands`.

Which windows an epoch sees.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Subset

from creativenet.datamodules.augmentation import Augmentation
from creativenet.datamodules.spatial import Spatial
from creativenet.datamodules.tensors import Representation
from creativenet.windows import Windows


def balanced_draws(rows: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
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


Batch = tuple[torch.Tensor, torch.Tensor]


@dataclass(eq=False)
class WindowBatches(Dataset[Batch]):
    """Rows of the table -> their signals and labels.

    `whitening` has a (channels, channels) matrix for each of `windows.domains`.
    """

    windows: Windows
    spatial: Spatial
    whitening: Mapping[str, np.ndarray]
    targets: np.ndarray | None = None  # (windows,) float32, served in place of the labels

    def __getitem__(self, rows: np.ndarray) -> Batch:
        signals = torch.from_numpy(self.spatial.read(self.windows, rows))
        if self.whitening:
            signals = (
                torch.from_numpy(np.stack([self.whitening[name] for name in self.windows.domains[rows]]))
                @ signals
            )
        return signals, self.answers(rows)

    def answers(self, rows: np.ndarray) -> torch.Tensor:
        """The labels of `rows`, or their `targets`."""
        return torch.from_numpy((self.windows.labels if self.targets is None else self.targets)[rows])


@dataclass(eq=False)
class _HeldSignals(Dataset[Batch]):
    """The batches of `source`, cut from `signals` (channels, samples) on the device at each row's start."""

    source: WindowBatches
    starts: dict[int, int]
    signals: torch.Tensor

    def __getitem__(self, rows: np.ndarray) -> Batch:
        length, starts = self.source.windows.geometry.n_samples, (self.starts[row] for row in rows.tolist())
        return torch.stack([self.signals[:, at : at + length] for at in starts]), self.source.answers(rows)


@dataclass(eq=False)
class _HeldInputs(Dataset[Batch]):
    """Rows of the table -> their finished inputs and labels. `rows` are sorted."""

    rows: np.ndarray
    inputs: torch.Tensor
    labels: torch.Tensor

    def __getitem__(self, rows: np.ndarray) -> Batch:
        places = torch.from_numpy(np.searchsorted(self.rows, rows))
        return self.inputs.index_select(0, places.to(self.inputs.device)), self.labels[places]


@dataclass(eq=False)
class _BatchSampler:
    """Asks for the epoch's batches only when they are needed, so a resumed run draws the same ones."""

    draw: Callable[[], list[np.ndarray]]
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[np.ndarray]:
        yield from self.draw()


class WindowDataModule(LightningDataModule):
    """Serves signals from the memory-mapped cache, and computes the representation on the training device.

    `draw(epoch)` gives an epoch's batches of rows, and `augment(epoch)` its augmentation.
    """

    def __init__(
        self,
        batches: WindowBatches,
        representation: Representation,
        draw: Callable[[int], list[np.ndarray]],
        augment: Callable[[int], Augmentation],
        validation: list[np.ndarray],
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.batches, self.representation, self.validation = batches, representation, validation
        self.draw, self.augment, self.workers = draw, augment, workers
        self._augmented_epoch, self._augmentation = 0, augment(0)
        self._held: _HeldInputs | None = None
        self._signals: _HeldSignals | None = None

    def hold(
        self,
        rows: np.ndarray,
        device: torch.device,
        most_bytes: float,
        then: Callable[[torch.Tensor], torch.Tensor] | None = None,
    ) -> None:
        """Compute the inputs of the sorted `rows` once, and keep them on `device`, if they fit `most_bytes`.

        No other rows can be drawn afterwards, and the signals are not augmented. `then` is a first step of
        the network that has no weights, and whose output the network also accepts.
        """
        inputs, labels = None, []
        for start in range(0, len(rows), 32):
            signals, own = self.batches[rows[start : start + 32]]
            batch = self.representation(signals.to(device))
            batch = then(batch) if then else batch
            if inputs is None:
                if batch[0].nbytes * len(rows) > most_bytes:
                    return
                inputs = batch.new_empty(len(rows), *batch.shape[1:])
            inputs[start : start + 32] = batch
            labels.append(own)
        self._held = None if inputs is None else _HeldInputs(rows, inputs, torch.cat(labels))

    def hold_signals(self, rows: np.ndarray, device: torch.device, most_bytes: float, n_draws: int) -> None:
        """Keep the signals of `rows` on `device`, each sample once, if they fit `most_bytes`.

        No other rows can be drawn afterwards. Nothing is kept if the inputs are held already, or if reading
        it all would take longer than reading the `n_draws` windows that training will ask for.
        """
        if self._held or not most_bytes or not len(rows):
            return
        windows, n_channels = self.batches.windows, len(self.batches.spatial.geometry.channels)
        starts, length = windows.end_to_end(rows), windows.geometry.n_samples
        total = int(starts.max()) + length
        if 4 * n_channels * total > most_bytes or total > n_draws * length:
            return
        try:
            signals = torch.empty(n_channels, total, dtype=torch.float32, device=device)
        except torch.OutOfMemoryError:  # another process has taken the room meanwhile
            return
        for some in in_batches(_covering(starts, length), 32):
            for at, signal in zip(starts[some].tolist(), self.batches[rows[some]][0].to(device), strict=True):
                signals[:, at : at + length] = signal
        self._signals = _HeldSignals(
            self.batches, dict(zip(rows.tolist(), starts.tolist(), strict=True)), signals
        )

    def release(self) -> None:
        """Free what is held. Lightning's loaders would keep it until Python next collects garbage."""
        if self._held:
            self._held.inputs = torch.empty(0)
        if self._signals:
            self._signals.signals = torch.empty(0)
        self._held = self._signals = None

    def train_dataloader(self) -> DataLoader[Batch]:
        # For overfit_batches, Lightning replaces any sampler by one that counts from 0.
        if getattr(self.trainer, "overfit_batches", 0):
            return self._in_order(self.draw(0))
        return self._loader(_BatchSampler(self._draw_epoch, len(self.draw(0))))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._in_order(self.validation)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if self._held:
            return batch
        signals, labels = batch
        if self.trainer is not None and self.trainer.training:
            if (epoch := self.trainer.current_epoch) != self._augmented_epoch:
                self._augmented_epoch, self._augmentation = epoch, self.augment(epoch)
            signals = self._augmentation(signals)
        return self.representation.to(signals.device)(signals), labels

    def state_dict(self) -> dict[str, Any]:
        """The representation's fitted scales, without which a checkpoint's network is of no use."""
        return dict(self.representation.state_dict())

    def _draw_epoch(self) -> list[np.ndarray]:
        return self.draw(self.trainer.current_epoch if self.trainer else 0)

    def _in_order(self, batches: Any) -> DataLoader[Batch]:
        """Without workers: a few batches would not repay their start."""
        chosen = Subset(self._held or self._signals or self.batches, batches)
        return DataLoader(chosen, batch_size=None, generator=torch.Generator())

    def _loader(self, sampler: Any) -> DataLoader[Batch]:
        if held := self._held or self._signals:
            return DataLoader(held, batch_size=None, sampler=sampler, generator=torch.Generator())
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            self.batches,
            batch_size=None,
            sampler=sampler,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,  # a spawned worker takes many seconds to start
            pin_memory=on_gpu,
            generator=torch.Generator(),  # or each pass would draw from the generator that dropout uses
        )


def _covering(starts: np.ndarray, length: int) -> np.ndarray:
    """The fewest of the windows at `starts` that cover all their samples, as indices. They leave no gap."""
    order = np.argsort(starts)
    reach = np.searchsorted(starts[order], starts[order] + length, "right") - 1
    chosen = [0]
    while reach[chosen[-1]] > chosen[-1]:
        chosen.append(reach[chosen[-1]])
    return order[chosen]
