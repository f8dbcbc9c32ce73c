"""The run that `inspect` suggests, tried as far as its folds and its checks, without training anything."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from creativenet.auditing.check import Check
from creativenet.auditing.checks import check_recordings, check_study
from creativenet.auditing.file_order import with_start_order
from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.inspection.summary import Summary
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.load import asked_markers, clean_study
from creativenet.preprocessing.steps import Step, parse_steps
from creativenet.recordings.study import DataSettings, Study, WindowOptions
from creativenet.settings import instantiate, parse
from creativenet.windows import Windows, slide_windows, study_windows

_SPLITS = ("split=loso", "split=leave_one_recording_out", "split=chronological")  # the strictest first


@dataclass(frozen=True)
class DryRun:
    # With a laxer split or shorter windows if the study is too small for those that were suggested. If
    # nothing works, what `creativenet train` would say.
    keys: list[str] | UserError
    findings: dict[str, Check]  # by their text. Without windows or folds, only checks that need neither
    data: DataSettings
    steps: dict[str, Step]
    cleaned: CleanStudy
    windows: Windows | None  # without labels, they slide over the whole recordings


def dry_run(study: Study, summaries: Sequence[Summary], words: list[str], keys: list[str]) -> DryRun:
    """Clean the recordings into the cache, where the run will find them, and cut, split and check them.

    Parameters
    ----------
    words, keys : list of str
        The overrides that the user gave, and those that are suggested.

    Raises
    ------
    UserError
        If the recordings cannot be cleaned together.
    """
    config = compose("train", [*words, *keys])
    data, steps = parse(DataSettings, config["data"], "data"), parse_steps(config["preprocess"])
    usable = tuple(one.file for one in summaries if not one.error)
    cleaned = clean_study(replace(study, files=usable), data.read, steps, True, asked_markers(data))
    caveats = [caveat for caveat in cleaned.caveats if caveat.code in ("flat_span", "skipped_file")]
    outcome: list[str] | UserError
    windows = None
    for outcome in _attempts(keys, {word.partition("=")[0] for word in words}):
        config = compose("train", [*words, *outcome])
        try:
            windows = with_start_order(study_windows(cleaned, parse(DataSettings, config["data"], "data")))
            split = instantiate(config["split"], "split")
            folds = split.folds(windows.split_table, cleaned.sfreq, config["seed"])
        except UserError as error:
            outcome = error
        else:
            caveats, checks = [*caveats, *windows.caveats], check_study(windows, folds, split, steps)
            break
    else:
        checks = check_recordings(cleaned)
    lost = [Check(caveat.code, "found", caveat.message) for caveat in caveats]
    if windows is None:
        with suppress(UserError):  # the recordings are shorter still
            windows = slide_windows(cleaned, WindowOptions(length_s=2.0, step_s=2.0))
            windows = windows.relabelled(["all windows"] * len(windows), ["all windows"])
    found = [*lost, *(check for check in checks if check.status == "found")]
    findings = {f"{check.message} {check.advice} [{check.code}]": check for check in found}
    return DryRun(outcome, findings, data, steps, cleaned, windows)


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


def concerns(check: Check, summary: Summary) -> bool:
    """Whether a finding is about this recording. One that names no files or subjects is about all."""
    named = {name for pair in check.details.get("pairs", ()) for name in pair}
    return not named or (summary.file.subject if check.code == "same_person" else summary.file.name) in named
