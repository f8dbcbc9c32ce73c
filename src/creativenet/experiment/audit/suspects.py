"""The signals that may carry a score in the brain's place: eyes, muscles and the trigger."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from creativenet.checks import Check, artefacts, crosstalk
from creativenet.experiment.audit.refits import MOST, Remainder
from creativenet.experiment.plan import Plan
from creativenet.preprocessing.cache import CleanRecording
from creativenet.windows import Windows


@dataclass(frozen=True, eq=False)
class Suspect:
    code: str
    name: str
    signs: dict[str, list[np.ndarray]]  # for each sign, sets of features (windows, n). The best set counts
    without: Callable[[Windows], tuple[Windows, str]]  # the same windows without it, and what was removed
    advice: str
    unseen: str  # why there may be no signs

    def unproven(self, message: str, best: float, own: float) -> Check:
        """The check where no sign is clearly above chance. One near the run's `own` margin is not cleared."""
        if best >= MOST * own > 0:
            return Check(self.code, "not_checked", f"{message} These data cannot tell that from chance.")
        return Check(self.code, "passed", message)


def weighed_together(
    windows: Windows,
    weigh: Callable[[Suspect], Check],
    refit: Callable[[Windows], Remainder],
    accused: Sequence[Suspect],
) -> list[Check]:
    """The check of each suspect. Those that were explained one by one are then removed all at once.

    Where blinks and a clenched jaw both follow the class, the score holds without either one.
    """
    checks = {suspect: weigh(suspect) for suspect in accused}
    cleared = [suspect for suspect, check in checks.items() if check.status == "explained"]
    if len(cleared) > 1:
        for suspect in cleared:
            windows = suspect.without(windows)[0]
        left, names = refit(windows), " and the ".join(suspect.name for suspect in cleared)
        for suspect in cleared if left.share < MOST else ():
            check = checks[suspect]
            checks[suspect] = replace(
                check,
                status="found",
                message=f"{check.message} But without the {names} at once, it scores {left.score}.",
                details={"decisive": True} if left.clearly_less else {},
            )
    return list(checks.values())


def _from_files(plan: Plan) -> artefacts.ReadChannels:
    from creativenet.recordings.layouts import find_study
    from creativenet.recordings.reading import read_study_file

    data = plan.recipe.data
    files = {file.name: file for file in find_study(data).files}

    def read(recording: CleanRecording, names: Sequence[str]) -> tuple[np.ndarray, float]:
        raw = read_study_file(files[recording.name], data.read)
        return raw.get_data([raw.ch_names.index(name) for name in names]), float(raw.info["sfreq"])

    return read


def suspects(plan: Plan, read: artefacts.ReadChannels | None = None) -> list[Suspect]:
    """The trigger, the eyes and the muscles. `read` gives uncleaned channels, by default from the files."""
    windows, read = plan.windows, read or _from_files(plan)
    traces, frontal = artefacts.Traces(windows), artefacts.frontal_channels(windows.study)
    if traces.high is None:
        traces.high, traces.low = artefacts.uncleaned_powers(windows, read)
    return [  # a pulse has high frequencies too, so the trigger is named first
        Suspect(
            "crosstalk",
            "trigger's traces",
            {"onset": crosstalk.onset_features(windows, read)},
            crosstalk.after_onset,
            "Start the windows later with data.windows.start_s, or send one trigger code for all trials.",
            "The windows do not hold their event.",
        ),
        Suspect(
            "eyes",
            "eyes",
            {
                "eog": artefacts.eog_features(windows, read),
                "frontal_slow_waves": artefacts.eye_features(traces.slow[:, frontal]) if frontal else [],
            },
            partial(artefacts.without_eyes, traces=traces),
            "Remove them with ICA or regression (see preprocess), or have people fixate.",
            "There is no EOG channel, and none on the forehead.",
        ),
        Suspect(
            "muscles",
            "muscles",
            {
                "emg": artefacts.emg_features(windows, read),
                "high_frequencies": [] if traces.high is None else [traces.high],
            },
            partial(artefacts.without_muscles, traces=traces),
            "Remove it with ICA (see preprocess), or match the trials in movement, speech and effort.",
            "There is no EMG channel, and no signal above 30 Hz.",
        ),
    ]
