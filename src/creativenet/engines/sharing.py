"""Several jobs on one pool, so that its workers stay busy even if each job has only a few tasks.

Each job has a thread, and the threads take turns: one runs until it waits for the pool. So no job's code has
to be safe for threads, which matplotlib and the filters of `warnings` are not.
"""

import ctypes
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from typing import Any

from creativenet.engines import Pool, Results, Work, capacity

MOST_OPEN = 64  # each open job holds its window table, a lock and perhaps a logger's connection
TASKS_PER_WORKER = 2  # one waits behind each that runs, for the time that a job's report takes
STEP_S = 0.2


def share(pool: Pool, jobs: Iterable[Callable[[Pool], None]]) -> None:
    """Call each of `jobs` with a pool. They start in order, whenever `pool` is about to run out of tasks.

    An exception that leaves a job stops them all, as Ctrl-C does, and is raised here.
    """
    if (workers := capacity(pool)) == 1:
        for job in jobs:
            job(pool)
        return
    turns, waiting = _Turns(pool), deque(jobs)
    started: list[_JobThread] = []
    try:
        while (waiting or started) and not turns.errors:
            if waiting and len(started) < MOST_OPEN and turns.lock.acquire(timeout=STEP_S):
                # A job that has all its results may still be waiting for its turn to end.
                load = sum(max(job.unfinished, 1) for job in started if not job.ended.is_set())
                if load < TASKS_PER_WORKER * workers:
                    started.append(_JobThread(turns, waiting.popleft()))
                    started[-1].start()  # the turn passes to it
                    continue
                turns.lock.release()
            turns.changed.wait(STEP_S)
            turns.changed.clear()
            started = [job for job in started if not job.ended.is_set()]
    finally:
        turns.stopping = True
        for thread in started:
            thread.interrupt()
        for thread in started:
            while thread.is_alive():
                thread.join(STEP_S)
    if turns.errors:
        raise turns.errors[0]


class _Turns:
    def __init__(self, pool: Pool) -> None:
        self.pool, self.lock, self.changed = pool, threading.Lock(), threading.Event()
        self.errors: list[BaseException] = []
        self.stopping = False


class _JobThread(threading.Thread):
    """Runs one job, and is that job's pool."""

    def __init__(self, turns: _Turns, job: Callable[[Pool], None]) -> None:
        super().__init__(daemon=True)
        self.turns, self.job, self.ended = turns, job, threading.Event()
        self.has_turn, self.unfinished = True, 0

    def run(self) -> None:
        with suppress(KeyboardInterrupt):  # one that arrives when the job is over
            try:
                self.job(self)
            except BaseException as error:
                self.turns.errors.append(error)
            finally:
                self.ended.set()
                self._give_turn()

    def interrupt(self) -> None:
        """Raise KeyboardInterrupt in the thread, which may be in the middle of cleaning a large study."""
        if self.ident and not self.ended.is_set():
            raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
            raise_in_thread(ctypes.c_ulong(self.ident), ctypes.py_object(KeyboardInterrupt))

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        self.unfinished = len(tasks)
        try:
            with closing(self.turns.pool.map(work, tasks, use_gpu)) as results:
                while True:
                    self._give_turn()
                    try:
                        result = next(results)
                    except StopIteration:
                        return
                    finally:
                        self._take_turn()
                    self.unfinished -= 1
                    yield result
        finally:
            self.unfinished = 0

    def _give_turn(self) -> None:
        if self.has_turn:
            self.has_turn = False
            self.turns.lock.release()
        self.turns.changed.set()

    def _take_turn(self) -> None:
        while not self.has_turn:
            if self.turns.stopping:
                raise KeyboardInterrupt
            self.has_turn = self.turns.lock.acquire(timeout=STEP_S)
