"""What `inspect --out` writes: a page that shows a study, and the cleaned recordings as FIF."""

import re
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch

from creativenet.evaluation.verdict import counted
from creativenet.inspection.averages import class_sections
from creativenet.inspection.dry_run import DryRun
from creativenet.inspection.summary import Summary, broken_by_person, extent
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.step import find, samples
from creativenet.preprocessing.steps import describe_steps
from creativenet.preprocessing.steps.broken_channels import in_words
from creativenet.recordings.events import annotate
from creativenet.recordings.notices import collected_problems, held_notices
from creativenet.recordings.reading import read_contents
from creativenet.recordings.study import Study
from creativenet.report.cleaning import components_section
from creativenet.report.figures.style import (
    FAINT,
    GREY,
    INK,
    RED,
    colour,
    legend_above,
    literal,
    new_axes,
    new_figure,
    styled,
)
from creativenet.report.page import Figure, Item, Ruling, Section, Table, write_page

_MOST_PROBLEMS, _MOST_ROWS, _MOST_MARKERS, _MOST_TRACES = 10, 40, 7, 20
_STRETCH_S = 8.0


@styled()
def write_inspection(
    folder: Path, study: Study, summaries: list[Summary], problems: list[str], tried: DryRun | None
) -> None:
    """Write report.html. Without `tried`, it shows only what needs no cleaning."""
    read = [summary for summary in summaries if not summary.error]
    listed = Table(pd.DataFrame({"Problem": problems}))
    sections = [Section("Problems", [listed] * (len(problems) > _MOST_PROBLEMS))]
    if read:
        sections.append(Section("Quality", [_quality(read), _people(read, tried)]))
    with mne.use_log_level("error"):
        sections += class_sections(tried.windows) if tried and tried.windows else []
    sections.append(Section("Events", [_timeline(read, tried)] if read else []))
    if tried:
        cleaned = tried.cleaned
        fates = [
            caveat.message for caveat in cleaned.caveats if caveat.code in ("broken_channel", "cleaning")
        ]
        cleaning: list[Item] = [
            " ".join([describe_steps(tried.steps), *cleaned.notes]),
            *fates,
            _stretch(read, tried),
        ]
        places = dict(zip(cleaned.channels, cleaned.positions, strict=True))
        logs = {one.name: one.log for one in cleaned.recordings}
        sections += [Section("Cleaning", cleaning), components_section(logs, places)]
    ruling = Ruling("No problems found.", [], "good")
    if problems:
        ruling = Ruling(
            f"{counted(len(problems), 'problem')} found.", problems * (not sections[0].items), "bad"
        )
    title = summaries[0].file.name if len(summaries) == 1 else study.root.name
    write_page(folder / "report.html", title, f"{extent(study, summaries)}.", [], sections, ruling=ruling)


def _quality(read: list[Summary]) -> Figure:
    by_file = pd.DataFrame([one.channel_uv for one in read], [one.person for one in read])
    sizes, broken = by_file.groupby(level=0, sort=False).median(), broken_by_person(read)
    n_people, n_channels = sizes.shape
    cell_in = min(0.45, max(7.0 / n_channels, 0.105))
    figure, axes = new_axes(cell_in * n_channels, n_people * (0.15 if n_people > 8 else 0.25))
    usual = np.nanmedian(sizes.to_numpy()) or 1
    scale = LogNorm(usual / 5, usual * 5)
    image = axes.imshow(sizes.clip(lower=usual / 5), "PuOr_r", scale, aspect="auto", interpolation="none")
    for row, person in enumerate(sizes.index):
        for name, fault in broken.get(person, {}).items():
            box = {"facecolor": RED, "linewidth": 0, "pad": 0.8}
            at = list(sizes).index(name)
            axes.text(at, row, fault[0].upper(), ha="center", va="center", size=6.5, color="white", bbox=box)
    axes.set_xticks(range(n_channels), [literal(name, 12) for name in sizes], size=7.5, rotation=90)
    axes.set_yticks(range(n_people), [literal(name, 20) for name in sizes.index], size=8)
    axes.tick_params(length=0, labeltop=True, labelbottom=n_people > 24)
    width_in, height_in = figure.get_size_inches()
    place = axes.inset_axes((1 + 0.12 / width_in, 1 - 1.1 / height_in, 0.1 / width_in, 1.1 / height_in))
    bar = figure.colorbar(image, cax=place, label="Amplitude (µV)", format="%.3g")
    bar.set_ticks([float(f"{usual * factor:.2g}") for factor in (0.25, 1, 4)])
    bar.minorticks_off()
    caption = (
        "Each person's channels before cleaning: the typical standard deviation within a second. A letter "
        "marks one that is flat (F), noisy (N), bridged (B) or humming (H) in any of their recordings."
    )
    return Figure("quality_by_person_and_channel", figure, caption)


def _people(read: list[Summary], tried: DryRun | None) -> Table:
    files = pd.DataFrame({"Person": one.person, "s": one.duration_s} for one in read).groupby(
        "Person", sort=False
    )
    table = pd.DataFrame({"Recordings": files.size(), "Minutes": (files["s"].sum() / 60).round(1)})
    if tried and tried.windows and len(counts := tried.windows.counts):
        person = counts["recording"].map({one.file.name: one.person for one in read})
        totals = counts.groupby(person)[["kept", "rejected"]].sum().reindex(table.index, fill_value=0)
        table[["Windows", "Rejected"]] = totals
    broken = broken_by_person(read)
    table["Broken channels"] = [in_words(broken.get(person, {})) for person in table.index]
    return Table(table.reset_index(), folded="Each person's data")


def _timeline(read: list[Summary], tried: DryRun | None) -> Figure:
    shown = read[:_MOST_ROWS]
    marked = {one.name: one.bad_spans for one in tried.cleaned.recordings} if tried else {}
    counts = Counter(
        name for one in shown for name in [one.file.label, *(e.name for e in one.events)] if name
    )
    classes = [name for name in tried.windows.classes if name in counts] if tried and tried.windows else []
    named = list(dict.fromkeys([*classes, *dict(counts.most_common())]))[:_MOST_MARKERS]
    colours = {name: colour(index) for index, name in enumerate(named)}
    longest_s = max(one.duration_s or 0 for one in shown)
    figure, axes = new_axes(6.2, 0.16 * len(shown) + 0.1)
    for row, one in enumerate(shown):
        spans = [(0.0, one.duration_s or 0, colours.get(one.file.label or "", FAINT))]
        spans += [(at.onset_s, at.duration_s, colours.get(at.name, GREY)) for at in one.events]
        bad = [(at.onset_s, at.duration_s, INK) for at in marked.get(one.file.name, one.bad_spans)]
        for own, height in ((spans, 0.7), (bad, 0.3)):
            bars = [(onset_s, max(duration_s, longest_s / 700)) for onset_s, duration_s, _ in own]
            axes.broken_barh(bars, (row + 0.35 - height, height), facecolors=[at[2] for at in own])
    axes.set_rasterization_zorder(1.1)  # thousands of events make one small image
    axes.set_yticks(range(len(shown)), [literal(one.file.name, 26) for one in shown], size=7.5)
    axes.set(xlabel="Time (s)", xlim=(0, longest_s), ylim=(len(shown) - 0.4, -0.6), axisbelow=False)
    key = colours | ({"other": GREY} if len(counts) > len(colours) else {}) | {"bad span or join": INK}
    legend_above(axes, [Patch(color=one) for one in key.values()], [literal(name, 20) for name in key], 5)
    rest = f" The first {len(shown)} of {len(read)} recordings." * (len(read) > len(shown))
    return Figure("events_timeline", figure, f"Each recording's label, events and bad spans.{rest}")


def _stretch(read: list[Summary], tried: DryRun) -> Figure:
    """Of the recording with the most broken channels, or else the most bad spans."""
    study, summaries = tried.cleaned, {one.file.name: one for one in read}
    recording = max(study.recordings, key=lambda one: (len(summaries[one.name].broken), len(one.bad_spans)))
    summary, length_s = summaries[recording.name], recording.n_samples / study.sfreq
    spans = [span for span in recording.bad_spans if span.duration_s]
    centre_s = spans[len(spans) // 2].onset_s if spans else length_s / 2
    start_s = max(min(centre_s - _STRETCH_S / 2, length_s - _STRETCH_S), 0)
    spread = study.channels[:: -(-len(study.channels) // _MOST_TRACES)]
    wanted = {*list(summary.broken)[: _MOST_TRACES // 2], *spread}
    names = [name for name in study.channels if name in wanted]
    with held_notices(), collected_problems():  # they have been given
        raw = read_contents(summary.file, tried.data.read).raw
    first, last = (round(time_s * raw.info["sfreq"]) for time_s in (start_s, start_s + _STRETCH_S))
    before = np.nan_to_num(samples(raw)[find(names, raw.ch_names), first:last]) * 1e6
    after = recording.signal(round(start_s * study.sfreq), round((start_s + _STRETCH_S) * study.sfreq)) * 1e6
    after = after[find(names, study.channels)]
    gap_uv = float(f"{8 * np.median(after.std(axis=1)):.1g}") or 1.0
    figure = new_figure(8.2, 0.24 * len(names) + 1.3)
    panels = {"As read": (before, raw.info["sfreq"]), "Cleaned": (after, study.sfreq)}
    for axes, (title, (signal, sfreq)) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        times_s = start_s + np.arange(signal.shape[1]) / sfreq
        traces = ((signal - np.median(signal, axis=1, keepdims=True)) / gap_uv).clip(-1, 1)
        lines = [np.column_stack([times_s, trace - row]) for row, trace in enumerate(traces)]
        inks = [RED if name in summary.broken else INK for name in names]
        axes.add_collection(LineCollection(lines, colors=inks, linewidths=0.4, rasterized=True))
        axes.set(title=title, xlabel="Time (s)", xlim=(start_s, times_s[-1]), ylim=(-len(names), 1))
        axes.set_yticks(-np.arange(len(names)), [literal(name, 12) for name in names], size=8)
    for span in spans:
        if start_s - span.duration_s < span.onset_s < start_s + _STRETCH_S:
            axes.axvspan(span.onset_s, span.onset_s + span.duration_s, color=RED, alpha=0.15, linewidth=0)
    caption = (
        f"{recording.name}: {len(names)} of its {len(study.channels)} channels, {gap_uv:g} µV apart and "
        "clipped at that. Broken channels are red, and bad spans are shaded."
    )
    return Figure("before_and_after_cleaning", figure, caption)


def save_cleaned(folder: Path, study: CleanStudy) -> None:
    """The study's EEG as FIF, with events and bad spans as annotations, and a manifest of the files."""
    folder.mkdir()
    stems = [re.sub(r"[^\w-]+", "_", str(Path(one.name).with_suffix(""))) for one in study.recordings]
    stems = [stem.strip("_").removesuffix("_raw") for stem in stems]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number}_{stem}" for number, stem in enumerate(stems, 1)]
    places = {name: at for name, at in zip(study.channels, study.positions, strict=True) if at}
    info, rows = mne.create_info(list(study.channels), study.sfreq, "eeg"), []
    with mne.use_log_level("error"):
        if places:
            info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), on_missing="ignore")
        for stem, one in zip(stems, study.recordings, strict=True):
            raw = mne.io.RawArray(one.signal(), info)
            annotate(raw, [*one.events, *one.bad_spans])
            raw.save(folder / f"{stem}_raw.fif")
            rows.append([f"{stem}_raw.fif", one.subject, one.session, one.label, one.group])
    manifest = pd.DataFrame(rows, columns=["file", "subject", "session", "label", "group"])
    manifest.dropna(axis=1, how="all").to_csv(folder / "manifest.csv", index=False)
