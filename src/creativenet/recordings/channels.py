"""Channels: their 10-05 names and references, and which of them are EEG, by one rule for every format.

The file, a sidecar or `data.read` may state a channel's type. Its name may give it away (`channel_type`), and
so may its samples, as a counter or as digital codes. Of the rest, those are EEG that belong to the cap. A
channel that is left out stays in the recording as `misc`, and no model sees it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from creativenet.errors import UserError, nearest, some
from creativenet.recordings.notices import notice
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne


_ROWS = "N Fp AFp AF AFF F FFC FFT FC FT FCC FTT C T CCP TTP CP TP CPP TPP P PPO PO POO O OI I"
_SITES = {
    name.lower(): name
    for name in [
        *(
            row + place
            for row in _ROWS.split()
            for place in ["z", *(f"{n}{h}" for n in range(1, 11) for h in ("", "h"))]
        ),
        *("A1", "A2", "M1", "M2"),
    ]
} | {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
# Russian systems mix in Cyrillic letters that look like Latin ones.
_LOOKALIKES = str.maketrans("асмортАСМОРТ", "acmoptACMOPT")
_REFERENCE = r"ref\d?|le|ar|av|avg|ave|avr|car|aa|a12|m12|[am][12]|[am]1[+/]?[am]2|gnd|cms|g2"
_REFERENCE_NAMES = {
    "": r"n/?a|none|unknown|",
    "average": r"ar|av|avg|ave|avr|car|averef|(common )?average( reference)?",
    "linked ears": r"le|aa|a12|a1[+/]?a2|linked[ -]ear(lobe)?s",
    "linked mastoids": r"m12|m1[+/]?m2|linked[ -]mastoids",
}
_TYPES = {
    "stim": (
        r"^(status|(trig(ger)?s?|trg|ttl|din|sti|stim(ulus|uli)?)([ _.-]?(ch(an(nel)?)?|in|code))?[ _.-]?\d*"
        r"|(event[ _]?)?markers?([ _]?(channel|value([ _]?int)?|hardware|code))?[ _]?\d*"
        r"|events?([ _]?(codes?|channel))?|mkidx|digi(tal)?[ _]?trig(ger)?)$"
    ),
    "eog": r"eog|эог|^[hv]e[o][lru]?$|^(loc|roc|[lsi]o[12])\b",
    "ecg": r"ecg|ekg|экг",
    "emg": r"emg|эмг|^chin",
    "misc": (
        r"(^|[^a-z])(aux|misc|audio|sound|mic|photo\w*|resp\w*|gsr|eda|temp\w*|plet\w*|ppg|pulse|spo2|sao2|bio|"
        r"erg[o]?|acc\w*|gyro\w*|battery\w*|counter|packet\w*|analog|digital|dc|ibi|bursts|suppr|annotations|"
        # What headsets say about themselves: clocks, contact quality and band powers.
        r"\w*time[ _]?stamp\w*|interpolated|(raw)?cq|eq|hsi|quality|imp(edance)?|validation|headband\w*|"
        r"marker\w*|saturation\w*|sync|delta|theta|alpha|beta|gamma)([^a-z]|$)"
        r"|^exg ?\d$|^[am][12] ?- ?[am][12]$|^[xyz]_dir$|^(pow|pm|mot|mc|fe)\.|\$|^(cm|cms|drl)(-|$)"
        r"|^(time|samples?([ _]?(index|number|count\w*))?|index|q[0-3]|mag[ _]?[xyz])$"
    ),
}
_NAMES_KEPT = 4096  # every file of a study repeats them, and so does each look at a montage
_EXCERPT = 20_000  # samples
_HELD = 4  # samples; noise seldom repeats a value this often
_FEW_LEVELS = 64
# Electrodes that caps have beyond the 10-05 system: cerebellar, sphenoidal, mastoid and earlobe ones.
_OTHER_ELECTRODES = r"(cb|sp)[12z]|[lr](m|e|pa|mast\w*)"
# Numbered inputs that clinical amplifiers and headsets have beside their cap.
_SPARE_INPUTS = r"(^|[^a-z])(x|pol|bp|bip|in|ex|ext)([^a-z]|$)"
_CAP_SIZE = 8  # this many channels are a cap, however they are named


@lru_cache(_NAMES_KEPT)
def standard_name(name: str) -> str:
    """`EEG T3-REF`, `t3` and `T7.` all give `T7`. A name that is no 10-05 site is only trimmed."""
    bare = _bare(name)
    bare = (
        re.sub(rf"\s*[-_:/ ]\s*({_REFERENCE})$", "", bare, flags=re.IGNORECASE)
        if channel_type(name) is None
        else bare
    )
    return _SITES.get(bare.lower(), name.strip())


def is_site(name: str) -> bool:
    """Whether `name` is a 10-05 site, in its standard spelling."""
    return _SITES.get(name.lower()) == name


def types_of(raw: "mne.io.BaseRaw") -> dict[str, str]:
    """Each channel's type. MNE's `get_channel_types` checks the whole recording first, in each call."""
    import mne

    return {name: mne.channel_type(raw.info, row) for row, name in enumerate(raw.ch_names)}


def channels_of(raw: "mne.io.BaseRaw", kind: str) -> list[str]:
    return [name for name, found in types_of(raw).items() if found == kind]


def retype(raw: "mne.io.BaseRaw", types: Mapping[str, str]) -> None:
    now = types_of(raw)
    if changes := {name: kind for name, kind in types.items() if now[name] != kind}:
        raw.set_channel_types(changes, on_unit_change="ignore")


def set_aside(raw: "mne.io.BaseRaw", channels: Iterable[str]) -> None:
    """Keep `channels` in the recording, but no longer as EEG."""
    retype(raw, dict.fromkeys(channels, "misc"))


@lru_cache(_NAMES_KEPT)
def channel_type(name: str) -> str | None:
    """The MNE channel type that `name` gives away, or None if it may be EEG."""
    bare = re.sub(r"^eeg[\s_:.-]+", "", name.strip().lower())
    return next((kind for kind, pattern in _TYPES.items() if re.search(pattern, bare)), None)


def find_channel(names: list[str], wanted: str) -> str | None:
    """The one of `names` that a user means by `wanted`: the same, in another case, or the same site."""
    for spelling in (str, lambda name: name.strip().lower(), lambda name: standard_name(name).lower()):
        if matches := [name for name in names if spelling(name) == spelling(wanted)]:
            return matches[0]
    return None


def is_numbered(names: Sequence[str]) -> bool:
    """Whether channels are numbered in banks (A1..A32, B1..), where C3 and A1 are not the 10-05 sites."""
    bare = [_bare(name) for name in names]
    pins = [name for name in bare if re.fullmatch(r"[ABD]\d+", name.upper()) and name.lower() not in _SITES]
    # A cap whose sites were named may still have spare pins.
    sites = [name for name in map(standard_name, bare) if is_site(name) and name[1].isalpha()]
    return len(pins) >= 3 > len(sites)


def standard_names(names: Sequence[str]) -> list[str]:
    """`standard_name` for one cap's channels. Channels that would end up with one name keep their own."""
    if is_numbered(names):
        return [name.strip() for name in names]
    proposed = [standard_name(name) for name in names]
    # `Fp1-Cz` is the site Fp1 if every such channel has that reference; otherwise the montage is bipolar.
    pairs = {
        place: [standard_name(part) for part in _bare(name).split("-")]
        for place, name in enumerate(proposed)
        if name.count("-") and channel_type(name) is None
    }
    pairs = {place: pair for place, pair in pairs.items() if len(pair) == 2 and all(map(is_site, pair))}
    if len(pairs) > 1 and len({reference for _, reference in pairs.values()}) == 1:
        for place, (site, _) in pairs.items():
            proposed[place] = site
    counts = Counter(proposed)
    return [new if counts[new] == 1 else old for old, new in zip(names, proposed, strict=True)]


def references_in(names: Sequence[str]) -> list[str]:
    """The references that EEG channels' names state, as `Fp1-LE` and `EEG C3-A2` do."""
    pairs = (re.fullmatch(r"([^\W_]+)\s*[-_:/ ]\s*(.+)", _bare(name)) for name in names)
    found = {
        standard_name(pair[2])
        for pair in pairs
        if pair and _is_site(pair[1])
        if _is_site(pair[2]) or re.fullmatch(_REFERENCE, pair[2], re.IGNORECASE)
    }
    return sorted(found) if len(found) < 4 else ["bipolar"]


def reference_name(text: str) -> str:
    """One spelling for what files say of their reference; '' if they say that they do not know."""
    text = " ".join(text.split()).rstrip(".")
    known = (name for name, pattern in _REFERENCE_NAMES.items() if re.fullmatch(pattern, text, re.IGNORECASE))
    return next(known, standard_name(text) if _is_site(text) else text.casefold())


@lru_cache(_NAMES_KEPT)
def _bare(name: str) -> str:
    return (
        re.sub(r"^(eeg|ээг|raw)[\s_:.-]*", "", name.strip(), flags=re.IGNORECASE)
        .strip(". '\0")
        .translate(_LOOKALIKES)
    )


def run_starts(values: np.ndarray) -> np.ndarray:
    """The index of the first sample of each run of equal `values` (samples,)."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])


def is_digital(values: np.ndarray) -> bool:
    """Whether `values` (samples,) rest on levels, as triggers and states do, and do not vary as a signal."""
    starts = run_starts(values)
    if len(starts) <= 20:
        return True
    lengths = np.diff(np.r_[starts, len(values)])
    moving = lengths[lengths < _HELD].sum() / len(values)
    if moving > 0.5:
        return False
    # A signal that is clipped or silent much of the time still passes through many levels, without a rest.
    return moving < 0.02 or len(set(values[starts].tolist())) <= _FEW_LEVELS or np.mean(lengths < _HELD) < 0.8


def holds_levels(values: np.ndarray) -> bool:
    """Whether `values` (samples,) step between a few levels. A flat or saturated electrode does not."""
    if len(values) < 100 or np.mean(np.diff(_excerpt(values)) == 0) < 0.5:
        return False
    values = np.nan_to_num(values)
    return 1 < len(np.unique(values[run_starts(values)])) <= 4 * _FEW_LEVELS and is_digital(values)


def is_counter(values: np.ndarray) -> bool:
    """Whether `values` (samples,) rise by nearly the same step at each sample, apart from starting again."""
    steps = np.diff(_excerpt(values))
    if len(steps) < 100 or not (usual := np.median(steps)) > 0:
        return False
    return bool(np.mean(np.abs(steps - usual) < 0.2 * usual) > 0.9)


def as_codes(values: np.ndarray) -> np.ndarray | None:
    """`values` (samples,) as whole numbers, or None if they are not near any."""
    values = np.nan_to_num(values)
    if 0 < np.abs(values).max() < 0.1:  # stored as if they were microvolts
        values = values * 1e6
    codes = np.rint(values).astype(np.int64)
    return codes if np.abs(values - codes).max() <= 0.26 else None


def _excerpt(values: np.ndarray) -> np.ndarray:
    start = max(len(values) - _EXCERPT, 0) // 2
    return values[start : start + _EXCERPT]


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
    rows = {name: row for row, (name, kind) in enumerate(types_of(raw).items()) if kind == "eeg"}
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
            set_aside(raw, found)
            say_left_out(path, found, reason)


def say_left_out(path: Path, names: list[str], reason: str) -> None:
    notice(path, f"not taken as EEG, as {reason}: {some(names, 8)}. If they are EEG, see data.read.eeg.")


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


def name_channels(
    raw: "mne.io.BaseRaw", path: Path, settings: ReadSettings, stated: Mapping[str, str]
) -> list[str]:
    """Rename and retype in place, and return the references that the EEG's old names stated.

    `stated` holds the types that a sidecar gives, by the file's names.
    """
    retype(raw, {name: kind for name, kind in stated.items() if name in raw.ch_names})
    if settings.prefix:
        _keep_cap(raw, path, settings.prefix, settings.trigger)
    # A study's files may differ, so a name that one of them lacks is no mistake.
    renames = {
        old: new for name, new in (settings.rename or {}).items() if (old := find_channel(raw.ch_names, name))
    }
    if (
        settings.rename
        and not renames
        and not any(find_channel(raw.ch_names, new) for new in settings.rename.values())
    ):
        raise _absent(raw, path, "rename", next(iter(settings.rename)))
    rename(raw, path, [renames.get(name, name) for name in raw.ch_names])
    types = types_of(raw)
    for name, kind in types.items():
        if kind in ("eeg", "misc") and (guess := channel_type(name)):
            types[name] = guess
    if settings.eeg is not None:
        types = {name: "misc" if kind == "eeg" else kind for name, kind in types.items()}
    if settings.trigger:
        types = {name: "misc" if kind == "stim" else kind for name, kind in types.items()}
    chosen = {kind: getattr(settings, kind) or () for kind in ("eeg", "eog", "ecg", "emg", "misc")}
    for key, names in (chosen | {"trigger": [settings.trigger] if settings.trigger else []}).items():
        for name in names:
            if (found := find_channel(raw.ch_names, name)) is None:
                raise _absent(raw, path, key, name)
            types[found] = "stim" if key == "trigger" else key
    retype(raw, types)
    eeg = [name for name, kind in types.items() if kind == "eeg"]
    if not eeg:
        listing = some([f"{name} ({kind})" for name, kind in types.items()], 8)
        raise UserError(
            f"{path} holds no EEG: its channels are {listing}. "
            "If some of them are EEG, name them, as in 'data.read.eeg=[NAME,NAME]'."
        )
    standard = {
        old: new for old, new in zip(eeg, standard_names(eeg), strict=True) if new not in raw.ch_names
    }
    rename(raw, path, [standard.get(name, name) for name in raw.ch_names])
    return references_in(eeg)


def rename(raw: "mne.io.BaseRaw", path: Path, names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise UserError(f"{path}: two channels would be named '{repeated[0]}'. Change data.read.rename.")
    if names != raw.ch_names:
        raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))


def _keep_cap(raw: "mne.io.BaseRaw", path: Path, prefix: str, trigger: str | None) -> None:
    own = [name for name in raw.ch_names if name.lower().startswith(prefix.lower())]
    if not own:
        raise UserError(
            f"{path} has no channel that starts with '{prefix}': it has {some(raw.ch_names, 8)}. Change "
            "data.read.prefix."
        )
    short = {name: name[len(prefix) :].lstrip(" -_:.") or name for name in own}
    # Triggers and sound belong to everyone; another person's EOG does not.
    shared = [
        name
        for name, kind in types_of(raw).items()
        if (name == trigger or (channel_type(name) or kind) in ("stim", "misc"))
        and name not in short.values()
    ]
    raw.pick([name for name in raw.ch_names if name in short or name in shared])
    rename(raw, path, [short.get(name, name) for name in raw.ch_names])


def _absent(raw: "mne.io.BaseRaw", path: Path, key: str, name: str) -> UserError:
    return UserError(
        f"data.read.{key} names '{name}', but {path} has no such channel. {nearest(name, raw.ch_names)}"
    )
