"""Per-player scores, such as empathy, beside the change in alpha."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from creativenet.errors import UserError
from creativenet.recordings.tables import parse_number, read_rows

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
