"""The figures of the listening report."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import zscore

from creativenet.analyses.listening.contributors import Cluster
from creativenet.analyses.listening.music import Music
from creativenet.analyses.listening.results import ListeningResults
from creativenet.analyses.listening.verdict import STABLE_IQ, spoken
from creativenet.report.figures.style import BLUE, GREY, INK, ORANGE, RED, colour, literal, new_figure, styled

_WIDTH_IN = 8.0
_MIDLINE = ("Fz", "Cz", "Pz", "Oz")


@styled()
def features(music: Music) -> Figure:
    figure = new_figure(_WIDTH_IN, 0.5 + 0.7 * len(music.names))
    panels = figure.subplots(len(music.names), sharex=True, squeeze=False)[:, 0]
    for axes, name, values in zip(panels, music.names, music.values, strict=True):
        axes.plot(*_with_holes(music, values), color=BLUE, linewidth=1)
        axes.set_ylabel(literal(spoken(name), 30).replace(" ", "\n", 1), rotation=0, ha="right", va="center")
    panels[-1].set(xlabel="Time in the music (s)", xlim=(0, music.duration_s))
    figure.align_ylabels()
    return figure


@styled()
def spectrograms(outcome: ListeningResults) -> Figure:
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
def electrode_links(outcome: ListeningResults) -> Figure:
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
def ica_quality(outcome: ListeningResults) -> Figure:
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
def evidence(outcome: ListeningResults, cluster: Cluster) -> Figure:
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
