"""A sweep's folder: a growing set of runs, each known by its settings, and fitted on one pool of workers."""

import json
import shutil
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from creativenet.config.compose import Config, baseline_config
from creativenet.config.overrides import flatten, setting
from creativenet.config.stored import FREE_KEYS, MOVABLE_KEYS, deciding, idle_groups, portable
from creativenet.engines import Pool, engine_of
from creativenet.engines.interleaving import interleave
from creativenet.errors import UserError
from creativenet.evaluation.listing import runs_in
from creativenet.evaluation.run import Run
from creativenet.experiment.launch import train_into
from creativenet.experiment.plan import load_windows, make_folds, parse_recipe, setup_of
from creativenet.experiment.run_folder import RECORD, as_begun, check_folder
from creativenet.files import fingerprint, read_json
from creativenet.migrations import migrate_config
from creativenet.progress import labelled
from creativenet.settings import instantiate
from creativenet.splits.checks import check_folds
from creativenet.windows import Windows

_SHARED = ".baselines"  # holds the linear fits that several jobs need, until each has its copy


@dataclass(eq=False)
class Job:
    """One run that a sweep asks for. `name` is its folder in the sweep's."""

    name: str
    words: list[str]
    config: Config
    error: str | None = None
    is_held: bool = False  # whether the sweep's folder has this run already, perhaps unfinished


def distinct(jobs: Sequence[Job]) -> list[Job]:
    """Without the jobs that repeat another, as a linear model does for each `trainer.max_epochs`."""
    by_settings: dict[str, Job] = {}
    for job in jobs:
        settings = job.name if job.error else (deciding(job.config, FREE_KEYS), job.config["baseline"])
        by_settings.setdefault(repr(settings), job)
    return list(by_settings.values())


def find_held(root: Path, jobs: Sequence[Job]) -> None:
    """Give each job the name of the run with its settings, if `root` holds one."""
    held = _stored_configs(runs_in(root))
    for keep in ((*FREE_KEYS, "search.n_trials"), ()):  # first the runs that agree in these too
        for job in (job for job in jobs if not (job.error or job.is_held)):
            idle = idle_groups(job.config)
            asked = {key: value for key, value in job.config.items() if key not in idle}
            config = portable(asked)
            for folder, stored in held.items():
                own = {group: stored[group] for group in idle if group in stored}
                if _may_be_one(stored, config | own, keep) and _continues(folder, config | own):
                    job.name, job.config = folder.relative_to(root).as_posix(), asked | own
                    job.is_held = True
                    del held[folder]
                    break


def _stored_configs(folders: Sequence[Path]) -> dict[Path, Config]:
    configs = {}
    for folder in folders:
        with suppress(OSError, ValueError, KeyError, TypeError):  # no job can continue a damaged run
            configs[folder] = migrate_config(read_json(folder / RECORD)["config"])
    return configs


def _may_be_one(stored: Config, config: Config, keep: Sequence[str]) -> bool:
    """Files may have moved. While they are still there, other paths mean another study."""
    for key in MOVABLE_KEYS:
        if (then := setting(stored, key)) != setting(config, key) and (not then or Path(str(then)).exists()):
            return False
    keys = ("model.name", "split.name", "seed", *keep)
    return all(setting(stored, key) == setting(config, key) for key in keys)


def _continues(folder: Path, config: Config) -> bool:
    try:
        return bool(check_folder(folder, as_begun(folder, config)))
    except UserError:
        return False


def check_jobs(jobs: Sequence[Job]) -> None:
    """Give an `error` to each new job that its settings or its data rule out. Nothing is fitted."""
    studies: dict[str, Windows | UserError] = {}
    for job in (job for job in jobs if not (job.error or job.is_held)):
        config = job.config
        try:
            recipe = parse_recipe(config)
            instantiate(config["engine"], "engine")
            instantiate(config["search"], "search").check(config)
            if (study := repr((recipe.data, recipe.steps, recipe.align))) not in studies:
                try:
                    studies[study] = load_windows(recipe)
                except UserError as error:
                    studies[study] = error
            if isinstance(windows := studies[study], UserError):
                raise windows
            check_folds(windows.table, make_folds(recipe, windows), recipe.split)
            recipe.model.check(setup_of(recipe, windows))
        except UserError as error:
            job.error = str(error)
        except Exception:  # the job will meet it again, and show where it arose
            continue


def run_jobs(
    root: Path, jobs: Sequence[Job], on_start: Callable[[Job], None], on_end: Callable[[Job, Any], None]
) -> None:
    """Train each job into its folder below `root`. One job's failure stops no other.

    Jobs with the same `engine` settings share that engine's workers. A linear model that several jobs need,
    as their model or their baseline, is fitted once.

    Parameters
    ----------
    on_start, on_end : callable
        Told each job, and at its end its run or its error. No two calls overlap.
    """
    by_engine: dict[str, list[Job]] = {}
    for job in jobs:
        by_engine.setdefault(json.dumps(job.config["engine"], sort_keys=True, default=str), []).append(job)
    places = [place for folder in runs_in(root) for place in (folder, folder / "baseline")]
    finished = _stored_configs([place for place in places if (place / "metrics.json").is_file()])
    fitted = {_fit_name(config): place for place, config in finished.items()}
    linear = {
        job: _linear_config(job.config) for job in jobs if not (root / job.name / "metrics.json").is_file()
    }
    needs = {job: _fit_name(config) for job, config in linear.items() if config}
    unfinished = set(jobs)

    def fit_once(job: Job, pool: Pool) -> None:
        with suppress(Exception), labelled("baseline"):  # each job that needs it will fail with the reason
            fitted[needs[job]] = train_into(root / _SHARED / needs[job], linear[job] or {}, pool).path

    def run(job: Job, pool: Pool) -> None:
        on_start(job)
        ending: Run | Exception
        try:
            with labelled(job.name):
                ending = train_into(root / job.name, job.config, pool, fitted.get(needs.get(job, "")))
        except SystemExit:  # Lightning answers SIGTERM with an exit that looks like success
            raise KeyboardInterrupt from None
        except Exception as error:
            ending = error
        unfinished.remove(job)
        on_end(job, ending)

    counts = Counter(needs.values())
    for own in by_engine.values():
        shared = {
            needs[job]: job for job in own if counts[needs.get(job, "")] > 1 and needs[job] not in fitted
        }
        try:
            with engine_of(own[0].config).open(root) as pool:
                interleave(pool, [partial(fit_once, job) for job in shared.values()])
                interleave(pool, [partial(run, job) for job in own])
        except Exception as error:
            if not (left := [job for job in own if job in unfinished]):
                raise
            for job in left:
                on_end(job, error)
    shutil.rmtree(root / _SHARED, ignore_errors=True)


def _linear_config(config: Config) -> Config | None:
    """That of the fits without a network which this run makes: its baseline's, or its own."""
    with suppress(Exception):  # the job itself will report it
        own = baseline_config(config) if parse_recipe(config).model.is_network else config
        return own and {**own, "logger": {"_target_": "creativenet.Logger", "name": "csv"}}
    return None


def _fit_name(config: Config) -> str:
    return fingerprint(flatten(deciding(portable(config))))[:12]
