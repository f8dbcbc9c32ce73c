"""Try a suggested command as far as its folds, without cleaning or training anything.

The checks of a run, made for `inspect` on the command that it suggests.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from creativenet.auditing.check import Check
from creativenet.auditing.checks import check_recordings, check_study
from creativenet.auditing.file_order import with_start_order
from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanRecording, CleanStudy, Event
from creativenet.preprocessing.load import asked_markers, clean_study
from creativenet.preprocessing.steps import parse_steps
from creativenet.recordings.inspection import Summary
from creativenet.recordings.study import DataSettings, Study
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


def flaws(study: Study, summaries: Sequence[Summary], words: Sequence[str]) -> list[Check]:
    """What the checks find in the run that `words` ask for.

    The recordings are cleaned into the cache, where that run will find them. If they give no windows or no
    folds, only the checks that need neither are made.

    Raises
    ------
    UserError
        If the recordings cannot be cleaned together.
    """
    config = compose("train", words)
    data, steps = parse(DataSettings, config["data"], "data"), parse_steps(config["preprocess"])
    usable = tuple(one.file for one in summaries if not one.error and not one.is_copy)
    cleaned = clean_study(replace(study, files=usable), data.read, steps, True, asked_markers(data))
    caveats = [caveat for caveat in cleaned.caveats if caveat.code == "flat_span"]
    try:
        windows, split = with_start_order(study_windows(cleaned, data)), instantiate(config["split"], "split")
        caveats += windows.caveats
        folds = split.folds(windows.split_table, cleaned.sfreq, config["seed"])
    except UserError:
        checks = check_recordings(cleaned)
    else:
        checks = check_study(windows, folds, split, steps)
    lost = [Check(caveat.code, "found", caveat.message) for caveat in caveats]
    return [*lost, *(check for check in checks if check.status == "found")]


def concerns(check: Check, summary: Summary) -> bool:
    """Whether a finding is about this recording. One that names no files or subjects is about all."""
    named = {name for pair in check.details.get("pairs", ()) for name in pair}
    return not named or (summary.file.subject if check.code == "same_person" else summary.file.name) in named
