"""A network with all that stands between it and the recordings, and its transfer from earlier weights.

With `finetune=head`, only its last layer is fitted, on the frozen rest.

Warns
-----
pretrained_on_test
    The starting weights have seen people who are now tested, by name or by file. Pretrain on other subjects.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from creativenet.caveats import Caveat
from creativenet.code_identity import code_identity
from creativenet.datamodules.inputs import Spatial
from creativenet.datamodules.sampling import in_batches
from creativenet.datamodules.signals import BATCH, whitening
from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError
from creativenet.models.cache import cached_features, digest, require_memory
from creativenet.models.classical.classifier import Predictor
from creativenet.models.contract import Arrays, Fitted, Job, Setup, nested
from creativenet.models.networks.training.devices import choose_device, full_float32
from creativenet.models.personal import PersonalParts
from creativenet.models.weights import already_seen, load_weights, weights_for
from creativenet.windows import Source, Windows
from creativenet.windows.groups import places_of

RATING_SCALE, N_VALUES = "rating_scale", "n_values"  # stored beside the weights
# Strong shrinkage, because embeddings have hundreds of dimensions and neighbouring windows are near copies.
HEAD = {"_target_": "sklearn.linear_model.LogisticRegression", "C": 0.01, "max_iter": 1000}
PERSONAL_HEAD = HEAD | {"C": 4.0}  # on embeddings whose total variance is one
PERSONAL_WEIGHT = 2.0  # the standard deviation of its logits, where the shared layer's is 1
RATING_HEAD = {"_target_": "creativenet.TunedRidge"}


def logits_of(outputs: Any) -> torch.Tensor:
    """The logits (windows, classes), or the ratings (windows, 1), among what a network returned."""
    logits = outputs.get("logits") if isinstance(outputs, Mapping) else outputs
    logits = logits[0] if isinstance(logits, tuple | list) else logits
    if not isinstance(logits, torch.Tensor):
        raise UserError(
            f"The network returned a {type(outputs).__name__} without logits. Return a tensor, a tuple that "
            "begins with it, or a dict that has it as 'logits'."
        )
    return logits[:, None] if logits.ndim == 1 else logits


def answers_of(logits: torch.Tensor, rating_scale: tuple[float, float]) -> torch.Tensor:
    """Probabilities, or from a single output the rating in its own unit."""
    offset, scale = rating_scale
    return offset + scale * logits.double() if logits.shape[1] == 1 else logits.double().softmax(1)


@dataclass(eq=False)
class FittedNetwork(Fitted):
    setup: Setup
    spatial: Spatial
    representation: Representation
    module: nn.Module
    convolves_images: bool = False
    trains_itself: bool = False  # whether `module` is a LightningModule with steps of its own
    in_eval_mode: tuple[str, ...] = ()  # the layers that such a module keeps so while it trains
    rating_scale: tuple[float, float] = (0.0, 1.0)  # rating = offset + scale * output
    data_state: dict[str, Any] = field(default_factory=dict)  # of its datamodule, for fine-tuning
    personal: PersonalParts = field(default_factory=PersonalParts)

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    def parts(self) -> nn.ModuleDict:
        return nn.ModuleDict({"representation": self.representation, "network": self.module})

    def place(self, device: torch.device) -> None:
        self.representation.to(device)
        self.module.to(device)
        if self.convolves_images:
            self.module.to(memory_format=torch.channels_last)

    def state(self) -> Arrays:
        state = {name: tensor.cpu().numpy() for name, tensor in self.parts().state_dict().items()}
        state |= nested(N_VALUES, {name: np.array(n) for name, n in (self.setup.n_values or {}).items()})
        state |= self.personal.state()
        return state | ({RATING_SCALE: np.array(self.rating_scale)} if self.setup.regression else {})

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        matrix = whitening(self.spatial, source, rows, self.setup.align_method)
        return {"whitening": matrix} | self.personal.reference(source, rows)

    def signals(
        self, source: Source, rows: np.ndarray, reference: Arrays | None = None
    ) -> Iterator[torch.Tensor]:
        """Batches on the network's device, after the spatial transform and the alignment."""
        for batch in in_batches(rows, BATCH):
            signals = torch.from_numpy(self.spatial.read(source, batch)).to(self.device)
            yield torch.tensor(reference["whitening"], device=self.device) @ signals if reference else signals

    def logits(self, signals: torch.Tensor) -> torch.Tensor:
        """Of a batch of `signals`, as the network gives them outside training."""
        return logits_of(self.module.eval()(self.representation(signals)))

    def outputs(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> torch.Tensor:
        """Always in float32, so that a saved model gives the same on any machine."""
        with torch.no_grad(), full_float32(self.device):
            return torch.cat([self.logits(batch) for batch in self.signals(source, rows, reference)]).cpu()

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        if not reference or "person" not in reference:
            return answers_of(self.outputs(source, rows, reference), self.rating_scale).numpy()
        batches = (self.embedded(source, own, reference) for own in in_batches(rows, 8 * BATCH))
        return np.concatenate([self.personal.joined(*batch, reference) for batch in batches])

    def embedded(self, source: Source, rows: np.ndarray, reference: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """What the last layer reads, as (windows, features), and the answers that it gives."""
        head, read = self.module.get_submodule(head_name(self.module)), []
        with head.register_forward_pre_hook(lambda _, inputs: read.append(inputs[0].flatten(1).cpu())):
            outputs = self.outputs(source, rows, reference)
        if sum(map(len, read)) != len(rows):
            raise UserError(
                f"split.pool_subjects=true needs the layer that gives {type(self.module).__name__}'s logits. "
                "Name it 'final_layer', and call it once in forward."
            )
        return torch.cat(read).double().numpy(), answers_of(outputs, self.rating_scale).numpy()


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
    sd = np.maximum(vectors.std(0), 0.01 * vectors.std(0).mean() + 1e-12)
    settings, answers = (HEAD, windows.labels) if windows.targets is None else (RATING_HEAD, windows.targets)
    coef, bias = _linear_layer(settings, vectors, sd, answers[rows], job.seed)
    layer.load_state_dict({"weight": torch.tensor(coef.T), "bias": torch.tensor(bias)})
    head.append(layer)


def fit_personal_heads(fitted: FittedNetwork, job: Job, rows: np.ndarray) -> None:
    """Give each subject among `rows` a last layer of their own, beside the shared one."""
    windows, references = job.windows, job.windows.by_domain(job.fold.reference)

    def shared(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = places_of(windows.domains[own])
        parts = [
            fitted.embedded(windows, own[theirs], fitted.reference(windows, references[domain]))
            for domain, theirs in places.items()
        ]
        order = np.argsort(np.concatenate([*places.values()]))
        vectors, said = (np.concatenate(values)[order] for values in zip(*parts, strict=True))
        return vectors, said

    def personal(vectors: np.ndarray, answers: np.ndarray, said: np.ndarray) -> Predictor:
        sd = np.sqrt(vectors.var(0).sum(keepdims=True)) + 1e-12
        settings = RATING_HEAD if job.setup.regression else PERSONAL_HEAD
        coef, bias = _linear_layer(settings, vectors, sd, answers, job.seed)
        if job.setup.regression:
            return Predictor({"coef": coef, "bias": bias})
        wanted, found = (logs.var(1).mean() for logs in (np.log(said + 1e-300), vectors @ coef + bias))
        gain = PERSONAL_WEIGHT * np.sqrt(wanted / (found + 1e-12))
        return Predictor({"coef": gain * coef, "bias": gain * bias})

    fitted.personal = PersonalParts.fit(job, rows, shared, personal)


def _linear_layer(
    settings: Mapping[str, Any], vectors: np.ndarray, sd: np.ndarray, answers: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Weights (features, outputs) and biases for `vectors`, from a fit on them centred and over `sd`."""
    mean = vectors.mean(0)
    state = Predictor.fit(settings, (vectors - mean) / sd, answers, seed).state
    coef = state["coef"] / sd[:, None]
    return coef, state["bias"] - mean @ coef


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
