"""Several jobs on one pool, so that its workers stay busy even if each job has only a few tasks.

Each job is a greenlet, which runs until it waits for the pool. So all the jobs run in the calling thread,
where Ctrl-C arrives, and none has to be safe for threads, which matplotlib and `warnings` are not.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from typing import Any

from greenlet import getcurrent, greenlet

from creativenet.engines import Pool, Results, Work, capacity

MOST_OPEN = 64  # each open job holds its window table, a lock and perhaps a logger's connection
TASKS_PER_WORKER = 2  # one waits behind each that runs, for the time that a job's report takes


def interleave(pool: Pool, jobs: Iterable[Callable[[Pool], None]]) -> None:
    """Call each of `jobs` with a pool. They start in order, whenever `pool` is about to run out of tasks.

    An exception that leaves a job stops them all, as Ctrl-C does, and is raised here.
    """
    waiting = deque(jobs)
    started: list[_Job] = []
    try:
        while (started := [job for job in started if not job.dead]) or waiting:
            load = sum(max(job.unfinished, 1) for job in started)
            has_room = len(started) < MOST_OPEN and load < TASKS_PER_WORKER * capacity(pool)
            if waiting and has_room:
                started.append(_Job(waiting.popleft(), pool))
                started[-1].switch(started[-1])
            else:
                due = min(started, key=lambda job: job.due)
                time.sleep(max(due.due - time.monotonic(), 0))
                due.switch()
    finally:
        for job in started:
            with suppress(KeyboardInterrupt):
                while job:  # it has begun and not ended
                    job.throw(KeyboardInterrupt)


def is_interleaved() -> bool:
    """Whether the caller is a job of `interleave`, so that others may have tasks for the pool too."""
    return isinstance(getcurrent(), _Job)


def timeout(seconds: float) -> float:
    """How long a pool may block, when it wants to look at its tasks again in `seconds`.

    In a job of `interleave`, the other jobs run for that time, and then the answer is 0.
    """
    if not isinstance(job := getcurrent(), _Job):
        return seconds
    job.due = time.monotonic() + seconds
    assert job.parent is not None
    job.parent.switch()
    return 0


class _Job(greenlet):
    """Runs one job, and is that job's pool, in order to count its tasks."""

    def __init__(self, job: Callable[[Pool], None], pool: Pool) -> None:
        super().__init__(job)
        self.pool, self.unfinished, self.due = pool, 0, 0.0

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        self.unfinished = len(tasks)
        try:
            with closing(self.pool.map(work, tasks, use_gpu)) as results:
                for result in results:
                    self.unfinished -= 1
                    yield result
        finally:
            self.unfinished = 0
