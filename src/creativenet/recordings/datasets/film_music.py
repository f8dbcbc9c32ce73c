"""Film music with ratings (Daly et al., OpenNeuro ds002721), whose events are codes that all last 20 s."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

from creativenet.files import cache_folder, fingerprint, write_text
from creativenet.recordings.datasets import Classes
from creativenet.recordings.datasets.openneuro import OpenNeuro
from creativenet.recordings.layouts.bids import find_sidecars
from creativenet.recordings.study import StudyFile
from creativenet.recordings.tables import parse_number, read_rows

# The codes, as the data set's events.json explains them.
_CROSS, _MUSIC = 786, 788
_CLIPS = range(301, 661)  # 300 plus the clip's number in Eerola and Vuoskoski's set
_QUESTIONS = dict(
    enumerate(("pleasant", "energetic", "tense", "angry", "afraid", "happy", "sad", "tender"), 800)
)
_RESPONSES = range(833, 842)  # the keys 1 to 9
_CLIP_S = 12.0

Codes = list[tuple[float, int]]  # (onset in seconds, code), in order


@dataclass(frozen=True)
class FilmMusic(OpenNeuro):
    """Each trial gives the events `fixation` and `music`, with its clip and ratings as facts.

    A run without music is labelled `rest`.
    """

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        return [self._with_trials(file) for file in files]

    def _with_trials(self, file: StudyFile) -> StudyFile:
        table = find_sidecars(file.path).events
        if file.events or not (rows := _trial_rows(_codes(table) if table else [])):
            return file if file.events else replace(file, label="rest")
        header: list[object] = ["onset", "duration", "label", "clip", *_QUESTIONS.values()]
        text = "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])
        path = cache_folder("datasets") / f"{self.name}-trials" / f"{fingerprint(text)}.csv"
        if not path.is_file():
            write_text(path, text)
        return replace(file, label=None, events=path)


def _codes(table: Path) -> Codes:
    rows = read_rows(table, ("onset", "trial_type"))
    try:
        return sorted((parse_number(row["onset"]), round(parse_number(row["trial_type"]))) for row in rows)
    except ValueError as error:
        raise rows[0].error(f"onsets and trial types must be numbers in this data set ({error}).") from None


def _trial_rows(codes: Codes) -> list[list[object]]:
    starts = [onset for onset, code in codes if code == _MUSIC]
    # A clip's code may be stamped seconds before its trial, so the codes are matched by their order.
    clips = [code - 300 for _, code in codes if code in _CLIPS]
    rows: list[list[object]] = []
    for number, (start, stop) in enumerate(itertools.pairwise([*starts, float("inf")])):
        ratings = _ratings([(onset, code) for onset, code in codes if start < onset < stop])
        facts = [
            clips[number] if len(clips) == len(starts) else "",
            *(ratings.get(q, "") for q in _QUESTIONS),
        ]
        if crosses := [onset for onset, code in codes if code == _CROSS and start - 10 < onset < start]:
            rows.append([crosses[-1], round(start - crosses[-1], 3), "fixation", *facts])
        rows.append([start, _CLIP_S, "music", *facts])
    return rows


def _ratings(codes: Codes) -> dict[int, int]:
    """Question -> response. The next question's code comes with the response, so the one before counts."""
    ratings = {}
    for pressed, response in codes:
        shown = [code for onset, code in codes if onset < pressed and code in _QUESTIONS]
        if response in _RESPONSES and shown:
            ratings[shown[-1]] = response - _RESPONSES[0] + 1
    return ratings
