"""A decoder on disk: one safetensors file, with a JSON card in its header and a checksum over all of it.

The file may come from anyone, so it can name only listed code. Anything else loads if the user names it too.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from sklearn.base import BaseEstimator

from creativenet.datamodules.inputs import Inputs
from creativenet.errors import UserError
from creativenet.files import plain, whole_file
from creativenet.migrations import FORMAT_VERSION, migrate_card, refuse_newer
from creativenet.models.classical.features import Features
from creativenet.models.contract import Model
from creativenet.settings import dotted_name, locate
from creativenet.targets import module_of

MAX_BYTES = 2**31
MAX_HEADER_BYTES = 2**24

_VERSION_KEY = "creativenet_decoder"
_BLANK = "0" * 64  # stands in the checksum's place while it is computed


def write_container(path: Path, card: Any, arrays: Mapping[str, np.ndarray]) -> None:
    metadata = {_VERSION_KEY: str(FORMAT_VERSION), "sha256": _BLANK, "card": json.dumps(plain(card))}
    content = safetensors.numpy.save({name: np.asarray(a, order="C") for name, a in arrays.items()}, metadata)
    if len(content) > MAX_BYTES:
        raise UserError(
            f"{path} would take {len(content) / 2**30:.1f} GiB, and a decoder may take "
            f"{MAX_BYTES / 2**30:g}. Export one --subject, or train with a linear classifier."
        )
    with whole_file(path) as partial:
        partial.write_bytes(content.replace(_field(_BLANK), _field(hashlib.sha256(content).hexdigest()), 1))


def read_container(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The card and the arrays. A checksum shows damage and edits; it does not show who wrote a file."""
    content = _content(path)
    header, start = _header(path, content)
    try:
        metadata = header.pop("__metadata__")
        version = int(metadata[_VERSION_KEY])
    except (KeyError, TypeError, ValueError):
        raise _foreign(path) from None
    refuse_newer(path, version)
    try:
        size = start + max((entry["data_offsets"][1] for entry in header.values()), default=0)
        if len(content) < size:
            raise damaged(path, f"it is cut short, at {len(content):,} of {size:,} bytes")
        stated = metadata["sha256"]
        if hashlib.sha256(content.replace(_field(stated), _field(_BLANK), 1)).hexdigest() != stated:
            raise damaged(path, "its checksum does not match its content")
        return migrate_card(dict(json.loads(metadata["card"])), version), safetensors.numpy.load(content)
    except (LookupError, TypeError, ValueError, RecursionError, safetensors.SafetensorError):
        raise damaged(path, "its header does not describe its content") from None


def is_container(path: Path) -> bool:
    """Whether `path` begins as a decoder does, be it whole or not."""
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        return length <= MAX_HEADER_BYTES and f'"{_VERSION_KEY}":'.encode() in file.read(length)


def damaged(path: Path | str, cause: str) -> UserError:
    return UserError(f"{path} is damaged or was changed: {cause}. Copy it again, or export it again.")


def _field(checksum: str) -> bytes:
    return f'"sha256":"{checksum}"'.encode()


def _content(path: Path) -> bytes:
    if path.is_dir():
        raise UserError(
            f"{path} is a folder, and a decoder is one file. Make one from a run with "
            f"'creativenet export {path} --out DECODER'."
        )
    if not path.is_file():
        raise UserError(f"{path} does not exist. Give a file that 'creativenet export' wrote.")
    if path.stat().st_size > MAX_BYTES:
        raise _foreign(path)
    return path.read_bytes()


def _header(path: Path, content: bytes) -> tuple[dict[str, Any], int]:
    """The safetensors header, and where the arrays start."""
    length = int.from_bytes(content[:8], "little")
    if len(content) > 8 and (length > MAX_HEADER_BYTES or content[8:9] != b"{"):
        raise _foreign(path)
    if len(content) < max(8 + length, 9):
        raise damaged(path, f"it is cut short, at {len(content):,} bytes")
    try:
        return json.loads(content[8 : 8 + length]), 8 + length
    except (ValueError, RecursionError):
        raise damaged(path, "its header cannot be read") from None


def _foreign(path: Path) -> UserError:
    return UserError(
        f"{path} is not a CreativeNet decoder, or its start is damaged. Give a file that "
        "'creativenet export' wrote."
    )


# None of these takes a path, an address or a name to import.
CLASSIFIERS = frozenset(
    {
        "sklearn.cross_decomposition.PLSRegression",
        "sklearn.discriminant_analysis.LinearDiscriminantAnalysis",
        "sklearn.discriminant_analysis.QuadraticDiscriminantAnalysis",
        "sklearn.ensemble.AdaBoostClassifier",
        "sklearn.ensemble.AdaBoostRegressor",
        "sklearn.ensemble.BaggingClassifier",
        "sklearn.ensemble.BaggingRegressor",
        "sklearn.ensemble.ExtraTreesClassifier",
        "sklearn.ensemble.ExtraTreesRegressor",
        "sklearn.ensemble.GradientBoostingClassifier",
        "sklearn.ensemble.GradientBoostingRegressor",
        "sklearn.ensemble.HistGradientBoostingClassifier",
        "sklearn.ensemble.HistGradientBoostingRegressor",
        "sklearn.ensemble.RandomForestClassifier",
        "sklearn.ensemble.RandomForestRegressor",
        "sklearn.kernel_ridge.KernelRidge",
        "sklearn.linear_model.BayesianRidge",
        "sklearn.linear_model.ElasticNet",
        "sklearn.linear_model.Lasso",
        "sklearn.linear_model.LinearRegression",
        "sklearn.linear_model.LogisticRegression",
        "sklearn.linear_model.Ridge",
        "sklearn.linear_model.RidgeCV",
        "sklearn.linear_model.RidgeClassifier",
        "sklearn.linear_model.RidgeClassifierCV",
        "sklearn.linear_model.SGDClassifier",
        "sklearn.linear_model.SGDRegressor",
        "sklearn.naive_bayes.GaussianNB",
        "sklearn.neighbors.KNeighborsClassifier",
        "sklearn.neighbors.KNeighborsRegressor",
        "sklearn.neural_network.MLPClassifier",
        "sklearn.neural_network.MLPRegressor",
        "sklearn.svm.LinearSVC",
        "sklearn.svm.LinearSVR",
        "sklearn.svm.SVC",
        "sklearn.svm.SVR",
        "sklearn.tree.DecisionTreeClassifier",
        "sklearn.tree.DecisionTreeRegressor",
        "xgboost.XGBClassifier",
        "xgboost.XGBRegressor",
    }
)
DOWNLOADING = ("REVE", "STEEGFormer")  # braindecode's networks that fetch a file when they are built

Trust = str | type | Sequence[str | type]


def outside_code(config: Any) -> list[str]:
    """The names in `config`, at any depth, that need the user's trust. None of them is imported."""
    if isinstance(config, list | tuple):
        return list(dict.fromkeys(name for item in config for name in outside_code(item)))
    if not isinstance(config, Mapping):
        return []
    own = [str(value) for key, value in config.items() if _is_outside(key, value)]
    return list(dict.fromkeys(own + outside_code(list(config.values()))))


def vetted(config: Mapping[str, Any], trust: Trust, owner: str) -> dict[str, Any]:
    """`config`, safe to instantiate. An item `OLD=NEW` of `trust` says where that code lives now."""
    trusted = {}
    for item in [trust] if isinstance(trust, str | type) else trust:
        old, _, new = (item if isinstance(item, str) else dotted_name(item)).partition("=")
        trusted[old] = new or old
    if missing := [name for name in outside_code(config) if name not in trusted]:
        raise UserError(
            f"{owner} needs {', '.join(map(ascii, missing))}, which is not among the code that a decoder may "
            "run by itself. If you know that code and trust the file, allow it with --trust NAME (in Python, "
            "trust=[NAME])."
        )
    return dict(_renamed(config, trusted))


@contextmanager
def parameters_limited(most: int) -> Iterator[None]:
    """Stop a network that outgrows its stored weights, before its memory is touched."""
    count = 0

    def counted(module: Any, name: str, parameter: Any) -> None:
        nonlocal count
        count += 0 if parameter is None or torch.nn.parameter.is_lazy(parameter) else parameter.numel()
        if count > most:
            raise ValueError("the network is far larger than the stored weights.")

    with torch.nn.modules.module.register_module_parameter_registration_hook(counted):
        yield


def _is_outside(key: str, value: Any) -> bool:
    if key == "_target_":
        return str(value) not in CLASSIFIERS and not _is_shipped(str(value))
    if key == "architecture":
        return value in DOWNLOADING
    return key == "network" and value is not None and not isinstance(value, Mapping)


def _is_shipped(name: str) -> bool:
    """Whether `name` is a model, features, inputs or an estimator that CreativeNet itself defines."""
    if not (module_of(name) or "").startswith(("models.", "datamodules.")):
        return False
    return issubclass(locate(name, "_target_"), Model | Features | Inputs | BaseEstimator)


def _renamed(config: Any, trusted: Mapping[str, str], parent: str = "") -> Any:
    if isinstance(config, list):
        return [_renamed(item, trusted) for item in config]
    if not isinstance(config, Mapping):
        return config
    if parent == "class_weight":  # JSON made text of the class numbers
        config = {int(key) if str(key).isdecimal() else key: value for key, value in config.items()}
    return {
        key: trusted[str(value)] if _is_outside(key, value) else _renamed(value, trusted, key)
        for key, value in config.items()
    }
