"""Network weights from recordings without labels."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.config.stored import config_text
from creativenet.errors import UserError
from creativenet.evaluation.tables import write_table
from creativenet.experiment.fold_task import about_weights
from creativenet.experiment.plan import Config, job_of, parse_recipe
from creativenet.files import write_text
from creativenet.models.contract import Epoch
from creativenet.models.networks.network import Network
from creativenet.models.networks.training.contrastive import Neighbours, contrastive_loss
from creativenet.models.networks.training.loop import train
from creativenet.models.networks.transfer import replace_head
from creativenet.models.weights import WEIGHTS, save_weights
from creativenet.preprocessing.load import load_study
from creativenet.settings import Positive, Settings, parse
from creativenet.splits.fold import Fold
from creativenet.windows import slide_windows

NO_SPLIT = {"_target_": "creativenet.Split"}
PROJECTION = 64  # size of the throw-away last layer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Pairs(Settings):
    neighbours_within_s: Positive


def pretrain(config: Config, folder: Path) -> Path:
    """Write the weights, their learning curve and the config into `folder`, and return the weights' path."""
    recipe = parse_recipe({**config, "split": NO_SPLIT})
    model, trainer = recipe.model, recipe.trainer
    pairs = parse(_Pairs, {"neighbours_within_s": config["neighbours_within_s"]}, "")
    if not isinstance(model, Network) or model.finetune == "head":
        raise UserError(
            f"model={model.name} has no layers to pretrain. Use a whole network, as in model=eegnet."
        )
    study = load_study(recipe.data, recipe.steps)
    windows = slide_windows(study, recipe.data.windows)
    windows = windows.relabelled(windows.subjects, list(dict.fromkeys(windows.subjects)))
    neighbours, rows = Neighbours(windows, pairs.neighbours_within_s), np.arange(len(windows))
    steps = max(1, (trainer.draws_per_epoch or len(rows)) // trainer.batch_size)

    def show(epoch: Epoch) -> None:
        log.info("epoch %d of %d: loss %.3f", epoch["epoch"], trainer.max_epochs, epoch["train_loss"])

    (fold,) = recipe.align.apply(windows.table, study.sfreq, recipe.split, [Fold(rows)])
    job = job_of(recipe, windows, fold)
    job = replace(job, setup=replace(job.setup, classes=("", "")), on_epoch=show)
    fitted = model.started(job)
    if fitted.trains_itself:
        raise UserError(
            f"pretrain has a loss of its own, and would ignore the training_step of {model.title()}. Give "
            "its nn.Module instead."
        )
    replace_head(fitted, PROJECTION)
    train(
        fitted,
        job,
        lambda rng: [neighbours.batch(trainer.batch_size, rng) for _ in range(steps)],
        contrastive_loss,
    )
    write_text(folder / "config.yaml", config_text(config))
    write_table(pd.DataFrame(fitted.curves), folder / "curves.csv")
    save_weights(
        folder / WEIGHTS,
        fitted.state(),
        about_weights(model.name, fitted, job) | {"simulated": study.simulated},
    )
    for caveat in study.caveats:
        log.warning("Warning (%s): %s", caveat.code, caveat.message)
    return folder / WEIGHTS
