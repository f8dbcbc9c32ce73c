"""What cleaning did: the tables that account for every trial and window, and the independent components."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from creativenet.evaluation.verdict import counted, number
from creativenet.report.figures.exhibits import Places
from creativenet.report.figures.scalp import placed_channels, scalp_maps
from creativenet.report.folds import in_words
from creativenet.report.page import Figure, Item, Section, Table

_TITLES = {
    "found": "Trials found",
    "not_selected": "Not selected",
    "no_value": "No value",
    "repeated": "Repeated",
    "conflicting": "Conflicting",
    "mistimed": "Mistimed",
    "too_short": "Too short",
    "at_edge": "At an edge",
    "rejected": "Rejected",
    "equalised": "Equalised",
    "used": "Used",
}
_ALWAYS = ("found", "too_short", "at_edge", "rejected", "used")


def trials_table(counts: Sequence[Mapping[str, Any]], classes: Sequence[str]) -> Table:
    """`counts` are the rows under `trials` in cleaning.json."""
    totals = pd.DataFrame(counts).reindex(columns=["label", *_TITLES], fill_value=0).groupby("label").sum()
    totals = totals.reindex([*classes, *totals.index.difference(classes)], fill_value=0)
    totals = totals.rename(index={"": "(no class)"})
    totals = pd.concat([totals, totals.sum().to_frame("All").T]) if len(totals) > 1 else totals
    shown = totals[[fate for fate in _TITLES if fate in _ALWAYS or totals[fate].any()]]
    caption = (
        "A trial is used if it gave a window. It is too short if none fits in it, at an edge if its window "
        "lies outside the recording or beyond a join, and rejected if every window touches a bad span."
    )
    return Table(shown.rename(columns=_TITLES).rename_axis("Class").reset_index(), caption)


_MOST_MAPS = 150  # on one page
_MAPS = {"removed_maps": "Removed", "maps": "Kept"}


def components_section(logs: Mapping[str, Mapping[str, Any]], places: Places) -> Section:
    """`logs` holds, for each recording, what each cleaning step logged."""
    sets = [
        (fate, name, step[key])
        for name, log in logs.items()
        for step in log.values()
        for key, fate in _MAPS.items()
        if _are_maps(step.get(key))
    ]
    items: list[Item] = []
    for fate in _MAPS.values():
        if counts := [len(maps["values"]) for own, _, maps in sets if own == fate]:
            mean = sum(counts) / len(counts)
            items.append(f"{fate} components: {mean:.1f} on average, from {min(counts)} to {max(counts)}.")
    drawn = 0
    for fate, name, maps in sets:
        positions = [places.get(channel) for channel in maps["channels"]]
        if drawn >= _MOST_MAPS:
            items.append(
                f"The maps from {name} on are not drawn. 'creativenet inspect FILE --out' draws one file's."
            )
            break
        if maps["values"] and placed_channels(positions):
            titles = maps.get("titles") or [f"brain {share:.0%}" for share in maps["brain"]]
            figure = scalp_maps(maps["values"], positions, titles, shared_scale=False)
            caption = f"{name}: {counted(len(titles), f'{fate.lower()} component')}."
            caption += " A percentage is ICLabel's probability." * titles[0].endswith("%")
            items.append(Figure(f"{fate.lower()}_components_{name}", figure, caption))
            drawn += len(titles)
    return Section("Independent components", items)


def without_maps(found: Mapping[str, Any]) -> dict[str, Any]:
    """One step's log, as a table can show it."""
    return {key: value for key, value in found.items() if key not in _MAPS or not _are_maps(value)}


def _are_maps(logged: object) -> bool:
    """A user's own step may log anything under such a name."""
    keys = logged.keys() if isinstance(logged, Mapping) else ()
    return {"channels", "values"} <= set(keys) and not {"brain", "titles"}.isdisjoint(keys)


_MOST_RECORDINGS = 300


def cleaning_section(cleaning: Mapping[str, Any], classes: Sequence[str]) -> Section:
    recordings = cleaning.get("recordings") or []
    items: list[Item] = []
    if recordings:
        total_s, bad_s = (sum(one[key] for one in recordings) for key in ("duration_s", "bad_s"))
        marked = f"{bad_s:.1f} s ({number(bad_s / total_s)}) were" if bad_s else "nothing was"
        extent = (
            f"Of {total_s / 60:.1f} min in {counted(len(recordings), 'recording')}, {marked} marked as bad."
        )
        items.append(" ".join([extent, *cleaning.get("notes", [])]))
    if trials := cleaning.get("trials"):
        items.append(trials_table(trials, classes))
    if windows := cleaning.get("windows"):
        items.append(_windows_table(pd.DataFrame(windows), classes))
    if recordings:
        items.append(_recordings_table(recordings))
    return Section("Cleaning", items)


def _windows_table(windows: pd.DataFrame, classes: Sequence[str]) -> Table:
    def share(counts: pd.DataFrame) -> pd.Series:
        return counts["rejected"] / (counts["kept"] + counts["rejected"])

    counts = windows.groupby("label")[["kept", "rejected"]].sum().reindex(classes, fill_value=0)
    table = counts.set_axis(["Windows kept", "Rejected"], axis=1).assign(Share=share(counts).map(number))
    if windows["subject"].nunique() > 1 and counts["rejected"].any():
        by_subject = share(windows.groupby(["label", "subject"])[["kept", "rejected"]].sum())
        table["Highest share in a subject"] = by_subject.groupby("label").max().map(number)
    caption = "A window is rejected if it touches a bad span, a join or a gap."
    return Table(table.rename_axis("Class").reset_index(), caption)


def _recordings_table(recordings: list[dict[str, Any]]) -> Table:
    caption = ""
    if len(recordings) > _MOST_RECORDINGS:
        caption = f"The {_MOST_RECORDINGS} recordings with the most bad signal; cleaning.json holds all."
        recordings = sorted(recordings, key=lambda one: -one["bad_s"])[:_MOST_RECORDINGS]
    rows = [
        {
            "Recording": one["recording"],
            "Length (s)": f"{one['duration_s']:.1f}",
            "Bad (s)": f"{one['bad_s']:.1f}",
            **{step: in_words(without_maps(found)) for step, found in one["log"].items() if found},
        }
        for one in recordings
    ]
    return Table(pd.DataFrame(rows), caption, "What each step did to each recording")
