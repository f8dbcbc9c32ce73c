"""What the listening analysis found: its tables, its verdict and its warnings.

Warns
-----
no_dipoles
    No component fits a dipole well enough. Check the channel names, or relax
    `analysis.clusters.max_residual_variance`.
few_subjects
    There are too few subjects for any cluster to pass.
small_clusters
    No cluster holds maps of more than half the subjects. Lower `analysis.clusters.count`.
split_source
    Contributing maps look alike in two clusters, so one source may have been split.
no_position
    Channels without a position are used for ICA, but not for dipoles. Set `data.read.montage`.
sparse_cap
    With fewer than 28 electrodes, dipoles fit too easily.
low_rank
    The EEG lacks more than one rank, so ICA looks for fewer components than channels. Look for flat or
    bridged channels.
short_for_ica
    There is little EEG for so many components. Use a longer piece, or set `analysis.ica.components`.
ica_unconverged
    Some ICA runs stopped early. Raise `analysis.ica.max_steps`.
unstable_ica
    The ICA runs disagree about most components. Set `analysis.clusters.min_iq`, or lower
    `analysis.ica.components`.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from creativenet.analyses.listening.components import (
    Cluster,
    ClusterSettings,
    Components,
    Decomposition,
    IcaSettings,
    chance_of,
)
from creativenet.analyses.listening.listeners import Bands, Electrodes, Listener, SurrogateSettings, p_value
from creativenet.analyses.listening.music import Music
from creativenet.caveats import Caveat
from creativenet.preprocessing.cache import CleanStudy


@dataclass(frozen=True)
class ListeningResults:
    study: CleanStudy
    music: Music
    source: str  # the name of the audio file or table
    between_features: pd.DataFrame
    listeners: list[Listener]
    electrodes: Electrodes
    decompositions: list[Decomposition]
    components: Components
    clusters: list[Cluster]
    bands: Bands
    ica: IcaSettings
    clustering: ClusterSettings
    surrogates: SurrogateSettings

    @property
    def subjects(self) -> list[str]:
        return [listener.subject for listener in self.listeners]

    @property
    def notable(self) -> list[Cluster]:
        """The clusters that pass the paper's rule or the surrogate test, most contributors first."""
        passed = [cluster for cluster in self.clusters if cluster.of_interest or cluster.significant]
        return sorted(passed, key=lambda cluster: -cluster.counts[0])

    def peak_channel(self, cluster: Cluster) -> str:
        return self.study.channels[abs(cluster.mean_map).argmax()]


_LINK_COLUMNS = ["cluster", "subject", "component", "feature", "band", "r", "threshold", "significant"]
_CLUSTER_COLUMNS = (
    *("cluster", "peak_channel", "maps", "subjects", "contributors", "expected", "p", "p_corrected"),
    *("of_interest", "significant", "band", "feature", "mean_r", "map_r_mean", "map_r_sd"),
)


def all_tables(outcome: ListeningResults) -> dict[str, pd.DataFrame]:
    channels, clusters = list(outcome.study.channels), outcome.clusters
    components, maps = outcome.components.table.copy(), outcome.components.maps.copy()
    components["cluster"] = pd.Series(pd.NA, components.index, dtype="Int64")
    components["follows_music"] = False
    for cluster in clusters:
        components.loc[cluster.rows, "cluster"] = cluster.number
        components.loc[cluster.rows, "follows_music"] = cluster.follows
        maps[cluster.rows] = cluster.maps
    summary = pd.DataFrame([cluster_row(outcome, cluster) for cluster in clusters], columns=_CLUSTER_COLUMNS)
    mean_maps = pd.DataFrame([cluster.mean_map for cluster in clusters], columns=channels)
    return {
        "features": outcome.music.table(),
        "feature_pairs": outcome.between_features,
        "hearings": hearings(outcome),
        "electrode_links": outcome.electrodes.links.table,
        "components": components,
        "component_maps": components[["subject", "component"]].join(
            pd.DataFrame(maps, columns=channels).round(4)
        ),
        "component_links": _stacked([cluster.links.assign(cluster=cluster.number) for cluster in clusters]),
        "clusters": summary,
        "cluster_maps": summary[["cluster"]].join(mean_maps.round(4)),
        "contributors": _stacked(
            [cluster.contributions.assign(cluster=cluster.number) for cluster in clusters]
        ).drop(columns="significant"),
    }


def results(outcome: ListeningResults) -> dict[str, Any]:
    music, components, links = outcome.music, outcome.components.table, outcome.electrodes.links
    return {
        "music": {
            "source": outcome.source,
            "features": music.names,
            "frames": len(music.onsets_s),
            "frames_left_out": music.left_out,
            "key": music.key,
        },
        "subjects": {row.pop("subject"): row for row in subjects(outcome).to_dict("records")},
        "electrodes": {
            "contributors": links.contributors[0],
            "p": p_value(links.contributors[0], links.contributors),
        },
        "components": {
            "count": len(components),
            "kept": components["kept"].sum(),
            "iq": _quartiles(components["iq"]),
            "residual_variance": _quartiles(components["residual_variance"]),
        },
        "clusters": [
            {
                **cluster_row(outcome, cluster),
                "map": dict(zip(outcome.study.channels, cluster.mean_map, strict=True)),
            }
            for cluster in outcome.clusters
        ],
    }


def cluster_row(outcome: ListeningResults, cluster: Cluster) -> dict[str, Any]:
    link, map_r = cluster.main_link, cluster.map_r
    return {
        "cluster": cluster.number,
        "peak_channel": outcome.peak_channel(cluster),
        "maps": len(cluster.rows),
        "subjects": cluster.links["subject"].nunique(),
        "contributors": cluster.counts[0],
        "expected": cluster.counts[1:].mean(),
        "p": cluster.p,
        "p_corrected": cluster.p_corrected,
        "of_interest": cluster.of_interest,
        "significant": cluster.significant,
        "band": next(iter(link["band"]), None),
        "feature": next(iter(link["feature"]), None),
        "mean_r": link["r"].mean(),
        "map_r_mean": map_r.mean(),
        "map_r_sd": map_r.std(ddof=1) if len(map_r) > 1 else np.nan,
    }


def hearings(outcome: ListeningResults) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "subject": listener.subject,
            "recording": hearing.recording.name,
            "music_onset_s": hearing.onset_s,
            "recording_s": hearing.recording.n_samples / outcome.study.sfreq,
            "frames_used": len(hearing.frames),
            "frames_not_recorded": hearing.missing,
            "frames_bad": hearing.bad,
        }
        for listener in outcome.listeners
        for hearing in listener.hearings
    )


def subjects(outcome: ListeningResults) -> pd.DataFrame:
    own = outcome.components.table.groupby("subject", sort=False)
    return pd.DataFrame(
        {
            "rank": [found.rank for found in outcome.decompositions],
            "components": own.size(),
            "median_iq": own["iq"].median(),
            "median_residual_variance": own["residual_variance"].median(),
            "kept": own["kept"].sum(),
        }
    ).reset_index()


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return (pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()).reindex(columns=_LINK_COLUMNS)


def _quartiles(values: pd.Series) -> dict[str, float]:
    names = ("min", "q25", "median", "q75", "max")
    return dict(zip(names, np.percentile(values, [0, 25, 50, 75, 100]), strict=True))


STABLE_IQ = 0.75  # the level that the paper quotes
_DENSE_CAP = 28
_SAME_MAP_R = 0.9
# ICA's rule of thumb is 20 samples for each weight, at about 250 Hz. Half of that earns a warning.
_SECONDS_PER_WEIGHT = 0.08


def verdict(outcome: ListeningResults) -> str:
    if not outcome.clusters:
        return "No component was kept for clustering, so only the electrodes were tested against the music."
    if not outcome.notable:
        best = min(outcome.clusters, key=lambda cluster: cluster.p_corrected)
        return (
            f"No cluster of components follows the music ({len(outcome.clusters)} tested). The most "
            f"contributors to one is {best.counts[0]} of {len(outcome.subjects)} (corrected p = "
            f"{best.p_corrected:.2g})."
        )
    return " ".join(describe_cluster(outcome, cluster) for cluster in outcome.notable)


def describe_cluster(outcome: ListeningResults, cluster: Cluster) -> str:
    name = f"Cluster {cluster.number}, strongest at {outcome.peak_channel(cluster)},"
    count = f"{cluster.counts[0]} of {len(outcome.subjects)} subjects"
    p = f"corrected p = {cluster.p_corrected:.2g}"
    if not cluster.significant:
        return f"{name} meets the paper's rule with {count}, but surrogate music often does as well ({p})."
    link = cluster.main_link
    rising = int((link["r"] > 0).sum())
    way = {0: "falls with", len(link): "rises with"}.get(rising, "varies, in either direction, with")
    share = "all" if len(link) == cluster.counts[0] else len(link)
    minority = (
        "" if cluster.of_interest else ", more than chance but not the majority that the paper asks for"
    )
    return (
        f"{name} follows the music in {count} ({p}){minority}: in {share} of them, {link['band'].iloc[0]} "
        f"power {way} {spoken(link['feature'].iloc[0])}."
    )


def spoken(name: str) -> str:
    return name.replace("_", " ")


def caveats(outcome: ListeningResults) -> Iterator[Caveat]:
    yield from _cap_caveats(outcome)
    yield from _ica_caveats(outcome)
    yield from _split_caveats(outcome)
    subjects = len(outcome.subjects)
    if not outcome.clusters:
        yield Caveat(
            "no_dipoles",
            "No component was kept; the lowest residual variance is "
            f"{outcome.components.table['residual_variance'].min():.0%}. Check that the channel names match "
            "the electrodes, or relax analysis.clusters.max_residual_variance and analysis.clusters.min_iq.",
        )
    elif subjects == 1 or chance_of(subjects, outcome.clusters) > outcome.surrogates.alpha:
        yield Caveat(
            "few_subjects",
            f"With {subjects} subject{'s' * (subjects > 1)}, a count of contributors cannot tell the music "
            "from chance. Add subjects; component_links.csv has each one's own correlations.",
        )
    elif all(cluster.links["subject"].nunique() <= subjects / 2 for cluster in outcome.clusters):
        yield Caveat(
            "small_clusters",
            "No cluster holds maps of more than half the subjects, so none could be of interest. "
            "Lower analysis.clusters.count, or raise analysis.clusters.mdl_floor.",
        )


def _split_caveats(outcome: ListeningResults) -> Iterator[Caveat]:
    """k-means draws its borders without regard to the music, and one may run through a source."""
    linked = [cluster for cluster in outcome.clusters if cluster.counts[0]]
    if pairs := [
        f"{first.number} and {second.number}"
        for first, second in itertools.combinations(linked, 2)
        if not (first.significant or second.significant)
        and abs(np.corrcoef(first.mean_map, second.mean_map)[0, 1]) > _SAME_MAP_R
    ]:
        yield Caveat(
            "split_source",
            f"The components that follow the music have nearly the same map in clusters {'; '.join(pairs)}. "
            "One source may have been split between them, which would hide it. Another "
            "analysis.clusters.count may join them, but its p-value will not allow for your having tried "
            "twice.",
        )


def _cap_caveats(outcome: ListeningResults) -> Iterator[Caveat]:
    study = outcome.study
    unplaced = [
        name for name, position in zip(study.channels, study.positions, strict=True) if position is None
    ]
    if unplaced:
        yield Caveat(
            "no_position",
            f"These channels have no position, so the dipole fits and the drawn maps leave them out: "
            f"{', '.join(unplaced)}. Give them 10-05 names, or set data.read.montage.",
        )
    if (placed := len(study.channels) - len(unplaced)) < _DENSE_CAP:
        yield Caveat(
            "sparse_cap",
            f"On {placed} electrodes a dipole fits more easily than on the paper's 64, so a low residual "
            "variance is weaker evidence of a brain source, and the dipoles' positions are rough.",
        )


def _ica_caveats(outcome: ListeningResults) -> Iterator[Caveat]:
    found = dict(zip(outcome.subjects, outcome.decompositions, strict=True))
    channels = len(outcome.study.channels)
    if low := [f"{subject} ({own.rank})" for subject, own in found.items() if own.rank < channels - 1]:
        yield Caveat(
            "low_rank",
            f"The {channels} channels hold fewer independent signals in {', '.join(low)}, and ICA looked "
            "for no more than that. Interpolation and earlier ICA cleaning cause this; otherwise look for "
            "flat or bridged channels.",
        )
    if brief := [
        name for name, own in found.items() if own.duration_s < _SECONDS_PER_WEIGHT / 2 * len(own.iq) ** 2
    ]:
        enough = int((min(found[name].duration_s for name in brief) / _SECONDS_PER_WEIGHT) ** 0.5)
        yield Caveat(
            "short_for_ica",
            f"There is little EEG for so many components in {', '.join(brief)}, so ICA may fit noise, and a "
            "high Iq does not rule that out. Use a longer piece, or "
            f"analysis.ica.components={max(enough, 2)}.",
        )
    if stopped := sum(own.unconverged for own in found.values()):
        yield Caveat(
            "ica_unconverged",
            f"{stopped} of {outcome.ica.runs * len(found)} ICA runs stopped before they converged, which "
            "lowers Iq. Raise analysis.ica.max_steps.",
        )
    if shaky := [name for name, own in found.items() if (own.iq > STABLE_IQ).mean() < 0.5]:
        yield Caveat(
            "unstable_ica",
            f"Most components have an Iq below {STABLE_IQ} in {', '.join(shaky)}: the runs disagree about "
            "them. Leave such components out with analysis.clusters.min_iq, or lower "
            "analysis.ica.components.",
        )
