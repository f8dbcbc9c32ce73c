"""The report of a session."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd

from creativenet.inference.feedback.rule import Goal
from creativenet.inference.storage.card import Card
from creativenet.report.figures import style
from creativenet.report.page import Fact, Figure, Item, Section, Table, write_page


def write_report(
    path: Path, log: pd.DataFrame, card: Card, goal: Goal | None, about: Mapping[str, Any]
) -> None:
    """`log` is the session's log with a column `own`, the person's own value of the target."""
    title, source = "Sham session" if about["sham"] else "Feedback session", f"Source: {about['source']}"
    if log.empty:
        write_page(
            path, title, "The session ended before its first window.", card.warnings, [], subtitle=source
        )
        return
    log = log[log["status"] != "BAD_asr_calibration"] if (log["status"] == "ok").any() else log
    held, reward = log["state"] == "held", log["reward"].mean()
    minutes = (np.ptp(log["onset_s"]) + card.windows.length_s) / 60
    verdict = f"{len(log)} windows in {minutes:.1f} minutes; artefacts held {held.mean():.0%} of them."
    facts = [
        Fact("Held", f"{held.mean():.0%}", ", ".join(sorted(set(log["status"][held])))),
        Fact("Latency", f"{log['latency_s'].quantile(0.95) * 1e3:.0f} ms", "95th percentile"),
    ]
    methods: list[Item] = [*card.describe().splitlines()[:2]]
    if goal:
        verdict += f" The reward for {goal.target} was on in {reward:.0%}."
        facts.insert(0, Fact("Rewards", str(log["count"].max()), f"on in {reward:.0%} of the windows"))
        methods.append(
            f"The reward began after {goal.hold_s:g} s at or above {goal.threshold:g}, and ended below "
            f"{goal.threshold - goal.hysteresis:g}."
        )
    if about["gates"]:
        methods.append(f"Windows were {'; '.join(about['gates'])}.")
    if about["sham"]:
        methods.append(f"The feedback followed the earlier session {about['sham']}, not this person's EEG.")
    course: list[Item] = [
        Figure("course", _course(log, card, goal, bool(about["sham"])), "Each window's value."),
        Table(_quarters(log, goal), "Windows overlap, so these means describe the session and test nothing."),
    ]
    sections = [Section("Course", course), Section("Methods", methods)]
    write_page(path, title, verdict, card.warnings, sections, subtitle=source, facts=facts)


def _quarters(log: pd.DataFrame, goal: Goal | None) -> pd.DataFrame:
    rows = []
    for numbers in filter(len, np.array_split(np.arange(len(log)), 4)):
        part = log.iloc[numbers]
        rows.append(
            {
                "from (s)": f"{part['onset_s'].iloc[0]:.0f}",
                "windows": len(part),
                "own mean": part["own"].mean(),
                "held": f"{(part['state'] == 'held').mean():.0%}",
                **({"rewarded": f"{part['reward'].mean():.0%}"} if goal else {}),
            }
        )
    return pd.DataFrame(rows)


@style.styled()
def _course(log: pd.DataFrame, card: Card, goal: Goal | None, sham: bool) -> matplotlib.figure.Figure:
    figure, axes = style.new_axes(7.0, 2.2)
    times = log["onset_s"].to_numpy()
    axes.plot(times, log["own"], ".-", color=style.BLUE, lw=1, ms=2, label="own")
    if sham:
        axes.plot(times, log["shown"], color=style.GREY, lw=1, label="shown (sham)")
    if goal:
        axes.axhline(goal.threshold, color=style.INK, lw=0.8, ls="--", label="threshold")
    for state, colour, label in (("on", style.GREEN, "reward"), ("held", style.ORANGE, "held")):
        if (inside := (log["state"] == state).to_numpy(float)).any():
            look = {"color": colour, "alpha": 0.25, "lw": 0, "transform": axes.get_xaxis_transform()}
            axes.fill_between(times, 0, inside, step="mid", label=label, **look)  # type: ignore[arg-type]
    name = style.literal(goal.target if goal else card.classes[0] if card.target else "most probable class")
    axes.set(xlabel="window's onset (s)", ylabel=name if card.target else f"p({name})")
    if not card.target:
        axes.set_ylim(-0.02, 1.02)
    style.legend_above(axes, *axes.get_legend_handles_labels())
    return figure
