"""Any data set of MOABB. MOABB downloads and reads it; each run is kept as a FIF file."""

import logging
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from creativenet.errors import UserError, nearest, require
from creativenet.files import cache_folder, fingerprint, whole_folder
from creativenet.recordings.datasets import Classes, match_subjects
from creativenet.recordings.layouts.folders import folder_files
from creativenet.recordings.limits import cause_of
from creativenet.recordings.study import StudyFile
from creativenet.settings import Settings

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Moabb(Settings):
    """One data set. Its events have MOABB's names, and last for MOABB's interval of each trial."""

    id: str | None = None
    """The name of its class in `moabb.datasets`, such as `PhysionetMI`."""
    options: dict[str, Any] = field(default_factory=dict)
    """Arguments of that class."""

    @property
    def name(self) -> str:
        if not re.fullmatch(r"\w[\w-]*", self.id or ""):
            raise UserError("data=moabb needs a data set's name, as in data.dataset.id=PhysionetMI.")
        return str(self.id)

    @property
    def credit(self) -> str:
        return f"the authors of {self.name}, and MOABB"

    def fetch(self, subjects: tuple[str, ...] | None, folder: Path | None = None) -> Path:
        """Bring the subjects' runs into `folder` (default: the cache), as `SUBJECT/SESSION/RUN_raw.fif`."""
        variant = f"-{fingerprint(self.options)[:8]}" if self.options else ""
        target = folder or cache_folder("datasets") / f"moabb-{self.name}{variant}"
        if subjects and all((target / subject).is_dir() for subject in subjects):
            return target
        with warnings.catch_warnings(action="ignore"):
            dataset = self._dataset()
            known = {str(subject): subject for subject in dataset.subject_list}
            chosen = list(known) if subjects is None else match_subjects(subjects, list(known), self.name)
            missing = [subject for subject in chosen if not (target / subject).is_dir()]
            if missing:
                _logger.info("MOABB is fetching %d subjects of %s for %s.", len(missing), self.name, target)
            for subject in missing:
                self._save(dataset, known[subject], target / subject)
        return target

    def files(self, root: Path) -> list[StudyFile]:
        return folder_files(root)

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        return files

    def _dataset(self) -> Any:
        name = self.name.replace("-", "_")
        package = require("moabb.datasets", "moabb")
        kinds = {kind.__name__: kind for kind in package.utils.dataset_list}
        if name not in kinds:
            raise UserError(f"data.dataset.id={self.name} is no data set of MOABB. {nearest(name, kinds)}")
        try:
            return kinds[name](**self.options)
        except (TypeError, ValueError) as error:
            raise UserError(f"data.dataset.options: {name} does not take these ({error}).") from None

    def _save(self, dataset: Any, subject: Any, folder: Path) -> None:
        import mne

        try:
            with mne.use_log_level("error"):
                sessions = dataset.get_data([subject])[subject]
        except Exception as error:
            raise UserError(
                f"MOABB could not fetch or read subject {subject} of {self.name} ({cause_of(error)}). Run "
                "the command again (finished subjects are kept), or leave them out with data.subjects."
            ) from error
        with whole_folder(folder) as stage:
            for session, runs in sessions.items():
                (place := stage / session).mkdir(parents=True)
                for run, raw in runs.items():
                    # MOABB has made annotations of the codes, at the start of each trial's interval.
                    signals = [row for row, kind in enumerate(raw.get_channel_types()) if kind != "stim"]
                    raw.pick(signals).save(place / f"run-{run}_raw.fif", verbose="error")
