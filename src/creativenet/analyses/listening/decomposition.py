"""ICASSO (Himberg, Hyvärinen and Esposito 2004): the components that many ICA runs agree on.

Each run is one task for the engine, and is cached.
"""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from threadpoolctl import threadpool_limits

from creativenet.analyses.listening.listeners import Listener
from creativenet.analyses.listening.settings import IcaSettings
from creativenet.engines import Engine
from creativenet.errors import UserError
from creativenet.files import cache_folder, fingerprint, whole_file
from creativenet.preprocessing.steps.ica.infomax import infomax
from creativenet.progress import counting

# Variances this far below the largest are rounding; this far below the median of the rest, they are what
# storing a re-referenced or interpolated signal as integers leaves in a direction that holds no EEG.
_ROUNDING = 1e-10
_GHOST = 1e-3


def whitening(covariance: np.ndarray) -> np.ndarray:
    """(rank, channels), strongest direction first. Directions that hold no signal are left out."""
    variances, directions = np.linalg.eigh(covariance)
    real = variances > _ROUNDING * max(variances[-1], 0)
    if real.any():
        real &= variances > _GHOST * np.median(variances[real])
    return (directions[:, real] / np.sqrt(variances[real])).T[::-1]


def agree(unmixings: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cluster the estimates of several runs on the same white data, each (components, components).

    Returns, most stable first: each cluster's most central filter, scaled to give unit variance; its map,
    from the inverse of its own run; and its Iq, the mean similarity inside less the mean to the outside.
    """
    runs = [unmixing / np.linalg.norm(unmixing, axis=1, keepdims=True) for unmixing in unmixings]
    filters = np.concatenate(runs)
    # Central filters of different runs may nearly repeat each other, so their own inverse is ill-conditioned.
    maps = np.concatenate([np.linalg.inv(run).T for run in runs])
    # On white data the correlation of two sources is the dot product of their filters.
    similarity = np.minimum(np.abs(filters @ filters.T), 1)
    tree = linkage(squareform(1 - similarity, checks=False), method="average")
    labels = cut_tree(tree, n_clusters=len(runs[0]))[:, 0]
    central, iq = [], []
    for label in np.unique(labels):
        inside = labels == label
        within, size = similarity[np.ix_(inside, inside)], inside.sum()
        central.append(np.flatnonzero(inside)[within.sum(axis=1).argmax()])
        # Self-similarity is left out, or an estimate that only one run found would look perfectly stable.
        compactness = (within.sum() - np.trace(within)) / max(size * (size - 1), 1)
        iq.append(compactness - similarity[np.ix_(inside, ~inside)].mean())
    order = np.argsort(iq, kind="stable")[::-1]
    chosen = np.array(central)[order]
    return filters[chosen], maps[chosen], np.array(iq)[order]


_log = logging.getLogger(__name__)

# Part of the cache key: raise it whenever the same signal and settings would give other components.
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Decomposition:
    """One subject's components, most stable first. Each has unit variance."""

    filters: np.ndarray  # (components, channels), for signals in µV
    maps: np.ndarray  # (components, channels), in µV
    iq: np.ndarray
    rank: int
    duration_s: float  # of the EEG that the runs saw
    unconverged: int  # runs


@dataclass(frozen=True)
class IcaRun:
    white: Path
    result: Path
    seed: tuple[int, ...]
    tolerance: float
    max_steps: int


def decompose(
    listeners: Sequence[Listener], sfreq: float, settings: IcaSettings, engine: Engine, seed: int
) -> list[Decomposition]:
    folders = [_whiten(listener, sfreq, settings) for listener in listeners]
    runs = [
        _plan(folder, item.subject, settings, seed) for folder, item in zip(folders, listeners, strict=True)
    ]
    if waiting := [run for own in runs for run in own if not run.result.exists()]:
        _log.info(
            "Running ICA %d times (%d runs are cached).", len(waiting), sum(map(len, runs)) - len(waiting)
        )
        with counting("ICA runs", len(waiting)) as advance:
            for _ in engine.map(solve, waiting):
                advance()
    return [_combine(folder, own) for folder, own in zip(folders, runs, strict=True)]


def solve(run: IcaRun) -> None:
    if not run.result.exists():
        with threadpool_limits(1):  # the blocks are too small to share between threads
            solution = infomax(
                np.load(run.white), np.random.default_rng(run.seed), run.tolerance, run.max_steps
            )
        with whole_file(run.result) as partial:
            np.savez(partial, unmixing=solution.unmixing, converged=solution.converged)


def _whiten(listener: Listener, sfreq: float, settings: IcaSettings) -> Path:
    """The cache folder that holds this listener's white samples, and the matrices to and from them."""
    # ICA ignores the order of samples, so skipping some needs no filter.
    stride = max(1, int(sfreq / settings.rate_hz)) if settings.rate_hz else 1
    heard = [(item.recording.key, item.recording.rows, item.starts, item.size) for item in listener.hearings]
    folder = cache_folder("icasso") / fingerprint(_FORMAT_VERSION, heard, stride, settings.components)
    if (folder / "white.npy").exists() and (folder / "basis.npz").exists():
        return folder
    signals = [
        item.clean_signal()[:, ::stride].astype(float) for item in listener.hearings if len(item.frames)
    ]
    signal_uv = 1e6 * np.hstack([signal - signal.mean(axis=1, keepdims=True) for signal in signals])
    covariance = signal_uv @ signal_uv.T / signal_uv.shape[1]
    to_white = whitening(covariance)
    if (rank := len(to_white)) < 2:
        raise UserError(
            f"{listener.hearings[0].recording.name}: while the music played, its {len(covariance)} channels "
            f"hold {'only one signal' if rank else 'no signal'} between them, so ICA has nothing to "
            f"separate. Check the recording, or leave {listener.subject} out with data.subjects."
        )
    to_white = to_white[: settings.components]
    duration_s = signal_uv.shape[1] * stride / sfreq
    with whole_file(folder / "basis.npz") as partial:
        np.savez(
            partial, to_white=to_white, from_white=to_white @ covariance, rank=rank, duration_s=duration_s
        )
    with whole_file(folder / "white.npy") as partial:
        np.save(partial, (signal_uv.T @ to_white.T).astype(np.float32))
    return folder


def _plan(folder: Path, subject: str, settings: IcaSettings, seed: int) -> list[IcaRun]:
    """A run's seed does not depend on who else is in the study, or on how many runs there are."""
    limits = (settings.tolerance, settings.max_steps)
    seeds = [(seed, zlib.crc32(subject.encode()), run) for run in range(settings.runs)]
    return [
        IcaRun(folder / "white.npy", folder / f"{fingerprint(own, limits)}.npz", own, *limits)
        for own in seeds
    ]


def _combine(folder: Path, runs: Sequence[IcaRun]) -> Decomposition:
    basis, results = _read(folder / "basis.npz"), [_read(run.result) for run in runs]
    filters, maps, iq = agree([result["unmixing"] for result in results])
    return Decomposition(
        filters @ basis["to_white"],
        maps @ basis["from_white"],
        iq,
        int(basis["rank"]),
        float(basis["duration_s"]),
        sum(not result["converged"] for result in results),
    )


def _read(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as arrays:
        return dict(arrays)
