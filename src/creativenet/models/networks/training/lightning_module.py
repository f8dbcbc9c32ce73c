"""The LightningModule of a fit, and the callback that scores its epochs.

It is a `Learner`, for classes and ratings alike, or else the user's own module, which is trained by its own
steps and scored by its `forward`.

Warns
-----
unused_by_own_module
    A run did not call some methods of your LightningModule, or the module took the place of some `trainer`
    keys that you set. The message names them.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn
from torch.nn import functional

from creativenet.caveats import Caveat
from creativenet.code_identity import is_shipped
from creativenet.datamodules.module import SCALE_WINDOWS, WindowDataModule
from creativenet.datamodules.sampling import in_batches, spread_out
from creativenet.datamodules.signals import BATCH
from creativenet.errors import UserError
from creativenet.evaluation.task import make_task
from creativenet.models.contract import Epoch
from creativenet.models.networks.fitted import answers_of, logits_of
from creativenet.models.networks.training.components import (
    extras_of,
    make_loss,
    make_optimizer,
    make_scheduler,
)
from creativenet.models.networks.training.devices import full_float32
from creativenet.models.training import OWN_MODULE_DECIDES, Component, LearningSettings, TrainerSettings
from creativenet.settings import parse

_HOOKS = [
    name
    for name in dir(LightningModule)
    if name.startswith(("on_", "configure_")) or name.endswith(("_step", "_dataloader", "setup"))
    if callable(getattr(LightningModule, name))
]
_TRANSFERS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


class Learner(LightningModule):
    """The LightningModule that trains a network, in a run or with a Trainer and data of your own.

    It takes batches `(x, y)` or `(x, y, columns)`. Whole numbers in `y` are classes, and floats are ratings.
    To load it, give again what a checkpoint cannot hold: `Learner.load_from_checkpoint(path, network=...)`.

    Parameters
    ----------
    network : torch.nn.Module
        Maps `x` to logits (windows, classes) or to one rating. It may return more: a tuple that begins with
        those, or a dict that has them as `logits`.
    loss : callable, optional
        Takes the logits and `y`. If it has parameters called `outputs` or `columns`, it also gets all that
        the network returned, and the batch's columns. A module's parameters are trained. It may also be
        named as in `trainer.loss`. By default, cross-entropy or squared error.
    metrics : mapping of callable, optional
        Functions or torchmetrics, by name, that take a whole set's logits (or ratings) and `y`. Each is
        logged as `validation_NAME` and `test_NAME`, beside the loss and balanced accuracy or Pearson's r.
    seed : int, optional
        With a seed, each epoch begins by seeding torch, so that a resumed fit ends as an undisturbed one.
    **settings
        These keys of `trainer`, with the same defaults: `optimizer`, `learning_rate`, `weight_decay`,
        `momentum`, `schedule`, `label_smoothing`, `patience` and `restore_best`.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[..., torch.Tensor] | Component | None = None,
        metrics: Mapping[str, Callable[..., Any]] | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["network", "metrics", *["loss"] * callable(loss)], logger=False)
        self.settings = parse(LearningSettings, settings, "trainer")
        self.network, self.metrics, self.seed = network, dict((metrics or {}).items()), seed
        smoothing = self.settings.label_smoothing
        self.criterion = make_loss(loss, smoothing) if isinstance(loss, str | dict) else loss
        self._extras = extras_of(self.criterion)
        self.rating_scale = 0.0, 1.0  # rating = offset + scale * output

    def forward(self, inputs: torch.Tensor) -> Any:
        return self.network(inputs)

    def loss(self, outputs: Any, answers: torch.Tensor, columns: Any = None) -> torch.Tensor:
        """Compute a batch's training loss.

        Parameters
        ----------
        outputs : Tensor, tuple or dict
            What the network returned.
        answers : Tensor, shape (windows,)
            The batch's `y`.
        columns : dict of Tensor, optional
            The batch's columns.

        Returns
        -------
        Tensor
        """
        logits, is_rating = logits_of(outputs), answers.is_floating_point()
        predicted = logits[:, 0].float() if is_rating else logits
        if self.criterion is None and is_rating:
            return functional.mse_loss(predicted, answers)
        if self.criterion is None:
            return functional.cross_entropy(predicted, answers, label_smoothing=self.settings.label_smoothing)
        if "columns" in self._extras and columns is None:
            raise UserError("The loss takes columns, and the batches have none. Set trainer.batch_columns.")
        offered = {"outputs": outputs, "columns": columns}
        return self.criterion(predicted, answers, **{name: offered[name] for name in self._extras})

    def on_train_start(self) -> None:
        # Logging costs a tenth of a small network's step, so it is left out where nobody would read it.
        trainer: Any = self.trainer
        watched = not all(is_shipped(type(callback)) for callback in trainer.callbacks)
        self._log_every = 1 if watched else max(trainer.log_every_n_steps, 1)

    def on_train_epoch_start(self) -> None:
        if self.seed is not None:
            torch.manual_seed(self.seed * 100_003 + self.current_epoch)

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        loss = self.loss(self(batch[0]), *batch[1:])
        if (self.global_step + 1) % self._log_every == 0:
            rate = self.trainer.optimizers[0].param_groups[-1]["lr"]
            self.log_dict({"train_loss_step": loss.detach(), "learning_rate": rate}, batch_size=1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        return logits_of(self(batch[0])).float()

    def test_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        with full_float32(self.device):
            return logits_of(self(batch[0]))

    def predict_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        """Predict a batch, in float32.

        Parameters
        ----------
        batch : Tensor or sequence
            `x`, alone or as the first of a batch's parts.
        batch_idx : int

        Returns
        -------
        Tensor
            Probabilities (windows, classes), or ratings (windows,) in their own unit.
        """
        logits = self.test_step([batch] if isinstance(batch, torch.Tensor) else batch, batch_idx)
        return answers_of(logits.cpu(), self.rating_scale).squeeze(1)

    def on_train_end(self) -> None:
        trainer: Any = self.trainer
        for callback in trainer.callbacks:
            if isinstance(callback, Scoring):
                callback.restore(self)
        if isinstance(data := trainer.datamodule, WindowDataModule) and data.windows.targets is not None:
            self._recentre(data, data.windows.targets)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["rating_scale"] = self.rating_scale

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.rating_scale = checkpoint.get("rating_scale", self.rating_scale)

    def on_fit_start(self) -> None:
        self.rating_scale = getattr(self.trainer.datamodule, "rating_scale", self.rating_scale)  # type: ignore[attr-defined]

    def configure_callbacks(self) -> list[Callback]:
        present = any(isinstance(own, Scoring) for own in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if present else [Scoring(self.settings.patience, self.settings.restore_best)]

    def configure_optimizers(self) -> Any:
        trainer = self.trainer
        # In mixed precision a fused optimiser unscales the gradients itself, too late for clipping.
        fused = not (trainer.gradient_clip_val and "mixed" in trainer.precision)
        optimizer = make_optimizer(self.settings, self.network, self.criterion, fused)
        if self.settings.schedule == "constant":
            return optimizer
        if (steps := int(trainer.estimated_stepping_batches)) < 0:
            raise UserError("The schedule needs the fit's length. Set max_epochs, or schedule=constant.")
        trainer.fit_loop.setup_data()
        epochs = math.ceil(steps / math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches))
        validates = trainer.limit_val_batches and len(getattr(trainer.datamodule, "validation_rows", [0]))  # type: ignore[attr-defined]
        scheduler = make_scheduler(self.settings, optimizer, steps, epochs, bool(validates))
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def _recentre(self, data: WindowDataModule, ratings: np.ndarray) -> None:
        """Fit the offset of predicted ratings on training windows, and shrink them if they vary too much.

        Short training can leave the last layer several SDs off. Predictions are never stretched, because
        the fit to training windows flatters them.
        """
        rows = spread_out(data.fold.train, data.windows.labels, 2 * SCALE_WINDOWS)
        self.eval()
        with torch.no_grad():
            said = torch.cat(
                [self.predict_step(data.inputs(own), 0) for own in in_batches(rows, BATCH)]
            ).numpy()
        self.train()
        true, (mean, sd) = ratings[rows], self.rating_scale
        gain = float(np.clip(np.cov(true, said, ddof=0)[0, 1] / (said.var() or 1), 0.05, 1))
        self.rating_scale = float(true.mean() + gain * (mean - said.mean())), gain * sd


def network_of(module: LightningModule) -> nn.Module:
    """What a fold keeps of a LightningModule: a Learner's network, and the whole of any other."""
    return module.network if type(module) is Learner else module


class Scoring(Callback):
    """Scores any LightningModule by its `forward`, keeps its best weights, and stops it early.

    It logs `train_loss`, `validation_loss` (also as `val_loss`), `validation_balanced_accuracy` or
    `validation_pearson_r`, and `best_epoch`, apart from names that the module logs itself. Values stay on the
    device and are read once an epoch, so that no step waits for the GPU.
    """

    def __init__(
        self, patience: int | None, restore_best: bool, on_epoch: Callable[[Epoch], None] | None = None
    ) -> None:
        self.patience, self.restore_best, self.on_epoch = patience, restore_best, on_epoch
        self.curves: list[Epoch] = []
        self.best: dict[str, Any] = {}  # the weights of `best_epoch`
        self._losses: list[torch.Tensor] = []
        self._scored: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._validation: Epoch = {}  # this epoch's latest
        self._candidate: dict[str, Any] = {}  # the weights that it scored, if they are the best
        self._logged: set[str] = set()
        self._threads = 0  # to go back to, after a small network has had one as in a run

    @property
    def best_epoch(self) -> Epoch | None:
        return max((epoch for epoch in self.curves if "validation_loss" in epoch), key=_rank, default=None)

    def restore(self, module: LightningModule) -> None:
        """Give `module` its best weights, if they were kept."""
        if self.best:
            network_of(module).load_state_dict(self.best)

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self.curves, self.best = [], {}
        if getattr(network_of(pl_module), "one_core", False):
            self._threads = torch.get_num_threads()
            torch.set_num_threads(1)
        if not is_overridden("validation_step", pl_module):
            pl_module.validation_step = _no_step  # or Lightning would skip the validation set

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.restore(pl_module)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")  # which Lightning skips after an error

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if self._threads:
            torch.set_num_threads(self._threads)
        if vars(pl_module).get("validation_step") is _no_step:
            del pl_module.validation_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, _: int) -> None:
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if loss is not None:  # Lightning has divided it by the batches of a step
            self._losses.append(loss.detach().mean() * trainer.accumulate_grad_batches)
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True  # Lightning then validates, even in the middle of an epoch

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, *_: int
    ) -> None:
        logits = outputs if type(pl_module) is Learner else logits_of(pl_module(batch[0])).float()
        self._scored.append((logits, batch[1]))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not (scores := self._scores(trainer, pl_module, "validation")) or trainer.sanity_checking:
            return
        self._log(trainer, pl_module, scores)
        self._log(trainer, pl_module, {"val_loss": scores["validation_loss"]}, logger=False)
        if trainer.state.fn == "fit":
            self._validation, best = scores, self.best_epoch
            if self.restore_best and (best is None or _rank(scores) > _rank(best)):
                self._candidate = copy.deepcopy(network_of(pl_module).state_dict())

    def on_test_batch_end(self, *arguments: Any) -> None:
        self.on_validation_batch_end(*arguments)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._log(trainer, pl_module, self._scores(trainer, pl_module, "test"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        # With manual optimisation a step need not return a loss.
        own = torch.stack(self._losses).mean() if self._losses else trainer.callback_metrics.get("train_loss")
        loss = math.nan if own is None else float(own)
        epoch: Epoch = {"epoch": trainer.current_epoch + 1, "train_loss": loss, **self._validation}
        if not (math.isfinite(epoch.get("validation_loss", 0)) and (own is None or math.isfinite(loss))):
            rate = trainer.optimizers[0].defaults.get("lr", math.nan)
            key = "trainer.learning_rate" if type(pl_module) is Learner else "the learning rate"
            raise UserError(
                f"The loss became NaN or infinite in epoch {epoch['epoch']}. Lower {key} "
                f"(now {rate:g}), or set trainer.precision=32."
            )
        self.curves.append(epoch)
        if (best := self.best_epoch) is epoch:
            self.best = self._candidate
        if self._losses:
            self._log(trainer, pl_module, {"train_loss": loss})
        self._losses, self._validation, self._candidate = [], {}, {}
        if best:
            self._log(trainer, pl_module, {"best_epoch": float(best["epoch"])}, logger=False)
            if self.patience and epoch["epoch"] - best["epoch"] >= self.patience:
                trainer.should_stop = True
        if self.on_epoch:
            self.on_epoch(epoch)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(curves=self.curves, best=self.best)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self.curves, self.best = checkpoint["curves"], checkpoint["best"]

    def _scores(self, trainer: Trainer, module: LightningModule, stage: str) -> Epoch:
        """Of the batches that were gathered. Each class counts alike, in the loss too."""
        scored, self._scored = self._scored, []
        if not scored:
            return {}
        logits, answers = (torch.cat(parts).cpu() for parts in zip(*scored, strict=True))
        subjects, data = np.zeros(len(answers)), trainer.datamodule  # type: ignore[attr-defined]
        if is_rating := answers.is_floating_point():
            loss = functional.mse_loss(logits[:, 0], answers)
            if isinstance(data, WindowDataModule):
                rows = data.fold.test if stage == "test" else data.validation_rows
                subjects = data.windows.subjects[rows[: len(answers)]]
        else:
            losses = functional.cross_entropy(logits, answers, reduction="none")
            loss = torch.stack([losses[answers == label].mean() for label in answers.unique()]).mean()
        task = make_task([str(index) for index in range(logits.shape[1])], is_rating)
        score = task.selection_score(logits.double().numpy(), answers.numpy(), subjects)
        scores = {"loss": loss.item(), task.metric: round(score, 6)}
        for name, metric in module.metrics.items() if isinstance(module, Learner) else ():
            scores[name] = float(metric(logits.squeeze(1), answers))
            getattr(metric, "reset", lambda: None)()  # one of torchmetrics would gather every epoch's values
        return {f"{stage}_{name}": value for name, value in scores.items()}

    def _log(self, trainer: Trainer, module: LightningModule, values: Epoch, logger: bool = True) -> None:
        self._logged |= values.keys() - trainer.callback_metrics.keys()
        for name, value in values.items():
            if name in self._logged:
                module.log(name, value, logger=None if logger else False)  # True would warn without one


def _no_step(*_: Any) -> None:
    """`Scoring` does the work."""


def _rank(scores: Epoch) -> tuple[float, float]:
    """Higher is better. The loss breaks ties in accuracy, and decides alone for a rating."""
    return scores.get("validation_balanced_accuracy", 0), -scores["validation_loss"]


def trains_itself(module: nn.Module) -> bool:
    """Whether `module` has steps of its own. One that a Trainer could not run as it stands is refused."""
    name = type(module).__name__
    if not isinstance(module, LightningModule):
        if hasattr(module, "training_step") or hasattr(module, "configure_optimizers"):
            raise UserError(
                f"{name} defines its own training, but is no lightning.pytorch.LightningModule, so that "
                "would be ignored. Derive it from that class, and not from nn.Module or pytorch_lightning's."
            )
        return False
    if not (own := [hook for hook in _HOOKS if is_overridden(hook, module)]):
        return False
    if missing := [
        hook
        for hook in ("training_step", "configure_optimizers", "forward")
        if not is_overridden(hook, module)
    ]:
        raise UserError(
            f"{name} defines {own[0]} but not {missing[0]}. A LightningModule needs training_step, "
            "configure_optimizers and forward. Add it, or derive from nn.Module to be trained by the "
            "trainer keys."
        )
    return True


def unused(module: Any, settings: TrainerSettings) -> list[Caveat]:
    """A warning that names what `module` defines, or the user has set, and a run does not use."""
    own = [hook for hook in _HOOKS if is_overridden(hook, module)]
    uncalled = [hook for hook in own if "test" in hook or "predict" in hook or hook.endswith("_dataloader")]
    if not settings.validate:
        uncalled += [hook for hook in own if "validation" in hook]
    transfers = [hook for hook in _TRANSFERS if is_overridden(hook, module)]
    keys = [key for key in OWN_MODULE_DECIDES if getattr(settings, key) != getattr(TrainerSettings, key)]
    name = type(module).__name__
    sentences = {
        f"The run does not call {name}'s {', '.join(uncalled)}: the fold supplies the data, and test windows "
        "are scored by forward alone.": uncalled,
        f"{name}'s {', '.join(transfers)} does not apply to test windows or in a decoder: move what they "
        "need into forward.": transfers,
        f"{name} has its own loss and optimisers, so the run does not use trainer.{', trainer.'.join(keys)}. "
        "Give it such values through model.options.": keys,
    }
    message = " ".join(sentence for sentence, applies in sentences.items() if applies)
    return [Caveat("unused_by_own_module", message)] if message else []


@contextmanager
def without_added_layers(module: Any, inputs: torch.Tensor) -> Iterator[None]:
    """Afterwards, remove the layers that `module` has made for its training, as in `setup`.

    A decoder builds the module without a Trainer, so `forward` must not need them. `inputs` test that.
    """
    before = dict(module.named_children())
    yield
    module.trainer = None
    if added := [
        name for name, layer in module.named_children() if name not in before and layer.state_dict()
    ]:
        with torch.no_grad():
            inputs = inputs.to(module.device)
            expected = logits_of(module.eval()(inputs))
            for name in added:
                setattr(module, name, None)
            try:
                same = torch.allclose(logits_of(module(inputs)), expected)
            except TypeError:
                same = False
        if not same:
            raise UserError(
                f"{type(module).__name__}.forward uses '{added[0]}', which __init__ does not create, so no "
                "decoder could be built. Create it there; a parameter n_values gets each column's size."
            )
