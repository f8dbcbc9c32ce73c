"""Each player over all takes: the alpha frequency, its change in power, and scores such as empathy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from creativenet.analyses.ensemble.measures import BANDS, HZ, AlphaSettings, Measured, Peak, Spectrum
from creativenet.analyses.ensemble.takes import Conditions
from creativenet.analyses.sources.inverse import Inverse
from creativenet.errors import UserError
from creativenet.preprocessing.cache import Position
from creativenet.recordings.head_model import head_to_mni_mm, placed_electrodes_m
from creativenet.recordings.tables import parse_number, read_rows

_POSTERIOR_MM = -60


@dataclass(frozen=True, eq=False)
class Player:
    name: str
    positions: Mapping[str, Position | None]  # of the channels that all the player's files have
    spectra: Mapping[str, Spectrum]  # by condition
    peak: Peak | None
    peak_condition: str
    alpha_hz: float  # where the bands are centred
    # (bands, channels, channels) at rest and in the task; None unless both have clean epochs.
    covariances: tuple[np.ndarray, np.ndarray] | None

    def change_percent(self, inverse: Inverse | None = None) -> tuple[np.ndarray, np.ndarray]:
        """100 (task - rest) / rest at each sensor or source, (bands, places), and for their sum, (bands,)."""
        assert self.covariances is not None
        rest, task = (
            inverse.power(each) if inverse else np.einsum("bcc->bc", each) for each in self.covariances
        )
        return 100 * (task / rest - 1), 100 * (task.sum(axis=1) / rest.sum(axis=1) - 1)


def gather_players(takes: Sequence[Measured], conditions: Conditions, alpha: AlphaSettings) -> list[Player]:
    """Everyone who has a clean epoch."""
    names = dict.fromkeys(player for take in takes for player, _ in take.spectra)
    order = dict.fromkeys(player for take in takes for player in take.positions)
    return [_player(name, takes, conditions, alpha) for name in order if name in names]


def _player(name: str, takes: Sequence[Measured], conditions: Conditions, alpha: AlphaSettings) -> Player:
    caps = [take.positions[name] for take in takes if name in take.positions]
    positions = {channel: place for channel, place in caps[0].items() if all(channel in cap for cap in caps)}
    found: dict[str, list[Spectrum]] = {}
    for take in takes:
        for (player, condition), spectrum in take.spectra.items():
            if player == name:
                found.setdefault(condition, []).append(spectrum)
    spectra = {
        key: Spectrum.pooled(each, list(positions)) for key, each in found.items() if len(positions) > 1
    }
    if not spectra or not all((spectrum.power > 0).all() for spectrum in spectra.values()):
        raise UserError(
            f"The files of {name} do not share two EEG channels with a signal, which an average reference "
            "needs. See them with 'creativenet inspect', or leave the player out with data.subjects."
        )
    source = next(
        key for key in (conditions.eyes_closed, conditions.rest, *spectra) if key and key in spectra
    )
    peak = alpha.peak(spectra[source].power[_posterior(positions)].mean(axis=0))
    alpha_hz = peak.hz if peak else alpha.fallback_hz
    rest, task = spectra.get(conditions.rest or ""), spectra.get(conditions.task or "")
    covariances = None
    if rest and task:
        covariances = rest.bands(alpha_hz, alpha.relative), task.bands(alpha_hz, alpha.relative)
    return Player(name, positions, spectra, peak, source, alpha_hz, covariances)


def _posterior(positions: Mapping[str, Position | None]) -> list[int]:
    """The rows of the parietal and occipital channels; of all channels if none is known to be there."""
    placed = {name: place for name, place in positions.items() if place is not None}
    behind = []
    if placed:
        places_mm = head_to_mni_mm(placed_electrodes_m(list(placed), list(placed.values())))
        behind = [name for name, place in zip(placed, places_mm, strict=True) if place[1] < _POSTERIOR_MM]
    return [row for row, name in enumerate(positions) if name in behind or not behind]


def player_table(players: Sequence[Player], inverses: Mapping[str, Inverse]) -> pd.DataFrame:
    rows = []
    for player in players:
        row: dict[str, object] = {
            "player": player.name,
            "alpha_hz": player.peak.hz if player.peak else np.nan,
            "peak_db": player.peak.height_db if player.peak else np.nan,
            "peak_condition": player.peak_condition,
        }
        places: dict[str, Inverse | None] = {"": None} if player.covariances else {}
        if player.name in inverses:
            places["source_"] = inverses[player.name]
        for prefix, inverse in places.items():
            columns = [f"{prefix}{band}_change_percent" for band in BANDS]
            row.update(zip(columns, player.change_percent(inverse)[1], strict=True))
        rows.append(row)
    return pd.DataFrame(rows)


def spectrum_table(players: Sequence[Player]) -> pd.DataFrame:
    return pd.concat(
        pd.DataFrame(
            {
                "player": player.name,
                "condition": condition,
                "channel": np.repeat(spectrum.channels, len(HZ)),
                "frequency_hz": np.tile(HZ, len(spectrum.channels)),
                "power_uv2_per_hz": 1e12 * spectrum.power.ravel(),
                "relative_power": spectrum.relative_power.ravel(),
            }
        )
        for player in players
        for condition, spectrum in player.spectra.items()
    )


def mean_spectrum_table(spectra: pd.DataFrame, channels: Sequence[str]) -> pd.DataFrame:
    """The players' mean relative power at those of `channels` that they have, from `spectrum_table`."""
    order = {name.casefold(): place for place, name in enumerate(channels)}
    chosen = spectra.assign(place=spectra["channel"].str.casefold().map(order)).dropna(subset="place")
    groups = chosen.sort_values("place", kind="stable").groupby(
        ["channel", "condition", "frequency_hz"], sort=False
    )
    return (
        groups["relative_power"]
        .agg(relative_power="mean", standard_error="sem", players="size")
        .reset_index()
    )


def change_table(player: Player, inverse: Inverse | None) -> pd.DataFrame:
    """One row for each sensor, or each source."""
    if inverse:
        places = pd.DataFrame(inverse.mni_mm.round(1), columns=["x_mm", "y_mm", "z_mm"])
    else:
        places = pd.DataFrame({"channel": list(player.positions)})
    places.insert(0, "player", player.name)
    changes = zip(BANDS, player.change_percent(inverse)[0].round(2), strict=True)
    return places.assign(**{f"{band}_change_percent": change for band, change in changes})


MIN_PLAYERS = 10  # with fewer, a rank correlation's 95% interval covers most of its range
CHANGE = "alpha_change_percent"
_PERMUTATIONS = 9999
_BLANK = ("", "na", "n/a", "nan", "-")
_ALIASES = dict.fromkeys(("player", "participant", "participant id", "subject id"), "subject")


def read_scores(path: Path, players: Sequence[str], encoding: str | None) -> pd.DataFrame:
    """One row for each of `players`, and a column for each score. Columns without a number are left out."""
    if not path.is_file():
        raise UserError(f"analysis.scores={path} is not a file. Check the path, or set it to null.")
    rows = read_rows(path, ("subject",), encoding, _ALIASES)
    values: dict[str, dict[str, float]] = {}
    columns = [
        name
        for name in rows[0].cells
        if name != "subject" and any(_number(row[name]) is not None for row in rows)
    ]
    for row in rows:
        if row["subject"] in values:
            raise row.error(f"{row['subject']} is listed twice. Give each player one row.")
        values[row["subject"]] = {}
        for name in (name for name in columns if row[name].lower() not in _BLANK):
            if (number := _number(row[name])) is None:
                raise row.error(
                    f"{name} is '{row[name]}', which is no number. Correct it, or leave it empty."
                )
            values[row["subject"]][name] = number
    if not columns:
        raise UserError(f"{path} has no column of numbers. Put each score in a column beside 'subject'.")
    if not values.keys() & set(players):
        raise UserError(
            f"{path} names none of the players. Its subject column has {', '.join(list(values)[:4])}; "
            f"the recordings have {', '.join(players[:4])}. Spell them alike."
        )
    return pd.DataFrame([values.get(name, {}) for name in players], list(players), columns, dtype=float)


def beside_change(scores: pd.DataFrame, players: pd.DataFrame) -> pd.DataFrame:
    """One row for each score and player."""
    change = players.set_index("player").reindex(columns=[CHANGE])[CHANGE]
    rows = [
        (name, player, value, change.get(player, np.nan))
        for name in scores
        for player, value in scores[name].items()
    ]
    return pd.DataFrame(rows, columns=["score", "player", "value", CHANGE])


def correlations(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Spearman's rho with a two-tailed permutation p, for each score that enough players have."""
    rows = []
    for name, group in table.dropna().groupby("score", sort=False):
        if len(group) >= MIN_PLAYERS and group["value"].nunique() > 1 and group[CHANGE].nunique() > 1:
            method = stats.PermutationMethod(_PERMUTATIONS, rng=rng)
            result = stats.pearsonr(group["value"].rank(), group[CHANGE].rank(), method=method)
            rows.append((name, len(group), result.statistic, result.pvalue))
    tested = pd.DataFrame(rows, columns=["score", "players", "spearman_rho", "p"])
    return tested.assign(p_corrected=np.minimum(tested["p"] * len(tested), 1))


def _number(text: str) -> float | None:
    try:
        return parse_number(text)
    except ValueError:
        return None
