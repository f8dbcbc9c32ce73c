"""The ensemble analysis in words and tables."""

from collections.abc import Mapping, Sequence

import pandas as pd

from creativenet.analyses.ensemble import figures
from creativenet.analyses.ensemble.alpha import AlphaSettings
from creativenet.analyses.ensemble.doubts import SIGNIFICANCE, cleaning_sentences
from creativenet.analyses.ensemble.measuring import Measured
from creativenet.analyses.ensemble.players import Player
from creativenet.analyses.ensemble.scores import CHANGE
from creativenet.analyses.ensemble.takes import Conditions
from creativenet.analyses.sources.inverse import Inverse
from creativenet.preprocessing.harmonise import some
from creativenet.preprocessing.steps import Step, describe_steps
from creativenet.report.page import Item, Section, Table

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
        "Muscles": [figures.muscles(with_emg[0])] if with_emg else [],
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
    items: list[Item] = [] if means is None else [figures.mean_spectra(means)]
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
    if len(players) > figures.MOST_PLAYERS:
        items.append(
            f"The figures show the first {figures.MOST_PLAYERS} players; the CSV tables hold everyone."
        )
    items.append(figures.spectra(players[: figures.MOST_PLAYERS]))
    if changed := [player for player in players if player.covariances][: figures.MOST_PLAYERS]:
        items += figures.sensor_change(changed)
        items += figures.source_change(changed, inverses) if inverses else []
    return items


def _scores(tables: Tables) -> list[Item]:
    if "scores" not in tables:
        return []
    complete = tables["scores"].dropna()
    items: list[Item] = (
        [figures.scores(complete)] if len(complete) else ["No player has both a score and a change."]
    )
    if "score_correlations" in tables:
        caption = "Permutation test, corrected for the number of scores. It takes the players as independent."
        items.append(Table(_shown(tables["score_correlations"]), caption))
    return items


def _coupled(coupling: pd.DataFrame) -> pd.DataFrame:
    return coupling[coupling["p_corrected"] <= SIGNIFICANCE]


def _coupling(coupling: pd.DataFrame) -> list[Item]:
    found = _coupled(coupling)
    table = Table(
        _shown(found.assign(measure=found["measure"].str.replace("_", " "))), "Above the surrogates."
    )
    return [figures.coupling(coupling), *([table] if len(found) else [])]


def _method(
    tables: Tables,
    measured: Sequence[Measured],
    inverses: Mapping[str, Inverse],
    steps: Mapping[str, Step],
    alpha: AlphaSettings,
) -> list[Item]:
    fallbacks = [f"{some(names)}: {text}" for text, names in cleaning_sentences(measured, "fallback").items()]
    paragraphs: list[Item] = [
        " ".join([describe_steps(steps), *fallbacks]),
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
