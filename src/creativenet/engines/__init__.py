"""Engines run independent tasks: here, on a Ray cluster or through Slurm."""

import subprocess
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any, Protocol, TypeVar

from creativenet.files import cache_folder
from creativenet.settings import Settings, instantiate

Task = TypeVar("Task")
Result = TypeVar("Result")
Work = Callable[[Any], Any]
Results = Generator[Any, None, None]


class Pool(Protocol):
    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        """Yield `work(task)` for each task, in any order. All must pickle, and a task may run twice.

        The first error is raised here. That, or closing the generator, stops the remaining tasks.
        """


class Engine(Settings):
    def open(self, folder: Path) -> AbstractContextManager[Pool]:
        """Workers for any number of batches. They may keep logs below `folder`, which all can reach."""
        raise NotImplementedError

    def map(
        self, work: Callable[[Task], Result], tasks: Sequence[Task], use_gpu: bool = False
    ) -> Iterator[Result]:
        """One batch, as `Pool.map`."""
        with self.open(log_folder()) as pool, closing(pool.map(work, tasks, use_gpu)) as results:
            yield from results


def engine_of(config: Mapping[str, Any]) -> Engine:
    """The engine of a run's `config`.

    Workers cannot import a notebook's classes, and each sees one GPU only. So a run with such a class, or
    with a GPU chosen by its number, starts none unless it is told to.
    """
    settings = dict(config["engine"])
    is_bound = "'__main__." in repr(config) or isinstance(config["trainer"].get("devices"), list | tuple)
    if is_bound and settings.get("workers", 1) is None:
        settings["workers"] = 1
    engine: Engine = instantiate(settings, "engine")
    return engine


def log_folder() -> Path:
    """A new folder in the cache, for the logs of work that has no folder of its own."""
    return cache_folder("jobs") / uuid.uuid4().hex


def capacity(pool: Pool) -> int:
    """How many tasks keep `pool` busy.

    A pool that declares a `capacity` above 1 must serve several `map`s at once, and block only for as long as
    `interleaving.timeout` allows.
    """
    return int(getattr(pool, "capacity", 1))


def output_of(*command: str) -> str | None:
    """What a program prints. None if it is absent or fails, as Slurm's do while the controller is busy."""
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    except (OSError, subprocess.SubprocessError):
        return None
