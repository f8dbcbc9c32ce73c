"""What a worker is given: one fold of a run, as plain data."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from creativenet.errors import UserError
from creativenet.experiment.folder import RunFolder
from creativenet.experiment.recipe import Config
from creativenet.splits.fold import Fold
from creativenet.windows import Windows


def fold_folder(run: Path, index: int) -> Path:
    return run / "folds" / f"{index:03d}"


@dataclass(frozen=True, eq=False)
class Share:
    run: RunFolder
    config: Config
    windows: Windows
    fold: Fold
    index: int

    @property
    def folder(self) -> Path:
        return fold_folder(self.run.path, self.index)

    @property
    def title(self) -> str:
        subjects = list(self.windows.by_subject(self.fold.test))
        return f"Fold {self.index}" + f" ({subjects[0]})" * (len(subjects) == 1)

    @contextmanager
    def holding(self, lock: Path) -> Iterator[None]:
        """A task that runs twice, as when a job outlives its command, waits here for its twin."""
        self.run.verify()
        for recording in self.windows.study.recordings:
            if not recording.path.is_file():
                raise UserError(
                    f"{socket.gethostname()} cannot see the cleaned recording {recording.path}. If the cache "
                    "was not cleared, set CREATIVENET_CACHE to a folder that every node has under that path."
                )
        lock.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(lock):
            yield
        lock.unlink(missing_ok=True)  # whoever comes later finds the work done
