"""The part of a run's report that is made from cleaning.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from creativenet.evaluation.verdict import counted, number
from creativenet.report.folds import in_words
from creativenet.report.page import Item, Section, Table
from creativenet.report.protocols.components import without_maps
from creativenet.report.trials import trials_table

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
