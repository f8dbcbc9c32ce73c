"""Starting a network from earlier weights, and fitting its last layer alone on the frozen rest.

Warns
-----
pretrained_on_test
    The starting weights have seen people who are now tested, by name or by file. Pretrain on other subjects.
"""

from functools import partial

import numpy as np
import torch
from torch import nn

from creativenet.caveats import Caveat
from creativenet.code_identity import code_identity
from creativenet.errors import UserError
from creativenet.models.cache import cached_features, digest, require_memory
from creativenet.models.classical.classifier import Predictor
from creativenet.models.contract import Arrays, Job
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.training.devices import choose_device
from creativenet.models.weights import already_seen, load_weights, weights_for
from creativenet.windows import Windows
from creativenet.windows.groups import places_of

# Strong shrinkage, because embeddings have hundreds of dimensions and neighbouring windows are near copies.
HEAD = {"_target_": "sklearn.linear_model.LogisticRegression", "C": 0.01, "max_iter": 1000}
RATING_HEAD = {"_target_": "creativenet.TunedRidge"}


def head_name(module: nn.Module) -> str:
    """braindecode calls it `final_layer`; elsewhere it is the last linear layer."""
    if hasattr(module, "final_layer"):
        return "final_layer"
    linear = [name for name, layer in module.named_modules() if isinstance(layer, nn.Linear)]
    if not linear:
        raise UserError(f"{type(module).__name__} has no last layer to replace. Name one 'final_layer'.")
    return linear[-1]


def remove_head(fitted: FittedNetwork) -> int:
    """Make the network give its embeddings, and return their size."""
    fitted.module.set_submodule(head_name(fitted.module), nn.Sequential(nn.Flatten()))
    geometry = fitted.spatial.geometry
    signals = torch.ones(2, len(geometry.channels), geometry.n_samples, device=fitted.device)
    with torch.no_grad():
        return int(fitted.logits(signals).shape[1])


def replace_head(fitted: FittedNetwork, n_outputs: int) -> nn.Linear:
    name = head_name(fitted.module)
    layer = nn.Linear(remove_head(fitted), n_outputs, device=fitted.device)
    fitted.module.set_submodule(name, nn.Sequential(nn.Flatten(), layer))
    return layer


def fit_head(fitted: FittedNetwork, job: Job, rows: np.ndarray) -> None:
    """Logistic regression on embeddings, or ridge regression for a rating.

    No scale is fitted before them, so all folds share one cached copy.
    """
    fitted.place(choose_device(job.trainer))
    windows = job.windows
    references = {
        name: fitted.reference(windows, own) for name, own in windows.by_domain(job.fold.reference).items()
    }
    layer = replace_head(fitted, len(windows.classes))
    head = fitted.module.get_submodule(head_name(fitted.module).removesuffix(".1"))
    assert isinstance(head, nn.Sequential)
    require_memory(24 * len(rows) * layer.in_features, "model.finetune=head")
    head.pop(-1)
    network = _identity(fitted)
    vectors = np.empty((len(rows), layer.in_features))
    whole = places_of(windows.domains)
    for domain, places in places_of(windows.domains[rows]).items():
        reference, everything = references.get(domain), whole[domain]
        key = windows.key, domain, job.setup.inputs, network, digest((reference or {}).values())
        embed = partial(_embed, fitted, windows, reference)
        embeddings = (
            cached_features(key, everything, embed, 256) if windows.study.recordings else embed(everything)
        )
        vectors[places] = embeddings[np.searchsorted(everything, rows[places])]
    mean, spread = vectors.mean(0), np.maximum(vectors.std(0), 0.01 * vectors.std(0).mean() + 1e-12)
    settings, answers = (HEAD, windows.labels) if windows.targets is None else (RATING_HEAD, windows.targets)
    state = Predictor.fit(settings, (vectors - mean) / spread, answers[rows], job.seed).state
    coef = state["coef"] / spread[:, None]
    layer.load_state_dict({"weight": torch.tensor(coef.T), "bias": torch.tensor(state["bias"] - mean @ coef)})
    head.append(layer)


def _embed(fitted: FittedNetwork, windows: Windows, reference: Arrays | None, rows: np.ndarray) -> np.ndarray:
    return fitted.outputs(windows, rows, reference).numpy()


def _identity(fitted: FittedNetwork) -> object:
    """The code and the weights, and their output on noise, which shows the settings that neither holds."""
    kinds = dict.fromkeys([type(fitted.setup.inputs), *map(type, fitted.parts().modules())])
    shape = 2, len(fitted.spatial.geometry.channels), fitted.spatial.geometry.n_samples
    noise = 10 * torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(fitted.device)
    with torch.no_grad():
        sample = fitted.logits(noise).cpu().numpy()
    return list(map(code_identity, kinds)), digest([sample, *fitted.state().values()])


def start_from(source: str, fitted: FittedNetwork, job: Job) -> None:
    """Load `source` into `fitted`. The last layer comes along only if the classes are the same."""
    path = weights_for(source, job.windows, job.tested)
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
