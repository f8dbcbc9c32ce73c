"""The signals behind a network's batches: aligned, and read from the cache or kept on the device."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch.utils.data import Dataset

from creativenet.datamodules.inputs import Spatial
from creativenet.datamodules.sampling import in_batches
from creativenet.splits.alignment import Method
from creativenet.windows import Source, Windows

BATCH = 32  # windows at a time, outside training
RIDGE = 1e-3  # of the mean eigenvalue: a reference or an interpolated channel leaves an empty direction


def whitening(spatial: Spatial, source: Source, rows: np.ndarray, method: Method) -> np.ndarray:
    """Euclidean alignment (He and Wu 2020): the inverse square root of the mean covariance of `rows`."""
    total = torch.zeros((), dtype=torch.float64)
    for batch in in_batches(rows, BATCH):
        signals = torch.from_numpy(spatial.read(source, batch))
        centred = signals - signals.mean(-1, keepdim=True)
        total = total + (centred @ centred.mT).sum(0)
    mean = total.numpy() / (len(rows) * spatial.geometry.n_samples)
    values, vectors = np.linalg.eigh(mean if method == "whiten" else np.diag(np.diag(mean)))
    return (vectors / np.sqrt(values + RIDGE * values.mean() + 1e-20) @ vectors.T).astype(np.float32)


@dataclass(eq=False)
class AlignedSignals(Dataset[torch.Tensor]):
    """Rows of the window table -> their signals (windows, channels, samples).

    `matrices` has the `whitening` of each of `windows.domains`, or is empty without alignment.
    """

    windows: Windows
    spatial: Spatial
    matrices: Mapping[str, np.ndarray]

    @classmethod
    def on(
        cls, windows: Windows, spatial: Spatial, reference: np.ndarray, method: Method
    ) -> "AlignedSignals":
        """With each subject or session aligned on its own rows among `reference`."""
        groups = windows.by_domain(reference).items()
        return cls(
            windows, spatial, {name: whitening(spatial, windows, rows, method) for name, rows in groups}
        )

    def __getitem__(self, rows: np.ndarray) -> torch.Tensor:
        signals = torch.from_numpy(self.spatial.read(self.windows, rows))
        if not self.matrices:
            return signals
        return (
            torch.from_numpy(np.stack([self.matrices[name] for name in self.windows.domains[rows]])) @ signals
        )


@dataclass(eq=False)
class HeldSignals:
    """What `AlignedSignals` gives, cut at each row's start from `signals` (channels, samples)."""

    signals: torch.Tensor
    starts: dict[int, int]
    length: int

    def __getitem__(self, rows: np.ndarray) -> torch.Tensor:
        starts = (self.starts[row] for row in rows.tolist())
        return torch.stack([self.signals[:, at : at + self.length] for at in starts])


def hold_signals(
    source: AlignedSignals, rows: np.ndarray, device: torch.device, most_bytes: float, n_samples: float
) -> HeldSignals | None:
    """The signals of `rows` on `device`, with what overlapping windows share kept once.

    None if they exceed `most_bytes`, or if reading them all would take longer than reading the `n_samples`
    windows that training will ask for.
    """
    if not most_bytes:
        return None
    windows, n_channels = source.windows, len(source.spatial.geometry.channels)
    starts, length = windows.end_to_end(rows), windows.geometry.n_samples
    total = int(starts.max()) + length
    if 4 * n_channels * total > most_bytes or total > n_samples * length:
        return None
    try:
        signals = torch.empty(n_channels, total, dtype=torch.float32, device=device)
    except torch.OutOfMemoryError:  # another process has taken the room meanwhile
        return None
    for some in in_batches(_covering(starts, length), BATCH):
        for at, signal in zip(starts[some].tolist(), source[rows[some]].to(device), strict=True):
            signals[:, at : at + length] = signal
    return HeldSignals(signals, dict(zip(rows.tolist(), starts.tolist(), strict=True)), length)


def room_for_signals(most_mb: float, device: torch.device) -> float:
    """The bytes that signals may take on `device`. The rest is left to the network, and to other folds.

    Only CUDA has memory of its own. Elsewhere they would double what the system has cached of their files.
    """
    if device.type != "cuda" or not most_mb:
        return 0
    reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return min(most_mb * 1e6, (torch.cuda.mem_get_info(device)[0] + reusable) / 4)


def _covering(starts: np.ndarray, length: int) -> np.ndarray:
    """The fewest of the windows at `starts` that cover all their samples, as indices. They leave no gap."""
    order = np.argsort(starts)
    reach = np.searchsorted(starts[order], starts[order] + length, "right") - 1
    chosen = [0]
    while reach[chosen[-1]] > chosen[-1]:
        chosen.append(reach[chosen[-1]])
    return order[chosen]
