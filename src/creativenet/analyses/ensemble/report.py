"""The ensemble analysis in figures, words and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Drawing
from matplotlib.lines import Line2D

from creativenet.analyses.ensemble.measures import (
    BANDS,
    HZ,
    SIGNIFICANCE,
    AlphaSettings,
    Measured,
    cleaning_sentences,
)
from creativenet.analyses.ensemble.players import CHANGE, Player
from creativenet.analyses.ensemble.takes import Conditions
from creativenet.analyses.sources.inverse import Inverse
from creativenet.analyses.sources.report import cortex_maps
from creativenet.errors import some
from creativenet.preprocessing.steps import Step, describe_steps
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
from creativenet.report.page import Figure, Item, Section, Table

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


def _legend(figure: Drawing, conditions: Sequence[str], **style: Any) -> None:
    handles = [Line2D([], [], color=colour(index), **style) for index in range(len(conditions))]
    figure.legend(handles, map(literal, conditions), loc="outside upper center", ncols=len(conditions))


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
    _legend(figure, conditions)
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
    _legend(figure, conditions)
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
    _legend(figure, conditions, marker="o", linestyle="")
    return Figure(
        "coupling", figure, f"Filled where corrected p ≤ {SIGNIFICANCE:g}. coupling.csv has every value."
    )


Tables = Mapping[str, pd.DataFrame]

# Column -> heading and format.
_COLUMNS = {
    "take": ("Take", "{}"),
    "condition": ("Condition", "{}"),
    "player": ("Player", "{}"),
    "partner": ("Partner", "{}"),
    "triggers": ("Triggers", "{}"),
    "offset_s": ("Offset (s)", "{:+.4f}"),
    "drift_ppm": ("Drift (ppm)", "{:+.1f}"),
    "jitter_ms": ("Jitter, SD (ms)", "{:.2f}"),
    "worst_ms": ("Largest residual (ms)", "{:.2f}"),
    "alpha_hz": ("Alpha frequency (Hz)", "{:.1f}"),
    "peak_condition": ("Sought in", "{}"),
    "low_alpha_change_percent": ("Low alpha (%)", "{:+.0f}"),
    "high_alpha_change_percent": ("High alpha (%)", "{:+.0f}"),
    CHANGE: ("Both (%)", "{:+.0f}"),
    "source_alpha_change_percent": ("Both, at the sources (%)", "{:+.0f}"),
    "band": ("Band", "{}"),
    "measure": ("Measure", "{}"),
    "value": ("Value", "{:.3f}"),
    "surrogate_mean": ("Surrogates", "{:.3f}"),
    "score": ("Score", "{}"),
    "players": ("Players", "{}"),
    "spearman_rho": ("Spearman's rho", "{:+.2f}"),
    "p_corrected": ("Corrected p", "{:.3f}"),
}


def verdict(tables: Tables, conditions: Conditions) -> str:
    players, sentences = tables["players"], []
    if "alignment" in tables and (tables["alignment"]["triggers"] > 2).all():
        worst_ms = tables["alignment"]["worst_ms"].max()
        sentences.append(f"Once the players are aligned, their triggers agree within {worst_ms:.1f} ms.")
    if "matched_epochs" in tables:
        matched = tables["matched_epochs"].query("matched").drop_duplicates(["take", "selection"])
        sentences.append(
            f"{len(matched)} epochs were kept by every player, and are matched on their numbers."
        )
    if CHANGE in players:
        change = players[CHANGE].dropna()
        spread = f" (median; {change.min():+.0f}% to {change.max():+.0f}%)" if len(change) > 1 else ""
        sentences.append(
            f"From {conditions.rest} to {conditions.task}, alpha power fell in {(change < 0).sum()} of "
            f"{len(change)}, and changed by {change.median():+.0f}%{spread}."
        )
    else:
        sentences.append(f"{players['alpha_hz'].count()} of {len(players)} have a clear alpha peak.")
    if "coupling" in tables:
        found = _coupled(tables["coupling"])
        names = [
            f"{row.player} and {row.partner} ({row.band}, {row.condition})" for row in found.itertuples()
        ]
        where = some(list(dict.fromkeys(names))) if names else "no pair"
        sentences.append(f"Coupling is significantly above time-shifted surrogates in {where}.")
    return " ".join(sentences)


def sections(
    tables: Tables,
    measured: Sequence[Measured],
    players: Sequence[Player],
    inverses: Mapping[str, Inverse],
    steps: Mapping[str, Step],
    alpha: AlphaSettings,
    spectrum_channels: Sequence[str] = (),
) -> list[Section]:
    with_emg = sorted((take for take in measured if "emg" in take.rows), key=lambda take: take.unaligned)
    found: dict[str, Sequence[Item]] = {
        "Alignment": _alignment(tables),
        "Clean epochs": [_epochs(tables["epochs"])],
        "Mean spectra": _mean_spectra(tables, spectrum_channels),
        "Alpha": _alpha(tables["players"], players, inverses),
        "Scores": _scores(tables),
        "Muscles": [muscles(with_emg[0])] if with_emg else [],
        "Coupling": _coupling(tables["coupling"]) if "coupling" in tables else [],
        "Method": _method(tables, measured, inverses, steps, alpha),
    }
    return [Section(title, items) for title, items in found.items() if items]


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    if "take" in table and table["take"].nunique() == 1:
        table = table.drop(columns="take")
    return pd.DataFrame(
        {
            heading: table[column].map(style.format, na_action="ignore").astype(object).fillna("–")
            for column, (heading, style) in _COLUMNS.items()
            if column in table
        }
    )


def _alignment(tables: Tables) -> list[Item]:
    items: list[Item] = []
    if "alignment" in tables:
        caption = (
            "Against the first player's clock. The offset is when that player's file starts in each file. "
            "Rounding triggers to samples alone gives a jitter of about 0.4 samples."
        )
        items.append(Table(_shown(tables["alignment"]), caption))
    if "matched_epochs" in tables:
        counts = (
            tables["matched_epochs"].groupby(["take", "player"], sort=False)["matched"].agg(["size", "sum"])
        )
        rows = counts.reset_index().set_axis(["Take", "Player", "Epochs in the file", "Kept by all"], axis=1)
        items.append(Table(rows, "Only the epochs that every player kept are used."))
    return items


def _epochs(epochs: pd.DataFrame) -> Table:
    counts = epochs.groupby(["player", "condition"], sort=False)[["clean", "epochs"]].sum()
    text = counts.apply(lambda row: f"{row.clean} of {row.epochs} ({row.clean / row.epochs:.0%})", axis=1)
    rows = text.unstack(sort=False, fill_value="–").rename_axis(index="Player", columns=None).reset_index()
    return Table(rows, "Epochs that touch no artefact. epoch_list.csv has their times.")


def _mean_spectra(tables: Tables, channels: Sequence[str]) -> list[Item]:
    means = tables.get("mean_spectra")
    items: list[Item] = [] if means is None else [mean_spectra(means)]
    present = set() if means is None else set(means["channel"].str.casefold())
    if absent := [name for name in channels if name.casefold() not in present]:
        items.append(
            f"No player has {some(absent)}. Choose other electrodes with analysis.spectrum_channels."
        )
    return items


def _alpha(table: pd.DataFrame, players: Sequence[Player], inverses: Mapping[str, Inverse]) -> list[Item]:
    rows = _shown(table).replace({_COLUMNS["alpha_hz"][0]: {"–": "no clear peak"}})
    items: list[Item] = [
        Table(rows, "Changes are of power summed over all electrodes." if CHANGE in table else "")
    ]
    if len(players) > MOST_PLAYERS:
        items.append(f"The figures show the first {MOST_PLAYERS} players; the CSV tables hold everyone.")
    items.append(spectra(players[:MOST_PLAYERS]))
    if changed := [player for player in players if player.covariances][:MOST_PLAYERS]:
        items += sensor_change(changed)
        items += source_change(changed, inverses) if inverses else []
    return items


def _scores(tables: Tables) -> list[Item]:
    if "scores" not in tables:
        return []
    complete = tables["scores"].dropna()
    items: list[Item] = [scores(complete)] if len(complete) else ["No player has both a score and a change."]
    if "score_correlations" in tables:
        caption = "Permutation test, corrected for the number of scores. It takes the players as independent."
        items.append(Table(_shown(tables["score_correlations"]), caption))
    return items


def _coupled(coupling: pd.DataFrame) -> pd.DataFrame:
    return coupling[coupling["p_corrected"] <= SIGNIFICANCE]


def _coupling(rows: pd.DataFrame) -> list[Item]:
    found = _coupled(rows)
    table = Table(
        _shown(found.assign(measure=found["measure"].str.replace("_", " "))), "Above the surrogates."
    )
    return [coupling(rows), *([table] if len(found) else [])]


def _method(
    tables: Tables,
    measured: Sequence[Measured],
    inverses: Mapping[str, Inverse],
    steps: Mapping[str, Step],
    alpha: AlphaSettings,
) -> list[Item]:
    paragraphs: list[Item] = [
        " ".join([describe_steps(steps), *cleaning_sentences(measured, "fallback")]),
        "Spectra are Welch averages of 1 s Hann segments over each player's clean epochs, against the "
        "average reference. The alpha frequency is the posterior electrodes' largest peak from "
        f"{alpha.search_hz[0]:g} to {alpha.search_hz[1]:g} Hz that stands {alpha.min_peak_db:g} dB above "
        "the 1/f line. Low and high alpha are the 2 Hz below and above it. A change is 100 (task − rest) "
        f"/ rest, in {'relative' if alpha.relative else 'absolute'} power.",
    ]
    if inverses:
        paragraphs.append(f"Sources came from sLORETA, through {next(iter(inverses.values())).description}.")
    if "coupling" in tables:
        paragraphs.append(
            "Coupling was measured between like-named electrodes within each epoch that is clean in all "
            "players, then averaged. Surrogates rotate one player's epochs by every possible step. The "
            "correction covers all pairs, bands and both measures within one condition of one take."
        )
    return paragraphs
