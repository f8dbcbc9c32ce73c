"""Which channels are EEG: one rule for every format.

A name may give a channel away (`channel_type`). Of the rest, those are EEG that belong to the cap and carry
a signal. A channel that is left out stays in the recording as `misc`, and no model sees it.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from creativenet.recordings.channels import find_channel, is_numbered, is_site, some, standard_name, types_of
from creativenet.recordings.channels.codes import as_codes, holds_levels, is_counter
from creativenet.recordings.notices import notice
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne

# Electrodes that caps have beyond the 10-05 system: cerebellar, sphenoidal, mastoid and earlobe ones.
_OTHER_ELECTRODES = r"(cb|sp)[12z]|[lr](m|e|pa|mast\w*)"
# Numbered inputs that clinical amplifiers and headsets have beside their cap.
_SPARE_INPUTS = r"(^|[^a-z])(x|pol|bp|bip|in|ex|ext)([^a-z]|$)"
_CAP_SIZE = 8  # this many channels are a cap, however they are named


def strangers(names: Sequence[str], any_names: bool = True) -> list[str]:
    """Those of `names` that are no part of the cap that the others form.

    Parameters
    ----------
    names : sequence of str
        The channels whose names do not give away another type.
    any_names : bool
        Whether the cap may have names of its own. If so, strangers that outnumber it are the cap. False for
        the columns of a table, which may hold anything.
    """
    sites = [] if is_numbered(names) else [name for name in names if _is_electrode(name)]
    if len(sites) < 3:  # `1-Fz`, `POL Fp1`, `C3-E`
        decorated = [name for name in names if any(map(_is_site, re.split(r"[\W_]+", name)))]
        sites = decorated if any_names and not is_numbered(names) else sites
    families = _families([name for name in names if name not in sites], beside_sites=len(sites) > 1)
    largest = max([len(sites), *map(len, families)])
    enough = min(_CAP_SIZE, max(largest / 2, 3 if len(sites) > 1 else 2))
    cap = {*sites, *(name for family in families if len(family) >= enough for name in family)}
    rest = [name for name in names if name not in cap]
    return [] if not cap or (any_names and len(rest) >= max(_CAP_SIZE, len(cap) + 1)) else rest


def leave_out_non_eeg(
    raw: "mne.io.BaseRaw", path: Path, settings: ReadSettings, stated: Collection[str] = ()
) -> None:
    """Retype as `misc`, in place, the EEG channels that are no electrodes, and say which.

    Parameters
    ----------
    raw : mne.io.Raw
        In memory, with its channels named and placed. A channel with a position belongs to the cap.
    stated : collection of str
        Channels that a sidecar calls EEG. They belong to the cap too.
    """
    if settings.eeg is not None:
        return
    rows = {name: row for row, (name, kind) in enumerate(_types(raw)) if kind == "eeg"}
    names = list(rows)
    vouched = [*stated, *(settings.channels or ()), *(settings.rename or {}).values()]
    known = {name if name in rows else find_channel(names, name) for name in vouched}
    known |= {name for name, row in rows.items() if np.isfinite(raw.info["chs"][row]["loc"][:3]).all()}
    no_signal = [name for name, row in rows.items() if _is_no_signal(raw._data[row], is_site(name))]
    if len(no_signal) == len(names):  # test patterns, or a recording without any signal
        no_signal = []
    foreign = [name for name in strangers([n for n in names if n not in no_signal]) if name not in known]
    for found, reason in (
        (no_signal, "they hold codes or a count"),
        (foreign, "they are no part of the cap"),
    ):
        if found:
            raw.set_channel_types(dict.fromkeys(found, "misc"), on_unit_change="ignore")
            say_left_out(path, found, reason)


def say_left_out(path: Path, names: list[str], reason: str) -> None:
    notice(path, f"not taken as EEG, as {reason}: {some(names)}. If they are EEG, see data.read.eeg.")


def _types(raw: "mne.io.BaseRaw") -> list[tuple[str, str]]:
    return list(zip(raw.ch_names, types_of(raw), strict=True))


def _is_site(name: str) -> bool:
    return is_site(standard_name(name))


def _is_electrode(name: str) -> bool:
    """A site, another scalp electrode, or a derivation between two of them."""
    parts = re.sub(r"^eeg[\s_:.-]*", "", name.strip(), flags=re.IGNORECASE).split("-")[:2]
    return _is_site(name) or all(
        _is_site(part) or re.fullmatch(_OTHER_ELECTRODES, part.strip(), re.IGNORECASE) for part in parts
    )


def _families(names: list[str], beside_sites: bool) -> list[list[str]]:
    """Groups of names that differ only in a number. Banks (A1.., B1..) are one group."""
    groups = defaultdict(list)
    for name in names:
        if re.search(r"\d", name) and not (beside_sites and re.search(_SPARE_INPUTS, name.lower())):
            key = re.sub(r"\d+[ab]?", "#", name.lower())
            groups[re.sub(r"(?<![a-z])[a-z]#", "#", key)].append(name)
    return list(groups.values())


def _is_no_signal(values: np.ndarray, named_site: bool) -> bool:
    if not named_site:
        return holds_levels(values) or is_counter(values)
    # A site whose electrode came off is a bad channel, which cleaning may interpolate. Only codes are not.
    return holds_levels(values) and (codes := as_codes(values)) is not None and codes.min() == 0
