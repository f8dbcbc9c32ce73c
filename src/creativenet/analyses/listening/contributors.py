"""Clusters of maps, and the subjects whose components in them follow the music."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.analyses.listening.components import (
    Components,
    cluster_maps,
    description_lengths,
    normalise,
    peak_signs,
)
from creativenet.analyses.listening.settings import ClusterSettings
from creativenet.analyses.listening.statistics import MusicTest, p_value
from creativenet.errors import UserError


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
