"""Tasks as Slurm job arrays, through submitit."""

import getpass
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import psutil
from pydantic import Field

from creativenet.engines import Engine, Pool, Results, Work, output_of
from creativenet.engines.call import Call, Reply, environment
from creativenet.engines.interleaving import timeout
from creativenet.errors import UserError, require
from creativenet.files import fingerprint
from creativenet.settings import Count, Positive

log = logging.getLogger(__name__)

ABSENCES = 3  # looks at the queue before a job counts as lost: a shared disk can show its result late


@dataclass(frozen=True)
class Slurm(Engine):
    name: str = "slurm"
    partition: str | None = None
    """`null` takes the cluster's default."""
    threads: Count = 1
    """CPUs for each job."""
    gpus: Annotated[int, Field(ge=0, le=1)] | None = None
    """GPUs for each job. `null` is 1 for a network if the partition has any. For one type, add `gres:
    gpu:a100:1` to `options`.
    """
    memory_gb: Positive | None = None
    """For each job. `null` takes the cluster's default."""
    time_min: Count = 120
    """Each job's time limit. At the limit it is requeued, and a fold goes on from its checkpoint. A search's
    trial starts again, so one must fit.
    """
    jobs: Count = 100
    """The most jobs in the queue, of all a sweep's runs together. An array's tasks are divided among them:
    lower it where they are short.
    """
    retries: Annotated[int, Field(ge=0)] = 3
    """How often a job is requeued at its time limit, and how often one that vanishes is submitted again."""
    poll_s: Positive = 10.0
    """The time between calls of `squeue`."""
    setup: tuple[str, ...] = ()
    """Shell lines that run first in each job, such as `module load cuda`."""
    options: dict[str, Any] = field(default_factory=dict)
    """Further options of `sbatch`, as in `{account: lab, qos: low}`."""
    executor: Literal["slurm", "local"] = "slurm"
    """`local` rehearses with submitit's local executor, which starts all the jobs at once."""

    def __post_init__(self) -> None:
        for key in self.options:
            if _option(key) in ("job_name", "array", "output", "error", "nodes", "ntasks"):
                raise UserError(f"engine.options cannot set {key}: each job's is set for you. Remove it.")

    @contextmanager
    def open(self, folder: Path) -> Iterator[Pool]:
        submitit = require("submitit", "slurm")
        if self.executor == "slurm" and not all(map(shutil.which, ("sbatch", "srun", "squeue", "scancel"))):
            raise UserError(
                "engine=slurm needs sbatch, srun, squeue and scancel, and they are not all on PATH. Run this "
                "on the cluster's login node, or rehearse it here with engine.executor=local."
            )
        arrays = _Arrays(self, submitit, folder.resolve() / "slurm")
        arrays.cancel_all()  # those of an earlier command that was killed
        try:
            yield arrays
        except BaseException:
            arrays.cancel_all()  # an interrupt can fall between a submission and the record of its jobs
            raise
        finally:
            for path in arrays.folder.glob("*.pkl"):  # submitit's messages; its logs stay
                path.unlink(missing_ok=True)


@dataclass(frozen=True)
class _Batch:
    """One job's tasks."""

    calls: Sequence[Call]

    def __call__(self) -> list[Reply]:
        from submitit.core.utils import UncompletedJobError

        outcomes = []
        for call in self.calls:
            outcomes.append(outcome := call())
            if isinstance(outcome.error, UncompletedJobError):  # out of time, and not the task's own fault
                raise outcome.error
            if outcome.error:
                break
        return outcomes

    def checkpoint(self) -> Any:
        """submitit requeues this on pre-emption, and at the time limit. The tasks resume by themselves."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


@dataclass(frozen=True)
class _Arrays:
    """Each run of a sweep may have an array. They share the limit on jobs, and each look at the queue."""

    settings: Slurm
    submitit: Any
    folder: Path
    arrays: dict[object, dict[Any, Any]] = field(default_factory=dict)  # the live jobs of each `map`
    looks: dict[str, tuple[float, Any]] = field(default_factory=dict)

    @property
    def capacity(self) -> int:
        return self.settings.jobs

    @property
    def _own(self) -> list[str]:
        return [f"--name={self._name}", f"--user={getpass.getuser()}"]

    @property
    def _name(self) -> str:
        return f"creativenet-{fingerprint(self.folder)[:12]}"

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        calls, count = [Call(work, task, self.settings.threads) for task in tasks], self.settings.jobs
        batches = [_Batch(calls[first::count]) for first in range(min(count, len(calls)))]
        live: dict[Any, tuple[_Batch, int]] = {}
        key = object()
        try:
            while sum(map(len, self.arrays.values())) + len(batches) > count:
                self._pause()
            self.arrays[key] = live
            jobs = self._submit(batches, use_gpu)
            live.update((job, (batch, 0)) for job, batch in zip(jobs, batches, strict=True))
            for job, outcomes in self._endings(live):
                batch, losses = live.pop(job)
                if outcomes is not None:
                    yield from (outcome.unwrap() for outcome in outcomes)
                elif losses < self.settings.retries:
                    log.info("Slurm job %s ended without a result, and is submitted again.", job.job_id)
                    live[self._submit([batch], use_gpu)[0]] = batch, losses + 1
                else:
                    raise self._lost(job)
        finally:
            if live:
                self.cancel(list(live))
            self.arrays.pop(key, None)

    def cancel_all(self) -> None:
        if self.settings.executor == "slurm":
            _cancel(*self._own)

    def cancel(self, jobs: Sequence[Any]) -> None:
        if self.settings.executor == "slurm":
            _cancel(*dict.fromkeys(job.job_id.partition("_")[0] for job in jobs))
            return
        for job in (job for job in jobs if not job.done()):  # job.cancel() would print a traceback for each
            with suppress(psutil.NoSuchProcess):
                controller = psutil.Process(int(job.job_id))
                for process in [controller, *controller.children(recursive=True)]:
                    process.kill()
            job.wait()

    def _endings(self, live: dict[Any, Any]) -> Iterator[tuple[Any, list[Reply] | None]]:
        """Each of the `live` jobs as it ends, with None if it left no result."""
        absences: dict[Any, int] = {}
        asked = time.monotonic()
        while live:
            slept = time.monotonic()
            self._pause()
            if time.monotonic() - asked >= self.settings.poll_s:
                queued, asked = self._queued(list(live), asked), time.monotonic()
                absences = {job: absences.get(job, 0) + 1 for job in live if job.job_id not in queued}
            written = self._look("results", slept, self._results)
            for job in list(live):
                # A local job is a child process, and done() reaps it.
                if job.paths.result_pickle.name in written and job.done():
                    outcomes = None
                    with suppress(self.submitit.core.utils.UncompletedJobError):
                        outcomes = job.result()
                    yield job, outcomes
                elif absences.get(job, 0) >= ABSENCES:
                    yield job, None

    def _pause(self) -> None:
        time.sleep(timeout(min(1.0, self.settings.poll_s)))

    def _look(self, what: str, since: float, look: Callable[[], Any]) -> Any:
        """What `look` gives, or gave to another array after the time `since`."""
        if what not in self.looks or self.looks[what][0] <= since:
            self.looks[what] = time.monotonic(), look()
        return self.looks[what][1]

    def _results(self) -> set[str]:
        return {path.name for path in self.folder.glob("*_result.pkl")}

    def _queued(self, jobs: Sequence[Any], since: float) -> set[str]:
        """By squeue, because submitit asks sacct, which needs accounting and shows a requeued job as over."""
        if self.settings.executor == "local":
            return {job.job_id for job in jobs if not job.done()}
        command = "squeue", "--noheader", "--all", "--array", "--format=%i", *self._own
        listed = self._look("queue", since, lambda: output_of(*command))
        return {job.job_id for job in jobs} if listed is None else set(listed.split())

    def _submit(self, batches: Sequence[_Batch], use_gpu: bool) -> list[Any]:
        if not batches:
            return []
        executor = self._executor(use_gpu)
        # Inside a job, these would pass its own allocation on to the new ones.
        inherited = [name for name in os.environ if name.startswith("SLURM_") and name != "SLURM_CONF"]
        try:
            with environment(dict.fromkeys(inherited if "SLURM_JOB_ID" in os.environ else [])):
                jobs: list[Any] = executor.submit_array(batches)
        except self.submitit.core.utils.FailedJobError as error:
            raise UserError(
                f"Slurm refused the jobs: {' '.join(str(error).split())}. Check engine.partition, "
                "engine.threads, engine.gpus, engine.memory_gb, engine.time_min and engine.options."
            ) from None
        log.info("Submitted %d job(s) as %s.", len(jobs), jobs[0].job_id.partition("_")[0])
        return jobs

    def _executor(self, use_gpu: bool) -> Any:
        settings = self.settings
        if settings.executor == "local":
            executor = self.submitit.LocalExecutor(self.folder, max_num_timeout=settings.retries)
            executor.update_parameters(
                timeout_min=settings.time_min, gpus_per_node=settings.gpus or 0, stderr_to_stdout=True
            )
            return executor
        options = {_option(key): value for key, value in settings.options.items()}
        gpus = settings.gpus
        if gpus is None:
            asks_itself = any(key == "gres" or key.startswith("gpus") for key in options)
            gpus = int(use_gpu and not asks_itself and self._has_gpus(options))
        executor = self.submitit.SlurmExecutor(self.folder, max_num_timeout=settings.retries)
        executor.update_parameters(
            job_name=self._name,
            partition=settings.partition,
            cpus_per_task=settings.threads,
            gres="gpu:1" if gpus else None,
            mem=settings.memory_gb and f"{round(settings.memory_gb * 1024)}M",
            time=settings.time_min,
            signal_delay_s=min(90, settings.time_min * 10),
            array_parallelism=settings.jobs,
            setup=list(settings.setup),
            stderr_to_stdout=True,
            wckey=None,
            additional_parameters=options,
        )
        return executor

    def _has_gpus(self, options: Mapping[str, Any]) -> bool:
        """In the partition that sbatch will take. sinfo marks the default one with a star."""
        chosen = os.environ.get("SBATCH_PARTITION") or options.get("partition") or self.settings.partition
        listed = output_of("sinfo", "--all", "--noheader", "--format=%P %G") or ""
        rows = [
            row
            for row in map(str.split, listed.splitlines())
            if row and (row[0].rstrip("*") in str(chosen).split(",") if chosen else row[0].endswith("*"))
        ]
        if not rows:
            raise UserError(
                f"sinfo does not tell whether {chosen or 'the default partition'} has GPUs. Check "
                "engine.partition, or set engine.gpus=1 to train on GPUs and engine.gpus=0 to train without."
            )
        return any("gpu" in row[-1] for row in rows)

    def _lost(self, job: Any) -> UserError:
        path = job.paths.stdout
        if not path.is_file():
            return UserError(
                f"Slurm job {job.job_id} ended without writing {path}. It was cancelled before it started, "
                "or its node cannot see that folder: output_dir must be on shared storage."
            )
        last = path.read_text(encoding="utf-8", errors="replace").strip().rpartition("\n")[2]
        return UserError(
            f"Slurm job {job.job_id} ended without a result, with engine.retries={self.settings.retries}. "
            f"Its log, {path}, ends: {last} If it ran out of memory or time, raise engine.memory_gb or "
            "engine.time_min."
        )


def _cancel(*which: str) -> None:
    """submitit's jobs ignore SIGTERM, so a plain scancel would leave them running for a while."""
    output_of("scancel", *which)
    output_of("scancel", "--full", "--signal=KILL", *which)


def _option(key: str) -> str:
    """As submitit spells it, so that it replaces a setting and does not stand beside it."""
    return key.lstrip("-").replace("-", "_")
