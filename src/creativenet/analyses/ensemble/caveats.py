"""What a reader of an ensemble's results must be told.

Warns
-----
not_aligned
    A take without the task has no shared triggers. It gives each player's spectra, but no coupling.
condition_cut
    A marker that is no condition, and is not named like an ending, ended a block. List it in
    `analysis.triggers` or `data.classes`; `blocks.csv` shows where.
few_triggers
    A take has fewer than three shared triggers, so drift or jitter is unknown. Send one every few seconds.
no_alpha_peak
    A player has no clear alpha peak, so their bands are centred on `analysis.alpha.fallback_hz`. Record them
    with the eyes closed.
descriptive_only
    Too few players have both a score and a change in alpha for a correlation.
few_epochs
    A player has too few clean epochs for a steady spectrum.
few_surrogates
    Too few epochs are clean in all players for a test of coupling.
no_shared_channels
    The caps share fewer than two channel names, so there is no coupling. Match them with `data.read.rename`.
common_input
    Coupling was found, and a shared stimulus, movement or interference may explain it.
"""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from creativenet.analyses.ensemble.measures import MIN_EPOCHS
from creativenet.analyses.ensemble.measuring import EVERYONE, Measured
from creativenet.analyses.ensemble.players import MIN_PLAYERS, Player
from creativenet.analyses.ensemble.takes import Conditions
from creativenet.caveats import Caveat
from creativenet.preprocessing.harmonise import some
from creativenet.preprocessing.pipeline import logged

SIGNIFICANCE = 0.05
_FEW_EPOCHS = 10


def caveats(
    tables: Mapping[str, pd.DataFrame],
    measured: Sequence[Measured],
    players: Sequence[Player],
    conditions: Conditions,
) -> Iterator[Caveat]:
    for sentence in (sentence for take in measured for sentence in take.skipped):
        yield Caveat("skipped_file", sentence)
    if unaligned := [take.take for take in measured if take.unaligned]:
        yield Caveat(
            "not_aligned",
            f"The players share no triggers in these takes: {some(unaligned)}. Each was measured on their "
            "own clock there, which gives their spectra, but no coupling and no epochs common to all.",
        )
    cuts = [
        f"{condition} by '{marker}' after {seconds:.0f} s"
        for take in measured
        for condition, marker, seconds in take.cuts
    ]
    if cuts:
        yield Caveat(
            "condition_cut",
            f"Conditions without a duration were ended by markers that are not conditions: "
            f"{some(list(dict.fromkeys(cuts)))}. If such a marker is a trigger, list it in "
            "analysis.triggers; if it begins something else, list it in data.classes. See blocks.csv.",
        )
    if "alignment" in tables and (tables["alignment"]["triggers"] < 3).any():
        yield Caveat(
            "few_triggers",
            "Some takes have fewer than three shared triggers. One gives the offset but no drift, and two "
            "give both but no check of either. Send a trigger every few seconds, from start to end.",
        )
    for sentence in cleaning_sentences(measured, "warning"):
        yield Caveat("cleaning", sentence)
    if flat := [player for player in players if player.peak is None]:
        yield Caveat(
            "no_alpha_peak",
            f"No clear alpha peak in {some([player.name for player in flat])}. Their bands are centred on "
            f"{flat[0].alpha_hz:g} Hz instead. A recording with the eyes closed usually shows one.",
        )
    yield from _scarce_epochs(tables["epochs"], measured, conditions)
    yield from _coupling(tables)
    if "scores" in tables and "score_correlations" not in tables:
        yield Caveat(
            "descriptive_only",
            f"Fewer than {MIN_PLAYERS} players have both a score and an alpha change, or their scores do not "
            "vary. The two are shown side by side, and no correlation is computed.",
        )


def cleaning_sentences(measured: Sequence[Measured], kind: str) -> list[str]:
    return logged((log for take in measured for log in take.logs.items()), kind)


def _scarce_epochs(
    epochs: pd.DataFrame, measured: Sequence[Measured], conditions: Conditions
) -> Iterator[Caveat]:
    counts = epochs.groupby(["player", "condition"])["clean"].sum()
    needed = list(filter(None, (conditions.rest, conditions.task))) or list(epochs["condition"].unique())
    scarce = [
        f"{player} ({counts.get((player, condition), 0)} of {condition})"
        for player in dict.fromkeys(player for take in measured for player in take.positions)
        for condition in needed
        if counts.get((player, condition), 0) < _FEW_EPOCHS
    ]
    if scarce:
        yield Caveat(
            "few_epochs",
            f"Fewer than {_FEW_EPOCHS} clean epochs: {some(scarce)}. Their spectra are noisy, and a player "
            "with none has no change in power.",
        )


def _coupling(tables: Mapping[str, pd.DataFrame]) -> Iterator[Caveat]:
    joint = tables["epochs"].query("player == @EVERYONE", local_dict={"EVERYONE": EVERYONE})
    if len(few := joint[joint["clean"] < 1 / SIGNIFICANCE]):
        yield Caveat(
            "few_surrogates",
            f"Coupling can reach p = {SIGNIFICANCE:g} only with {1 / SIGNIFICANCE:.0f} epochs that are "
            f"clean in all players, and is not computed with fewer than {MIN_EPOCHS}. There are "
            f"{some([f'{row.clean} of {row.condition}' for row in few.itertuples()])}.",
        )
    elif len(joint) and "coupling" not in tables:
        yield Caveat(
            "no_shared_channels",
            "The players share fewer than two EEG channel names, so no coupling was computed. Give like "
            "electrodes one name, with data.read.rename.",
        )
    if "coupling" in tables and (tables["coupling"]["p_corrected"] <= SIGNIFICANCE).any():
        yield Caveat(
            "common_input",
            "Coupling above the surrogates shows that two signals share their timing. Hearing the same "
            "music, moving to the same beat or picking up the same interference does that too, with no "
            "interaction.",
        )
