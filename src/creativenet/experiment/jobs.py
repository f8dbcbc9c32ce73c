"""The jobs of a multirun, on one pool of workers."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.config.compose import Config
from creativenet.engines import Pool
from creativenet.engines.interleaving import interleave
from creativenet.experiment.launch import train_into
from creativenet.progress import labelled
from creativenet.settings import instantiate

if TYPE_CHECKING:
    from creativenet.evaluation.run import Run


def run_jobs(
    root: Path,
    configs: Mapping[str, Config],
    on_start: Callable[[str], None],
    on_end: Callable[[str, "Run | Exception"], None],
) -> None:
    """Train each of `configs` into the folder of its name below `root`.

    Jobs with the same `engine` settings share that engine's workers. One job's failure stops no other.

    Parameters
    ----------
    on_start, on_end : callable
        Told the name of each job, and at its end its run or its error. No two calls overlap.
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
                interleave(pool, [partial(run, name) for name in names])
        except Exception as error:
            if not (left := [name for name in names if name in unfinished]):
                raise
            for name in left:
                on_end(name, error)
