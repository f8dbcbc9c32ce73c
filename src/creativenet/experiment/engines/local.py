"""Tasks on this machine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from creativenet.experiment.engines import Result, Task
from creativenet.settings import Settings


@dataclass(frozen=True)
class Local(Settings):
    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(work, tasks)
