"""A user's LightningModule as the network. It is trained by its own steps, and scored by its `forward`.

Warns
-----
unused_by_own_module
    A run did not call some methods of your LightningModule, or the module took the place of some `trainer`
    keys that you set. The message names them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.models.networks.fitted import logits_of
from creativenet.models.training import OWN_MODULE_DECIDES, TrainerSettings

_HOOKS = [
    name
    for name in dir(LightningModule)
    if name.startswith(("on_", "configure_")) or name.endswith(("_step", "_dataloader", "setup"))
    if callable(getattr(LightningModule, name))
]
_TRANSFERS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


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
