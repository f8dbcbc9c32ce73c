"""Starting a network from pretrained weights or an earlier run's.

Warns
-----
pretrained_on_test
    The starting weights have seen people who are now tested, by name or by file. Pretrain on other subjects.
"""

from pathlib import Path

import torch

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.models.contract import Job
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.linear_probe import head_name
from creativenet.models.weights import already_seen, find_weights, load_weights


def start_from(source: str, fitted: FittedNetwork, job: Job) -> None:
    """Load `source` into `fitted`. The last layer comes along only if the classes are the same."""
    path = _least_acquainted(find_weights(source), job)
    arrays, about = load_weights(path)
    channels = list(fitted.spatial.geometry.channels)
    if about.get("channels") != channels and not fitted.convolves_images:
        raise UserError(
            f"model.weights: {path} was trained on other channels ({', '.join(about.get('channels', []))}). "
            "Choose the same ones, in that order, with datamodule.channels."
        )
    state, head = fitted.parts().state_dict(), f"network.{head_name(fitted.module)}."
    same_classes = about.get("classes") == list(job.setup.classes)
    for name, tensor in state.items():
        fits = name in arrays and arrays[name].shape == tuple(tensor.shape)
        if not fits and not name.startswith(head):
            raise UserError(
                f"model.weights: {path} holds model={about.get('model')} on "
                f"datamodule={about.get('datamodule')}, which does not fit this network (at {name}). Use "
                "the model settings that trained it."
            )
        if fits and (same_classes or not name.startswith(head)):
            state[name] = torch.tensor(arrays[name])
    fitted.parts().load_state_dict(state)
    fitted.saw = about["saw"]
    if already_seen(fitted.saw, job.windows, job.tested):
        message = (
            "The starting weights (model.weights) have already seen people who are tested here, going by "
            "their names or their recordings' content. The score may include what the weights remember of "
            "them, and does not hold for a new person. Pretrain on other people, using data.subjects."
        )
        fitted.caveats.append(Caveat("pretrained_on_test", message))


def _least_acquainted(paths: list[Path], job: Job) -> Path:
    """Of a run's folds, the first that has seen the fewest of the tested subjects."""
    return min(
        paths,
        key=lambda path: len(already_seen(load_weights(path, False)[1]["saw"], job.windows, job.tested)),
    )
