"""The result in plain words, and the reasons to doubt it.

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

import numpy as np

from creativenet.analyses.listening.contributors import Cluster, chance_of
from creativenet.analyses.listening.results import ListeningResults
from creativenet.caveats import Caveat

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
    way = (
        "rises with"
        if rising == len(link)
        else "varies, in either direction, with"
        if rising
        else "falls with"
    )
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
