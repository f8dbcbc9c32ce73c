"""Every subject's independent components, their dipoles, and the clusters of their maps.

The components are those that many ICA runs agree on (ICASSO; Himberg, Hyvärinen and Esposito 2004). Each run
is one task for the engine, and is cached. ICA leaves a map's sign open, so every step here treats a map and
its negative as the same map.
"""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from scipy.stats import zscore
from threadpoolctl import threadpool_limits

from creativenet.analyses.listening.listeners import (
    Bands,
    Courses,
    Listener,
    MusicTest,
    band_power,
    listener_spectra,
    p_value,
)
from creativenet.engines import Engine
from creativenet.errors import UserError
from creativenet.files import cache_folder, fingerprint, whole_file
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.steps.infomax import infomax
from creativenet.progress import counting
from creativenet.recordings.head_model import Head, placed_electrodes_m
from creativenet.settings import Count, Fraction, NonNegative, Settings

# Variances this far below the largest are rounding; this far below the median of the rest, they are what
# storing a re-referenced or interpolated signal as integers leaves in a direction that holds no EEG.
_ROUNDING = 1e-10
_GHOST = 1e-3


@dataclass(frozen=True)
class IcaSettings(Settings):
    runs: Annotated[int, Field(ge=2)] = 30
    """Infomax runs for each subject, from random starts that `seed` fixes."""
    components: Annotated[int, Field(ge=2)] | None = None
    """Keep only this many principal components. `null` keeps as many as the rank of the EEG."""
    rate_hz: Annotated[float, Field(ge=10)] | None = 80.0
    """ICA skips samples down to about this rate; with `null` it sees them all. Power always uses every
    sample.
    """
    tolerance: Fraction = 1e-4
    """A run ends when no entry of the relative gradient is larger."""
    max_steps: Count = 500
    """The most iterations of one run."""


@dataclass(frozen=True)
class ClusterSettings(Settings):
    max_residual_variance: Annotated[float, Field(gt=0, le=1)] = 0.15
    """Keep the maps for which one dipole leaves less than this fraction of the variance unexplained."""
    min_iq: Annotated[float, Field(ge=0, lt=1)] | None = None
    """Also drop the components whose stability index Iq is lower. Cong et al. drop none."""
    count: Count | None = None
    """The number of k-means clusters. `null` chooses it by minimum description length (MDL)."""
    mdl_floor: NonNegative = 0.15
    """This multiple of the mean eigenvalue is added to each before MDL. Lower gives more clusters; 0 is plain
    MDL.
    """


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


_GRID_MM = 8.0
_FINE_MM = 2.0


@dataclass(frozen=True)
class Dipoles:
    residual_variance: np.ndarray  # (maps,), as a share of the average-referenced map's variance
    positions_mm: np.ndarray  # (maps, 3), MNI


def fit_dipoles(maps: np.ndarray, electrodes_m: np.ndarray) -> Dipoles:
    """The best dipole of free orientation for each of `maps` (maps, channels), in the template head.

    A scan of the whole brain, which cannot stop in a local minimum, is refined around its best point.
    """
    head = Head()
    centred = maps - maps.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    unit = centred / np.where(norms > 0, norms, 1)
    grid_mm = head.grid_mm(_GRID_MM)
    positions_mm = grid_mm[_explained(head, electrodes_m, grid_mm, unit).argmax(axis=0)]
    explained = np.zeros(len(maps))
    around = np.stack(np.meshgrid(*[[0, -1, 1]] * 3), axis=-1).reshape(-1, 3)
    for index, shape in enumerate(unit):
        for step_mm in (2 * _FINE_MM, _FINE_MM):
            near_mm = positions_mm[index] + step_mm * around
            shares = _explained(head, electrodes_m, near_mm, shape[None])[:, 0]
            positions_mm[index], explained[index] = near_mm[shares.argmax()], shares.max()
    return Dipoles(np.clip(1 - explained, 0, 1), positions_mm)


def _explained(head: Head, electrodes_m: np.ndarray, sources_mm: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """(sources, maps): the share of each unit-length map that lies in the span of each source's fields."""
    fields = head.lead_field(electrodes_m, sources_mm)
    bases = np.linalg.qr((fields - fields.mean(axis=0)).transpose(1, 0, 2)).Q
    return ((unit @ bases) ** 2).sum(axis=-1)


@dataclass(frozen=True)
class Clustering:
    labels: np.ndarray  # (maps,), from 0; the largest cluster comes first
    maps: np.ndarray  # (maps, channels), normalised, each with the sign of its cluster's mean
    centres: np.ndarray  # (clusters, channels)


def normalise(maps: np.ndarray) -> np.ndarray:
    """Each row with mean 0 and standard deviation 1."""
    return zscore(maps, axis=-1)


def description_lengths(maps: np.ndarray, floor: float) -> np.ndarray:
    """Wax and Kailath's MDL of `maps` (maps, channels) for k = 0, 1, ... shared shapes.

    `-N (p - k) ln(G / A) + k (2p - k) ln(N) / 2`, where G and A are the geometric and arithmetic means of
    the p - k smallest of the p eigenvalues that are not zero, and N is the matrix's longer side.

    The formula expects the eigenvalues to level off in white noise. Those of smooth maps keep falling, and it
    then counts nearly every one, so `floor` times their mean is added to each.
    """
    values = np.linalg.svd(maps, compute_uv=False) ** 2
    values = values[values > 1e-10 * values[0]]
    values += floor * values.mean()
    observations, size = max(maps.shape), len(values)
    return np.array(
        [
            observations * (size - k) * (np.log(values[k:].mean()) - np.log(values[k:]).mean())
            + k * (2 * size - k) * np.log(observations) / 2
            for k in range(size)
        ]
    )


def kaufman_seeds(distances: np.ndarray, count: int) -> list[int]:
    """The most central point, then each time the point that brings the others closest to a seed."""
    seeds = [int(distances.sum(axis=1).argmin())]
    while len(seeds) < count:
        gains = np.maximum(distances[seeds].min(axis=0) - distances, 0)
        np.fill_diagonal(gains, 0)  # or an outlier would be chosen for its own sake
        total = gains.sum(axis=1)
        total[seeds] = -1
        seeds.append(int(total.argmax()))
    return seeds


def cluster_maps(maps: np.ndarray, count: int) -> Clustering:
    """k-means of normalised `maps` from Kaufman's start, flipping each map towards its nearest centre.

    scikit-learn's k-means would need the signs beforehand, and no rule for one map alone can give them: the
    two poles of a tangential dipole are equally strong. A cluster that loses all its maps is dropped.
    """
    centres = maps[kaufman_seeds(_distances(maps, maps), count)]
    for _ in range(300):
        labels = _distances(maps, centres).argmin(axis=1)
        signed = maps * np.where((maps * centres[labels]).sum(axis=1) < 0, -1, 1)[:, None]
        used, labels = np.unique(labels, return_inverse=True)
        before, centres = centres, np.array([signed[labels == k].mean(axis=0) for k in range(len(used))])
        if np.array_equal(before, centres):
            break
    order = np.argsort(-np.bincount(labels), kind="stable")
    return Clustering(np.argsort(order)[labels], signed, centres[order])


def peak_signs(maps: np.ndarray) -> np.ndarray:
    """(maps,): the sign of each row's value that is furthest from zero."""
    return np.where(maps.max(axis=1) >= -maps.min(axis=1), 1, -1)


def _distances(maps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Euclidean, to the nearer of each other map and its negative."""
    squares = (maps**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * np.abs(maps @ others.T)
    return np.sqrt(np.maximum(squares, 0))


# A dipole has six parameters, so on fewer electrodes it fits almost any map.
_MIN_PLACED = 12


@dataclass(frozen=True)
class Components:
    table: pd.DataFrame  # subject, component (from 1), iq, residual_variance, x_mm, y_mm, z_mm, kept
    maps: np.ndarray  # (rows of the table, channels), normalised
    courses: dict[str, Courses]  # by subject

    def family(self, rows: np.ndarray) -> list[Courses]:
        """The courses of these rows of the table."""
        family = []
        for subject, members in self.table.iloc[rows].groupby("subject", sort=False):
            own, numbers = self.courses[str(subject)], members["component"].to_numpy()
            family.append(Courses(own.subject, numbers.tolist(), own.frames, own.power[:, numbers - 1]))
        return family


def placed_channels(study: CleanStudy) -> tuple[list[int], np.ndarray]:
    """The rows of the channels that have a position, and those positions (channels, 3)."""
    rows = [row for row, position in enumerate(study.positions) if position is not None]
    if len(rows) < _MIN_PLACED:
        unplaced = len(study.channels) - len(rows)
        advice = "Give them 10-05 names, or set data.read.montage." if unplaced else "Use a denser cap."
        raise UserError(
            f"Fitting dipoles needs at least {_MIN_PLACED} EEG channels with known positions, and the study "
            f"has {len(rows)}{f', with {unplaced} more that have none' if unplaced else ''}. {advice}"
        )
    names = [study.channels[row] for row in rows]
    return rows, placed_electrodes_m(names, [study.positions[row] for row in rows])


def describe_components(
    study: CleanStudy,
    listeners: Sequence[Listener],
    decompositions: Sequence[Decomposition],
    bands: Bands,
    settings: ClusterSettings,
) -> Components:
    tables, courses = [], {}
    for listener, found in zip(listeners, decompositions, strict=True):
        numbers = list(range(1, len(found.iq) + 1))
        hz, spectra = listener_spectra(listener, study.sfreq, max(high for _, high in bands.values()))
        power = band_power(hz, found.filters @ spectra, bands)
        courses[listener.subject] = Courses(listener.subject, numbers, listener.frames, power)
        tables.append(pd.DataFrame({"subject": listener.subject, "component": numbers, "iq": found.iq}))
    maps = normalise(np.concatenate([found.maps for found in decompositions]))
    rows, electrodes_m = placed_channels(study)
    dipoles = fit_dipoles(maps[:, rows], electrodes_m)
    table = pd.concat(tables, ignore_index=True).assign(residual_variance=dipoles.residual_variance)
    table[["x_mm", "y_mm", "z_mm"]] = dipoles.positions_mm
    table["kept"] = table["residual_variance"] < settings.max_residual_variance
    if settings.min_iq is not None:
        table["kept"] &= table["iq"] >= settings.min_iq
    return Components(table, maps * peak_signs(maps)[:, None], courses)


@dataclass(frozen=True)
class Cluster:
    number: int  # from 1
    rows: np.ndarray  # of the components' table
    maps: np.ndarray  # (rows, channels), normalised, signed alike so that `mean_map` peaks upwards
    follows: np.ndarray  # (rows,): whether the component has any significant r
    links: pd.DataFrame
    counts: np.ndarray  # contributors, for the real music and then for each surrogate
    p: float
    p_corrected: float  # against the highest count of any cluster
    of_interest: bool  # the paper's rule: more than half of the subjects contribute
    significant: bool

    @property
    def mean_map(self) -> np.ndarray:
        """As in the paper, the mean of the maps that follow the music; of all maps where none does."""
        return _averaged(self.maps, self.follows).mean(axis=0)

    @property
    def map_r(self) -> np.ndarray:
        """How closely each map that went into `mean_map` correlates with it."""
        return _averaged(self.maps, self.follows) @ normalise(self.mean_map) / self.maps.shape[1]

    @property
    def contributions(self) -> pd.DataFrame:
        """The significant links, with only the strongest component of each subject, band and feature."""
        strongest = self.links[self.links["significant"]].sort_values("r", key=abs, ascending=False)
        return strongest.drop_duplicates(["subject", "band", "feature"]).sort_index()

    @property
    def main_link(self) -> pd.DataFrame:
        """The contributions of the band and feature that most subjects share; mean |r| breaks a tie."""
        pairs = [pair for _, pair in self.contributions.groupby(["band", "feature"])]
        return max(pairs, key=lambda pair: (len(pair), pair["r"].abs().mean()), default=self.contributions)


def _averaged(maps: np.ndarray, follows: np.ndarray) -> np.ndarray:
    return maps[follows] if follows.any() else maps


def find_clusters(components: Components, test: MusicTest, settings: ClusterSettings) -> list[Cluster]:
    kept = np.flatnonzero(components.table["kept"])
    if not len(kept):
        return []
    if settings.count and settings.count > len(kept):
        raise UserError(
            f"analysis.clusters.count={settings.count}, but only {len(kept)} maps were kept. "
            "Lower it, or set it to null. The ICA runs are cached."
        )
    maps = components.maps[kept]
    count = settings.count or max(1, int(description_lengths(maps, settings.mdl_floor).argmin()))
    clustering = cluster_maps(maps, count)
    members = [clustering.labels == label for label in range(len(clustering.centres))]
    tested = [test.link(components.family(kept[inside]), "component") for inside in members]
    highest = np.max([links.contributors for links in tested], axis=0)
    clusters: list[Cluster] = []
    for inside, links in zip(members, tested, strict=True):
        observed = int(links.contributors[0])
        p_corrected = p_value(observed, highest)
        follows = links.table.groupby(["subject", "component"], sort=False)["significant"].any().to_numpy()
        own = clustering.maps[inside]
        clusters.append(
            Cluster(
                number=len(clusters) + 1,
                rows=kept[inside],
                maps=own * peak_signs(_averaged(own, follows).mean(axis=0, keepdims=True)),
                follows=follows,
                links=links.table,
                counts=links.contributors,
                p=p_value(observed, links.contributors),
                p_corrected=p_corrected,
                of_interest=observed > len(components.courses) / 2,
                significant=p_corrected <= test.alpha,
            )
        )
    return clusters


def chance_of(contributors: int, clusters: Sequence[Cluster]) -> float:
    """How often music that nobody heard gives some cluster at least this many contributors."""
    return p_value(contributors, np.max([cluster.counts for cluster in clusters], axis=0))
