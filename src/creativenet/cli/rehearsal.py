"""Try a suggested command as far as its folds, without cleaning or training anything."""

from collections.abc import Iterator
from pathlib import Path

from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.preprocessing.cleaned import CleanRecording, CleanStudy, Event
from creativenet.recordings.inspection import Summary
from creativenet.recordings.study import DataSettings
from creativenet.settings import instantiate, parse
from creativenet.windows import study_windows

_SPLITS = ("split=loso", "split=leave_one_recording_out", "split=chronological")  # the strictest first


def runnable(summaries: list[Summary], words: list[str], keys: list[str]) -> list[str]:
    """`keys`, with a laxer split or shorter windows if the study is too small for theirs.

    Parameters
    ----------
    summaries : list of Summary
        The recordings that could be read.
    words, keys : list of str
        The overrides that the user gave, and those that are suggested.

    Raises
    ------
    UserError
        What `creativenet train` would say, if nothing works.
    """
    study, errors = _study(summaries), []
    for attempt in _attempts(keys, {word.partition("=")[0] for word in words}):
        try:
            _make_folds(study, [*words, *attempt])
        except UserError as error:
            errors.append(error)
        else:
            return attempt
    raise errors[-1]


def _attempts(keys: list[str], given: set[str]) -> Iterator[list[str]]:
    first = next((key for key in keys if key in _SPLITS), None)
    others = [key for key in keys if key != first]
    windows = [others]
    if "model=xdawn_logreg" not in keys and not any(key.startswith("data.windows") for key in given):
        rest = [key for key in others if not key.startswith("data.windows.")]
        windows.append(["data.windows.length_s=1", "data.windows.step_s=1", *rest])
    for choice in windows:
        if first is None:
            yield choice
        else:
            yield from ([*choice, split] for split in _SPLITS[_SPLITS.index(first) :])


def _make_folds(study: CleanStudy, overrides: list[str]) -> None:
    config = compose("train", overrides)
    windows = study_windows(study, parse(DataSettings, config["data"], "data"))
    instantiate(config["split"], "split").folds(windows.split_table, study.sfreq, config["seed"])


def _study(summaries: list[Summary]) -> CleanStudy:
    sfreq = min(summary.sfreq or 0 for summary in summaries)
    channels = tuple(name for name in summaries[0].channels if all(name in one.channels for one in summaries))
    if not channels:
        raise UserError("No EEG channel is in every recording.")
    recordings = [
        CleanRecording(
            name=summary.file.name,
            subject=summary.file.subject,
            session=summary.file.session,
            label=summary.file.label,
            group=summary.file.group,
            sha256="",
            key="",
            path=Path(),
            rows=(),
            facts=summary.file.facts,
            n_samples=round((summary.duration_s or 0) * sfreq),
            events=tuple(Event(*event[:3]) for event in summary.events),
            bad_spans=tuple(Event(*span[:3]) for span in summary.bad_spans),
        )
        for summary in summaries
    ]
    return CleanStudy(tuple(recordings), sfreq, channels, (None,) * len(channels))
