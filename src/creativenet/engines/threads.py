"""NumPy's work shared among the cores that this process may use."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from creativenet.engines.local import share_of_cores

Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds its task's arrays, and more would wait for the interpreter's lock


def map_threads(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`work(task)` for each task, in order. It pays where `work` spends its time on large arrays."""
    if len(tasks) < 2 or (cores := min(share_of_cores(1), _MOST_THREADS)) == 1:
        return list(map(work, tasks))
    with one_blas_thread(), ThreadPoolExecutor(cores) as threads:
        return list(threads.map(work, tasks))


def one_blas_thread() -> AbstractContextManager[Any]:
    """NumPy and SciPy then sum in the same order on any number of cores, and small products are faster.

    Each has its own pool of threads, which spin for a while after a product. Where calls of the two
    alternate, as in L-BFGS, one pool keeps the cores from the other.
    """
    limits: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limits


@cache
def _thread_pools() -> Any:
    """Finding them takes longer than cleaning a short file."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
