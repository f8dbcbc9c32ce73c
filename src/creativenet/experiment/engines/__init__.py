"""Engines run independent tasks: here, on a Ray cluster or through Slurm."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


class Engine(Protocol):
    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Yield `work(task)` for each task, in any order. All must pickle; a task may run twice."""
