"""Text with one row for each sample, as Muse, OpenBCI, Mentalab, Enobio and spreadsheets write it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.recordings.channels import channel_type, find_channel, is_digital, is_site, standard_name
from creativenet.recordings.clocks import USUAL_RATES_HZ, Clock, Counter, read_counter, rough_period
from creativenet.recordings.events import Event
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import MAX_TABLE_BYTES, check_file, check_text, damaged, has_rows
from creativenet.recordings.notices import held_notices, notice, problem
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import decode, parse_number, read_rows
from creativenet.recordings.text_columns import (
    HEAD_LINES,
    Column,
    TextLayout,
    describe_columns,
    find_layout,
    numbers_in,
    read_cells,
    scale_for_grouping,
)
from creativenet.recordings.triggers import code_markers, report_analogue, runs_as_markers
from creativenet.recordings.units import VOLTAGES, unstated_scale, volts_per

_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6}
_RATE = (
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling(?=:)|srate|sfreq|\bfs|\brate)"
    r"\W*(?:hz\W*|eeg_)?(\d+(?:[.,]\d+)?)\s*(k?)"
)
_MUSE = {"TP9", "AF7", "AF8", "TP10"}
_MUSE_HZ = 256.0
_SLOWEST_HZ = 10


def read(path: Path, settings: ReadSettings) -> Contents:
    lines = read_lines(path, settings)
    layout = find_layout(lines[:HEAD_LINES])
    if layout is None:
        raise UserError(
            f"{path} holds no EEG: it has no rows of numbers. A text recording has one row for each sample "
            "and one column for each channel."
        )
    stamped = []
    for part in parts(path):
        if part.stem.endswith("_Meta"):
            about = read_rows(part, (), settings.encoding)[0]
            layout = replace(layout, preamble=f"rate={about['sr']} unit={about['exgunits']}")
        else:
            for row in read_rows(part, ("timestamp", "code"), settings.encoding):
                complaint = f"the time stamp '{row['timestamp']}' is not a number. Correct it."
                stamped.append(Event(row.number("timestamp", complaint), 0.0, row["code"]))
    return from_text(lines, layout, path, settings, stamped)


def parts(path: Path) -> list[Path]:
    """Mentalab saves its markers and its settings beside `NAME_ExG.csv`."""
    name = path.name.removesuffix("_ExG.csv")
    found = [path.with_name(f"{name}_{part}.csv") for part in ("Marker", "Meta")]
    return [part for part in found if name != path.name and has_rows(part)]


def read_lines(path: Path, settings: ReadSettings) -> list[str]:
    return _lines(decode(path.read_bytes(), path, settings.encoding))


def is_recording(path: Path) -> bool:
    """Manifests, events tables and logs are short or name no channels. Mentalab also saves its motion."""
    is_table = re.search(r"(^|_)(manifest|events|channels|electrodes|scans)$", path.stem.lower())
    is_motion = path.name.endswith("_ORN.csv") and path.with_name(f"{path.stem[:-4]}_ExG.csv").is_file()
    if is_table or is_motion or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(2**16)
    try:
        with held_notices():  # they are given when the file is read
            lines = _lines(decode(head[: head.rfind(b"\n") // 2 * 2], path))
    except UserError:
        return False
    layout = find_layout(lines[:-1][:60])
    if layout is None:
        return False
    if layout.names is None:
        return "openbci" in layout.preamble.lower() or len(head) == 2**16
    channel = re.compile(r"(eeg|exg|ch|chan|channel|e)[ _.-]*(channel ?)?\d+", re.IGNORECASE)
    named = any(is_site(standard_name(name)) or channel.fullmatch(name) for name in layout.names)
    return named or (path.stat().st_size > 2**18 and layout.width > 2)


def _lines(text: str) -> list[str]:
    return (re.sub(r"\r+\n?", "\n", text) if "\r" in text else text).split("\n")


def from_text(
    lines: list[str], layout: TextLayout, path: Path, settings: ReadSettings, stamped: Sequence[Event] = ()
) -> Contents:
    """`stamped` are events from another file, timed by the clock of the time column."""
    import mne

    columns = describe_columns(layout, path, settings)
    table = read_cells(lines, layout, columns, path)
    signals = [
        column
        for column in columns
        if column.role in VOLTAGES
        or (column.role == "misc" and pd.api.types.is_numeric_dtype(table[column.place]))
    ]
    if not any(column.role == "eeg" for column in signals) and not settings.eeg:
        names = ", ".join(column.name for column in columns[:10])
        raise UserError(f"{path} holds no EEG: its columns are {names}. Rename them with data.read.channels.")
    grouped = table.attrs.get("maybe_grouped", ())
    table, between = _without_event_rows(table, columns)
    data = np.array([numbers_in(table[column.place], column, path) for column in signals])
    sfreq, clock = _timing(table, columns, layout, path, settings)
    if stamped and not (clock and any(column.role == "time" for column in columns)):
        raise UserError(f"{path} has no time stamps by which to place its markers. Export it with them.")
    units = _to_volts(data, sfreq, signals, layout, path, settings)
    if rows := [row for row, one in enumerate(signals) if one.role in VOLTAGES and one.place in grouped]:
        data[rows] *= scale_for_grouping(data[rows] * settings.scale, sfreq, path)
    info = mne.create_info([column.name for column in signals], sfreq, [column.role for column in signals])
    raw = mne.io.RawArray(data, info)
    markers = clock.place(stamped, path, stamped=True) if clock else []
    markers += [Event(sample / sfreq, 0.0, name) for sample, name in between]
    for column in columns:
        if column.role in ("stim", "label"):
            markers += _markers(table[column.place], column, sfreq, path, settings)
    return Contents(raw, markers, clock=clock, units=units)


def _without_event_rows(
    table: pd.DataFrame, columns: list[Column]
) -> tuple[pd.DataFrame, list[tuple[int, str]]]:
    """Mind Monitor gives a marker a row of its own. Returns the rest, and each marker's next sample."""
    no_signal = table[[column.place for column in columns if column.role in VOLTAGES]].isna().all(axis=1)
    texts = table[[column.place for column in columns if column.name.lower() == "elements"]]
    alone = no_signal & texts.notna().any(axis=1)
    if not alone.any():
        return table, []
    return table[~alone], list(zip((~alone).cumsum()[alone], texts[alone].iloc[:, 0], strict=True))


def _to_volts(
    data: np.ndarray,
    sfreq: float,
    signals: list[Column],
    layout: TextLayout,
    path: Path,
    settings: ReadSettings,
) -> list[str]:
    """In place. Returns the unit in each column's header."""
    names = [column.name for column in signals]
    listed = {find_channel(names, name) for kind in VOLTAGES for name in getattr(settings, kind) or ()}
    unstated = []
    for row, column in enumerate(signals):
        if scale := volts_per(column.unit):
            data[row] *= scale
        elif column.role in VOLTAGES or column.name in listed:
            unstated.append(row)
    if unstated:
        stated = re.search(r"units?\W+(\w+)|(microvolts|µV|\buV\b)", layout.preamble, re.IGNORECASE)
        vendor = re.search("openbci|emotiv|headset type", layout.preamble, re.IGNORECASE)
        headset = vendor or {standard_name(name) for name in names} >= _MUSE
        units = [settings.unit, *(stated.groups() if stated else ()), *(column.unit for column in signals)]
        unit = next(filter(volts_per, units), None)
        # Muse's four sites may also be part of any cap, saved in volts.
        if unit is None and headset and np.nanmax(np.abs(data[unstated]), initial=0) > 1:
            unit = "uV"
        data[unstated] *= unstated_scale(data[unstated], sfreq, path, unit)
    return [column.unit for column in signals]


def _timing(
    table: pd.DataFrame, columns: list[Column], layout: TextLayout, path: Path, settings: ReadSettings
) -> tuple[float, Clock | None]:
    """The rate, and the clock if there are time stamps or a counter."""
    from creativenet.recordings.clock_fitting import fit_clock

    stated = re.search(_RATE, layout.preamble, re.IGNORECASE)
    sfreq = settings.rate_hz or (parse_number(stated[1]) * (1000 if stated[2] else 1) if stated else None)
    counter, clock = _counter(table, columns), None
    time = next((column for column in columns if column.role == "time"), None)
    times_s = _times_s(table[time.place], time, path, sfreq) if time else None
    if times_s is not None and (clock := fit_clock(times_s, counter)):
        if clock.sfreq < _SLOWEST_HZ:
            raise UserError(
                f"{path} has one row every {1 / clock.sfreq:.2g} s. That is a summary, not a signal: EEG "
                "needs a hundred or more rows a second. Export the raw signal; in Mind Monitor, set the "
                "recording interval to Constant before you record."
            )
        # No clock drifts this far: the column counts in a unit of its own, or the user knows it to be wrong.
        if sfreq and abs(clock.sfreq / sfreq - 1) > (0.02 if settings.rate_hz else 0.2):
            clock = fit_clock(times_s[0] + (times_s - times_s[0]) * clock.sfreq / sfreq, counter) or clock
        sfreq = sfreq or _device_rate_hz(clock.sfreq, columns, path)
    if not sfreq:
        cause = f"its column {time.name} does not settle it" if time else "it has no time column"
        raise UserError(f"{path} states no sampling rate, and {cause}. Set it, as in data.read.rate_hz=256.")
    return sfreq, replace(clock, sfreq=sfreq) if clock else counter.clock(sfreq) if counter else None


def _counter(table: pd.DataFrame, columns: list[Column]) -> Counter | None:
    """The count that says most. A number for each row says nothing, as long as it skips none."""
    found = [
        counter
        for column in columns
        if column.role == "counter" and pd.api.types.is_numeric_dtype(table[column.place])
        if (counter := read_counter(table[column.place].to_numpy(dtype=float)))
        if counter.is_amplifiers or re.search("sample|counter", column.name, re.IGNORECASE)
    ]
    return max(found, key=lambda counter: (len(counter.breaks), counter.is_amplifiers), default=None)


def _device_rate_hz(measured: float, columns: list[Column], path: Path) -> float:
    """A Muse's stamps are the computer's guess, and dropouts bend them."""
    if measured in USUAL_RATES_HZ:
        return measured
    sites = {standard_name(column.name) for column in columns if column.role == "eeg"}
    sfreq = _MUSE_HZ if sites == _MUSE and abs(measured / _MUSE_HZ - 1) < 0.1 else measured
    if sfreq != measured or measured % 1:
        notice(path, f"its stamps give {measured:g} Hz; read as {sfreq:g} Hz. See data.read.rate_hz.")
    return sfreq


def _times_s(cells: pd.Series, column: Column, path: Path, sfreq: float | None) -> np.ndarray | None:
    """Seconds, milliseconds, microseconds or clock times -> seconds. None if the unit is ambiguous."""
    if ":" in str(cells.iloc[0]):
        clock = (
            cells.str.extract(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)").replace(",", ".", regex=True).astype(float)
        )
        times = np.unwrap(clock.to_numpy() @ [3600, 60, 1], period=86_400)  # past midnight
        return times if np.isfinite(times).all() else None
    times = numbers_in(cells, column, path)
    if not np.isfinite(times).all():
        line = cells.index[np.isfinite(times).argmin()]
        raise UserError(
            f"{path}, line {line}: the column {column.name} has no value. Fix or delete the line."
        )
    if (step := rough_period(times)) <= 0:
        return None
    if column.unit.lower() in _SECONDS:
        return times * _SECONDS[column.unit.lower()]
    if step == 1 and times[0] in (0, 1):  # milliseconds at 1 kHz, or a count of samples
        return times / sfreq if sfreq else None
    if sfreq:
        return np.asarray(times * 1000.0 ** -round(np.log10(step * sfreq) / 3))
    if 1e9 < times[0] < 2.2e9 and step < 2.5:  # seconds since 1970
        return times
    return next((times * unit for unit in (1, 1e-3, 1e-6, 1e-9) if 10 <= 1 / (step * unit) <= 20_000), None)


def _markers(
    cells: pd.Series, column: Column, sfreq: float, path: Path, settings: ReadSettings
) -> list[Event]:
    """0 means no marker, except in a column of labels, where it may be a class."""
    texts = cells.fillna("").str.strip(" \t\0\xa0").str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)
    values, chosen = texts.to_numpy(dtype=object), settings.trigger is not None
    if not is_digital(values):
        report_analogue(path, column.name, chosen)
        return []
    blank = ["", "nan", "NaN", "NA", "n/a"]
    distinct = set(values)
    # An empty cell is not the class 0.
    mixed = "0" in distinct and not distinct.isdisjoint(blank) and settings.trigger_mask is None
    numbers = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in distinct - set(blank))
    rests = "0" in distinct or (distinct.isdisjoint(blank) and max(map(len, distinct)) > 4)  # 0, or an offset
    if column.role == "stim" and numbers and not mixed and (rests or settings.trigger_mask):
        codes = texts.replace(blank, "0").to_numpy(dtype=np.int64)
        return code_markers(codes, column.name, sfreq, path, chosen, settings)
    markers = runs_as_markers(values, sfreq, [*blank, "0"])
    if re.fullmatch(r"event[ _]?id", column.name, re.IGNORECASE):  # OpenViBE joins those of one sample
        markers = [one._replace(name=name) for one in markers for name in _parts(one.name)]
    labels = column.role == "label" or settings.keep_zero or channel_type(column.name) != "stim"
    # Between empty cells, a lone 0 was written on purpose.
    written = mixed and np.mean(values == "0") < 0.05
    if written or (labels and all(marker.duration_s for marker in markers)):
        return runs_as_markers(values, sfreq, blank)
    return markers


def _parts(name: str) -> list[str]:
    return name.split(":") if re.fullmatch(r"\d+(:\d+)+", name) else [name]


_CAPS = (8, 20, 32)  # Enobio's and Starstim's numbers of channels


def _read_easy(path: Path, settings: ReadSettings) -> Contents:
    """Neuroelectrics' .easy: text without a header, which the .info file beside it describes.

    The columns are the EEG in nanovolts, other sensors if they were on, a marker and the time in ms.
    """
    lines = read_lines(path, settings)
    if (layout := find_layout(lines[:HEAD_LINES])) is None:
        raise damaged(path, "it has no rows of numbers")
    if (last := lines[-1].split()) and len(last[-1]) < len(lines[layout.first_row].split()[-1]):
        raise damaged(path, "it ends in the middle of a line")
    about = ""
    for part in _easy_parts(path):
        check_file(part, MAX_TABLE_BYTES)
        about = part.read_bytes().decode("utf-8", "replace")
    names = list(settings.channels or re.findall(r"^\s*Channel +\d+: *(\S+)", about, re.MULTILINE))
    names = names or [f"Ch{n + 1}" for size in _CAPS if 2 <= layout.width - size <= 6 for n in range(size)]
    if not 0 < len(names) <= layout.width - 2:
        raise UserError(
            f"{path} has {layout.width} columns, which do not show how many are EEG. Copy its .info file "
            "beside it, or name the EEG channels with data.read.channels."
        )
    claimed = re.search(r"Number of records of EEG: *(\d+)", about)
    if claimed and (held := sum(map(bool, lines))) < 0.99 * int(claimed[1]):
        problem(
            path,
            f"Its .info file counts {int(claimed[1]):,} samples, and it has {held:,}. It may be cut short.",
        )
    others = [f"Aux {n + 1}" for n in range(layout.width - 2 - len(names))]
    stated = re.search(r"EEG units: *(\w+)", about)
    rate = re.search(r"^\s*EEG sampling rate:.*", about, re.MULTILINE)
    layout = replace(
        layout,
        names=[*names, *others, "Marker", "time"],
        units=[*[stated[1] if stated else "nV"] * len(names), *[""] * len(others), "", "ms"],
        preamble=rate[0] if rate else "",
    )
    return from_text(lines, layout, path, replace(settings, channels=None))


def _easy_parts(path: Path) -> list[Path]:
    return [info] if (info := path.with_suffix(".info")).is_file() else []


FORMATS = [
    Format(
        "a text recording",
        (".csv", ".tsv", ".txt"),
        read,
        ("unit", "rate_hz", "channels"),
        check=check_text,
        parts=parts,
        is_recording=is_recording,
        reads_trigger=True,
    ),
    Format(
        "Neuroelectrics text",
        (".easy",),
        _read_easy,
        ("unit", "rate_hz", "channels"),
        check=check_text,
        parts=_easy_parts,
        rank=1,
        reads_trigger=True,
    ),
]
