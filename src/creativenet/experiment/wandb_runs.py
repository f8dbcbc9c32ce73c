"""Weights & Biases: one run for each fold, and a summary run, in one group."""

import logging
import os
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from creativenet.config.stored import shareable, trains_network
from creativenet.errors import UserError
from creativenet.evaluation.run import Run, read_predictions
from creativenet.evaluation.task import Rating
from creativenet.experiment.fold_task import DONE, fold_folder, read_curves
from creativenet.experiment.loggers import Log, Logger, fold_scores
from creativenet.experiment.plan import Config
from creativenet.experiment.run_folder import RunFolder
from creativenet.experiment.search_space import overlaid
from creativenet.files import read_json, write_text
from creativenet.models.contract import Epoch
from creativenet.models.networks.training.records import read_steps
from creativenet.settings import Positive

log = logging.getLogger(__name__)

VALIDATION = "validation_balanced_accuracy"
# No code, console output or details of the machine are sent, and no cloud metadata service is asked.
_DISCREET = {
    "silent": True,
    "console": "off",
    "save_code": False,
    "disable_git": True,
    "x_disable_meta": True,
    "x_disable_stats": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
}


@dataclass(frozen=True)
class Wandb(Logger):
    name: str = "wandb"
    project: str = "creativenet"
    """The W&B project."""
    entity: str | None = None
    """A team. `null` takes your account's default."""
    tags: tuple[str, ...] = ()
    """Tags for the W&B runs."""
    mode: Literal["online", "offline"] | None = None
    """`online` needs `wandb login`. After `offline`, upload with `wandb sync RUN/wandb/offline-run-*`. `null`
    follows `WANDB_MODE` or `wandb offline`.
    """
    finish_timeout_s: Positive = 60.0
    """Uploads go on beside training. At its end, the command waits about this long for them; repeat the
    command to send the rest.
    """

    def suited(self, config: Config) -> Config:
        """A sweep's agent needs a validation score, which a network gets from its one fit."""
        if not _is_swept() or not trains_network(config["model"]):
            return config
        if config["trainer"]["validate"] is False:
            raise UserError("A W&B sweep chooses by the validation score. Leave out trainer.validate=false.")
        return {**config, "trainer": {**config["trainer"], "validate": True}}

    @contextmanager
    def open(self, folder: RunFolder, config: Config) -> Iterator[Log]:
        wandb = client()
        try:
            runs = _Runs(self, wandb, folder, shareable(config))
        except (wandb.Error, ValueError) as error:
            raise UserError(
                f"logger=wandb cannot start: {' '.join(str(error).split())} Run 'wandb login', check "
                "logger.project and logger.entity, or set logger.mode=offline and upload later."
            ) from None
        try:
            yield runs
        finally:
            runs.close()


def _is_swept() -> bool:
    return "WANDB_SWEEP_ID" in os.environ


def client() -> Any:
    """The wandb module, with its error reports off unless the user has turned them on."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The opentelemetry", DeprecationWarning)
        import wandb
    return wandb


class _Runs(Log):
    needs_validation = True

    def __init__(self, settings: Wandb, wandb: Any, folder: RunFolder, config: Config) -> None:
        self.settings, self.wandb, self.folder, self.config = settings, wandb, folder, config
        self.group = f"{folder.path.name[-100:]}-{folder.id[:6]}"
        # A sweep's agent gives every run of this process one id, so there the summary stands alone.
        self.swept = _is_swept()
        self.live: dict[str, Any] = {}
        self.last_step: dict[int, int] = {}
        self.finishing: dict[str, threading.Thread] = {}
        self.continues = (folder.path / "wandb").is_dir()
        self.lock = threading.Lock()
        if not self._is_sent("summary"):  # now, so that a missing login costs no training
            summary = self._run("summary", config)
            place = f"{folder.path / 'wandb'} (offline)" if summary.offline else summary.url
            log.info("W&B: %s", place)

    def fold_advanced(self, index: int, curves: Sequence[Epoch]) -> None:
        with self._sending():
            if self.swept:
                self._log_epochs(index, curves)
            elif not self._is_sent(_part(index)):
                self._log_steps(index)

    def trial_finished(self, row: Mapping[str, Any]) -> None:
        with self._sending():
            self._run("summary", self.config).log(_numbers("search", row))

    def fold_finished(self, index: int) -> None:
        with self._sending():
            folder = fold_folder(self.folder.path, index)
            if self.swept and "summary" in self.live:
                self._log_epochs(index, read_curves(folder))
                self.live["summary"].log(_numbers(_part(index), _validation(read_json(folder / DONE))))
            if self.swept or self._is_sent(_part(index)):
                return
            fold, predictions = read_json(folder / DONE), read_predictions(folder / "predictions.csv")
            run = self._log_steps(index)
            config = {**overlaid(self.config, fold["overrides"]), "subjects": fold["subjects"]}
            run.config.update({**config, "chosen": fold["chosen"]}, allow_val_change=True)
            run.summary.update({**_validation(fold), **fold_scores(predictions)})
            self._finish(_part(index))

    def run_finished(self, run: Run) -> None:
        with self._sending():
            metrics, standing = run.metrics, run.standing
            if self._is_sent("summary", standing.verdict):  # after an audit, it is sent again
                return
            summary = self._run("summary", self.config)
            pages = {f"figures/{path.stem}": path for path in sorted(run.path.glob("figures/*.svg"))}
            html = {
                key: self.wandb.Html(path.read_text(encoding="utf-8"), inject=False, data_is_not_path=True)
                for key, path in {"report": run.path / "report.html", **pages}.items()
            }
            scores = {
                **_validation(metrics),
                **_numbers("test", metrics["mean"]),
                **_numbers("chance", metrics["chance"]),
                **_numbers("baseline", (metrics["baseline"] or {}).get("mean", {})),
            }
            if (path := run.path / "trials.csv").is_file():
                html["trials"] = self.wandb.Table(dataframe=pd.read_csv(path))
            summary.log({**scores, "clock": standing.clock, **html})
            subjects = {name: own[standing.metric] for name, own in metrics["subjects"].items()}
            codes = [caveat.code for caveat in standing.warnings]
            summary.summary.update(
                {
                    "simulated": metrics["simulated"],
                    "warnings": codes,
                    "verdict": standing.verdict,
                    **_numbers("subjects", subjects),
                }
            )
            self._finish("summary", note=standing.verdict)

    def close(self) -> None:
        """What is still open did not finish, and must not look as if it had."""
        with self.lock:
            for part in list(self.live):
                self._finish(part, exit_code=1)
        deadline = time.monotonic() + 1.1 * self.settings.finish_timeout_s  # the client gives up first
        for part, thread in self.finishing.items():
            thread.join(max(0.0, deadline - time.monotonic()))
            if thread.is_alive():
                log.warning("W&B has not answered for %s. Repeat the run's command to send the rest.", part)

    @contextmanager
    def _sending(self) -> Iterator[None]:
        with self.lock:
            try:
                yield
            except self.wandb.Error as error:
                log.warning("W&B failed (%s). The run goes on; repeat its command to send the rest.", error)

    def _log_epochs(self, index: int, curves: Sequence[Epoch]) -> None:
        """Into the one run of a sweep's agent, under the fold's name."""
        for epoch in curves:
            if "summary" in self.live and epoch["epoch"] > self.last_step.get(index, 0):
                self.live["summary"].log(_numbers(_part(index), epoch))
                self.last_step[index] = int(epoch["epoch"])

    def _log_steps(self, index: int) -> Any:
        """Send what the fold has logged up to its last whole epoch, as one row for each step."""
        run = self._run(_part(index), {**self.config, "fold": index})
        rows: dict[int, dict[str, float]] = {}
        for row in read_steps(fold_folder(self.folder.path, index)):
            rows.setdefault(int(row.pop("step")) + 1, {}).update(row)
        end = max((step for step, row in rows.items() if "train_loss" in row), default=0)
        for step in sorted(rows):
            if self.last_step.get(index, 0) < step <= end:
                run.log(rows[step], step=step, commit=True)
                self.last_step[index] = step
        return run

    def _run(self, part: str, config: Config) -> Any:
        """A resumed command takes up the same W&B run, or a new one if W&B refuses, as for a deleted run."""
        if part not in self.live:
            renamed = self.folder.path / "wandb" / "ids" / part
            name = renamed.read_text("utf-8") if renamed.is_file() else f"{self.folder.id[:12]}-{part}"
            try:
                self.live[part] = self._start(part, name, config)
            except self.wandb.Error as error:
                if self.swept or not self.continues:
                    raise
                name = f"{uuid.uuid4().hex[:12]}-{part}"
                self.live[part] = self._start(part, name, config)
                write_text(renamed, name)
                log.warning("W&B cannot resume its run for %s (%s), so a new one continues.", part, error)
        return self.live[part]

    def _start(self, part: str, name: str, config: Config) -> Any:
        settings = self.settings
        offline = (settings.mode or os.environ.get("WANDB_MODE")) == "offline"
        own = {"project": settings.project, "entity": settings.entity, "id": name}
        return self.wandb.init(
            **({} if self.swept else {**own, "resume": None if offline else "allow"}),
            name=f"{config['model']['name']} {part}",
            group=self.group,
            job_type=part.partition("-")[0],
            tags=settings.tags or None,
            config=dict(config),
            dir=self.folder.path,
            mode=settings.mode,
            reinit="create_new",
            settings=self.wandb.Settings(
                **_DISCREET, finish_timeout=settings.finish_timeout_s, finish_timeout_raises=True
            ),
        )

    def _finish(self, part: str, exit_code: int = 0, note: str = "") -> None:
        """In the background, because it waits for the uploads, and the next fold would wait with it."""
        run = self.live.pop(part)

        def finish() -> None:
            try:
                run.finish(exit_code=exit_code)
                if not exit_code:
                    write_text(self.folder.path / "wandb" / "sent" / part, f"{self.folder.id} {note}")
            except (self.wandb.Error, OSError) as error:
                log.warning("W&B failed for %s (%s). Repeat the run's command to send the rest.", part, error)

        self.finishing[part] = threading.Thread(target=finish, daemon=True)
        self.finishing[part].start()

    def _is_sent(self, part: str, note: str = "") -> bool:
        """A search that has been continued has a new id, and is sent anew."""
        mark = self.folder.path / "wandb" / "sent" / part
        text = mark.read_text("utf-8") or self.folder.id if mark.is_file() else ""
        return part in self.finishing or (
            text.startswith(self.folder.id) and text.endswith(f" {note}" * bool(note))
        )


def _validation(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: stored[key] for key in (VALIDATION, Rating(()).validation_key) if key in stored}


def _part(index: int) -> str:
    return f"fold-{index:03d}"


def _numbers(prefix: str, scores: Mapping[str, Any]) -> dict[str, float]:
    return {f"{prefix}/{name}": value for name, value in scores.items() if isinstance(value, int | float)}
