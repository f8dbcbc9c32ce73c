"""What is in a study's files, and what is likely to be wrong with them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import detrend

from creativenet.errors import UserError
from creativenet.recordings.channels import is_numbered, some
from creativenet.recordings.channels.units import PLAUSIBLE_UV, amplitudes
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.events import Marker, markers_of
from creativenet.recordings.facts import read_with_facts, special_markers, unshielded
from creativenet.recordings.notices import Problem, collected_problems
from creativenet.recordings.study import ReadSettings, StudyFile
from creativenet.recordings.twins import earlier_twins

_LOUD_UV = 100.0
_FLAT = 1e-3  # of the other channels' amplitude
_EXCERPT_SAMPLES = 2000


@dataclass
class Summary:
    """One file. If it could not be read, `error` says why and the rest is empty."""

    file: StudyFile
    error: str | None = None
    sfreq: float | None = None
    duration_s: float | None = None
    amplitude_uv: float | None = None  # a typical channel's standard deviation within a second
    channels: list[str] = field(default_factory=list)  # EEG
    other_channels: dict[str, str] = field(default_factory=dict)  # name -> type
    bad_channels: list[str] = field(default_factory=list)
    events: list[Marker] = field(default_factory=list)
    bad_spans: list[Marker] = field(default_factory=list)
    epoch_tmin_s: float | None = None
    problems: list[str] = field(default_factory=list)
    excerpt: np.ndarray | None = None  # unit length; tells a copy in another format or unit
    remedies: list[str] = field(default_factory=list)  # the KEY=VALUE overrides that fix some of the problems
    is_copy: bool = False


def summarise(file: StudyFile, settings: ReadSettings, markers: Sequence[str] = ()) -> Summary:
    """Read a file as training does. `markers` are those that the study names as trials."""
    try:
        with collected_problems() as found:
            raw = read_with_facts(file, settings, special_markers(file, markers))[0]
    except UserError as error:
        return Summary(file, str(error))
    types = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    eeg = [name for name, kind in types.items() if kind == "eeg"]
    data, sfreq = raw.get_data(eeg), float(raw.info["sfreq"])
    sizes_uv = amplitudes(data, sfreq) * 1e6
    moving = sizes_uv[sizes_uv > 1e-9 * np.abs(data[:, 0]) * 1e6]
    typical_uv = float(np.median(moving)) if len(moving) else 0.0
    found_markers, origin = markers_of(raw), epoch_origin(raw)
    unplaced = [c["ch_name"] for c in raw.info["chs"] if c["ch_name"] in eeg and np.isnan(c["loc"][0])]
    flat = [
        name for name, size in zip(eeg, sizes_uv, strict=True) if size <= _FLAT * typical_uv or not typical_uv
    ]
    hum_hz, hum_share = _mains_hum(data, sfreq)
    without_hum_uv = typical_uv * np.sqrt(1 - hum_share)
    if hum_share > 0.8 and typical_uv > _LOUD_UV and without_hum_uv <= PLAUSIBLE_UV[1]:
        remedy = f"preprocess.notch.frequency_hz={hum_hz}"
        message = f"Mains hum at {hum_hz} Hz drowns the signal. Check the ground and reference electrodes."
        found.append(Problem(f"{message} To remove it with a notch filter, set {remedy}.", remedy))
    signal_problems = _signal_problems(
        without_hum_uv if typical_uv > _LOUD_UV else typical_uv, flat, unplaced, eeg, settings.scale
    )
    return Summary(
        file,
        sfreq=sfreq,
        duration_s=raw.n_times / sfreq,
        amplitude_uv=typical_uv,
        channels=eeg,
        other_channels={name: kind for name, kind in types.items() if kind != "eeg"},
        bad_channels=list(raw.info["bads"]),
        events=[
            marker._replace(name=unshielded(marker.name)) for marker in found_markers if not marker.is_bad
        ],
        bad_spans=[marker for marker in found_markers if marker.is_bad],
        epoch_tmin_s=origin.tmin_s if origin else None,
        problems=[*(problem.message for problem in found), *signal_problems],
        excerpt=_excerpt(data[np.argsort(eeg)]),
        remedies=[problem.remedy for problem in found if problem.remedy],
    )


def mark_copies(summaries: list[Summary]) -> None:
    """Add a problem to each recording that starts with the same signal as an earlier one."""
    kinds: dict[tuple[float | None, int], list[tuple[Summary, np.ndarray]]] = {}
    for summary in summaries:
        if summary.excerpt is not None:
            kinds.setdefault((summary.sfreq, len(summary.excerpt)), []).append((summary, summary.excerpt))
    for alike in kinds.values():
        twins = earlier_twins([excerpt for _, excerpt in alike], 0.999)
        for (summary, _), twin in zip(alike, twins, strict=True):
            if twin is not None:
                summary.is_copy = True
                summary.problems.append(
                    f"The same signal as {alike[twin][0].file.name}. A model would be tested on what it was "
                    "trained on: remove one."
                )


def differences(summaries: list[Summary]) -> list[str]:
    """How the recordings disagree."""
    found = []
    rates = Counter(summary.sfreq for summary in summaries)
    if len(rates) > 1:
        listing = ", ".join(f"{count} at {rate:g} Hz" for rate, count in rates.most_common())
        found.append(f"The rates differ ({listing}). A run resamples them to one.")
    everyone = [set(summary.channels) for summary in summaries]
    if not (shared := set.intersection(*everyone)):
        found.append("No EEG channel is in every recording. Match their names with data.read.rename.")
    elif partial := sorted(set.union(*everyone) - shared):
        found.append(f"{len(shared)} EEG channels are in every recording; only some have {some(partial)}.")
    return found


def _signal_problems(
    typical_uv: float, flat: list[str], unplaced: list[str], eeg: list[str], scale: float
) -> list[str]:
    problems = []
    if typical_uv and not PLAUSIBLE_UV[0] <= typical_uv <= PLAUSIBLE_UV[1]:
        factor = 1000.0 ** round(np.log10(20 / typical_uv) / 3)
        problems.append(
            f"Amplitudes are far too {'small' if factor > 1 else 'large'} for EEG, so the unit is probably "
            f"wrong. Try data.read.scale={factor * scale:g}."
        )
    if flat:
        problems.append(f"Flat: {some(flat)}. Leave them out with data.read.misc, or interpolate them.")
    if unplaced and is_numbered(eeg):
        problems.append(
            "Channels are numbered, so they have no positions. Name the cap with data.read.montage."
        )
    elif unplaced:
        problems.append(
            f"No known position for {some(unplaced)}. If they are not EEG, list them in data.read.misc; "
            "if they are, set data.read.rename or data.read.montage."
        )
    return problems


def _mains_hum(data: np.ndarray, sfreq: float) -> tuple[int, float]:
    """50 or 60 Hz, and the share of a typical channel's power that lies there and at its harmonics."""
    size = round(sfreq)
    if sfreq <= 100 or data.shape[1] < size:
        return 50, 0.0
    starts = np.unique(np.linspace(0, data.shape[1] - size, 20).astype(int))
    seconds = detrend(np.stack([data[:, start : start + size] for start in starts]))
    power = np.median(np.abs(np.fft.rfft(seconds * np.hanning(size + 1)[:-1])) ** 2, axis=0)
    if not len(power := power[power.any(axis=1)]):
        return 50, 0.0
    frequencies, shares = np.fft.rfftfreq(size, 1 / sfreq), {}
    for mains in (50, 60):
        near = (np.abs((frequencies + mains / 2) % mains - mains / 2) < 2.5) & (frequencies > mains / 2)
        shares[mains] = float(np.median(power[:, near].sum(axis=1) / power.sum(axis=1)))
    return max(shares.items(), key=lambda pair: pair[1])


def _excerpt(data: np.ndarray) -> np.ndarray | None:
    """Steps between samples, less their mean over channels: mains hum is alike in any recording."""
    changes = np.diff(data[:4, :_EXCERPT_SAMPLES])
    changes = (changes - changes.mean(axis=0) if len(changes) > 1 else changes).ravel()
    length = np.linalg.norm(changes)
    return (changes / length).astype(np.float32) if length > 0 else None
