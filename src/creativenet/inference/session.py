"""A session's folder: its settings, a log of every window, and a short report."""

import csv
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.tables import as_text
from creativenet.files import read_json, write_json
from creativenet.inference.card import Card
from creativenet.inference.feedback import Feedback, Goal, Signal
from creativenet.inference.streaming import LivePrediction
from creativenet.migrations import FORMAT_VERSION, refuse_newer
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
    calibrating = log["status"] == "BAD_asr_calibration"
    held, reward = (log["state"] == "held") & ~calibrating, log["reward"].mean()
    minutes = (np.ptp(log["onset_s"]) + card.windows.length_s) / 60
    verdict = f"{len(log)} windows in {minutes:.1f} minutes; artefacts held {held.mean():.0%} of them."
    if calibrating.any():
        verdict += f" Another {calibrating.mean():.0%} calibrated the cleaning, and could earn nothing."
    facts = [
        Fact("Held by artefacts", f"{held.mean():.0%}", ", ".join(sorted(set(log["status"][held])))),
        Fact("Latency", f"{log['latency_s'].quantile(0.95) * 1e3:.0f} ms", "95th percentile"),
    ]
    methods: list[Item] = [*card.describe().splitlines()[:2]]
    if goal:
        verdict += f" The reward for {goal.target} was on in {reward:.0%} of all windows."
        facts.insert(0, Fact("Rewards", str(log["count"].max()), f"on in {reward:.0%} of the windows"))
        methods.append(
            f"The reward began after {goal.hold_s:g} s at or above {goal.threshold:g}, and ended below "
            f"{goal.threshold - goal.hysteresis:g}."
        )
    if about["gates"]:
        methods.append(f"Windows were {'; '.join(about['gates'])}.")
    if about["sham"]:
        name = Path(about["sham"]).name
        methods.append(f"The feedback followed the earlier session {name}, not this person's EEG.")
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


LOG, SETTINGS = "log.csv", "session.json"
_COLUMNS = ("onset_s", "time_s", "latency_s", "status", "marker", "state", "reward", "count", "shown")


def _own_columns(card: Card) -> list[str]:
    return ["rating"] if card.target else [f"p_{name}" for name in card.classes]


def refuse_used(folder: Path) -> None:
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
        raise UserError(
            f"{folder} is in use, and a session cannot be repeated. Give --session-dir a new folder."
        )


class SessionLog:
    """Writes each row at once, so that a crash loses nothing. `about` goes into session.json."""

    def __init__(self, folder: Path, feedback: Feedback, about: dict[str, Any]) -> None:
        refuse_used(folder)
        self.folder, self._feedback, self._about = folder, feedback, about
        settings = {
            "format_version": FORMAT_VERSION,
            "started": datetime.now().astimezone().isoformat(timespec="seconds"),
            "classes": feedback.card.classes,
            "step_s": feedback.step_s,
            "goal": feedback.goal and asdict(feedback.goal),
        }
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = (folder / LOG).open("x", encoding="utf-8", newline="", buffering=1)
        except OSError as error:
            raise UserError(f"--session-dir {folder}: {error.strerror}. Choose another folder.") from None
        write_json(folder / SETTINGS, settings | about)
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow([*_COLUMNS, *_own_columns(feedback.card)])

    def write(self, prediction: LivePrediction, signal: Signal, latency_s: float) -> None:
        times = [round(float(time), 6) for time in (prediction.onset_s, prediction.time_s, latency_s)]
        given = [signal.state, int(signal.reward), signal.count, signal.value]
        own = ["" if math.isnan(value) else value for value in prediction.probabilities.tolist()]
        self._writer.writerow([*times, prediction.bad or "ok", as_text(prediction.marker), *given, *own])

    def close(self) -> None:
        self._file.close()
        card, goal = self._feedback.card, self._feedback.goal
        log = pd.read_csv(self.folder / LOG, dtype={"marker": str})
        own = log[_own_columns(card)].astype(float)
        log["own"] = own.iloc[:, card.classes.index(goal.target)] if goal else own.max(axis=1)
        write_report(self.folder / "report.html", log, card, goal, self._about)


def yoked(folder: Path, card: Card, step_s: float | None, goal: Goal | None) -> Iterator[np.ndarray]:
    """The predictions of an earlier session in their order, over and over, for sham feedback."""
    try:
        settings = read_json(folder / SETTINGS)
        refuse_newer(folder, settings["format_version"])
        classes, then_s, then = tuple(settings["classes"]), settings["step_s"], settings["goal"]
        if settings["sham"]:
            raise UserError(
                f"--sham {folder} was itself a sham session, so its predictions are not the feedback that "
                f"was given. Use the session that it followed, {settings['sham']}."
            )
        if classes != card.classes:
            raise UserError(
                f"--sham {folder} had a decoder for {', '.join(classes)}. Give a session like this."
            )
        if then_s != step_s:
            way = f"Use --step {then_s:g}" if then_s else "Answer on cues, as it did"
            raise UserError(f"--sham {folder} went at another pace, which would give it away. {way}.")
        if not then:
            raise UserError(f"--sham {folder} had no --target, and so no rewards. Give a session with one.")
        if Goal(**then) != goal:
            rule = "--target {target} --threshold {threshold} --hold {hold_s} --hysteresis {hysteresis}"
            raise UserError(
                f"--sham {folder} had another target or rule, so its rewards would not be repeated. "
                f"It ran with {rule.format(**then)}."
            )
        values = pd.read_csv(folder / LOG)[_own_columns(card)].dropna().to_numpy(float)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"--sham {folder} cannot be read ({error}). Give a folder that --session-dir has written."
        ) from None
    if not len(values) or not np.isfinite(values).all():
        raise UserError(f"--sham {folder} holds no usable predictions. Give another session.")
    return itertools.cycle(values)
