"""Electrode positions: from `data.read.montage`, else from the file, else from the 10-05 template."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import mne
import numpy as np

from creativenet.errors import UserError, nearest
from creativenet.recordings.channels import channels_of, is_numbered, rename, standard_name
from creativenet.recordings.layouts.bids_reading import in_head_frame
from creativenet.recordings.notices import notice, problem
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import read_rows

TEMPLATE = "colin27_1005"
HEAD_RADIUS_M = 0.095
# Some caps carry a row's letters on to the temporal sites, where the 10-10 system changes them.
_OTHER_NAMES = {
    f"{row}{number}": f"{temporal}{number}"
    for row, temporal in (("fc", "ft"), ("cp", "tp"))
    for number in range(7, 11)
}
Positions = dict[str, np.ndarray]  # name -> (3,), metres, in the head frame


def place_channels(
    raw: mne.io.BaseRaw, path: Path, settings: ReadSettings, measured: Path | None = None
) -> None:
    """Set positions in place; unknown ones are NaN. `measured` is a BIDS electrodes table."""
    if settings.montage:
        positions = _chosen(raw, path, settings.montage, settings.encoding)
    else:
        eeg = channels_of(raw, "eeg")
        template = {} if is_numbered(eeg) else _matched(eeg, _builtin(TEMPLATE))
        own = _from_bids(measured, eeg, len(template), settings.encoding) if measured else _own(raw)
        fitting = _upright(_in_metres(own), template)
        if fitting is None:
            notice(path, "its electrode positions do not fit its channel names; the template's are used.")
        positions = _completed(fitting or {}, template)
    with raw.info._unlock():
        raw.info["dig"] = None
    for channel in raw.info["chs"]:  # EGI's files keep the reference's position here, and in `dig`
        channel["loc"][3:6] = 0
    _, fiducials = _head_frame(TEMPLATE)
    montage = mne.channels.make_dig_montage(positions, coord_frame="head", **fiducials)
    raw.set_montage(montage if positions else None, on_missing="ignore")


def template_positions(names: Sequence[str]) -> np.ndarray:
    """(channels, 3), for channels of which only the names are known; NaN where a name tells nothing."""
    known = {} if is_numbered(list(names)) else _matched(list(names), _builtin(TEMPLATE))
    return np.array([known.get(name, np.full(3, np.nan)) for name in names])


def _completed(own: Positions, template: Positions) -> Positions:
    """`own`, and the template's positions for the rest, shifted to where `own` has the head."""
    shifts = [own[name] - template[name] for name in own if name in template]
    shift = np.mean(shifts, axis=0) if shifts else 0.0
    return {name: place + shift for name, place in template.items()} | own


def _chosen(raw: mne.io.BaseRaw, path: Path, montage: str, encoding: str | None) -> Positions:
    builtin = {name.lower(): name for name in mne.channels.get_builtin_montages()}
    if name := builtin.get(montage.lower().replace("standard_", "colin27_")):
        known = _builtin(name)
        if re.fullmatch(r"biosemi(16|32|64)", name) and is_numbered(channels_of(raw, "eeg")):
            _name_biosemi_pins(raw, path, name)
    elif (file := Path(montage).expanduser()).is_file():
        known = _in_metres(_from_file(file, encoding))
    else:
        raise UserError(
            f"data.read.montage={montage} is neither a file nor one of MNE's montages. "
            f"{nearest(montage, builtin.values())}"
        )
    eeg = channels_of(raw, "eeg")
    positions = _matched(eeg, known)
    if 2 * len(positions) < min(len(known), len(eeg)) or not positions:
        raise UserError(
            f"data.read.montage={montage} names {len(positions)} of the {len(eeg)} EEG channels of "
            f"{path}: it has {', '.join(list(known)[:4])}, the file {', '.join(eeg[:4])}. Choose "
            "another, or set data.read.rename."
        )
    upright = _upright(positions, {} if name or is_numbered(eeg) else _matched(eeg, _builtin(TEMPLATE)))
    if upright is None:
        raise UserError(
            f"The positions in {montage} do not fit their names. x must point right, y to the nose and z up."
        )
    return upright


def _name_biosemi_pins(raw: mne.io.BaseRaw, path: Path, montage: str) -> None:
    """BioSemi's small caps wire pins A1..B32 to 10-10 sites, in the montage's order."""
    sites = list(_builtin(montage))
    pins = {f"{'AB'[n // 32]}{n % 32 + 1}": site for n, site in enumerate(sites)}
    extra = [
        name
        for name in channels_of(raw, "eeg")
        if re.fullmatch(r"[A-H]\d+", name.upper()) and name.upper() not in pins
    ]
    if extra:
        raise UserError(
            f"data.read.montage={montage} has {len(sites)} electrodes, but {path} also has {extra[0]} to "
            f"{extra[-1]}. Choose the cap that was used, or list the unused pins in data.read.misc."
        )
    rename(raw, path, [pins.get(name.upper(), name) for name in raw.ch_names])


def _matched(names: list[str], known: Positions) -> Positions:
    def key(name: str) -> str:
        return standard_name(name).lower().replace(" ", "")

    by_key = {key(name): position for name, position in known.items()}
    by_key = {alias: by_key[site] for alias, site in _OTHER_NAMES.items() if site in by_key} | by_key
    return {name: known.get(name, by_key[key(name)]) for name in names if key(name) in by_key}


@cache
def _head_frame(name: str) -> tuple[Positions, Positions]:
    """A montage's electrodes and its three landmarks."""
    found = mne.channels.transform_to_head(mne.channels.make_standard_montage(name)).get_positions()
    return dict(found["ch_pos"]), {mark: found[mark] for mark in ("nasion", "lpa", "rpa")}


def _builtin(name: str) -> Positions:
    return _head_frame(name)[0]


def _own(raw: mne.io.BaseRaw) -> Positions:
    eeg = set(channels_of(raw, "eeg"))
    return {
        channel["ch_name"]: channel["loc"][:3].copy()
        for channel in raw.info["chs"]
        if channel["ch_name"] in eeg
    }


def _from_bids(electrodes: Path, eeg: list[str], n_sites: int, encoding: str | None) -> Positions:
    listed = _in_metres(_from_table(electrodes, encoding))
    upright = in_head_frame(listed, electrodes)
    # With four sites or more, their names show where the axes point.
    if upright is None and listed and n_sites < 4:
        problem(
            electrodes,
            f"No coordsystem.json says where the axes of {electrodes.name} point, so x is taken to point "
            "right and y to the nose. If x points to the nose, set its EEGCoordinateSystem to CTF.",
        )
    return _matched(eeg, upright or listed)


def _from_file(path: Path, encoding: str | None) -> Positions:
    if path.suffix.lower() in (".tsv", ".csv", ".xlsx"):
        return _from_table(path, encoding)
    try:
        # Only files of angles need a head's size; MNE would also rescale measured coordinates to it.
        measured = path.suffix.lower() in (".sfp", ".elc")
        montage = mne.channels.read_custom_montage(path, head_size=None if measured else HEAD_RADIUS_M)
        if montage.get_positions()["nasion"] is not None:
            montage = mne.channels.transform_to_head(montage)
    except Exception as error:
        raise UserError(
            f"data.read.montage: {path} cannot be read ({error}). Give a table with the columns name, x, y, "
            "z, or a .elc, .sfp, .loc, .bvef, .elp or .csd file."
        ) from None
    return dict(montage.get_positions()["ch_pos"])


def _from_table(path: Path, encoding: str | None) -> Positions:
    positions = {}
    aliases = dict.fromkeys(("label", "labels", "channel", "electrode", "ch_name"), "name")
    for row in read_rows(path, ("name", "x", "y", "z"), encoding, aliases):
        if row["x"].lower() not in ("", "n/a", "nan"):
            positions[row["name"]] = np.array(
                [row.number(axis, "x, y and z must be numbers.") for axis in "xyz"]
            )
    return positions


def _in_metres(positions: Positions) -> Positions:
    """Files give metres, centimetres, millimetres or a unit sphere, and seldom say which."""
    valid = {name: xyz for name, xyz in positions.items() if np.isfinite(xyz).all() and xyz.any()}
    if not valid:
        return {}
    radius = float(np.median([np.linalg.norm(xyz) for xyz in valid.values()]))
    scale = next((scale for scale in (1, 1e-2, 1e-3) if 0.06 < radius * scale < 0.16), HEAD_RADIUS_M / radius)
    return {name: xyz * scale for name, xyz in valid.items()}


def _upright(positions: Positions, template: Positions) -> Positions | None:
    """`positions`, turned if their x points to the nose (EEGLAB, CTF); None if they still defy `template`."""
    shared = [name for name in positions if name in template]
    if len(shared) < 4:
        return positions

    def directions(source: Positions) -> np.ndarray:
        points = np.array([source[name] for name in shared])
        points = points - points.mean(axis=0)
        return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-9)

    turned = {name: np.array([-y, x, z]) for name, (x, y, z) in positions.items()}
    for candidate in (positions, turned):
        if np.mean(np.sum(directions(candidate) * directions(template), axis=1)) > 0.8:
            return candidate
    return None
