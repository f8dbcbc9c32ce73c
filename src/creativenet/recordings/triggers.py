"""Trigger channels and marker columns -> markers."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from creativenet.errors import UserError, some
from creativenet.recordings.channels import (
    as_codes,
    channel_type,
    channels_of,
    find_channel,
    holds_levels,
    is_digital,
    retype,
    run_starts,
    set_aside,
    types_of,
)
from creativenet.recordings.events import Event
from creativenet.recordings.notices import notice, problem
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne

# A trigger channel whose codes typically last this long shows states, not pulses.
_STATE_S = 1.0


def trigger_markers(raw: "mne.io.BaseRaw", path: Path, chosen: bool, settings: ReadSettings) -> list[Event]:
    """The codes on the trigger channels. One that holds an analogue signal becomes `misc`.

    Parameters
    ----------
    chosen : bool
        The user named the channel, so it must hold codes.
    settings : ReadSettings
        Gives `trigger_mask` and `keep_zero`.
    """
    names = channels_of(raw, "stim")
    # Neuromag files repeat each bit of the combined channel on a channel of its own.
    names = [name for name in names if name in ("STI101", "STI 014")][:1] or names
    markers = []
    for name in names:
        codes = _codes(raw, name, path)
        if codes is None:
            report_analogue(path, name, chosen)
            set_aside(raw, [name])
        else:
            markers += code_markers(codes, name, raw.info["sfreq"], path, chosen, settings)
    return markers


def unnamed_trigger_markers(
    raw: "mne.io.BaseRaw", path: Path, settings: ReadSettings, use: bool
) -> list[Event]:
    """The codes on a channel whose name does not say that it is a trigger.

    They are events only if `use` is set and one channel holds such codes. Otherwise a notice names them.
    """
    left_out = {find_channel(raw.ch_names, name) for name in settings.misc}
    found = {
        name: codes
        for (name, kind), values in zip(types_of(raw).items(), raw._data, strict=True)
        if kind == "misc" and name not in left_out and holds_levels(values)
        if channel_type(name) is None or (use and name.lower().startswith(("digital", "aux")))
        if (codes := _codes(raw, name, path)) is not None
    }
    if use and len(found) == 1:
        [(name, codes)] = found.items()
        notice(path, f"its events are the codes in {name}. If they are none, list it in data.read.misc.")
        retype(raw, {name: "stim"})
        return code_markers(codes, name, raw.info["sfreq"], path, True, settings)
    if found:
        notice(path, f"the codes in {some(list(found), 8)} are not read as events. See data.read.trigger.")
    return []


def report_analogue(path: Path, name: str, chosen: bool) -> None:
    if chosen:
        raise UserError(f"{path}: {name} holds a signal, not whole-number codes. Change data.read.trigger.")
    notice(path, f"{name} is named like a trigger but holds an analogue signal, so it gives no events.")


def code_markers(
    codes: np.ndarray, name: str, sfreq: float, path: Path, chosen: bool, settings: ReadSettings
) -> list[Event]:
    """Markers from the whole numbers `codes` (samples,) of the channel or column `name`.

    On a trigger line, 0 means no event. Where every sample has a state, 0 is a class.
    """
    codes = _from_rest(codes, sfreq)
    if settings.trigger_mask is not None:
        codes = codes & settings.trigger_mask
    elif _has_two_sources(codes):
        problem(
            path,
            f"On {name}, a bit above the lowest eight switches by itself, as a response button or voice key "
            "does, and splits each code in two. To ignore those bits, set data.read.trigger_mask=255.",
            "data.read.trigger_mask=255",
        )
    codes = _without_passing(codes, name, path)
    markers = runs_as_markers(codes, sfreq, blank=(0,))
    if not (markers and markers[0].duration_s and (codes == 0).any()):
        return markers
    on_or_off = chosen and len({marker.name for marker in markers}) == 1
    if settings.keep_zero or on_or_off or channel_type(name) != "stim":
        return runs_as_markers(codes, sfreq, (), states=True)
    if chosen:
        notice(path, f"0 in {name} is read as no event. If it is a class, set data.read.keep_zero=true.")
    return markers


def runs_as_markers(
    values: np.ndarray, sfreq: float, blank: Sequence[int] | Sequence[str], states: bool = False
) -> list[Event]:
    """One marker for each run of equal `values` (samples,). Only long runs, or `states`, have a duration."""
    starts = run_starts(values)
    lengths = np.diff(np.r_[starts, len(values)])
    used = ~np.isin(values[starts], blank)
    if not used.any():
        return []
    states = states or np.median(lengths[used]) >= _STATE_S * sfreq
    return [
        Event(start / sfreq, length / sfreq if states else 0.0, str(values[start]))
        for start, length in zip(starts[used].tolist(), lengths[used].tolist(), strict=True)
    ]


def _codes(raw: "mne.io.BaseRaw", name: str, path: Path) -> np.ndarray | None:
    values = np.nan_to_num(raw.get_data([raw.ch_names.index(name)])[0])
    codes = as_codes(values)
    if codes is None and holds_levels(values):
        # Levels of voltage, or codes that the format's scaling has moved off whole numbers.
        codes = np.rint(values * (1e6 if np.abs(values).max() < 0.1 else 1)).astype(np.int64)
        codes = codes if len(np.unique(codes)) == len(np.unique(values)) else None
    if codes is None:
        return None
    if path.suffix.lower() == ".bdf" or name.lower() == "status":
        codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the bits above
        codes &= ~(np.bitwise_and.reduce(codes) & 0xFF00)  # unconnected inputs stay high
    return codes if is_digital(codes) else None


def _from_rest(codes: np.ndarray, sfreq: float) -> np.ndarray:
    """A line that carries an amplifier's status bits, or an offset, rests far from 0 between its pulses."""
    rest, starts = int(np.median(codes)), run_starts(codes)
    pulses = np.diff(np.r_[starts, len(codes)])[codes[starts] != rest]
    if -0xFF <= rest <= 0xFFFF or (len(pulses) and np.median(pulses) >= _STATE_S * sfreq):
        return codes
    return (codes - rest) & 0xFFFF


def _without_passing(codes: np.ndarray, name: str, path: Path) -> np.ndarray:
    """A port's bits switch a moment apart, so one sample may show a code on the way to another."""
    found = 0
    for _ in range(2):  # they may take two samples
        starts = run_starts(codes)
        levels, lengths = codes[starts], np.diff(np.r_[starts, len(codes)])
        before, level, after = levels[:-2], levels[1:-1], levels[2:]
        is_between = ((level ^ before) & (level ^ after)) == 0  # each bit is as before, or as after
        rises = (after != 0) & (lengths[2:] > 1) & (before != after)
        falls = (before != 0) & (lengths[:-2] > 1) & is_between
        passing = starts[1:-1][(lengths[1:-1] == 1) & (level != 0) & (rises | falls)]
        if not len(passing):
            break
        codes, found = codes.copy(), found + len(passing)
        codes[passing] = codes[passing + 1]
    if found:
        notice(path, f"codes in {name} that last one sample on the way to another are no events.")
    return codes


def _has_two_sources(codes: np.ndarray) -> bool:
    """Whether the low and the high byte each change while the other stays on, which one sender never does."""
    levels = codes[run_starts(codes)]
    low, high = levels & 0xFF, levels >> 8
    under_high = (high[1:] == high[:-1]) & (high[1:] > 0) & ((low[1:] == 0) | (low[:-1] == 0))
    under_low = (low[1:] == low[:-1]) & (low[1:] > 0)
    return bool(levels.min() >= 0 and len(np.unique(high)) > 1 and under_high.sum() + under_low.sum() > 1)
