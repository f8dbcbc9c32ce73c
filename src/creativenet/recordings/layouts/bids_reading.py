"""What a BIDS data set says about one recording, as mne-bids reads it.

mne-bids gets tidy copies of the tables, in a temporary folder: ours may be saved in any way, and it would
write lock files beside them. The signal is opened by our own readers, which check for damage.
"""

import json
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np

from creativenet.errors import some
from creativenet.recordings.channels import find_channel, is_numbered, is_site, rename, standard_name
from creativenet.recordings.layouts.bids import Sidecars, acquisition_times, coordinate_system, is_join
from creativenet.recordings.limits import MAX_TABLE_BYTES, check_file
from creativenet.recordings.notices import notice, problem
from creativenet.recordings.tables import Row, decode, read_rows

NAMING_COLUMNS = ("trial_type", "stim_type", "value")


def event_names(rows: Sequence[Row]) -> list[str | None]:
    """The name that mne-bids gives each row of an events table; None for a row that it leaves out.

    A `trial_type` with several values gives names such as `stimulus/11`.
    """
    from mne_bids import events_file_to_annotation_kwargs

    columns = [column for column in NAMING_COLUMNS if column in rows[0].cells]
    # A row's onset stands for its place, and EEGLAB's boundaries must not split a trial type in two.
    cells = [
        [n, 0, *(row[name] or "n/a" for name in columns)] for n, row in enumerate(rows) if not is_join(row)
    ]
    names: dict[float, str] = {}
    if cells:
        with _table(["onset", "duration", *columns], cells) as path, warnings.catch_warnings(action="ignore"):
            found = events_file_to_annotation_kwargs(path, verbose="error")
        names = dict(zip(found["onset"].tolist(), found["description"].tolist(), strict=True))
    return ["boundary" if is_join(row) else names.get(n) for n, row in enumerate(rows)]


def apply_channels(
    raw: mne.io.BaseRaw, path: Path, sidecars: Sidecars, encoding: str | None
) -> dict[str, str]:
    """Mark the bad channels of channels.tsv in place, and return its types, by the names in `raw`."""
    types, bads = sidecars.channel_states(encoding)
    if sidecars.channels:
        _take_names(raw, path, [row["name"] for row in read_rows(sidecars.channels, ("name",), encoding)])
    own = {name: find_channel(raw.ch_names, name) for name in {*types, *bads}}
    if lost := sorted(name for name in bads if own[name] is None):
        problem(
            path, f"channels.tsv marks {some(lost, 8)} as bad, but the file has no such channel. Correct it."
        )
    marked = {*raw.info["bads"], *(own[name] for name in bads)}
    raw.info["bads"] = [name for name in raw.ch_names if name in marked]
    return {found: kind for name, kind in types.items() if (found := own[name])}


def _take_names(raw: mne.io.BaseRaw, path: Path, listed: list[str]) -> None:
    """The table lists the channels in the file's order, so it can give sites to a file's numbered pins."""
    pairs = list(zip(raw.ch_names, listed, strict=False))
    unknown = [(old, new) for old, new in pairs if not find_channel(raw.ch_names, new)]
    in_order = all(find_channel(raw.ch_names, new) in (None, old) for old, new in pairs)
    olds = [old for old, _ in unknown]
    if (
        len(listed) == len(set(listed)) <= len(raw.ch_names)
        and in_order
        and 2 * sum(is_site(standard_name(new)) for _, new in unknown) > len(listed)
        and (is_numbered(olds) or not any(is_site(standard_name(old)) for old in olds))
    ):
        notice(path, f"its channels are named as in channels.tsv ({unknown[0][0]} is {unknown[0][1]}).")
        rename(raw, path, [dict(unknown).get(name, name) for name in raw.ch_names])


def apply_description(raw: mne.io.BaseRaw, path: Path, sidecars: Sidecars) -> list[float]:
    """Set the mains frequency and the start time in place. Returns where a file's epochs join, in seconds."""
    fields: dict[str, Any] = {}
    for part in reversed(sidecars.descriptions):
        fields |= _read_json(part)
    numbers = {key: value for key, value in fields.items() if isinstance(value, int | float) and value > 0}
    sfreq = raw.info["sfreq"]
    if "PowerLineFrequency" in numbers:
        raw.info["line_freq"] = float(numbers["PowerLineFrequency"])
    if abs((stated := numbers.get("SamplingFrequency", sfreq)) / sfreq - 1) > 0.01:
        problem(
            path,
            f"Its JSON sidecar says {stated:g} Hz, and the file itself {sfreq:g} Hz, which is used. If the "
            "sidecar is right, events are misplaced: correct the one that is wrong.",
        )
    with suppress(KeyError, ValueError):
        start = datetime.fromisoformat(acquisition_times(sidecars.scans)[path.absolute()])
        raw.set_meas_date(start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC))
    if fields.get("RecordingType") != "epoched" or raw.info.get("temp") is not None:
        return []
    if (length_s := numbers.get("EpochLength", 0)) * sfreq < 2:
        problem(
            path, "Its JSON sidecar calls it epoched, but gives no EpochLength, so windows may cross joins."
        )
        return []
    return [at / sfreq for at in range(0, raw.n_times, round(length_s * sfreq))[1:]]


def stated_references(sidecars: Sidecars, encoding: str | None) -> list[str]:
    """`EEGReference` of the nearest JSON sidecar that has it, and those of channels.tsv's EEG channels."""
    common = [text for part in sidecars.descriptions if (text := _read_json(part).get("EEGReference"))][:1]
    rows = read_rows(sidecars.channels, ("name",), encoding) if sidecars.channels else []
    return [*map(str, common), *(row["reference"] for row in rows if row["type"].upper() == "EEG")]


def in_head_frame(positions: dict[str, np.ndarray], electrodes: Path) -> dict[str, np.ndarray] | None:
    """`positions` (name -> (3,), metres) from `electrodes`, with x to the right and y to the nose.

    None if no coordsystem.json says where their axes point.
    """
    from mne_bids.config import BIDS_TO_MNE_FRAMES
    from mne_bids.dig import _read_dig_bids

    fields = _read_json(path) if (path := coordinate_system(electrodes)) else {}
    system = str(fields.get("EEGCoordinateSystem"))
    if system not in BIDS_TO_MNE_FRAMES:
        described = f"{system} {fields.get('EEGCoordinateSystemDescription')}"
        axes = re.search(r"\b(?:(ALS|CTF|EEGLAB)|RAS|CapTrak)\b", described, re.IGNORECASE)
        if axes is None:
            return None
        system = "CTF" if axes[1] else "CapTrak"
    if BIDS_TO_MNE_FRAMES[system] != "ctf_head" or not positions:
        return positions
    cap = mne.io.RawArray(np.zeros((len(positions), 1)), mne.create_info(len(positions), 1.0, "eeg"))
    cells = [[name, *xyz] for name, xyz in zip(cap.ch_names, positions.values(), strict=True)]
    with _table(["name", "x", "y", "z"], cells) as table:
        frame = table.with_suffix(".json")
        frame.write_text(json.dumps({"EEGCoordinateSystem": "CTF", "EEGCoordinateUnits": "m"}))
        _read_dig_bids(table, frame, "eeg", cap)
    return {name: channel["loc"][:3] for name, channel in zip(positions, cap.info["chs"], strict=True)}


def _read_json(path: Path) -> dict[str, Any]:
    check_file(path, MAX_TABLE_BYTES)
    try:
        return dict(json.loads(decode(path.read_bytes(), path)))
    except (ValueError, TypeError) as error:
        problem(path, f"{path.name} is not valid JSON ({error}), so it is not used. Correct it.")
        return {}


@contextmanager
def _table(header: list[str], rows: Iterable[Sequence[object]]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "table.tsv")).open("w", encoding="utf-8", newline="") as file:
            file.writelines(
                "\t".join(re.sub(r"[\t\r\n]", " ", str(cell)) for cell in row) + "\n"
                for row in [header, *rows]
            )
        yield path
