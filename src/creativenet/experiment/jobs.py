"""The jobs of a multirun, on one pool of workers."""

import gc
import importlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.config.compose import Config
from creativenet.engines import Pool
from creativenet.engines.sharing import share
from creativenet.experiment.launch import train_into
from creativenet.progress import labelled
from creativenet.settings import instantiate

if TYPE_CHECKING:
    from creativenet.evaluation.run import Run


def import_training() -> bool:
    """Import all that a run needs. True if nothing can have been fitted yet: `may_fork` of `run_jobs`."""
    if sys.modules.keys() & {"torch", "sklearn"}:
        return False
    with _importing():
        importlib.import_module("creativenet.experiment.run")
    return True


def run_jobs(
    root: Path,
    configs: Mapping[str, Config],
    on_start: Callable[[str], None],
    on_end: Callable[[str, "Run | Exception"], None],
    may_fork: bool = False,
) -> None:
    """Train each of `configs` into the folder of its name below `root`.

    Jobs with the same `engine` settings share that engine's workers. One job's failure stops no other.

    Parameters
    ----------
    on_start, on_end : callable
        Told the name of each job, and at its end its run or its error. No two calls overlap.
    may_fork : bool
        Whether this process has computed nothing yet, so that local workers can start as copies of it.
    """
    by_engine: dict[str, list[str]] = {}
    for name, config in configs.items():
        by_engine.setdefault(json.dumps(config["engine"], sort_keys=True, default=str), []).append(name)
    unfinished = set(configs)

    def run(name: str, pool: Pool) -> None:
        on_start(name)
        ending: Run | Exception
        try:
            with labelled(name):
                ending = train_into(root / name, configs[name], pool)
        except SystemExit:  # Lightning answers SIGTERM with an exit that looks like success
            raise KeyboardInterrupt from None
        except Exception as error:
            ending = error
        unfinished.remove(name)
        on_end(name, ending)

    for names in by_engine.values():
        try:
            with instantiate(configs[names[0]]["engine"], "engine").open(root) as pool:
                if may_fork and hasattr(pool, "fork"):
                    pool.fork(partial(_import_for, [configs[name] for name in names]))
                may_fork = False
                share(pool, [partial(run, name) for name in names])
        except Exception as error:
            if not (left := [name for name in names if name in unfinished]):
                raise
            for name in left:
                on_end(name, error)


def _import_for(configs: Iterable[Config]) -> None:
    """Import what the folds of `configs` will need, and compute nothing."""
    from creativenet.experiment.plan import parse_recipe

    for config in configs:
        with _importing(), suppress(Exception):  # the job itself will report it
            if parse_recipe(config).model.has_network:
                importlib.import_module("creativenet.models.networks.training.loop")
            if "creativenet.EegNet" in str(config["model"]):
                importlib.import_module("creativenet.models.networks.external").braindecode_models()


@contextmanager
def _importing() -> Iterator[None]:
    """Keep the garbage collector away from new modules, where it takes seconds to find nothing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_on:
            gc.enable()
