"""Python objects as config values: a network's class, an estimator and callbacks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from creativenet.config.compose import Config
from creativenet.errors import UserError
from creativenet.settings import importable_name


def words_of(overrides: Sequence[object]) -> list[str]:
    if odd := [word for word in overrides if not isinstance(word, str)]:
        raise UserError(
            f"Overrides are separate strings, as in train('model=eegnet', 'seed=1'), not a "
            f"{type(odd[0]).__name__}. Unpack a list with *, and give MNE objects as recordings=."
        )
    return [str(word) for word in overrides]


def key_of(word: str) -> str:
    """The key that an override sets."""
    return word.partition("=")[0].lstrip("+~")


def object_overrides(
    network: Callable[..., Any] | None = None, classifier: Any = None, callbacks: Any = None
) -> tuple[list[str], Config]:
    """What stands for these objects: overrides to go before the user's own, and values by key."""
    words: list[str] = []
    values: Config = {}
    if network is not None:
        if (name := importable_name(network)) is None:
            raise UserError(
                "network= needs a class that is defined at the top level of a module or a notebook, not an "
                "instance of it."
            )
        words, values["model.network"] = ["model=custom"], name
    if classifier is not None:
        from creativenet.models.classical.classifier import estimator_config, with_own_features

        pipeline = with_own_features(classifier)
        words = words or ["model=tangent_logreg" if pipeline is None else "model=pipeline"]
        values["model.classifier"] = estimator_config(classifier if pipeline is None else pipeline)
    if callbacks is not None:
        from creativenet.models.networks.training.callbacks import callback_config  # imports Lightning

        if not isinstance(callbacks, Mapping):
            listed = callbacks if isinstance(callbacks, list | tuple) else [callbacks]
            callbacks = {f"object_{index}": callback for index, callback in enumerate(listed)}
        values |= {f"callbacks.{name}": callback_config(callback) for name, callback in callbacks.items()}
    return words, values
