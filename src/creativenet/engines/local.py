"""Tasks on this machine: in this process, or shared among loky's worker processes."""

import importlib
import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from pickle import PicklingError
from typing import Any

import psutil

from creativenet.engines import Engine, Pool, Result, Results, Task, Work
from creativenet.engines.call import THREAD_VARIABLES, Call, Reply, limited_threads
from creativenet.engines.gpus import OutOfGpuMemory, explaining_gpu_memory, visible_gpus
from creativenet.engines.interleaving import is_interleaved, timeout
from creativenet.engines.memory import usable_memory
from creativenet.engines.threads import allowed_cpus, share_of_cores
from creativenet.errors import UserError
from creativenet.settings import Count

START_AFTER_S = 1.0  # a loop that is shorter starts no process
PAYS_AFTER_S = 8.0  # the work ahead for which a worker's imports are worth their time
# What a worker is expected to need, with CUDA's libraries. If the GPU's share is too small, sharing ends.
_GPU_BYTES, _HOST_BYTES = 4 * 2**30, 3 * 2**30
_MOST_ON_A_GPU = 8  # processes take turns on a GPU, so more would only wait
_STEP_S = 0.1  # between steps of waiting, an interrupt can arrive on any system


@dataclass(frozen=True)
class Local(Engine):
    name: str = "local"
    workers: Count | None = None
    """The number of processes. Each gets one of the visible GPUs; with more workers than GPUs, they share.
    `null` gives networks as many on each GPU as its memory and the cores allow. Without a GPU, it fits small
    networks and linear models on every core that memory allows, where the work pays for starting them. A
    worker that dies is replaced once for each task.
    """
    threads: Count | None = None
    """For each worker. `null` divides the cores among them, up to `OMP_NUM_THREADS`. Small networks always
    use one, which is as fast.
    """

    @contextmanager
    def open(self, folder: Path) -> Iterator[Pool]:
        gpus = {} if self.workers == 1 else visible_gpus()
        if (count := self.workers or _workers_for(gpus, self.threads or 1)) == 1:
            yield _Here(self.threads)
        elif self.workers or gpus:
            with closing(_Workers(count, self.threads or share_of_cores(count), list(gpus))) as pool:
                yield pool if self.workers else _OnlyForGpus(pool, _Here(self.threads))
        else:
            with closing(_Workers(count - 1, self.threads or 1)) as pool:
                yield _SpareCores(pool, _Here(self.threads))


def _workers_for(gpus: Mapping[str, float], threads: int) -> int:
    """Our networks are too small to fill a GPU, so several share each one."""
    if not gpus:
        return max(min(share_of_cores(threads), usable_memory() // _HOST_BYTES), 1)
    on_each = min(max(int(min(gpus.values()) // _GPU_BYTES), 1), _MOST_ON_A_GPU)
    return max(min(on_each * len(gpus), allowed_cpus() // threads, usable_memory() // _HOST_BYTES), 1)


def map_on_spare_cores(
    work: Callable[[Task], Result], tasks: Sequence[Task], workers: int, prepare: Callable[[], object] = int
) -> Generator[Result, None, None]:
    """Yield `work(task)` for each task, in order, while `workers` processes take tasks from the far end.

    This process never waits for a worker to start, and does again whatever fails in one. So the caller sees
    the same as from a plain loop. `prepare` imports what `work` needs, before a worker takes a task.
    """
    if not workers or len(tasks) < 2:
        yield from map(work, tasks)
        return
    with closing(_Workers(workers, 1)) as pool:
        yield from pool.beside(work, work, tasks, prepare, START_AFTER_S)


@dataclass(frozen=True)
class _Here:
    threads: int | None

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        for task in tasks:
            with limited_threads(self.threads) if self.threads else nullcontext(), explaining_gpu_memory():
                result = work(task)
            yield result


@dataclass(frozen=True)
class _OnlyForGpus:
    """Keeps in this process whatever would not pay for starting a worker."""

    workers: "_Workers"
    here: _Here

    @property
    def capacity(self) -> int:
        return self.workers.capacity

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        pool = self.workers if use_gpu and (len(tasks) > 1 or is_interleaved()) else self.here
        return pool.map(work, tasks, use_gpu)


@dataclass(frozen=True)
class _SpareCores:
    """This process works too. Workers join it on tasks whose `one_core` is true, once that seems to pay."""

    workers: "_Workers"
    here: _Here

    @property
    def capacity(self) -> int:
        return self.workers.capacity + 1

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        shares = len(tasks) + is_interleaved() > 1 and all(getattr(one, "one_core", False) for one in tasks)
        done, began = 0, time.monotonic()
        pays = shares and (use_gpu or self.workers.started > 0)  # a network takes long enough
        while done < len(tasks) and not pays:
            yield from self.here.map(work, tasks[done : done + 1])
            done += 1
            left = len(tasks) - done  # the first task may have filled a cache, so it proves nothing
            pays = shares and min(done, left) > 1 and (time.monotonic() - began) / done * left > PAYS_AFTER_S
        if pays:
            modules = [work.__module__, *["lightning.pytorch"] * use_gpu]
            alone = _Here(self.workers.threads)
            yield from self.workers.beside(
                lambda task: next(alone.map(work, [task])), work, tasks[done:], partial(_imported, modules)
            )


def _imported(modules: Sequence[str]) -> None:
    for name in modules:
        importlib.import_module(name)


class _Worker:
    """An executor of one process, so that it has a GPU of its own, and can be killed alone."""

    def __init__(self, variables: dict[str, str]) -> None:
        self.variables = variables
        self.executor: Any = None

    def run(self, call: Call, abandoned: threading.Event) -> Reply | None:
        """None if the process died, or was killed because the call was `abandoned`."""
        from loky import BrokenProcessPool, ProcessPoolExecutor
        from loky.process_executor import TerminatedWorkerError

        self.executor = self.executor or ProcessPoolExecutor(
            1, initializer=_become_worker, initargs=[os.getpid()], env=self.variables
        )
        try:
            future = self.executor.submit(call)
            while not abandoned.is_set():
                with suppress(TimeoutError):
                    return future.result(_STEP_S)
        except TerminatedWorkerError:
            pass
        except (BrokenProcessPool, PicklingError) as error:
            self.close()
            cause = str(error.__cause__).strip('"\n').rpartition("\n")[2]
            raise UserError(
                f"A worker cannot load its task ({cause}). Define your classes in a module on PYTHONPATH, or "
                "use engine.workers=1."
            ) from None
        self.close()
        return None

    def close(self) -> None:
        if self.executor:
            self.executor.shutdown(kill_workers=True)
            self.executor = None


def _become_worker(parent: int) -> None:
    """A worker ends the moment its parent does, so a killed run leaves nothing that writes to its folder."""

    def follow(process: psutil.Process) -> None:
        with suppress(psutil.Error):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_STEP_S)
        os._exit(0)

    threading.Thread(target=follow, args=[psutil.Process(parent)], daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process. The parent alone answers it
    multiprocessing.set_start_method(None, force=True)  # a DataLoader cannot start its workers as loky does
    os.dup2(2, 1)  # stdout is for the command's result


class _Workers:
    """Each worker has its own GPU while there are enough, and a process from its first task on."""

    def __init__(self, count: int, threads: int, gpus: Sequence[str] = ()) -> None:
        self.capacity, self.threads, self.gpus = count, threads, len(gpus)
        # loky would take a worker that has grown by 300 MB for leaking, and load PyTorch again.
        variables = dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
        self.workers = [
            _Worker(variables | ({"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {}))
            for index in range(count)
        ]
        self.free: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in reversed(self.workers):
            self.free.put(worker)
        self.dispatch, self.turnstile = ThreadPoolExecutor(count), threading.Lock()
        self.closed = threading.Event()
        self.batches, self.started = [self.closed], 0

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        self.batches.append(abandoned := threading.Event())
        left: set[Future[Any]] = set()
        try:
            left.update(self.submit(Call(work, task, self.threads), abandoned) for task in tasks)
            while left:
                for future in wait(left, timeout(_STEP_S), FIRST_COMPLETED).done:
                    left.remove(future)
                    yield future.result()
        finally:
            abandoned.set()
            wait([future for future in left if not future.cancel()])
            self.batches.remove(abandoned)

    def beside(
        self, own: Work, work: Work, tasks: Sequence[Any], prepare: Callable[[], object], delay_s: float = 0
    ) -> Results:
        """As `map_on_spare_cores`. This process does its tasks by `own`."""
        while self.started < min(self.capacity, len(tasks) - 1 + is_interleaved()):
            self.submit(Call(lambda _: prepare(), None, self.threads), self.closed, delay_s)
            self.started += 1
        self.batches.append(abandoned := threading.Event())
        futures = [self.submit(Call(work, task, self.threads), abandoned) for task in reversed(tasks)][::-1]
        try:
            for task, future in zip(tasks, futures, strict=True):
                timeout(0)  # a sweep's next job may start, and give the workers more to do
                while not future.cancel() and not future.done():
                    wait([future], timeout(_STEP_S))
                yield own(task) if future.cancelled() or future.exception() else future.result()
        finally:
            abandoned.set()
            wait([future for future in futures if not future.cancel()])
            self.batches.remove(abandoned)

    def submit(self, call: Call, abandoned: threading.Event, delay_s: float = 0) -> Future[Any]:
        return self.dispatch.submit(self._run, call, abandoned, delay_s)

    def close(self) -> None:
        for abandoned in self.batches:
            abandoned.set()
        self.dispatch.shutdown(cancel_futures=True)
        for worker in self.workers:
            worker.close()

    def _run(self, call: Call, abandoned: threading.Event, delay_s: float) -> Any:
        deaths = 0
        while deaths < 2 and not abandoned.wait(delay_s):
            with self.turnstile:
                worker, shares_gpu = self.free.get(), 0 < self.gpus < len(self.workers)
            try:
                reply = worker.run(call, abandoned)
            finally:
                self.free.put(worker)
            if reply is None:
                deaths += 1
            elif shares_gpu and isinstance(reply.error, OutOfGpuMemory):
                self._stop_sharing_gpus()
            else:
                return reply.unwrap()
        raise UserError(
            "A worker died twice on one task, as when memory runs out. "
            f"Lower engine.workers (now {self.capacity})."
        )

    def _stop_sharing_gpus(self) -> None:
        """Let the running tasks end, free all the memory, and go on with one worker for each GPU."""
        with self.turnstile:
            if len(self.workers) > self.gpus:
                for _ in self.workers:
                    self.free.get().close()
                del self.workers[self.gpus :]
                for worker in self.workers:
                    self.free.put(worker)
