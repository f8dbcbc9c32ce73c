"""What `inspect` found, as text for a terminal."""

import textwrap
from collections import Counter, defaultdict

from rich.cells import cell_len

from creativenet.recordings.channels import some
from creativenet.recordings.inspection import Summary, differences
from creativenet.recordings.layouts.paths import natural_key
from creativenet.recordings.layouts.skipped import by_reason
from creativenet.recordings.study import Study


def overview(study: Study, summaries: list[Summary], problems: list[str]) -> str:
    read = [summary for summary in summaries if not summary.error]
    subjects = {summary.file.subject for summary in summaries}
    minutes = sum(summary.duration_s or 0 for summary in read) / 60
    counts = f"{_count(len(summaries), 'recording')}, {_count(len(subjects), 'subject')}"
    title = f"{study.root}: {counts}, {minutes:.1f} min"
    parts = [title + (" (simulated)" if study.simulated else ""), _table(summaries)]
    if read:
        parts.append("\n".join(_contents(read)))
    if study.skipped:
        parts.append("\n".join(["Skipped:", *(_wrap(f"- {text}") for text in by_reason(study.skipped, 20))]))
    found = [*problems, *_problems(summaries), *(differences(read) if read else [])]
    parts.append(
        "\n".join(["Problems:", *(_wrap(f"- {text}") for text in found)]) if found else "No problems found."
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
