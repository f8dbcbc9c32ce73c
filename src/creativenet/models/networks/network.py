"""What all networks share. A new one subclasses `Network` and says how to `build` itself."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import nn

from creativenet.datamodules.sampling import column_values
from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError
from creativenet.models.contract import Fitted, Job, Model, Setup, part
from creativenet.models.networks.fitted import (
    N_VALUES,
    RATING_SCALE,
    FittedNetwork,
    fit_head,
    fit_personal_heads,
    logits_of,
    replace_head,
    start_from,
)
from creativenet.models.networks.training.components import accepted
from creativenet.models.networks.training.devices import keeping_generators, seed_generators
from creativenet.models.personal import PREFIX, PersonalParts, shared_job
from creativenet.models.training import TrainerSettings
from creativenet.models.weights import find_weights


@dataclass(frozen=True)
class Network(Model):
    """Base class of neural networks. A subclass is a frozen dataclass that defines `accepts` and `build`.

    Its fields are its config keys. Training with Lightning, fine-tuning, regression and export come from
    this class.
    """

    weights: str | None = None
    """Weights to start from: the output of `pretrain`, an earlier run's folder, or a `weights.safetensors`.
    From a run, each fold takes the fold that saw the fewest of its test subjects. `model=braindecode` also
    takes a name on the Hugging Face hub, or a folder that `save_pretrained` wrote.
    """
    finetune: Literal["all", "head"] = "all"
    """`all` trains the whole network. `head` freezes it, and fits a logistic regression as its last layer, on
    embeddings that are computed once for all folds.
    """

    # Large 2-D convolutions gain from bfloat16 and channels-last on a CPU. Small networks lose, or hang.
    convolves_images: ClassVar[bool] = False
    own_steps: ClassVar[bool] = False  # whether it builds a LightningModule that trains itself, once it has

    def __post_init__(self) -> None:
        if self.finetune == "head" and not (self.weights or self.starts_trained):
            raise UserError(
                "model.finetune=head trains only the last layer, so the others must be trained already. "
                "Set model.weights to a run or to pretrained weights, or use model.finetune=all."
            )

    @property
    def validates(self) -> bool:
        return self.finetune == "all"

    @property
    def is_network(self) -> bool:
        return True

    @property
    def earlier_weights(self) -> list[str]:
        return [self.weights] if self.weights else []

    @property
    def starts_trained(self) -> bool:
        """Whether `initialise` loads published weights."""
        return False

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        """Create the untrained module.

        Parameters
        ----------
        shape : torch.Size
            Of one window's input: (channels, samples) for the kind `series`, (planes, height, width) for
            `image`, and (bands, frames, channels) for `frames`.
        n_classes : int
            The number of outputs, which is 1 in a regression.
        representation : Representation
            What makes the inputs. Its `geometry` has the channels' names and the sampling rate.

        Returns
        -------
        torch.nn.Module
            It maps a batch of inputs to logits (windows, n_classes), without a softmax. A LightningModule is
            trained by its own steps.

        Notes
        -----
        A further parameter `n_values` gets the number of values in each of `trainer.batch_columns`.
        """
        raise NotImplementedError

    def initialise(self, module: nn.Module) -> None:
        """Load published weights before training. By default the weights stay random.

        Parameters
        ----------
        module : torch.nn.Module
            What `build` returned, to be changed in place.
        """

    def untrained(self, setup: Setup) -> FittedNetwork:
        """Build the module with random weights, and check the shape of its output.

        Parameters
        ----------
        setup : Setup

        Returns
        -------
        FittedNetwork
            The module together with its input transforms.
        """
        spatial = setup.inputs.spatial(setup.geometry)
        representation = setup.inputs.representation(spatial.geometry)
        inputs = representation(torch.ones(2, len(spatial.geometry.channels), setup.geometry.n_samples))
        counts = defaultdict(lambda: 2) if setup.n_values is None else setup.n_values  # a check has no fold
        extra = accepted(self.build, {"n_values": counts})
        try:
            module = self.build(inputs.shape[1:], len(setup.classes), representation, **extra)
            own_steps = self._note_steps(module)
            kept = tuple(name for name, layer in module.named_modules() if own_steps and not layer.training)
            with torch.no_grad():
                shape = tuple(logits_of(module.eval()(inputs)).shape)
        except KeyError as error:
            raise UserError(
                f"model={self.name} cannot be built without {error}. If that is a column, add it to "
                "trainer.batch_columns."
            ) from error
        except (RuntimeError, ValueError, TypeError, AssertionError, AttributeError) as error:
            raise UserError(
                f"model={self.name} cannot be built for inputs of shape {tuple(inputs.shape[1:])}: "
                f"{' '.join(str(error).split())[:300]} Check its settings, or lengthen data.windows.length_s."
            ) from error
        if shape != (2, len(setup.classes)):
            raise UserError(
                f"model={self.name} gives each window an output of shape {shape[1:]}. It must give one logit "
                f"for each of the {len(setup.classes)} classes."
            )
        if odd := [name for name, value in module.state_dict().items() if not torch.is_tensor(value)]:
            raise UserError(
                f"model={self.name} cannot be stored, because its {odd[0]} is no tensor. Make it one."
            )
        if setup.regression and isinstance(list(module.modules())[-1], nn.Softmax | nn.LogSoftmax):
            raise UserError(
                f"model={self.name} ends in a softmax, which makes a rating constant. Remove that layer."
            )
        vars(module)["one_core"] = self.one_core  # which any Trainer follows
        return FittedNetwork(setup, spatial, representation, module, self.convolves_images, own_steps, kept)

    def started(self, job: Job) -> FittedNetwork:
        """Build the network as training finds it: seeded, and with any earlier or published weights.

        Parameters
        ----------
        job : Job

        Returns
        -------
        FittedNetwork
        """
        seed_generators(job.seed)
        values = column_values(job.windows, job.fold, job.trainer)
        fitted = self.untrained(replace(job.setup, n_values={name: len(own) for name, own in values.items()}))
        if self.weights:
            start_from(self.weights, fitted, job)
        else:
            self.initialise(fitted.module)
        return fitted

    def check(self, setup: Setup) -> None:
        module = self.untrained(setup).module
        if self.weights:
            find_weights(self.weights)
        else:
            self.initialise(module)

    @keeping_generators()
    def fit(self, job: Job) -> FittedNetwork:
        fitted = self.started(job)
        if self.finetune == "head":
            fit_head(fitted, shared_job(job), job.fold.development)
        else:
            from creativenet.models.networks.training.loop import train  # Lightning takes seconds to import

            fitted.methods = self.methods(train(fitted, shared_job(job)), job.setup.regression)
        if job.split.pool_subjects:
            spares = self.validates and job.trainer.validate
            fit_personal_heads(fitted, job, job.fold.train if spares else job.fold.development)
        return fitted

    @keeping_generators()
    def adapt(self, fitted: Fitted, job: Job) -> FittedNetwork:
        if self.finetune == "head":
            adapted = self.started(job)
            fit_head(adapted, job, job.with_calibration())
            return adapted
        from creativenet.models.networks.training.loop import fine_tune

        assert isinstance(fitted, FittedNetwork)
        seed_generators(job.seed)
        return fine_tune(fitted, job)

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> FittedNetwork:
        counts = {name: int(count) for name, count in part(N_VALUES, state).items()}
        fitted = self.untrained(replace(setup, n_values=counts))
        if self.finetune == "head":
            replace_head(fitted, len(setup.classes))
        if setup.regression:
            fitted.rating_scale = float(state[RATING_SCALE][0]), float(state[RATING_SCALE][1])
        fitted.personal = PersonalParts.restore({}, state)
        weights = [name for name in state if name.partition(".")[0] not in (RATING_SCALE, N_VALUES, PREFIX)]
        fitted.parts().load_state_dict({name: torch.tensor(state[name]) for name in weights})
        return fitted

    def title(self) -> str:
        """Name the architecture for the methods paragraph.

        Returns
        -------
        str
            Such as "ResNet-18".
        """
        return self.name

    def describe(self, trainer: TrainerSettings) -> str:
        start = "earlier" if self.weights else "published" if self.starts_trained else "random"
        how = (
            "with only its last layer fitted" if self.finetune == "head" else trainer.describe(self.own_steps)
        )
        return f"{self.title()} from {start} weights, {how}"

    def describe_regression(self, trainer: TrainerSettings) -> str:
        after = ", then centred on the training set" * (self.finetune == "all" and not self.own_steps)
        loss = "" if (trainer.loss or self.own_steps) and self.finetune == "all" else " by squared error"
        how = self.describe(replace(trainer, balance_all_windows=False, label_smoothing=0.0)).replace(
            "class-balanced ", ""
        )
        return f"{how}, with one output fitted to the standardised rating{loss}{after}"

    def _note_steps(self, module: nn.Module) -> bool:
        """Only the built module shows how it is trained, since a function may have made it."""
        if hasattr(module, "training_step") or hasattr(module, "configure_optimizers"):
            from creativenet.models.networks.training.lightning_module import trains_itself

            vars(self)["own_steps"] = trains_itself(module)
        if self.own_steps and self.finetune == "head":
            raise UserError(
                f"model.finetune=head would not use {type(module).__name__}'s training_step. Use "
                "model.finetune=all, and freeze its layers in the module."
            )
        return self.own_steps
