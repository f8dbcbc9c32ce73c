"""A whole run: plan, folds, baseline, results."""

from dataclasses import replace
from pathlib import Path

import yaml
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run
from creativenet.experiment.engines import Engine
from creativenet.experiment.fold import FoldTask, fold_folder, run_fold
from creativenet.experiment.plan import Plan, prepare
from creativenet.experiment.recipe import Config
from creativenet.experiment.records import write_records
from creativenet.experiment.results import write_results
from creativenet.files import write_text
from creativenet.models.contract import Epoch
from creativenet.settings import instantiate


def run_experiment(config: Config, folder: Path, baseline: Config | None = None) -> Run:
    """Run `config` into `folder`.

    If its model is a network, `baseline` runs on the same folds, in `baseline/`.
    """
    engine: Engine = instantiate(config["engine"], "engine")
    plan = prepare(config)
    if folder.exists() and any(folder.iterdir()):
        raise UserError(f"output_dir={folder} is not empty. Choose another folder.")
    write_text(folder / "config.yaml", yaml.safe_dump(dict(config), allow_unicode=True, sort_keys=False))
    write_records(plan, folder)
    linear = (
        run_experiment(baseline, folder / "baseline") if baseline and plan.recipe.model.is_network else None
    )
    _run_folds(plan, folder, engine)
    write_results(plan, folder, linear)
    return load_run(folder)


def _run_folds(plan: Plan, folder: Path, engine: Engine) -> None:
    tasks = [
        FoldTask(plan.recipe, plan.windows, fold, index, fold_folder(folder, index))
        for index, fold in enumerate(plan.folds)
    ]
    columns = (
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}"),
    )
    with Progress(*columns, console=Console(stderr=True)) as progress:
        bar = progress.add_task(f"{plan.recipe.model.name}: folds", total=len(tasks), note="")

        def show(epoch: Epoch) -> None:
            progress.update(bar, note=f"epoch {epoch['epoch']}, loss {epoch['train_loss']:.3f}")

        for _ in engine.map(run_fold, [replace(task, on_epoch=show) for task in tasks]):
            progress.update(bar, advance=1, note="")
