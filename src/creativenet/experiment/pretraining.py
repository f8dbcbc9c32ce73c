"""Network weights without labels: which of a person's windows are neighbours? (Banville 2021; Chen 2020)"""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.nn import functional

from creativenet.config.stored import config_text
from creativenet.errors import UserError
from creativenet.evaluation.tables import write_table
from creativenet.experiment.fold_task import about_weights
from creativenet.experiment.plan import Config, job_of, parse_recipe
from creativenet.files import write_text
from creativenet.models.contract import Epoch
from creativenet.models.networks.fitted import replace_head
from creativenet.models.networks.network import Network
from creativenet.models.networks.training.loop import train
from creativenet.models.weights import WEIGHTS, save_weights
from creativenet.preprocessing.load import load_study
from creativenet.settings import Positive, Settings, parse
from creativenet.splits.fold import Fold, Timeline
from creativenet.windows import Windows, slide_windows

log = logging.getLogger(__name__)

TEMPERATURE = 0.2
PROJECTION = 64  # size of the throw-away last layer
PAIRS_PER_SUBJECT = 8  # in a batch


def contrastive_loss(outputs: torch.Tensor, subjects: torch.Tensor) -> torch.Tensor:
    """A batch is pairs of neighbours, side by side, labelled by subject.

    A window must pick its neighbour out of the same person's windows. Against other people's it would
    only need to learn who the person is.
    """
    unit = functional.normalize(outputs.float())
    index = torch.arange(len(unit), device=unit.device)
    candidates = (subjects[:, None] == subjects) & (index[:, None] != index)
    similarity = (unit @ unit.T / TEMPERATURE).masked_fill(~candidates, -torch.inf)
    return functional.cross_entropy(similarity, index ^ 1)


class Neighbours:
    """Draws pairs of windows that share no sample, and have at most `within_s` between them."""

    def __init__(self, windows: Windows, within_s: float) -> None:
        timeline = Timeline(windows.table)
        starts = np.maximum.accumulate(timeline.start)
        self.first = np.searchsorted(starts, timeline.stop)
        self.beyond = np.searchsorted(starts, timeline.stop + within_s * windows.study.sfreq, "right")
        self.anchors = list(windows.by_subject(np.flatnonzero(self.beyond > self.first)).values())
        if not self.anchors:
            raise UserError(
                "No recording holds two separate windows within neighbours_within_s of each other. "
                "Raise it, shorten data.windows.length_s, or use longer recordings."
            )

    def batch(self, size: int, rng: np.random.Generator) -> np.ndarray:
        pairs = max(size // 2, 2)
        subjects = rng.integers(len(self.anchors), size=-(-pairs // PAIRS_PER_SUBJECT))
        anchors = np.ravel([rng.choice(self.anchors[index], PAIRS_PER_SUBJECT) for index in subjects])[:pairs]
        return np.column_stack([anchors, rng.integers(self.first[anchors], self.beyond[anchors])]).ravel()


@dataclass(frozen=True)
class _Pairs(Settings):
    neighbours_within_s: Positive


def pretrain(config: Config, folder: Path) -> Path:
    """Write the weights, their learning curve and the config into `folder`, and return the weights' path."""
    recipe = parse_recipe({**config, "split": {"_target_": "creativenet.Split"}})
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
        log.warning("%s", caveat)
    return folder / WEIGHTS
