"""Channel names as amplifiers write them -> 10-05 sites, and what a name says of a channel's type."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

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


def types_of(raw: "mne.io.BaseRaw") -> list[str]:
    """Each channel's type. MNE's `get_channel_types` checks the whole recording first, in each call."""
    import mne

    return [mne.channel_type(raw.info, row) for row in range(len(raw.ch_names))]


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


def some(names: list[str], limit: int = 8) -> str:
    """A list of names short enough for a message."""
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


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


@lru_cache(_NAMES_KEPT)
def _bare(name: str) -> str:
    return (
        re.sub(r"^(eeg|ээг|raw)[\s_:.-]*", "", name.strip(), flags=re.IGNORECASE)
        .strip(". '\0")
        .translate(_LOOKALIKES)
    )
