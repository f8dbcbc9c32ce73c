"""Tasks on this machine: in this process, or shared among worker processes."""

import os
import queue
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from creativenet.engines import Engine, Pool, Results, Work
from creativenet.engines.call import THREAD_VARIABLES, Call, limited_threads
from creativenet.engines.worker import Worker
from creativenet.errors import UserError
from creativenet.settings import Count


@dataclass(frozen=True)
class Local(Engine):
    name: str = "local"
    workers: Count = 1
    threads: Count | None = None  # for each worker; None: the cores, shared out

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
    cores = psutil.cpu_count(logical=False) or os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores // workers, int(limit) if limit.isdigit() else cores))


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
        self.count, self.threads, self.gpus = count, threads, visible_gpus()
        self.started: dict[int, Worker] = {}
        self.lock, self.stopped = threading.Lock(), False

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        free: queue.LifoQueue[int] = queue.LifoQueue()
        for slot in reversed(range(self.count)):
            free.put(slot)

        def run(task: Any) -> Any:
            slot = free.get()
            try:
                return self._run(slot, Call(work, task, self.threads))
            finally:
                free.put(slot)

        self.stopped = False
        with ThreadPoolExecutor(self.count) as executor:
            try:
                for future in as_completed([executor.submit(run, task) for task in tasks]):
                    yield future.result()
            except BaseException:
                executor.shutdown(wait=False, cancel_futures=True)
                with self.lock:
                    self.stopped = True
                    for worker in self.started.values():
                        worker.process.kill()
                raise

    def close(self) -> None:
        while self.started:
            self.started.popitem()[1].close()

    def _run(self, slot: int, call: Call) -> Any:
        for _ in range(2):
            with self.lock:
                if self.stopped:
                    return None
                if slot not in self.started:
                    self.started[slot] = Worker(self._variables(slot))
            if outcome := self.started[slot].run(call):
                return outcome.unwrap()
            with self.lock:
                ending = self.started.pop(slot).close()
        raise UserError(
            f"A worker died twice on one task ({ending}), as when memory runs out. "
            f"Lower engine.workers (now {self.count})."
        )

    def _variables(self, slot: int) -> dict[str, str]:
        gpu = {"CUDA_VISIBLE_DEVICES": self.gpus[slot % len(self.gpus)]} if self.gpus else {}
        return dict.fromkeys(THREAD_VARIABLES, str(self.threads)) | gpu
