"""The checks of a run, made for `inspect` on the command that it suggests."""

from collections.abc import Sequence
from dataclasses import replace

from creativenet.checks import Check, check_recordings, check_study, with_start_order
from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.preprocessing.load import asked_markers, clean_study
from creativenet.preprocessing.steps import parse_steps
from creativenet.recordings.inspection import Summary
from creativenet.recordings.study import DataSettings, Study
from creativenet.settings import instantiate, parse
from creativenet.windows import study_windows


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
