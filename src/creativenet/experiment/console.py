"""What the command says while folds train: the budget, the device, the epoch and the time left."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from creativenet.caveats import Caveat
from creativenet.experiment.fold_task import CURVES, HARDWARE, fold_folder, read_curves
from creativenet.experiment.loggers import Log
from creativenet.experiment.plan import Plan, job_of
from creativenet.files import read_json
from creativenet.models.training import TrainerSettings

log = logging.getLogger(__name__)

LONG_S = 15.0  # a shorter wait needs no estimate


def announce_training(plan: Plan) -> None:
    """Name a budget that is not the default, and refuse Lightning's keys now if a fit would later."""
    model, trainer, plain = plan.recipe.model, plan.recipe.trainer, TrainerSettings()
    keys = ["callbacks", "options", "loss", "profiler", "fast_dev_run", "max_steps", "keep_checkpoint"]
    keys += ["batch_columns", "gradient_clip_val"]
    own = [key for key in keys if getattr(trainer, key) != getattr(plain, key)]
    if not model.has_network or getattr(model, "finetune", "all") == "head":
        if own:
            names = ", ".join(key if key == "callbacks" else f"trainer.{key}" for key in own)
            log.warning("model=%s is not trained by Lightning, so it does not use %s.", model.name, names)
        return
    if own or any(
        getattr(trainer, key) != getattr(plain, key) for key in ("optimizer", "schedule", "precision")
    ):
        from creativenet.models.networks.training.loop import check_training  # imports Lightning

        check_training(model, job_of(plan.recipe, plan.windows, plan.folds[0]))
    if trainer.budget not in (None, "default"):
        usual = trainer.budget == "quick" and plan.windows.study.simulated
        size = getattr(plan.recipe.inputs, "size_px", None)
        log.info(
            "Budget: trainer=%s, up to %d epochs of %s windows%s.%s",
            trainer.budget,
            trainer.max_epochs,
            trainer.draws_per_epoch or "all",
            f", as images of {size} px" if size else "",
            " A simulated study takes it unless you choose trainer=default." * usual,
        )


class Watch:
    """Follows the folds `indices` of the run in `root` through their files, wherever they are fitted."""

    def __init__(self, root: Path, indices: Sequence[int], max_epochs: int, run_log: Log) -> None:
        self.root, self.max_epochs, self.run_log = root, max_epochs, run_log
        self.stamps = {index: _stamp(fold_folder(root, index) / CURVES) for index in indices}  # unfinished
        # A stopped run has left these, perhaps on another device.
        self.stale = {index: _stamp(fold_folder(root, index) / HARDWARE) for index in indices}
        self.done = {index: self._share(len(read_curves(fold_folder(root, index)))) for index in indices}
        self.notes: dict[int, str] = {}
        self.said: set[str] = set()
        self.first: tuple[float, float] | None = None  # the time and the work done at the first news
        self.left = ""
        self.lock = threading.Lock()

    def look(self) -> str:
        """A note for the progress line. Another thread calls this."""
        for index, before in list(self.stamps.items()):
            folder = fold_folder(self.root, index)
            self._name_hardware(index)
            if (now := _stamp(folder / CURVES)) == before or not (curves := read_curves(folder)):
                continue
            with self.lock:
                if index not in self.stamps:
                    continue
                self.stamps[index], last = now, curves[-1]
                self.notes[index] = f"fold {index}, epoch {last['epoch']}, loss {last['train_loss']:.3f}"
                self._advance(index, self._share(last["epoch"]))
            self.run_log.fold_advanced(index, curves)
        with self.lock:
            return ", ".join(filter(None, [next(iter(self.notes.values()), ""), self.left]))

    def finished(self, index: int) -> None:
        self._name_hardware(index)
        with self.lock:
            self.stamps.pop(index, None)
            self.notes.pop(index, None)
            self._advance(index, 1.0)
        self.run_log.fold_finished(index)

    def _share(self, epochs: float) -> float:
        return min(epochs / self.max_epochs, 1.0) if self.max_epochs > 0 else 0.0

    def _advance(self, index: int, share: float) -> None:
        """The pace counts from the first news, so that a queue and the start of workers are not in it."""
        self.done[index], now = share, time.monotonic()
        done = sum(self.done.values())
        began, before = self.first = self.first or (now, done)
        if done > before and now - began >= 1:
            left_s = (len(self.done) - done) * (now - began) / (done - before)
            self.left = f"about {_duration(left_s)} left" if left_s >= LONG_S else ""

    def _name_hardware(self, index: int) -> None:
        path = fold_folder(self.root, index) / HARDWARE
        with self.lock, suppress(OSError, ValueError):
            if index in self.stale and _stamp(path) != self.stale[index]:
                record = read_json(path)
                del self.stale[index]
                self._once(logging.INFO, "Device: {device} ({name}), precision {precision}".format(**record))
                for warning in record["warnings"]:
                    self._once(logging.WARNING, str(Caveat(**warning)))

    def _once(self, level: int, line: str) -> None:
        if line not in self.said:
            self.said.add(line)
            log.log(level, "%s", line)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{5 * round(seconds / 5)} s"
    return f"{round(seconds / 60)} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
