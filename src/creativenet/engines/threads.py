"""NumPy's work shared among the cores that this process may use."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import psutil

Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds its task's arrays, and more would wait for the interpreter's lock


def share_of_cores(workers: int) -> int:
    """No more than OMP_NUM_THREADS allows, or than this process may use, as inside a cluster job."""
    cores = min(psutil.cpu_count(logical=False) or allowed_cpus(), allowed_cpus())
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores // workers, int(limit) if limit.isdigit() else cores))


def allowed_cpus() -> int:
    """The CPUs that this process may use. A Slurm job is not always confined to those that it was given."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cpus, int(given)) if given.isdigit() else cpus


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
