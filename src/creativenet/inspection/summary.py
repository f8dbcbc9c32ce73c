"""What `inspect` finds in a study's files, what looks wrong with them, and the keys of a first run."""

import json
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import floor
from statistics import median

import numpy as np
from rich.cells import cell_len
from scipy.signal import detrend

from creativenet.errors import UserError, some
from creativenet.preprocessing.caveats import mark_flat
from creativenet.preprocessing.steps.broken_channels import FAULTS, in_words, worst
from creativenet.recordings.channels import is_numbered
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.events import Event, blocks, events_of
from creativenet.recordings.layouts.folders import natural_key
from creativenet.recordings.layouts.skipped import by_reason
from creativenet.recordings.notices import collected_problems
from creativenet.recordings.reading import read_contents
from creativenet.recordings.study import ReadSettings, Study, StudyFile
from creativenet.recordings.units import PLAUSIBLE_UV, amplitudes

_LOUD_UV = 100.0
_MAX_CLASSES = 8
_EVOKED_S = 2.0  # markers closer than this are stimuli, not the starts of states
_PULSE_S = 0.5  # an event that is shorter is a stimulus, whatever duration it has
_HOUSEKEEPING = re.compile(
    r"(^|[^a-z])(fix(ation)?|cross|beep|reject\w*|art[ei]fact\w*|boundary|discontinu\w*|sync\w*|impedance\w*"
    r"|(new[ _]?)?segment|blink|jaw_clench|(dis|re)?connected|trev|sess|cell)([^a-z]|$)"
    r"|(trial|run|block|session|exp\w*|rec\w*|acq\w*)[\W_]*(start|begin|onset|end|stop)"
    r"|(start|begin|end|stop|new)[\W_]*(of)?[\W_]*(trial|run|block|session|exp|rec)"
    r"|^(start|begin|end|stop|n/a|bgin|trsp|time 0/?)$",
    re.IGNORECASE,
)
_RESPONSES = re.compile(r"(^|[^a-z])(resp(onse)?|button|key|press|feedback|rt)([^a-z]|$)", re.IGNORECASE)
# The codes of BioSig and OpenViBE for artefacts, trial starts and ends, feedback, the unknown cue, beeps,
# the cross, rejected trials, eye movements and new runs. A code plus 32768 ends its event.
_GDF_CODES = {*range(257, 273), 768, *range(781, 787), 800, 897, 898, 1010, 1023, 1072, 32766}
_GDF_CODES |= {*range(32768, 33024), *range(33280, 34000)}


@dataclass
class Summary:
    """One file. If it could not be read, `error` says why and the rest is empty."""

    file: StudyFile
    error: str | None = None
    sfreq: float | None = None
    duration_s: float | None = None
    amplitude_uv: float | None = None  # a typical channel's standard deviation within a second
    channels: list[str] = field(default_factory=list)  # EEG
    channel_uv: dict[str, float] = field(default_factory=dict)  # each one's amplitude
    broken: dict[str, str] = field(default_factory=dict)  # EEG channel -> its fault
    other_channels: dict[str, str] = field(default_factory=dict)  # name -> type
    bad_channels: list[str] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    bad_spans: list[Event] = field(default_factory=list)
    epoch_tmin_s: float | None = None
    problems: list[str] = field(default_factory=list)
    remedies: list[str] = field(default_factory=list)  # the KEY=VALUE overrides that fix some of the problems

    @property
    def person(self) -> str:
        """The subject; in a folder that is no study yet, the file."""
        return self.file.name if self.file.subject == "?" else self.file.subject

    @property
    def channel_problems(self) -> list[str]:
        named = {fault: [name for name in self.broken if self.broken[name] == fault] for fault in FAULTS}
        return [f"{fault.capitalize()}: {', '.join(own)}." for fault, own in named.items() if own]


def summarise(file: StudyFile, settings: ReadSettings, markers: Sequence[str] = ()) -> Summary:
    """Read a file as training does. `markers` are those that the study names as trials."""
    try:
        with collected_problems() as found:
            contents = read_contents(file, settings, markers)
    except UserError as error:
        return Summary(file, str(error))
    raw = contents.raw
    types = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    eeg = [name for name, kind in types.items() if kind == "eeg"]
    data, sfreq = raw.get_data(eeg), float(raw.info["sfreq"])
    sizes_uv = amplitudes(data, sfreq) * 1e6
    moving = sizes_uv[sizes_uv > 1e-9 * np.abs(data[:, 0]) * 1e6]
    typical_uv = float(np.median(moving)) if len(moving) else 0.0
    origin = epoch_origin(raw)
    unplaced = [c["ch_name"] for c in raw.info["chs"] if c["ch_name"] in eeg and np.isnan(c["loc"][0])]
    bad_spans = [span for span in events_of(raw) if span.is_bad]
    hum_hz, hum_share = _mains_hum(data, sfreq)
    without_hum_uv = typical_uv * np.sqrt(1 - hum_share)
    if hum_share > 0.8 and typical_uv > _LOUD_UV and without_hum_uv <= PLAUSIBLE_UV[1]:
        remedy = f"preprocess.notch.frequency_hz={hum_hz}"
        message = f"Mains hum at {hum_hz} Hz drowns the signal. Check the ground and reference electrodes."
        found[f"{message} To remove it with a notch filter, set {remedy}."] = remedy
    signal_problems = _signal_problems(
        without_hum_uv if typical_uv > _LOUD_UV else typical_uv, unplaced, eeg, settings.scale
    )
    return Summary(
        file,
        sfreq=sfreq,
        duration_s=raw.n_times / sfreq,
        amplitude_uv=typical_uv,
        channels=eeg,
        channel_uv=dict(zip(eeg, sizes_uv.tolist(), strict=True)),
        broken=mark_flat(raw, settings.flat_s)["broken"],
        other_channels={name: kind for name, kind in types.items() if kind != "eeg"},
        bad_channels=list(raw.info["bads"]),
        events=contents.events,
        bad_spans=bad_spans,
        epoch_tmin_s=origin.tmin_s if origin else None,
        problems=[*found, *signal_problems],
        remedies=list(filter(None, found.values())),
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
        found.append(f"{len(shared)} EEG channels are in every recording; only some have {some(partial, 8)}.")
    return found


def _signal_problems(typical_uv: float, unplaced: list[str], eeg: list[str], scale: float) -> list[str]:
    problems = []
    if typical_uv and not PLAUSIBLE_UV[0] <= typical_uv <= PLAUSIBLE_UV[1]:
        factor = 1000.0 ** round(np.log10(20 / typical_uv) / 3)
        problems.append(
            f"Amplitudes are far too {'small' if factor > 1 else 'large'} for EEG, so the unit is probably "
            f"wrong. Try data.read.scale={factor * scale:g}."
        )
    if unplaced and is_numbered(eeg):
        problems.append(
            "Channels are numbered, so they have no positions. Name the cap with data.read.montage."
        )
    elif unplaced:
        problems.append(
            f"No known position for {some(unplaced, 8)}. If they are not EEG, list them in data.read.misc; "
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


def broken_by_person(summaries: list[Summary]) -> dict[str, dict[str, str]]:
    findings = defaultdict(list)
    for summary in summaries:
        findings[summary.person].append(summary.broken)
    return {person: worst(own) for person, own in findings.items() if any(own)}


def all_problems(summaries: list[Summary], of_study: list[str]) -> list[str]:
    read = [summary for summary in summaries if not summary.error]
    broken = [
        f"Broken channels of {person}: {in_words(own)}." for person, own in broken_by_person(read).items()
    ]
    return [*of_study, *_problems(summaries), *(differences(read) if read else []), *broken]


def extent(study: Study, summaries: list[Summary]) -> str:
    subjects = {summary.file.subject for summary in summaries}
    minutes = sum(summary.duration_s or 0 for summary in summaries) / 60
    counts = f"{_count(len(summaries), 'recording')}, {_count(len(subjects), 'subject')}"
    return f"{counts}, {minutes:.1f} min{' (simulated)' * study.simulated}"


def overview(study: Study, summaries: list[Summary], problems: list[str]) -> str:
    """`problems` are those of `all_problems`."""
    read = [summary for summary in summaries if not summary.error]
    parts = [f"{study.root}: {extent(study, summaries)}", _table(summaries)]
    if read:
        parts.append("\n".join(_contents(read)))
    if study.skipped:
        parts.append("\n".join(["Skipped:", *(_wrap(f"- {text}") for text in by_reason(study.skipped, 20))]))
    parts.append(
        "\n".join(["Problems:", *(_wrap(f"- {text}") for text in problems)])
        if problems
        else "No problems found."
    )
    return "\n\n".join(parts)


def _table(summaries: list[Summary]) -> str:
    rows = [["file", "subject", "session", "label", "Hz", "EEG", "seconds", "µV", "events"]]
    for summary in summaries:
        file = summary.file
        figures = ["unreadable", "", "", "", ""]
        if not summary.error:
            figures = [f"{summary.sfreq:g}", str(len(summary.channels)), f"{summary.duration_s:.1f}"]
            figures += [f"{summary.amplitude_uv:.3g}", str(len(summary.events))]
        rows.append([file.name, file.subject, file.session, file.label or "", *figures])
    columns = [column for column in zip(*rows, strict=True) if set(column[1:]) != {""}]
    columns = [column for column in columns if column[0] != "session" or set(column[1:]) != {"1"}]
    widths = [max(map(cell_len, column)) for column in columns]
    padded = [
        [cell + " " * (width - cell_len(cell)) for cell in column]
        for column, width in zip(columns, widths, strict=True)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _contents(summaries: list[Summary]) -> list[str]:
    eeg = list(dict.fromkeys(name for summary in summaries for name in summary.channels))
    others = {name: kind for summary in summaries for name, kind in summary.other_channels.items()}
    bads = list(dict.fromkeys(name for summary in summaries for name in summary.bad_channels))
    starts = sorted({summary.epoch_tmin_s for summary in summaries if summary.epoch_tmin_s is not None})
    lines = {
        "EEG": some(eeg, 130),
        "Not EEG": some([f"{name} ({kind})" for name, kind in others.items()], 20),
        "Marked bad": some(bads, 40),
        "Events": _counts(Counter(event.name for summary in summaries for event in summary.events)),
        "Bad spans": _counts(Counter(span.name for summary in summaries for span in summary.bad_spans)),
        "Epochs": starts
        and f"they begin {starts[0]:+g} s from their event; data.windows.start_s counts from there",
    }
    return [_wrap(f"{title}: {text}") for title, text in lines.items() if text]


def _counts(counts: Counter[str]) -> str:
    names = sorted(counts, key=lambda name: (-counts[name] if len(counts) > 20 else 0, natural_key(name)))
    return some([f"'{name if len(name) < 50 else name[:47] + '...'}' ({counts[name]})" for name in names], 20)


def _problems(summaries: list[Summary]) -> list[str]:
    """Each problem once, with the files that have it."""
    files = defaultdict(list)
    for summary in summaries:
        for problem in summary.problems:
            files[problem].append(summary.file.name)
    errors = [summary.error for summary in summaries if summary.error]
    everywhere = "Every file" if len(summaries) > 1 else summaries[0].file.name
    return errors + [
        f"{everywhere if len(names) == len(summaries) else some(names, 3)}: {problem}"
        for problem, names in files.items()
    ]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _wrap(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def first_keys(summaries: list[Summary], classes: dict[str, tuple[str, ...]] | None) -> list[str] | None:
    """KEY=VALUE overrides for windows, model and split, or None if fewer than two labels may be classes."""
    present = set(_block_lengths(summaries))
    wanted = [marker for markers in (classes or {}).values() for marker in markers]
    summaries = _with_families(summaries, wanted)
    lengths = _block_lengths(summaries)
    labels = (
        [label for label in wanted if label in lengths] if classes else _likely_classes(summaries, lengths)
    )
    if len(labels) < 2:
        return None
    keys = []
    if not classes and set(labels) != present:
        pairs = (f"{_quoted(label)}:[{_quoted(label)}]" for label in sorted(labels))
        keys.append(f"data.classes={{{','.join(pairs)}}}")
    typical_s = min(median(lengths[label]) for label in labels)
    instant = all(event.duration_s == 0 for s in summaries for event in s.events if event.name in labels)
    model = "tangent_logreg"
    if typical_s < (_EVOKED_S if instant else _PULSE_S) and not any(s.file.label for s in summaries):
        epochs = any(summary.epoch_tmin_s is not None for summary in summaries)
        keys += [f"data.windows.length_s={typical_s if epochs else 0.8:g}", "data.windows.step_s=null"]
        model = "xdawn_logreg"
    elif typical_s < 8:
        shortest_s = min(length for label in labels for length in lengths[label] if length >= typical_s / 2)
        length_s = floor(min(shortest_s, 4) * 10 + 1e-6) / 10 or shortest_s
        keys += [f"data.windows.length_s={length_s:g}", "data.windows.step_s=null"]
    return [*keys, f"model={model}", f"split={_split(summaries, set(labels))}"]


def _with_families(summaries: list[Summary], wanted: list[str]) -> list[Summary]:
    """`face/1`, `face/2`, ... count as `face` if that is asked for, or if they are too many to be classes."""
    names = {event.name for summary in summaries for event in summary.events}
    members = Counter(name.partition("/")[0] for name in names if "/" in name[1:])
    large = [
        family for family, count in members.items() if count > _MAX_CLASSES and not _RESPONSES.search(family)
    ]
    families = wanted or (large if len(large) > 1 else [])
    new = {name: next((one for one in families if name.startswith(f"{one}/")), name) for name in names}
    return [
        replace(s, events=[event._replace(name=new[event.name]) for event in s.events]) for s in summaries
    ]


def _likely_classes(summaries: list[Summary], lengths: dict[str, list[float]]) -> list[str]:
    from_files = {summary.file.label for summary in summaries if summary.file.label}
    if len(from_files) > 1:
        return [label for label in lengths if label in from_files][:100]
    graz = "768" in lengths and not lengths.keys().isdisjoint({"769", "770"})
    coded = graz or any(summary.file.path.suffix.lower() == ".gdf" for summary in summaries)
    labels = [
        label
        for label in lengths
        if label in from_files
        or not (_HOUSEKEEPING.search(label) or (coded and label.isdecimal() and int(label) in _GDF_CODES))
    ]
    # Markers that come once are no classes while others repeat.
    repeated = [label for label in labels if label in from_files or len(lengths[label]) > len(summaries)]
    labels = repeated if len(repeated) > 1 or len(labels) > _MAX_CLASSES else labels
    labels = rest if len(rest := [label for label in labels if not _RESPONSES.search(label)]) > 1 else labels
    labels = [label for label in labels if not _frames_trials(label, labels, summaries, lengths)]
    return (
        labels if len(labels) <= _MAX_CLASSES else sorted(labels, key=lambda label: -len(lengths[label]))[:2]
    )


def _frames_trials(
    label: str, labels: list[str], summaries: list[Summary], lengths: dict[str, list[float]]
) -> bool:
    """Whether `label` comes in every trial, while two or more rarer labels take turns between its events."""
    rarer = {
        other for other in labels if len(lengths[other]) <= 0.85 * (len(lengths[label]) - len(summaries))
    }
    filled = []
    for summary in summaries:
        own = [event.onset_s for event in summary.events if event.name == label]
        others = [event.onset_s for event in summary.events if event.name in rarer]
        filled += (np.diff(np.searchsorted(others, own)) > 0).tolist()
    return len(rarer) > 1 and len(filled) > 2 and bool(np.mean(filled) >= 0.85)


def _block_lengths(summaries: list[Summary]) -> dict[str, list[float]]:
    """Label -> how long each of its blocks lasts. A marker without a duration lasts until the next."""
    lengths = defaultdict(list)
    for summary in summaries:
        end_s = summary.duration_s or 0.0
        if summary.file.label:
            lengths[summary.file.label].append(end_s)
            continue
        for event in blocks(summary.events, end_s, summary.sfreq or 1):
            lengths[event.name].append(event.duration_s)
    return dict(lengths)


def _split(summaries: list[Summary], labels: set[str]) -> str:
    """The strictest split that the study allows."""
    recordings = Counter(summary.file.subject for summary in summaries)
    if len(recordings) > 2:
        return "loso"
    complete = all(labels <= {event.name for event in summary.events} for summary in summaries)
    return "leave_one_recording_out" if complete and min(recordings.values()) > 2 else "chronological"


def _quoted(label: str) -> str:
    plain = re.fullmatch(r"[^\W\d]\w*|[1-9]\d*", label) and label.lower() not in ("null", "true", "false")
    return label if plain else json.dumps(label, ensure_ascii=False)
