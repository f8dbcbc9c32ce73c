"""A session's folder: its settings, a log of every window, and a short report."""

import csv
import itertools
import math
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.tables import as_text
from creativenet.files import read_json, write_json
from creativenet.inference.feedback.report import write_report
from creativenet.inference.feedback.rule import Feedback, Signal
from creativenet.inference.storage.card import Card
from creativenet.inference.stream.streaming import LivePrediction

FORMAT_VERSION = 1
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


def yoked(folder: Path, card: Card, step_s: float | None) -> Iterator[np.ndarray]:
    """The predictions of an earlier session in their order, over and over, for sham feedback."""
    try:
        settings = read_json(folder / SETTINGS)
        version, classes, then_s = settings["format_version"], tuple(settings["classes"]), settings["step_s"]
        if version != FORMAT_VERSION:
            raise ValueError(f"its format is {version}")
        if classes != card.classes:
            raise UserError(
                f"--sham {folder} had a decoder for {', '.join(classes)}. Give a session like this."
            )
        if then_s != step_s:
            way = f"Use --step {then_s:g}" if then_s else "Answer on cues, as it did"
            raise UserError(f"--sham {folder} went at another pace, which would give it away. {way}.")
        values = pd.read_csv(folder / LOG)[_own_columns(card)].dropna().to_numpy(float)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"--sham {folder} cannot be read ({error}). Give a folder that --session-dir has written."
        ) from None
    if not len(values) or not np.isfinite(values).all():
        raise UserError(f"--sham {folder} holds no usable predictions. Give another session.")
    return itertools.cycle(values)
