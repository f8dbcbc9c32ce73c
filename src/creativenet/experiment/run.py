"""A whole run: plan, baseline, search, folds, results. What the folder already holds is not done again."""

import errno
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run
from creativenet.experiment.engines import Engine, Pool
from creativenet.experiment.fold import CURVES, FoldTask, is_finished, read_curves, run_fold
from creativenet.experiment.folder import RunFolder, check_folder, claimed, resume_command
from creativenet.experiment.groupings import check_groupings
from creativenet.experiment.identity import describe_data
from creativenet.experiment.loggers import Log, Logger
from creativenet.experiment.plan import Plan, prepare
from creativenet.experiment.progress import progress
from creativenet.experiment.recipe import Config
from creativenet.experiment.records import write_records
from creativenet.experiment.results import has_results, remove_results, write_results
from creativenet.experiment.search import Search
from creativenet.experiment.task import Share, fold_folder
from creativenet.settings import instantiate

log = logging.getLogger(__name__)


def run_experiment(config: Config, folder: Path, baseline: Config | None = None) -> Run:
    """Run `config` into `folder`, or continue it there.

    If its model is a network, `baseline` runs on the same folds, in `baseline/`.
    """
    engine: Engine = instantiate(config["engine"], "engine")
    logger: Logger = instantiate(config["logger"], "logger")
    plan, search = _planned(config, folder)
    with (
        _with_way_on(folder),
        claimed(folder, config, describe_data(plan)) as place,
        logger.open(place, config) as run_log,
        engine.open(place.path) as pool,
    ):
        linear = None
        if baseline and plan.recipe.model.is_network:
            inner = folder / "baseline"
            own, own_search = _planned(baseline, inner)
            with claimed(inner, baseline, describe_data(own)) as own_place:
                linear = _complete(baseline, own, own_search, own_place, inner, pool, Log(), None)
        return _complete(config, plan, search, place, folder, pool, run_log, linear)


def _planned(config: Config, folder: Path) -> tuple[Plan, Search]:
    """Every refusal that needs no training, the quickest first."""
    search: Search = instantiate(config["search"], "search")
    check_folder(folder, config)
    search.check(config)
    plan = prepare(config)
    check_groupings(plan)
    search.check_plan(plan)
    return plan, search


def _complete(
    config: Config,
    plan: Plan,
    search: Search,
    place: RunFolder,
    folder: Path,
    pool: Pool,
    run_log: Log,
    linear: Run | None,
) -> Run:
    name, total = plan.recipe.model.name, len(plan.folds)
    shares = [Share(place, config, plan.windows, fold, index) for index, fold in enumerate(plan.folds)]
    pending = [share for share in shares if not is_finished(share.folder)]
    kept = total - len(pending)
    log.info("%s: %d fold(s) in %s%s", name, total, folder, f", {kept} finished already" * bool(kept))
    for share in shares:
        if share not in pending:
            run_log.fold_finished(share.index)
    if pending or not has_results(folder):
        remove_results(folder)
        write_records(plan, folder)
        if pending:
            trials = search.run(plan, pending, pool)
            tasks = [FoldTask(one, trials.get(one.index, []), run_log.needs_validation) for one in pending]
            _run_folds(plan, tasks, pool, run_log)
        write_results(plan, folder, linear, search.describe())
    run = load_run(folder)
    run_log.run_finished(run)
    return run


def _run_folds(plan: Plan, tasks: Sequence[FoldTask], pool: Pool, run_log: Log) -> None:
    model, total, root = plan.recipe.model, len(plan.folds), tasks[0].share.run.path
    stamps = {task.share.index: _stamp(task.share.folder) for task in tasks}  # of the unfinished folds
    notes: dict[int, str] = {}

    def look() -> str:
        for index, before in list(stamps.items()):
            folder = fold_folder(root, index)
            if (now := _stamp(folder)) != before and index in stamps and (curves := read_curves(folder)):
                stamps[index], last = now, curves[-1]
                notes[index] = f"fold {index}, epoch {last['epoch']}, loss {last['train_loss']:.3f}"
                run_log.fold_advanced(index, curves)
        return next((note for index, note in notes.items() if index not in finished), "")

    finished: set[int] = set()
    with (
        progress(
            f"{model.name}, folds", total - len(tasks), total, look if model.has_network else str
        ) as advance,
        closing(pool.map(run_fold, tasks, model.has_network)) as results,
    ):
        for index in results:
            finished.add(index)
            stamps.pop(index, None)
            advance()
            run_log.fold_finished(index)


def _stamp(folder: Path) -> tuple[int, int] | None:
    try:
        status = (folder / CURVES).stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


@contextmanager
def _with_way_on(folder: Path) -> Iterator[None]:
    """Say how to continue. Without output_dir, the same command would start again in a new folder."""

    def way_on() -> str:
        if not (folder / "config.yaml").is_file():
            return "Nothing has been fitted yet."
        return f"Finished folds are kept. To continue:\n  {resume_command(folder)}"

    try:
        yield
    except (KeyboardInterrupt, SystemExit):  # Lightning answers SIGTERM with an exit that looks like success
        raise KeyboardInterrupt(way_on()) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        target = error.filename2 or error.filename or f"to {folder} or the cache"  # a copy names two files
        cause = f"Cannot write {target}: {os.strerror(error.errno)}."
        raise UserError(f"{cause} Free some space. {way_on()}") from None
