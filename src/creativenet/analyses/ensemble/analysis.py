"""Musicians recorded together (Babiloni et al. 2011), or one at a time.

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
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.analyses.analysis import Analysis, AnalysisJob, Findings
from creativenet.analyses.ensemble import report
from creativenet.analyses.ensemble.measures import (
    EVERYONE,
    MIN_EPOCHS,
    SIGNIFICANCE,
    AlphaSettings,
    EmgSettings,
    Measured,
    TakeTask,
    cleaning_sentences,
    measure,
)
from creativenet.analyses.ensemble.players import (
    MIN_PLAYERS,
    Player,
    beside_change,
    change_table,
    correlations,
    gather_players,
    mean_spectrum_table,
    player_table,
    read_scores,
    spectrum_table,
)
from creativenet.analyses.ensemble.takes import Conditions, Take, cap_name, find_takes
from creativenet.analyses.sources.inverse import Inverse, InverseSettings, check_bands
from creativenet.caveats import Caveat
from creativenet.errors import UserError, nearest, some
from creativenet.evaluation.tables import write_table
from creativenet.files import write_json
from creativenet.recordings.layouts import find_study
from creativenet.recordings.study import Study
from creativenet.settings import Positive

_IN_RESULTS = ("alignment", "epochs", "players", "coupling", "scores", "score_correlations")


@dataclass(frozen=True)
class Ensemble(Analysis):
    name = "ensemble"

    bands: dict[str, tuple[float, float]]
    """The bands in which coupling between players is measured, each as `name: [low, high]` in Hz."""
    together: bool = True
    """Whether the people were recorded at the same time. With `false` there is no alignment of clocks and no
    coupling.
    """
    caps: tuple[str, ...] | None = None
    """For one file that holds several caps: each player's channel prefix, as in `[P1-,P2-]`."""
    triggers: tuple[str, ...] | None = None
    """The markers that were sent to all amplifiers, from which each clock's offset and drift are fitted.
    `null` uses every marker that all players have.
    """
    max_jitter_ms: Positive = 20.0
    """A trigger further than this from the fitted clock is an error."""
    save_aligned: bool = True
    """Write `aligned/`, a study of the uncleaned signals on the shared clock, with the EMG periods as
    annotations.
    """
    conditions: Conditions = field(default_factory=Conditions)
    """Which markers or labels are rest, the task, and eyes closed."""
    alpha: AlphaSettings = field(default_factory=AlphaSettings)
    """How the individual alpha frequency is found."""
    emg: EmgSettings = field(default_factory=EmgSettings)
    """How muscle activity is detected."""
    scores: str | None = None
    """A table with a `subject` column and one column for each score, to set beside the change in alpha.
    `null` takes `scores.csv` in `data.root`, if it is there.
    """
    sources: bool = True
    """Map the change in alpha onto the cortex with sLORETA. This needs the `sources` extra."""
    inverse: InverseSettings = field(default_factory=InverseSettings)
    """The head model and regularisation of the source maps."""
    spectrum_channels: tuple[str, ...] = ("Fz", "Cz", "Pz")
    """The channels whose mean spectra are drawn, with the standard error over players."""

    def __post_init__(self) -> None:
        check_bands(self.bands, "analysis.bands")
        if self.caps and len({cap_name(cap) for cap in self.caps} - {""}) < len(self.caps):
            raise UserError("analysis.caps needs a different prefix for each player, as in '[P1-,P2-]'.")

    def run(self, job: AnalysisJob) -> Findings:
        study = find_study(job.data)
        takes = find_takes(study.files, self.together, self.caps)
        scores = self._scores(job, study, takes)
        measured = self._measure(job, takes)
        tables = _joined(measured)
        self._require_conditions(measured, tables)
        players = gather_players(measured, self.conditions, self.alpha)
        inverses = self._inverses(players) if self.sources else {}
        tables |= {"players": player_table(players, inverses), "spectra": spectrum_table(players)}
        if len(means := mean_spectrum_table(tables["spectra"], self.spectrum_channels)):
            tables["mean_spectra"] = means
        if changed := [player for player in players if player.covariances]:
            tables["sensor_change"] = pd.concat(change_table(player, None) for player in changed)
        if inverses:
            tables["source_change"] = pd.concat(change_table(each, inverses[each.name]) for each in changed)
        if scores is not None:
            tables["scores"] = beside_change(scores, tables["players"])
            if len(tested := correlations(tables["scores"], np.random.default_rng(job.seed))):
                tables["score_correlations"] = tested
        if "manifest" in tables:
            _finish_aligned_study(job.folder / "aligned", tables.pop("manifest"), study)
        head_caveats = [caveat for inverse in inverses.values() for caveat in inverse.caveats]
        return Findings(
            "Ensemble recording" if any(len(take.seats) > 1 for take in takes) else "Alpha in each player",
            report.verdict(tables, self.conditions),
            study.simulated,
            results={name: tables[name].to_dict("records") for name in _IN_RESULTS if name in tables},
            tables=tables,
            sections=report.sections(
                tables, measured, players, inverses, job.steps, self.alpha, self.spectrum_channels
            ),
            caveats=[*study.caveats, *_caveats(tables, measured, players, self.conditions), *head_caveats],
        )

    def _scores(self, job: AnalysisJob, study: Study, takes: Sequence[Take]) -> pd.DataFrame | None:
        path = study.root / "scores.csv" if self.scores is None else Path(self.scores).expanduser()
        if self.scores is None and not path.is_file():
            return None
        players = list(dict.fromkeys(seat.player for take in takes for seat in take.seats))
        return read_scores(path, players, job.data.read.encoding)

    def _measure(self, job: AnalysisJob, takes: Sequence[Take]) -> list[Measured]:
        tasks = [
            TakeTask(
                number,
                take,
                job.data,
                job.steps,
                self.triggers,
                self.max_jitter_ms,
                self.conditions,
                self.emg,
                self.bands,
                job.folder / "aligned" if self.save_aligned else None,
            )
            for number, take in enumerate(takes)
        ]
        return sorted(job.map(measure, tasks, "Takes"), key=lambda take: take.number)

    def _require_conditions(self, measured: Sequence[Measured], tables: Mapping[str, pd.DataFrame]) -> None:
        if not any(take.positions for take in measured):
            raise UserError(f"No recording can be used. {measured[0].skipped[0]}")
        found = set(tables["epochs"]["condition"]) if "epochs" in tables else set()
        present = sorted(set().union(*(take.markers for take in measured)))
        for key, name in (("rest", self.conditions.rest), ("task", self.conditions.task)):
            if name is not None and name not in found:
                advice = (
                    "Shorten analysis.conditions.epoch_s; if a recurring trigger cuts it short, list that in "
                    "analysis.triggers."
                    if name in present
                    else f"{nearest(name, present[:20])} To use whole "
                    "recordings, set analysis.conditions.rest=null analysis.conditions.task=null."
                )
                raise UserError(
                    f"analysis.conditions.{key}={name}: no recording has {self.conditions.epoch_s:g} s "
                    f"with that marker or label. {advice}"
                )
        if not any(take.spectra for take in measured):
            raise UserError(
                "No recording has an epoch that is free of artefacts. Check the signal's unit and length "
                "with 'creativenet inspect', or clean less strictly, as with preprocess=minimal."
            )

    def _inverses(self, players: Sequence[Player]) -> dict[str, Inverse]:
        by_cap: dict[tuple[object, ...], Inverse] = {}
        inverses = {}
        for player in (player for player in players if player.covariances):
            if (cap := tuple(player.positions.items())) not in by_cap:
                try:
                    by_cap[cap] = self.inverse.build(list(player.positions), list(player.positions.values()))
                except UserError as error:
                    way_out = "To stay at the sensors, set analysis.sources=false."
                    raise UserError(f"{player.name}: {error} {way_out}") from None
            inverses[player.name] = by_cap[cap]
        return inverses


def _joined(measured: Sequence[Measured]) -> dict[str, pd.DataFrame]:
    names = dict.fromkeys(name for take in measured for name in take.rows)
    return {
        name: pd.DataFrame([row for take in measured for row in take.rows.get(name, [])]) for name in names
    }


def _finish_aligned_study(folder: Path, manifest: pd.DataFrame, study: Study) -> None:
    write_table(manifest.drop(columns="take").dropna(axis="columns", how="all"), folder / "manifest.csv")
    if study.simulated:
        write_json(folder / "simulated.json", {"derived_from": study.root.name})


_FEW_EPOCHS = 10


def _caveats(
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
