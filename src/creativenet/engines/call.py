"""A task on its way to a worker, and its outcome on the way back."""

import os
import pickle
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from creativenet.engines import Work
from creativenet.engines.gpus import explaining_gpu_memory
from creativenet.files import cache_folder

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclass(frozen=True)
class Reply:
    value: Any = None
    error: Exception | None = None

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


def _cache() -> dict[str, str]:
    return {"CREATIVENET_CACHE": str(cache_folder("features").parent)}


@dataclass(frozen=True)
class Call:
    """An error comes back as a value, so an engine can tell it from a lost worker and need not retry it."""

    work: Work
    task: Any
    threads: int
    variables: Mapping[str, str] = field(default_factory=_cache)

    def __call__(self) -> Reply:
        try:
            with environment(self.variables), limited_threads(self.threads), explaining_gpu_memory():
                return Reply(self.work(self.task))
        except Exception as error:
            trace = traceback.format_exc()
            error.add_note(f"In the worker:\n{trace}")
            try:
                return Reply(error=pickle.loads(pickle.dumps(error)))
            except Exception:
                return Reply(error=RuntimeError(trace))


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """The thread count sets the order of sums, and so the last digits of a result."""
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(threadpool_limits(threads))
        if torch:
            torch.set_num_threads(threads)
        # These reach the libraries that are loaded later.
        stack.enter_context(environment(dict.fromkeys(THREAD_VARIABLES, str(threads))))
        yield


@contextmanager
def environment(variables: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for a block. None removes one."""

    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in variables}
    apply(variables)
    try:
        yield
    finally:
        apply(before)
