"""The listening analysis in figures, words and tables."""

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from scipy.stats import zscore

from creativenet.analyses.listening import results
from creativenet.analyses.listening.components import Cluster
from creativenet.analyses.listening.listeners import p_value
from creativenet.analyses.listening.music import Music
from creativenet.analyses.listening.results import STABLE_IQ, ListeningResults, describe_cluster, spoken
from creativenet.report.figures.scalp import scalp_maps
from creativenet.report.figures.style import BLUE, GREY, INK, ORANGE, RED, colour, literal, new_figure, styled
from creativenet.report.page import Figure, Item, Section, Table

_WIDTH_IN = 8.0
_MIDLINE = ("Fz", "Cz", "Pz", "Oz")


@styled()
def features(music: Music) -> matplotlib.figure.Figure:
    figure = new_figure(_WIDTH_IN, 0.5 + 0.7 * len(music.names))
    panels = figure.subplots(len(music.names), sharex=True, squeeze=False)[:, 0]
    for axes, name, values in zip(panels, music.names, music.values, strict=True):
        axes.plot(*_with_holes(music, values), color=BLUE, linewidth=1)
        axes.set_ylabel(literal(spoken(name), 30).replace(" ", "\n", 1), rotation=0, ha="right", va="center")
    panels[-1].set(xlabel="Time in the music (s)", xlim=(0, music.duration_s))
    figure.align_ylabels()
    return figure


@styled()
def spectrograms(outcome: ListeningResults) -> matplotlib.figure.Figure:
    channels, found = outcome.study.channels, outcome.electrodes
    rows = [channels.index(name) for name in _MIDLINE if name in channels] or list(range(4))
    shown = found.hz >= min(low for low, _ in outcome.bands.values())
    power = found.spectrogram[:, rows][..., shown] / found.hz[1]
    level_db = 10 * np.log10(np.where(power > 0, power, np.nan))
    low, high = np.nanpercentile(level_db, [2, 99.5])
    figure = new_figure(_WIDTH_IN, 0.6 + 0.85 * len(rows))
    panels = figure.subplots(len(rows), sharex=True, squeeze=False)[:, 0]
    for axes, row, levels in zip(panels, rows, level_db.transpose(1, 0, 2), strict=True):
        times_s, levels = _with_holes(outcome.music, levels)
        image = axes.pcolormesh(times_s, found.hz[shown], levels.T, vmin=low, vmax=high, rasterized=True)
        axes.set_ylabel(f"{literal(channels[row])} (Hz)")
    panels[-1].set_xlabel("Time in the music (s)")
    figure.colorbar(image, ax=panels, label="dB re 1 µV²/Hz", shrink=0.7, aspect=25, pad=0.02)
    return figure


@styled()
def electrode_links(outcome: ListeningResults) -> matplotlib.figure.Figure:
    names, bands = outcome.music.names, list(outcome.bands)
    figure = new_figure(_WIDTH_IN, 0.6 + 0.85 * len(names))
    panels = figure.subplots(len(names), len(bands), sharex=True, sharey=True, squeeze=False)
    channels = outcome.study.channels
    pairs = outcome.electrodes.links.table.groupby(["feature", "band"], sort=False)
    for axes, ((name, band), links) in zip(panels.flat, pairs, strict=True):
        for index, r in enumerate(links["r"].abs().to_numpy().reshape(-1, len(channels))):
            axes.plot(r, color=colour(index), linewidth=0.7)
        axes.axhline(links["threshold"].iloc[0], color=INK, linestyle="--", linewidth=0.9)
        if band == bands[0]:
            axes.set_ylabel(
                literal(spoken(name), 30).replace(" ", "\n", 1), rotation=0, ha="right", va="center"
            )
        if name == names[0]:
            axes.set_title(f"|r| with {literal(band)} power")
    ticks = range(0, len(channels), -(-len(channels) * len(bands) // 22))
    panels[0, 0].set_xticks(ticks, [literal(channels[tick], 6) for tick in ticks])
    panels[0, 0].set(xlim=(0, len(channels) - 1), ylim=(0, None))
    return figure


@styled()
def ica_quality(outcome: ListeningResults) -> matplotlib.figure.Figure:
    figure = new_figure(_WIDTH_IN, 2.6)
    left, right = figure.subplots(1, 2)
    for index, found in enumerate(outcome.decompositions):
        left.plot(np.arange(len(found.iq)) + 1, found.iq, color=colour(index), linewidth=0.9)
    left.axhline(STABLE_IQ, color=INK, linestyle="--", linewidth=0.9)
    left.set(xlabel="Component, most stable first", ylabel="Iq", ylim=(0, 1.03))
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    table = outcome.components.table
    shares = [100 * table["residual_variance"][table["kept"] == kept] for kept in (True, False)]
    right.hist(shares, np.linspace(0, 100, 41), stacked=True, color=[BLUE, GREY], label=["kept", "left out"])
    right.axvline(100 * outcome.clustering.max_residual_variance, color=INK, linestyle="--", linewidth=0.9)
    right.set(xlabel="Residual variance of one dipole (%)", ylabel="Components", xlim=(0, 100))
    right.yaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend()
    return figure


@styled()
def evidence(outcome: ListeningResults, cluster: Cluster) -> matplotlib.figure.Figure:
    """The main link's courses beside the feature, and the count of contributors among its surrogates."""
    music, link = outcome.music, cluster.main_link
    name, band = link["feature"].iloc[0], link["band"].iloc[0]
    total, heard = np.zeros(len(music.onsets_s)), np.zeros(len(music.onsets_s))
    for subject, component, r in zip(link["subject"], link["component"], link["r"], strict=True):
        own = outcome.components.courses[subject]
        power = zscore(own.power[list(outcome.bands).index(band), component - 1])
        np.add.at(total, own.frames, np.sign(r) * power)
        np.add.at(heard, own.frames, 1)
    turned = {0: "", len(link): ", upside down"}.get(int((link["r"] < 0).sum()), ", signed by r")
    figure = new_figure(_WIDTH_IN, 2.4)
    left, right = figure.subplots(1, 2, width_ratios=(3, 1))
    feature = zscore(music.values[music.names.index(name)])
    left.plot(*_with_holes(music, feature), color=BLUE, linewidth=1, label=literal(spoken(name)))
    mean = total / np.where(heard, heard, np.nan)
    label = f"{literal(band)} power, mean of {len(link)}{turned}"
    left.plot(*_with_holes(music, mean), color=ORANGE, linewidth=1, label=label)
    left.set(xlabel="Time in the music (s)", ylabel="Standard deviations", xlim=(0, music.duration_s))
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderpad=0)
    chance = np.bincount(cluster.counts[1:], minlength=len(outcome.subjects) + 1)
    right.bar(np.arange(len(chance)), 100 * chance / chance.sum(), color=GREY)
    right.axvline(cluster.counts[0], color=RED, label="real music")
    right.set(xlabel="Contributors", ylabel="Surrogates (%)")
    right.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    right.legend(loc="lower left", bbox_to_anchor=(0, 1), borderpad=0)
    return figure


def _with_holes(music: Music, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frame centres and `values` (frames, ...), with NaN at both ends of each stretch that was left out."""
    centres_s = music.onsets_s + music.frame_s / 2
    step_s = np.median(np.diff(centres_s))
    after = np.flatnonzero(np.diff(centres_s) > 1.5 * step_s) + 1
    ends_s = np.sort([centres_s[after - 1] + step_s, centres_s[after] - step_s], axis=0).T.ravel()
    places = np.repeat(after, 2)
    return np.insert(centres_s, places, ends_s), np.insert(values, places, np.nan, axis=0)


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
                evidence(outcome, cluster),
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
        Figure("features", features(music), "The features, frame by frame."),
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
                electrode_links(outcome),
                "One line for each subject, across the electrodes. The dashed threshold allows for all "
                "electrodes and subjects together.",
            ),
            Figure(
                "spectrograms",
                spectrograms(outcome),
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
                ica_quality(outcome),
                "Left: stability, one line for each subject. Iq is 1 for a component that every ICA run "
                "finds. Right: how much of each map one dipole fails to explain.",
            ),
            Table(_headed(results.subjects(outcome)), folded="By subject"),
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
            Table(_headed(results.hearings(outcome)), folded="Where the music lies in each recording"),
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
