"""A whole run: plan, baseline, search, folds, results. What the folder already holds is not done again."""

import errno
import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from creativenet.engines import Pool, engine_of
from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run
from creativenet.experiment.console import Watch, announce_training
from creativenet.experiment.crossvalidation import stops_early
from creativenet.experiment.fold_task import FoldTask, run_fold
from creativenet.experiment.loggers import Log, run_logger
from creativenet.experiment.plan import Config, Plan, prepare
from creativenet.experiment.protocols import check_groupings
from creativenet.experiment.results import has_results, remove_results, write_records, write_results
from creativenet.experiment.run_folder import (
    RECORD,
    as_begun,
    check_folder,
    claimed,
    describe_data,
    resume_command,
)
from creativenet.experiment.search import Search
from creativenet.files import read_json
from creativenet.progress import progress
from creativenet.settings import instantiate

log = logging.getLogger(__name__)


def run_experiment(
    config: Config,
    folder: Path,
    baseline: Config | None = None,
    pool: Pool | None = None,
    fitted: Path | None = None,
) -> Run:
    """Run `config` into `folder`, or continue it there.

    If its model is a network, `baseline` runs on the same folds, in `baseline/`. With `pool`, the run is part
    of a larger one, whose workers it shares. `fitted` is a finished run with the settings of this one's
    linear model or baseline: its folds are copied, and not fitted again.
    """
    logger = run_logger(config["logger"])
    config = as_begun(folder, logger.suited(config))
    engine = engine_of(config)
    search: Search = instantiate(config["search"], "search")
    check_folder(folder, config)  # every refusal that needs no training, the quickest first
    search.check(config)
    plan = prepare(config)
    check_groupings(plan)
    search.check_plan(plan)
    announce_training(plan)
    with (
        nullcontext() if pool else _saying_how_to_continue(folder),
        claimed(folder, config, describe_data(plan)) as place,
        logger.open(place, config) as run_log,
        nullcontext(pool) if pool else engine.open(place.path) as workers,
    ):
        linear = None
        if baseline and plan.recipe.model.is_network:
            linear = run_experiment(baseline, folder / "baseline", pool=workers, fitted=fitted)
        elif fitted:
            _copy_folds(fitted, folder)
        tasks = [FoldTask(place, plan.recipe, plan.windows, fold, n) for n, fold in enumerate(plan.folds)]
        pending = _unfinished(tasks, search, folder, run_log)
        if pending or not has_results(folder):
            remove_results(folder)
            write_records(plan, folder)
            searched = search.run(plan, tasks, workers, run_log.trial_finished)
            if pending:
                validate = run_log.needs_validation and not stops_early(plan.recipe.model)
                pending = [
                    replace(one, trials=searched.trials.get(one.index, []), validate=validate)
                    for one in pending
                ]
                _run_folds(plan, pending, workers, run_log)
            write_results(plan, folder, linear, searched)
        run = load_run(folder)
        run_log.run_finished(run)
        return run


def _copy_folds(source: Path, folder: Path) -> None:
    """Only if both runs are of the same data, and `folder` has begun no fold."""
    if (
        read_json(source / RECORD)["data"] == read_json(folder / RECORD)["data"]
        and not (folder / "folds").exists()
    ):
        shutil.copytree(source / "folds", folder / ".folds", dirs_exist_ok=True)
        (folder / ".folds").rename(folder / "folds")


def _unfinished(tasks: Sequence[FoldTask], search: Search, folder: Path, run_log: Log) -> list[FoldTask]:
    pending = [task for task in tasks if not (task.is_finished() and search.is_finished(task))]
    kept = f", {len(tasks) - len(pending)} finished already" * (len(pending) < len(tasks))
    log.info("%s: %d fold(s) in %s%s", tasks[0].recipe.model.name, len(tasks), folder, kept)
    for task in tasks:
        if task not in pending:
            run_log.fold_finished(task.index)
    return pending


def _run_folds(plan: Plan, tasks: Sequence[FoldTask], pool: Pool, run_log: Log) -> None:
    model, total = plan.recipe.model, len(plan.folds)
    by_index = {task.index: task for task in tasks}
    watch = Watch(tasks[0].run.path, list(by_index), plan.recipe.trainer.max_epochs, run_log)
    with (
        progress(f"{model.name}, folds", total - len(tasks), total, watch.look) as advance,
        closing(pool.map(run_fold, tasks, model.wants_gpu(plan.recipe.trainer))) as results,
    ):
        for index in results:
            by_index[index].await_files()
            advance()
            watch.finished(index)


@contextmanager
def _saying_how_to_continue(folder: Path) -> Iterator[None]:
    """Say how to continue. Without output_dir, the same command would start again in a new folder."""

    def advice() -> str:
        if not (folder / "config.yaml").is_file():
            return "Nothing has been fitted yet."
        return f"Finished folds are kept. To continue:\n  {resume_command(folder)}"

    try:
        yield
    except (KeyboardInterrupt, SystemExit):  # Lightning answers SIGTERM with an exit that looks like success
        raise KeyboardInterrupt(advice()) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        target = error.filename2 or error.filename or f"to {folder} or the cache"  # a copy names two files
        cause = f"Cannot write {target}: {os.strerror(error.errno)}."
        raise UserError(f"{cause} Free some space. {advice()}") from None
