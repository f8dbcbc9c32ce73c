"""Networks from elsewhere: braindecode's, from random weights or a pretrained checkpoint, and the user's.

Warns
-----
unknown_pretraining
    A published checkpoint may have seen the tested people. Check its list of training data.
unused_input
    A pretrained network cannot take some channels, or the end of each window. Give the baseline the same
    input.
"""

import contextlib
import inspect
import json
import logging
import pickle
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

import huggingface_hub
import numpy as np
import safetensors.torch
import torch
from torch import nn

from creativenet.caveats import Caveat
from creativenet.datamodules.inputs import KINDS
from creativenet.datamodules.sampling import spread_out
from creativenet.datamodules.tensors import Representation, TimeSeries
from creativenet.errors import UserError, nearest
from creativenet.models.contract import Job, Setup
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.network import Network
from creativenet.models.networks.training.components import accepted
from creativenet.models.networks.training.devices import seed_generators
from creativenet.models.training import TrainerSettings
from creativenet.settings import Positive, locate

WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
# What each architecture's authors fed it: the rate in Hz, and the unit as in `model.unit_uv`.
PUBLISHED: dict[str, tuple[float, float | str]] = {
    "CBraMod": (200, 100),
    "Labram": (200, 100),
    "BIOT": (200, "quantile"),
}
# How the names of braindecode's other published models begin. Each was trained on an input of its own: a
# channel for the scale, say, or positions in its own frame, or an order of channels that it does not store.
UNSUPPORTED = (
    *("BENDR", "CodeBrain", "EEGDINO", "EEGPT", "Interpolated", "LUNA", "MVPFormer", "REVE", "SignalJEPA"),
    *("STEEGFormer", "ZUNA"),
)
_ALIGNED_UV = "aligned_uv"  # among the stored options
_DAMAGED = ValueError, TypeError, RuntimeError, EOFError, pickle.UnpicklingError, safetensors.SafetensorError


@dataclass(frozen=True)
class OwnNetwork(Network):
    """`network` names a class or function that takes `shape`, `n_classes` and the `options`."""

    network: str | None = None
    """The dotted name of a class or function that takes `shape`, `n_classes` and the `options`, and gives a
    `torch.nn.Module` with one logit for each class. A LightningModule is trained by its own steps. A
    parameter `n_values` gets the number of values in each of `trainer.batch_columns`.
    """
    options: dict[str, Any] = field(default_factory=dict)
    """Its further arguments."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.network:
            raise UserError(
                "model=custom needs your module's dotted name, as in model.network=mylab.TinyNet."
            )
        locate(self.network, "model.network")

    @property
    def accepts(self) -> tuple[str, ...]:
        return tuple(KINDS)

    def build(
        self, shape: torch.Size, n_classes: int, representation: Representation, n_values: Any = None
    ) -> nn.Module:
        make = locate(str(self.network), "model.network")
        return make(
            shape=tuple(shape), n_classes=n_classes, **accepted(make, {"n_values": n_values}) | self.options
        )

    def title(self) -> str:
        return str(self.network)


@dataclass(frozen=True)
class Braindecode(Network):
    architecture: str = "ShallowFBCSPNet"
    """Any network of braindecode with one output for each window, such as `Deep4Net`."""
    options: dict[str, Any] = field(default_factory=dict)
    """Further arguments of its constructor."""
    backbone_lr_factor: Positive = 0.1
    """For a pretrained checkpoint: the backbone's learning rate, as a fraction of `trainer.learning_rate`."""
    rate_hz: Positive | None = None
    """For a pretrained checkpoint: the rate to which windows are resampled. `null` takes the checkpoint's."""
    unit_uv: Positive | Literal["quantile"] | None = None
    """For a pretrained checkpoint: the amplitude by which windows are divided. `quantile` divides each
    channel by the 95th percentile of its absolute values. It is known for CBraMod, LaBraM and BIOT.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._class()

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("series",)

    @property
    def earlier_weights(self) -> list[str]:
        return [] if is_checkpoint(self.weights) else super().earlier_weights

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        kind, geometry = self._class(), representation.geometry
        places = [np.r_[position or [np.nan] * 3, np.zeros(9)] for position in geometry.positions]
        given = {
            "n_chans": shape[0],
            "n_times": shape[1],
            "n_outputs": n_classes,
            "sfreq": geometry.sfreq,
            "chs_info": [
                {"ch_name": name, "kind": 2, "loc": loc}
                for name, loc in zip(geometry.channels, places, strict=True)
            ],
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return kind(**accepted(kind.__init__, given) | self.options)

    def check(self, setup: Setup) -> None:
        return self._pretrained().check(setup) if is_checkpoint(self.weights) else super().check(setup)

    def started(self, job: Job) -> FittedNetwork:
        return self._pretrained().started(job) if is_checkpoint(self.weights) else super().started(job)

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> FittedNetwork:
        return (self._pretrained().restore if "network.options" in state else super().restore)(state, setup)

    def describe(self, trainer: TrainerSettings) -> str:
        return (self._pretrained().describe if is_checkpoint(self.weights) else super().describe)(trainer)

    def title(self) -> str:
        return f"braindecode's {self.architecture}"

    def _pretrained(self) -> "Pretrained":
        return Pretrained(**{own.name: getattr(self, own.name) for own in fields(self)})

    def _class(self) -> Any:
        known = braindecode_models()
        if self.architecture not in known:
            raise UserError(f"Unknown model.architecture. {nearest(self.architecture, known)}")
        return known[self.architecture]


def braindecode_models() -> dict[str, Any]:
    import mne

    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")  # it asks MNE for a montage by a deprecated name
        from braindecode.models.util import models_dict
    return dict(models_dict)


@dataclass(frozen=True)
class Pretrained(Braindecode):
    """A checkpoint's backbone under a new linear layer. `model=braindecode` hands over to it.

    `weights` is a hub name, or a folder that braindecode's `save_pretrained` wrote. Windows are resampled to
    `rate_hz` and divided by `unit_uv`; `quantile` divides each channel by the 95th percentile of its absolute
    values. Both are known for the architectures in `PUBLISHED`.
    """

    @property
    def source(self) -> str:
        return str(self.weights)

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        if isinstance(representation, TimeSeries):
            representation.standardise = False
        geometry, published = representation.geometry, PUBLISHED.get(self.architecture)
        rate = self.rate_hz or (published[0] if published else self.options.get("sfreq"))
        if not rate:
            raise UserError(f"{self.source} does not state its sampling rate. Set model.rate_hz.")
        resampled = round(shape[1] * rate / geometry.sfreq)
        patch = self._patch()
        if not (n_times := resampled // patch * patch):
            raise UserError(
                f"{self.architecture} reads patches of {patch / rate:g} s. Lengthen data.windows.length_s."
            )
        names, montage = self._montage(geometry.channels)
        own = {"n_times": n_times, "sfreq": rate, "n_outputs": n_classes}
        if self.architecture == "CBraMod":  # no weight of its backbone belongs to a channel
            own |= {"n_chans": len(names), "chs_info": None}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about channels, which `_montage` has seen to
            backbone = self._class()(**self._arguments(own))
        unit = self.unit_uv or PUBLISHED[self.architecture][1]
        if not isinstance(unit, str):
            unit /= self.options.get(_ALIGNED_UV, 1)
        return Backbone(backbone, self, names, montage, resampled, n_times, unit, n_classes)

    def check(self, setup: Setup) -> None:
        self._loaded(setup, {})

    def started(self, job: Job) -> FittedNetwork:
        seed_generators(job.seed)
        fitted = self._loaded(job.setup, {_ALIGNED_UV: _amplitude_uv(job)} if len(job.fold.reference) else {})
        message = (
            f"The starting weights of {self.architecture} do not record whom they have seen. Published "
            "models are trained on public data sets, so on a public study the tested people may be among "
            "them, and the score too high. Check the checkpoint's list of training data."
        )
        fitted.caveats.append(Caveat("unknown_pretraining", message))
        assert isinstance(fitted.module, Backbone)
        fitted.caveats += fitted.module.omissions(fitted.spatial.geometry.channels)
        return fitted

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> FittedNetwork:
        """The checkpoint's settings are stored with the weights, so nothing is fetched."""
        options = json.loads(state["network.options"].tobytes())
        return Network.restore(replace(self, options=options), state, setup)

    def describe(self, trainer: TrainerSettings) -> str:
        how = (
            "with only a linear layer fitted"
            if self.finetune == "head"
            else f"{trainer.describe()}, at {self.backbone_lr_factor:g} of that rate in the backbone"
        )
        return f"braindecode's {self.architecture} from pretrained weights ({Path(self.source).name}), {how}"

    def _loaded(self, setup: Setup, more: Mapping[str, Any]) -> FittedNetwork:
        self._require_known_input(setup)
        config, weights = read_checkpoint(self.source)
        options = config | self.options | dict(more)
        if self.architecture not in PUBLISHED and not (options.get("chs_info") or setup.inputs.channels):
            raise UserError(
                f"The checkpoint {self.source} does not name its channels, and {self.architecture} knows "
                "them by their order. List them in that order, as in 'datamodule.channels=[Fp1,Fp2]'."
            )
        fitted = replace(self, options=options).untrained(setup)
        assert isinstance(fitted.module, Backbone)
        state = fitted.module.backbone.state_dict()
        for name, tensor in state.items():
            found = weights.get(name)
            if found is not None and name == "temporal_embedding":  # LaBraM's has a row for each second
                found = found[:, : tensor.shape[1]]
            if found is None or found.shape != tensor.shape:
                raise UserError(
                    f"The checkpoint {self.source} does not fit {self.architecture} on these windows (at "
                    f"{name}). Check model.architecture, and that data.windows.length_s is one that it takes."
                )
            state[name] = found
        fitted.module.backbone.load_state_dict(state)
        return fitted

    def _require_known_input(self, setup: Setup) -> None:
        """Only for training: a stored model keeps the input that it was trained on."""
        known = ", ".join(PUBLISHED)
        if self.architecture.startswith(UNSUPPORTED):
            raise UserError(
                f"Checkpoints of {self.architecture} are not supported: it needs an input of its own. "
                f"Use one of {known}, or train it from random weights with model.weights=null."
            )
        if self.unit_uv is None and self.architecture not in PUBLISHED:
            raise UserError(
                f"A checkpoint of model.architecture={self.architecture} needs model.unit_uv, the microvolts "
                f"that were 1 in its training. That is known only for {known}."
            )
        if setup.inputs.csd and self.architecture in PUBLISHED:
            raise UserError(
                f"{self.architecture} was pretrained on voltages, not on their current source density. "
                "Set datamodule.csd=false."
            )

    def _patch(self) -> int:
        """The samples that a window must be a multiple of."""
        return int(self.options.get("patch_size", 200)) if self.architecture in ("CBraMod", "Labram") else 1

    def _arguments(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments. Of the classes that a checkpoint names, only torch's layers count."""
        parameters = inspect.signature(self._class().__init__).parameters
        arguments = {name: value for name, value in {**self.options, **own}.items() if name in parameters}
        arguments.pop("input_window_seconds", None)
        for name, value in arguments.items():
            if isinstance(default := parameters[name].default, type) and isinstance(value, str):
                layer = value.rpartition(".")[2]
                arguments[name] = default if layer == default.__name__ else getattr(nn, layer, None)
                if not isinstance(arguments[name], type):
                    raise UserError(f"{self.source} names {value} as {name}, which is no layer of torch.nn.")
        if channels := arguments.get("chs_info"):
            arguments["chs_info"] = [one | {"loc": np.array(one.get("loc", [0] * 12))} for one in channels]
        return arguments

    def _montage(self, channels: Sequence[str]) -> tuple[list[str], torch.Tensor]:
        """The backbone's channels, and the (backbone's, study's) matrix that derives them."""
        present, count = [name.upper() for name in channels], self.options.get("n_chans")
        names = [one["ch_name"].upper() for one in self.options.get("chs_info") or ()]
        if self.architecture == "CBraMod":
            names = present
        elif self.architecture == "Labram":
            from braindecode.models.labram import LABRAM_CHANNEL_ORDER

            names = [name for name in present if name in map(str.upper, LABRAM_CHANNEL_ORDER)]
        elif self.architecture == "BIOT" and not names and count in (16, 18):
            from braindecode.models.biot import BIOT_CHANNEL_ORDER

            names = BIOT_CHANNEL_ORDER[: count if {"A1", "A2"} <= set(present) else 16]
        elif not names and count == len(present):
            names = present
        terms = [[name] if name in present else name.split("-") for name in names]
        missing = list(dict.fromkeys(name for term in terms for name in term if name not in present))
        if missing or not names:
            lack = f"lacks {', '.join(missing)}" if missing else f"has other ones ({', '.join(channels[:4])})"
            raise UserError(
                f"{self.architecture} takes the channels of its pretraining, and this study {lack}. "
                "model.architecture=CBraMod takes any channels."
            )
        montage = torch.zeros(len(names), len(present))
        for row, term in enumerate(terms):
            for sign, name in zip((1, -1), term, strict=False):
                montage[row, present.index(name)] = sign
        return names, montage


class Backbone(nn.Module):
    """Microvolts (windows, channels, samples) to logits, through a checkpoint's montage, rate and scale."""

    montage: torch.Tensor

    def __init__(
        self,
        backbone: nn.Module,
        settings: Pretrained,
        names: list[str],
        montage: torch.Tensor,
        resampled: int,
        n_times: int,
        unit: float | str,
        n_classes: int,
    ) -> None:
        super().__init__()
        backbone.final_layer = nn.Identity()
        self.backbone, self.backbone_lr_factor = backbone, settings.backbone_lr_factor
        self.resampled, self.n_times, self.unit = resampled, n_times, unit
        offered = {"return_features": True, "ch_names": names}
        self.arguments = accepted(backbone.forward, offered)
        options = json.dumps(settings.options, sort_keys=True).encode()
        self.register_buffer("options", torch.tensor(list(options), dtype=torch.uint8))
        self.register_buffer("montage", montage, False)
        with torch.no_grad():
            size = self.eval().embed(torch.ones(2, len(names), n_times)).shape[1]
        self.final_layer = nn.Linear(size, n_classes)

    def extra_repr(self) -> str:
        return f"{self.resampled=}, {self.n_times=}, {self.unit=}, {self.arguments=}"

    def omissions(self, channels: Sequence[str]) -> list[Caveat]:
        """Says which of the study's `channels`, and how much of each window, the backbone does not see."""
        unused = [name for name, used in zip(channels, self.montage.any(0), strict=True) if not used]
        parts = [f"the channels {', '.join(unused)}"] * bool(unused)
        parts += [f"the last {1 - self.n_times / self.resampled:.0%} of each window"] * (
            self.n_times < self.resampled
        )
        message = f"The pretrained network cannot take {' or '.join(parts)}, which a baseline does see."
        return [Caveat("unused_input", message)] if parts else []

    def parameter_groups(self, learning_rate: float) -> list[dict[str, Any]]:
        return [
            {"params": list(self.final_layer.parameters())},
            {"params": list(self.backbone.parameters()), "lr": learning_rate * self.backbone_lr_factor},
        ]

    def prepared(self, signals: torch.Tensor) -> torch.Tensor:
        """What the backbone is given."""
        signals, length = (self.montage @ signals).float(), signals.shape[-1]
        if length != self.resampled:  # mirrored, so that the FFT has no jump to ring on
            spectrum = torch.fft.rfft(torch.cat([signals, signals.flip(-1)], -1), norm="forward")
            signals = torch.fft.irfft(spectrum, 2 * self.resampled, norm="forward")
        signals = signals[..., : self.n_times]
        if isinstance(self.unit, str):
            return signals / (signals.abs().quantile(0.95, -1, keepdim=True) + 1e-8)
        return signals / self.unit

    def embed(self, prepared: torch.Tensor) -> torch.Tensor:
        """(windows, features): the mean over tokens, or over time where each channel has its own."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A window was not provided")  # BIOT was trained so
            output = self.backbone(prepared, **self.arguments)
        if not isinstance(output, Mapping):
            return output.flatten(1)
        features = output["features"]
        return (features.mean(-2) if features.ndim > 2 else features).flatten(1)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        return self.final_layer(self.embed(self.prepared(signals)))


def _amplitude_uv(job: Job) -> float:
    """The training windows' typical RMS, which aligned signals get back in place of their variance of 1.

    It is rounded to a half power of two, so that most folds share their embeddings.
    """
    rows = spread_out(job.fold.train, job.windows.labels, 128)
    signals = job.setup.inputs.spatial(job.setup.geometry).read(job.windows, rows)
    return float(2 ** (np.round(np.log2(np.median(signals.var(-1).mean(-1)) + 1e-12)) / 2))


def is_checkpoint(weights: str | None) -> bool:
    """Whether `weights` names a checkpoint of braindecode's, and not a run or weights of our own."""
    if weights is None:
        return False
    path = Path(weights).expanduser()
    if path.exists():
        return any((path / name).is_file() for name in ("config.json", *WEIGHT_FILES))
    return bool(re.fullmatch(r"\w[\w.-]*/[\w.-]+", weights)) and not path.parent.exists()


def read_checkpoint(source: str) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """A checkpoint's constructor arguments and weights. No code in it is run."""
    config_path, path = _file(source, ("config.json",)), _file(source, WEIGHT_FILES)
    try:
        config = dict(json.loads(config_path.read_bytes()))
        if path.name == WEIGHT_FILES[0]:
            return config, safetensors.torch.load_file(path)
        return config, dict(torch.load(path, "cpu", weights_only=True))
    except _DAMAGED as error:
        raise UserError(
            f"model.weights: the checkpoint {source} is damaged ({type(error).__name__}). Fetch it again."
        ) from error


def _file(source: str, names: Sequence[str]) -> Path:
    """The first of `names` that the folder or the hub's repository holds."""
    folder = Path(source).expanduser()
    if folder.exists():
        for name in names:
            if (folder / name).is_file():
                return folder / name
        raise UserError(
            f"model.weights={source} is no folder with {' or '.join(names)}. Give one that braindecode's "
            "save_pretrained wrote, or a hub name such as braindecode/cbramod-pretrained."
        )
    for name in names:  # once it is here, ask the network nothing
        with contextlib.suppress(OSError, ValueError):
            return Path(huggingface_hub.hf_hub_download(source, name, local_files_only=True))
    logging.getLogger(__name__).info("Fetching %s from the Hugging Face hub.", source)
    for name in names:
        try:
            return Path(huggingface_hub.hf_hub_download(source, name))
        except Exception as error:  # the hub passes on those of its HTTP and transfer libraries
            cause = type(error).__name__
    raise UserError(
        f"{source} is no folder here, and could not be fetched from the Hugging Face hub: {cause}. Check the "
        "name and the connection, or download it elsewhere and set model.weights to its folder."
    )
