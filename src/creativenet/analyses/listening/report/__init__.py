"""The sections of the listening report."""

import numpy as np
import pandas as pd

from creativenet.analyses.listening.contributors import Cluster
from creativenet.analyses.listening.report import figures, tables
from creativenet.analyses.listening.results import ListeningResults
from creativenet.analyses.listening.statistics import p_value
from creativenet.analyses.listening.verdict import STABLE_IQ, describe_cluster, spoken
from creativenet.report.figures.scalp import scalp_maps
from creativenet.report.page import Figure, Item, Section, Table

_MOST_MAPS = 21


def sections(outcome: ListeningResults, cleaning: str) -> list[Section]:
    return [
        *([_clusters(outcome)] if outcome.clusters else []),
        *(_cluster(outcome, cluster) for cluster in outcome.notable),
        _music(outcome),
        _electrodes(outcome),
        _components(outcome),
        _method(outcome, cleaning),
    ]


def _clusters(outcome: ListeningResults) -> Section:
    clusters, subjects = outcome.clusters, len(outcome.subjects)
    maps = scalp_maps(
        [cluster.mean_map for cluster in clusters],
        outcome.study.positions,
        [f"{cluster.number}: {cluster.counts[0]} of {subjects}" for cluster in clusters],
        shared_scale=False,
    )
    rows = pd.DataFrame(
        {
            "Cluster": cluster.number,
            "Peak": outcome.peak_channel(cluster),
            "Maps": len(cluster.rows),
            "Subjects": cluster.links["subject"].nunique(),
            "Contributors": cluster.counts[0],
            "By chance": f"{cluster.counts[1:].mean():.1f}",
            "p": f"{cluster.p:.2g}",
            "Corrected p": f"{cluster.p_corrected:.2g}",
            "Of interest": "yes" if cluster.of_interest else "no",
        }
        for cluster in clusters
    )
    chances = len(outcome.bands) * len(outcome.music.names)
    return Section(
        "Clusters",
        [
            Figure(
                "cluster_maps",
                maps,
                "Each cluster and its contributors. The map is the mean of the members that follow the "
                "music, or of all members where none does.",
            ),
            Table(
                rows,
                "A contributor is a subject with a component in the cluster whose power in any band "
                f"correlates with any feature: {chances} chance{'s' * (chances > 1)} each. A cluster is of "
                "interest when more than half the subjects contribute. The p-value is the share of "
                "surrogate music that gives this cluster as many contributors; the corrected one, the "
                "share that gives any cluster as many.",
            ),
        ],
    )


def _cluster(outcome: ListeningResults, cluster: Cluster) -> Section:
    found = cluster.contributions
    who = {pair: ", ".join(links["subject"]) for pair, links in found.groupby(["feature", "band"])}
    rows = pd.DataFrame(
        {"Feature": spoken(name), **{band: who.get((name, band), "none") for band in outcome.bands}}
        for name in outcome.music.names
    )
    members = outcome.components.table.iloc[cluster.rows[cluster.follows]][:_MOST_MAPS]
    maps = scalp_maps(
        cluster.maps[cluster.follows][:_MOST_MAPS],
        outcome.study.positions,
        [
            f"{subject} #{number}"
            for subject, number in zip(members["subject"], members["component"], strict=True)
        ],
        shared_scale=False,
    )
    some = f"The first {_MOST_MAPS} of the" if cluster.follows.sum() > _MOST_MAPS else "The"
    return Section(
        f"Cluster {cluster.number}",
        [
            describe_cluster(outcome, cluster),
            Table(rows, "The contributors, by feature and band."),
            Figure(
                f"cluster_{cluster.number}_evidence",
                figures.evidence(outcome, cluster),
                "Left: the feature that most contributors share, and their power. They were picked for "
                "correlating, so the likeness illustrates the result and does not test it. Right: the test.",
            ),
            Figure(
                f"cluster_{cluster.number}_members",
                maps,
                f"{some} components that follow the music. Their maps correlate with the cluster's at "
                f"r = {cluster.map_r.mean():.2f} on average, and {cluster.map_r.min():.2f} at least.",
            ),
            Table(_headed(found.drop(columns="significant")), folded="Each contribution's r"),
        ],
    )


def _music(outcome: ListeningResults) -> Section:
    music = outcome.music
    left_out = f"; {music.left_out} more are silent or empty, and were left out" if music.left_out else ""
    key = f" As a whole it is closest to {music.key}." if music.key else ""
    items: list[Item] = [
        f"{outcome.source} gives {len(music.onsets_s)} frames of {music.frame_s:g} s{left_out}.{key}",
        Figure("features", figures.features(music), "The features, frame by frame."),
    ]
    if len(outcome.between_features):
        caption = "Power that follows one of two correlated features will also seem to follow the other."
        items.append(
            Table(_headed(outcome.between_features), caption, folded="Correlations between the features")
        )
    return Section("The music", items)


def _electrodes(outcome: ListeningResults) -> Section:
    counts = outcome.electrodes.links.contributors
    return Section(
        "At the electrodes",
        [
            f"Without ICA, {counts[0]} of {len(outcome.subjects)} subjects have an electrode whose power "
            f"correlates with a feature. Surrogate music gives {counts[1:].mean():.1f} on average (p = "
            f"{p_value(counts[0], counts):.2g}).",
            Figure(
                "electrode_links",
                figures.electrode_links(outcome),
                "One line for each subject, across the electrodes. The dashed threshold allows for all "
                "electrodes and subjects together.",
            ),
            Figure(
                "spectrograms",
                figures.spectrograms(outcome),
                "Power while the music played, averaged over subjects.",
            ),
        ],
    )


def _components(outcome: ListeningResults) -> Section:
    table = outcome.components.table
    return Section(
        "Components",
        [
            f"Of {len(table)} components, {np.mean(table['iq'] > STABLE_IQ):.0%} have an Iq above "
            f"{STABLE_IQ} (median {table['iq'].median():.2f}). One dipole leaves a median of "
            f"{table['residual_variance'].median():.0%} of a map's variance, and {table['kept'].sum()} "
            f"components ({table['kept'].mean():.0%}) were kept.",
            Figure(
                "components",
                figures.ica_quality(outcome),
                "Left: stability, one line for each subject. Iq is 1 for a component that every ICA run "
                "finds. Right: how much of each map one dipole fails to explain.",
            ),
            Table(_headed(tables.subjects(outcome)), folded="By subject"),
        ],
    )


def _method(outcome: ListeningResults, cleaning: str) -> Section:
    bands = ", ".join(f"{name} ({low:g} to {high:g} Hz)" for name, (low, high) in outcome.bands.items())
    settings, surrogates = outcome.clustering, outcome.surrogates
    stable = "" if settings.min_iq is None else f" and an Iq of at least {settings.min_iq:g}"
    rule = (
        "set by hand"
        if settings.count
        else f"chosen by minimum description length, with a floor of {settings.mdl_floor:g}"
    )
    return Section(
        "Method",
        [
            " ".join([cleaning, *outcome.study.notes]),
            "Following Cong et al. (2013), each subject's EEG during the music was decomposed by ICASSO, "
            f"from {outcome.ica.runs} runs of Infomax. Maps with a residual variance under "
            f"{settings.max_residual_variance:.0%} for one dipole in a three-shell template head{stable} "
            "were normalised and clustered by k-means, ignoring their sign, from Kaufman's start. The "
            f"number of clusters was {rule}.",
            f"Power in {bands} was taken in Hamming windows of {outcome.music.frame_s:g} s and correlated "
            "with each feature. The threshold for one feature, band and cluster is the largest |r| of any "
            f"member that {100 * surrogates.alpha:g}% of {surrogates.count} "
            f"phase-randomised{', amplitude-adjusted' * surrogates.keep_values} copies of the features "
            "exceed. The same copies give the p-value of each count of contributors. Neither ICA nor the "
            "clustering saw the features.",
            Table(_headed(tables.hearings(outcome)), folded="Where the music lies in each recording"),
        ],
    )


def _headed(rows: pd.DataFrame) -> pd.DataFrame:
    """A table's columns in words."""
    special = {
        "r": "r",
        "p": "p",
        "median_iq": "Median Iq",
        "music_onset_s": "Music starts (s)",
        "recording_s": "Length (s)",
    }
    names = {name: special.get(name, spoken(name).capitalize()) for name in rows}
    return rows.round(3).rename(columns=names)
