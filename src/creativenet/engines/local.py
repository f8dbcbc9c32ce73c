"""Tasks on this machine: in this process, or shared among worker processes."""

import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from creativenet.engines import Engine, Pool, Results, Work
from creativenet.engines.call import THREAD_VARIABLES, Call, limited_threads
from creativenet.engines.worker import ForkedWorker, Worker
from creativenet.errors import UserError
from creativenet.settings import Count


@dataclass(frozen=True)
class Local(Engine):
    name: str = "local"
    workers: Count = 1
    """The number of processes. Each gets one of the visible GPUs; with more workers than GPUs, they share. A
    worker that dies is replaced once for each task.
    """
    threads: Count | None = None
    """For each worker. `null` divides the cores among them, up to `OMP_NUM_THREADS`."""

    @contextmanager
    def open(self, folder: Path) -> Iterator[Pool]:
        if self.workers == 1:
            yield _Here(self.threads)
            return
        threads = self.threads or share_of_cores(self.workers)
        with closing(_Workers(self.workers, threads)) as pool:
            yield pool


def share_of_cores(workers: int) -> int:
    """No more than OMP_NUM_THREADS allows, or than this process may use, as inside a cluster job."""
    cores = min(psutil.cpu_count(logical=False) or allowed_cpus(), allowed_cpus())
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores // workers, int(limit) if limit.isdigit() else cores))


def allowed_cpus() -> int:
    """The CPUs that this process may use. A Slurm job is not always confined to those that it was given."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cpus, int(given)) if given.isdigit() else cpus


def visible_gpus() -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them. Tasks that need one come from a process that has loaded torch."""
    if not (torch := sys.modules.get("torch")):
        return []
    count, named = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in named.split(",")][:count] if named else list(map(str, range(count)))


@dataclass(frozen=True)
class _Here:
    threads: int | None

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        for task in tasks:
            with limited_threads(self.threads) if self.threads else nullcontext():
                result = work(task)
            yield result


class _Workers:
    """Each slot has its own GPU while there are enough, and a process from its first task on."""

    def __init__(self, count: int, threads: int) -> None:
        self.capacity, self.threads = count, threads
        self.started: dict[int, Worker] = {}
        self.serving: dict[int, threading.Event] = {}  # for each busy slot, the `abandoned` of its batch
        self.lock, self.executor = threading.Lock(), ThreadPoolExecutor(count)
        self.free: queue.LifoQueue[int] = queue.LifoQueue()
        for slot in reversed(range(count)):
            self.free.put(slot)

    def fork(self, load: Callable[[], None]) -> None:
        """Call `load`, which imports what the tasks need, and start the workers as copies of this process.

        The process must have computed nothing yet, as OpenMP's threads do not survive a fork. Nor do CUDA and
        the system libraries of macOS: there, workers start as new interpreters, as they do without this call.
        """
        if sys.platform != "linux" or visible_gpus():
            return
        load()
        if threading.active_count() == 1 and not visible_gpus():
            for slot in range(self.capacity):
                self.started[slot] = ForkedWorker(self._variables(slot), self.started.values())

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        abandoned = threading.Event()
        ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        futures: list[Future[Any]] = []
        try:
            for task in tasks:
                futures.append(self.executor.submit(self._run, Call(work, task, self.threads), abandoned))
                futures[-1].add_done_callback(ended.put)
            for _ in tasks:
                yield _next_of(ended).result()
        except BaseException:
            with self.lock:
                abandoned.set()
                for slot in (slot for slot, batch in self.serving.items() if batch is abandoned):
                    self.started[slot].process.kill()
            wait([future for future in futures if not future.cancel()])
            raise

    def close(self) -> None:
        with self.lock:
            for slot, abandoned in self.serving.items():
                abandoned.set()
                self.started[slot].process.kill()
        self.executor.shutdown(cancel_futures=True)
        while self.started:
            self.started.popitem()[1].close()

    def _run(self, call: Call, abandoned: threading.Event) -> Any:
        slot = self.free.get()
        try:
            for _ in range(2):
                with self.lock:
                    if abandoned.is_set():
                        return None
                    if slot not in self.started:
                        self.started[slot] = Worker(self._variables(slot))
                    self.serving[slot] = abandoned
                try:
                    outcome = self.started[slot].run(call)
                finally:
                    with self.lock:
                        del self.serving[slot]
                        killed = abandoned.is_set()
                if outcome and not killed:
                    return outcome.unwrap()
                ending = self.started.pop(slot).close()
        finally:
            self.free.put(slot)
        raise UserError(
            f"A worker died twice on one task ({ending}), as when memory runs out. "
            f"Lower engine.workers (now {self.capacity})."
        )

    def _variables(self, slot: int) -> dict[str, str]:
        gpus = visible_gpus()
        gpu = {"CUDA_VISIBLE_DEVICES": gpus[slot % len(gpus)]} if gpus else {}
        return dict.fromkeys(THREAD_VARIABLES, str(self.threads)) | gpu


def _next_of(ended: "queue.SimpleQueue[Future[Any]]") -> Future[Any]:
    """Waits in steps, between which an interrupt can reach any thread on any system."""
    while True:
        with suppress(queue.Empty):
            return ended.get(timeout=0.2)
