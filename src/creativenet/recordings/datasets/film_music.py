"""Film music with ratings (Daly et al., OpenNeuro ds002721), whose events are codes that all last 20 s."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

from creativenet.files import cache_folder, fingerprint, write_text
from creativenet.recordings.datasets import Classes
from creativenet.recordings.datasets.openneuro import OpenNeuro
from creativenet.recordings.layouts.bids import find_sidecars
from creativenet.recordings.notices import problem
from creativenet.recordings.study import StudyFile
from creativenet.recordings.tables import parse_number, read_rows

# The codes, as the data set's events.json explains them.
_CROSS, _MUSIC = 786, 788
_CLIPS = range(301, 661)  # 300 plus a number that stands for the clip
_QUESTIONS = dict(
    enumerate(("pleasant", "energetic", "tense", "angry", "afraid", "happy", "sad", "tender"), 800)
)
_ANSWERS = range(901, 910)  # the ratings 1 to 9
_CLIP_S = 12.0

Codes = list[tuple[float, int]]  # (onset in seconds, code), in order


@dataclass(frozen=True)
class FilmMusic(OpenNeuro):
    """Each trial gives the events `fixation` and `music`, with its clip and ratings as metadata.

    A run without music is labelled `rest`.
    """

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        return [self._with_trials(file) for file in files]

    def _with_trials(self, file: StudyFile) -> StudyFile:
        table = find_sidecars(file.path).events
        if file.events or not (rows := _trial_rows(table) if table else []):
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
        codes = [(parse_number(row["onset"]), round(parse_number(row["trial_type"]))) for row in rows]
    except ValueError as error:
        raise rows[0].error(f"onsets and trial types must be numbers in this data set ({error}).") from None
    return sorted(codes, key=lambda code: code[0])  # two answers may share an onset, and keep their order


def _trial_rows(table: Path) -> list[list[object]]:
    codes = _codes(table)
    starts = [onset for onset, code in codes if code == _MUSIC]
    # A clip's code may be stamped seconds before its trial, so the codes are matched by their order.
    clips = [code - 300 for _, code in codes if code in _CLIPS]
    rows: list[list[object]] = []
    for number, (start, ratings) in enumerate(zip(starts, _ratings(codes, starts, table), strict=True)):
        clip = clips[number] if len(clips) == len(starts) else ""
        metadata = [clip, *(ratings.get(question, "") for question in _QUESTIONS)]
        if crosses := [onset for onset, code in codes if code == _CROSS and start - 10 < onset < start]:
            rows.append([crosses[-1], round(start - crosses[-1], 3), "fixation", *metadata])
        rows.append([start, _CLIP_S, "music", *metadata])
    return rows


def _ratings(codes: Codes, starts: list[float], table: Path) -> list[dict[int, int]]:
    """For each trial, question -> rating. The run's nth answer belongs to its nth question.

    Times cannot pair them: an answer may be stamped a trial early. The response codes (833 to 841) do come
    with the questions, but each holds the rating of another question.
    """
    asked = [
        dict.fromkeys(code for onset, code in codes if start < onset < stop and code in _QUESTIONS)
        for start, stop in itertools.pairwise([*starts, float("inf")])
    ]
    answers = [code - 900 for _, code in codes if code in _ANSWERS]
    if len(answers) != (n_questions := sum(map(len, asked))):
        problem(table, f"It has {len(answers)} answers to {n_questions} questions, so no rating is used.")
        return [{} for _ in asked]
    return [{question: answers.pop(0) for question in questions} for questions in asked]
