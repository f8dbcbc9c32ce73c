"""The ensemble report's figures."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Drawing
from matplotlib.lines import Line2D

from creativenet.analyses.ensemble.alpha import BANDS, HZ
from creativenet.analyses.ensemble.doubts import SIGNIFICANCE
from creativenet.analyses.ensemble.measuring import Measured
from creativenet.analyses.ensemble.players import Player
from creativenet.analyses.ensemble.scores import CHANGE
from creativenet.analyses.sources.drawing import cortex_maps
from creativenet.analyses.sources.inverse import Inverse
from creativenet.report.figures.scalp import scalp_maps
from creativenet.report.figures.style import (
    BLUE,
    FAINT,
    GREY,
    INK,
    ORANGE,
    colour,
    literal,
    new_figure,
    styled,
)
from creativenet.report.page import Figure

MOST_PLAYERS = 8  # larger groups are drawn in part; the tables hold everyone
_MOST_PANELS = 12
_MOST_PAIRS = 15
_LARGEST_RISE = 100  # a drop cannot pass 100%, so one large rise would bleach every drop on a shared scale


def _panels(
    count: int, width_in: float, height_in: float, sharex: bool = False
) -> tuple[Drawing, np.ndarray]:
    columns = min(count, 4)
    rows = -(-count // columns)
    figure = new_figure(width_in * columns + 0.5, height_in * rows + 0.6)
    grid = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=True).ravel()
    for axes in grid[count:]:
        axes.set_visible(False)
    return figure, grid[:count]


@styled()
def spectra(players: Sequence[Player]) -> Figure:
    conditions = list(dict.fromkeys(name for player in players for name in player.spectra))
    figure, grid = _panels(len(players), 2.1, 1.9, sharex=True)
    for axes, player in zip(grid, players, strict=True):
        axes.axvspan(player.alpha_hz - 2, player.alpha_hz + 2, color=FAINT)
        for name, spectrum in player.spectra.items():
            power_db = 10 * np.log10(1e12 * spectrum.power.mean(axis=0))
            axes.plot(HZ, power_db, color=colour(conditions.index(name)), linewidth=1.2)
        found = f"{player.peak.hz:.1f} Hz" if player.peak else "no clear peak"
        axes.set_title(f"{literal(player.name, 16)}: {found}")
    figure.supxlabel("Frequency (Hz)", size=9.5)
    figure.supylabel("dB re 1 µV²/Hz", size=9.5)
    handles = [Line2D([], [], color=colour(index)) for index in range(len(conditions))]
    figure.legend(handles, map(literal, conditions), loc="outside upper center", ncols=len(conditions))
    return Figure("spectra", figure, "Mean power over electrodes. The grey strip is the player's alpha band.")


@styled()
def mean_spectra(table: pd.DataFrame) -> Figure:
    conditions, channels = list(table["condition"].unique()), list(table.groupby("channel", sort=False))
    figure, grid = _panels(len(channels), 2.6, 2.2, sharex=True)
    for axes, (channel, rows) in zip(grid, channels, strict=True):
        for name, own in rows.groupby("condition", sort=False):
            shade, mean, error = colour(conditions.index(name)), own["relative_power"], own["standard_error"]
            axes.fill_between(own["frequency_hz"], mean - error, mean + error, color=shade, alpha=0.2, lw=0)
            axes.plot(own["frequency_hz"], mean, color=shade, linewidth=1.2)
        axes.set_title(literal(channel))
    grid[0].set_ylim(bottom=0)
    figure.supxlabel("Frequency (Hz)", size=9.5)
    figure.supylabel("Relative power", size=9.5)
    handles = [Line2D([], [], color=colour(index)) for index in range(len(conditions))]
    figure.legend(handles, map(literal, conditions), loc="outside upper center", ncols=len(conditions))
    caption = (
        "Mean over players, with its standard error. In each player and condition, power is divided by its "
        "mean over all electrodes and frequencies."
    )
    return Figure("mean_spectra", figure, caption)


def sensor_change(players: Sequence[Player]) -> list[Figure]:
    positions = {name: place for player in players for name, place in player.positions.items() if place}
    if not positions:
        return []
    changes = [pd.DataFrame(each.change_percent()[0], list(BANDS), list(each.positions)) for each in players]
    cells = [(band, each) for band in list(BANDS)[:2] for each in zip(players, changes, strict=True)]
    values = [
        change.loc[band].reindex(list(positions)).clip(upper=_LARGEST_RISE) for band, (_, change) in cells
    ]
    titles = [f"{player.name}, {band.partition('_')[0]}" for band, (player, _) in cells]
    maps = scalp_maps(
        values, list(positions.values()), titles, label="Change (%)", columns=min(len(players), 8)
    )
    return [Figure("sensor_change", maps, "Low and high alpha at the electrodes. Colours stop at +100%.")]


def source_change(players: Sequence[Player], inverses: Mapping[str, Inverse]) -> list[Figure]:
    """Every inverse of one analysis has the same sources."""
    changes = np.array([player.change_percent(inverses[player.name])[0] for player in players])
    titles, places_mm = [player.name for player in players], inverses[players[0].name].mni_mm
    return [
        Figure(
            f"source_change_{band}",
            cortex_maps(
                places_mm, np.minimum(changes[:, index], _LARGEST_RISE), titles, "Change from rest (%)"
            ),
            f"{band.replace('_', ' ').capitalize()} at the sLORETA sources, untested. Colours stop at +100%.",
        )
        for index, band in enumerate(list(BANDS)[:2])
    ]


@styled()
def muscles(take: Measured) -> Figure:
    periods = pd.DataFrame(take.rows["emg"]).query("state == 'on'")
    figure = new_figure(9.0, 0.7 + 0.3 * len(take.traces))
    axes = figure.subplots()
    for row, (player, channel, step_s, values) in enumerate(take.traces):
        own = periods[(periods["player"] == player) & (periods["muscle"] == channel)]
        spans = list(zip(own["onset_s"], own["duration_s"], strict=True))
        axes.broken_barh(spans, (-row - 0.45, 0.9), color=ORANGE, alpha=0.35, linewidth=0)
        height = 0.85 * values / (values.max() or 1) - row - 0.45
        axes.plot(step_s * (np.arange(len(values)) + 0.5), height, color=INK, linewidth=0.5)
    axes.set_yticks(
        -np.arange(len(take.traces)), [literal(f"{each.player} {each.channel}") for each in take.traces]
    )
    axes.set_xlabel("Time on the shared clock (s)")
    axes.margins(x=0, y=0.01)
    caption = f"Envelopes of the EMG and audio channels in take {take.take}. Orange: the muscle is on."
    return Figure("muscles", figure, caption)


@styled()
def scores(table: pd.DataFrame) -> Figure:
    groups = list(table.groupby("score", sort=False))[:_MOST_PANELS]
    figure, grid = _panels(len(groups), 3.2 if len(groups) < 3 else 2.1, 2.0)
    for axes, (name, group) in zip(grid, groups, strict=True):
        axes.plot(group["value"], group[CHANGE], "o", color=BLUE)
        for row in group.itertuples() if len(group) <= MOST_PLAYERS else ():
            place = (row.value, getattr(row, CHANGE))
            axes.annotate(literal(row.player, 12), place, (4, 4), textcoords="offset points", size=8)
        axes.set_xlabel(literal(name, 24))
        axes.margins(0.2)
    figure.supylabel("Alpha change (%)", size=9.5)
    return Figure(
        "scores", figure, "Each player's score, and the change in their alpha power over all electrodes."
    )


@styled()
def coupling(table: pd.DataFrame) -> Figure:
    table = table.assign(
        pair=table["player"] + " – " + table["partner"], excess=table["value"] - table["surrogate_mean"]
    )
    pairs = list(table["pair"].unique())[:_MOST_PAIRS]
    table = table[table["pair"].isin(pairs)]
    conditions, bands = list(table["condition"].unique()), list(table["band"].unique())
    figure = new_figure(9.0, 1.6 + 0.56 * len(pairs) + 0.6)
    grid = figure.subplots(2, len(bands), squeeze=False, sharey=True, sharex="row")
    for cells, (measure, rows) in zip(grid, table.groupby("measure", sort=False), strict=True):
        for axes, band in zip(cells, bands, strict=True):
            axes.axvline(0, color=GREY, linewidth=0.8)
            for row in rows[rows["band"] == band].itertuples():
                index = conditions.index(row.condition)
                height = pairs.index(row.pair) + 0.25 * (index - (len(conditions) - 1) / 2)
                face = colour(index) if row.p_corrected <= SIGNIFICANCE else "white"
                axes.plot(row.excess, height, "o", color=colour(index), markerfacecolor=face, markersize=4.5)
            axes.set_title(f"{measure.replace('_', ' ').capitalize()}, {literal(band, 12)}")
    grid[0, 0].set_yticks(range(len(pairs)), map(literal, pairs))
    grid[0, 0].set_ylim(len(pairs) - 0.4, -0.6)
    figure.supxlabel("Observed, less the mean of the surrogates", size=9.5)
    handles = [Line2D([], [], color=colour(n), marker="o", linestyle="") for n in range(len(conditions))]
    figure.legend(handles, map(literal, conditions), loc="outside upper center", ncols=len(conditions))
    return Figure(
        "coupling", figure, f"Filled where corrected p ≤ {SIGNIFICANCE:g}. coupling.csv has every value."
    )
