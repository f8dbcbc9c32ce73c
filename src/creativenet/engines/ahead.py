"""A loop in this process, with workers on the spare cores that take tasks from its far end.

Unlike a pool, it never waits for a worker to start, and a short loop starts none. Results come in order, and
whatever fails in a worker is done again here. So the caller sees the same as from a plain loop.
"""

import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from creativenet.engines.call import THREAD_VARIABLES, Call, Reply
from creativenet.engines.worker import Worker

Task = TypeVar("Task")
Result = TypeVar("Result")

START_AFTER_S = 1.0
_STEP_S = 0.2  # between steps of waiting, an interrupt can arrive on any system


def map_ahead(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    workers: Callable[[], int],
    prepare: Callable[[], object] = int,
) -> Generator[Result, None, None]:
    """Yield `work(task)` for each task, in order. Closing the generator ends the workers.

    Parameters
    ----------
    work : callable
        It may run twice for a task. A worker gives it one thread.
    tasks : sequence
        If they, `work` or the results do not pickle, all is done here.
    workers : callable
        Gives the number of processes to start beside this one. It is asked after `START_AFTER_S`.
    prepare : callable
        Runs in each worker before it takes a task, to import what `work` needs.
    """
    crew = _Crew(work, tasks, prepare)
    starter = threading.Timer(START_AFTER_S, lambda: crew.start(workers()))
    starter.daemon = True
    starter.start()
    try:
        for index, task in enumerate(tasks):
            reply = crew.reply(index)
            yield reply.value if reply else work(task)
    finally:
        starter.cancel()
        starter.join()
        crew.close()


class _Crew:
    def __init__(
        self, work: Callable[[Any], Any], tasks: Sequence[Any], prepare: Callable[[], object]
    ) -> None:
        self.work, self.tasks, self.prepare = work, tasks, prepare
        self.first, self.stop = 0, len(tasks)  # the tasks that nobody has taken
        self.replies: dict[int, Reply | None] = {}
        self.changed = threading.Condition()
        self.started: list[tuple[Worker, threading.Thread]] = []

    def start(self, count: int) -> None:
        with suppress(OSError):  # the system allows no more processes
            while len(self.started) < min(count, self.stop - self.first):
                worker = Worker(dict.fromkeys(THREAD_VARIABLES, "1"))
                self.started.append(
                    (worker, threading.Thread(target=self._serve, args=[worker], daemon=True))
                )
                self.started[-1][1].start()

    def reply(self, index: int) -> Reply | None:
        """A worker's answer to the next task. None if the task is left to the caller."""
        with self.changed:
            if index < self.stop:
                self.first = index + 1
                return None
            while index not in self.replies:
                self.changed.wait(_STEP_S)
            return self.replies.pop(index)

    def close(self) -> None:
        for worker, thread in self.started:
            worker.process.kill()
            thread.join()
            worker.close()

    def _serve(self, worker: Worker) -> None:
        reply = _ask(worker, _call, self.prepare)
        while reply:
            with self.changed:
                if self.first >= self.stop:
                    break
                index = self.stop = self.stop - 1
            reply = _ask(worker, self.work, self.tasks[index])
            with self.changed:
                self.replies[index] = reply
                self.changed.notify()
        worker.process.kill()  # to give its memory back


def _ask(worker: Worker, work: Callable[[Any], Any], task: Any) -> Reply | None:
    """None for any failure: pickling alone can fail in many ways."""
    with suppress(Exception):
        if (reply := worker.run(Call(work, task, threads=1))) and reply.error is None:
            return reply
    return None


def _call(function: Callable[[], object]) -> None:
    function()
