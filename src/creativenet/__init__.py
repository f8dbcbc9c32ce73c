"""Decode creative and musical brain states from EEG, with scores that survive review."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from creativenet import datamodules
from creativenet.targets import MODULES

if TYPE_CHECKING:
    from creativenet.api import (
        WindowData,
        audit,
        compare,
        explain,
        export,
        load_windows,
        scores,
        splitter,
        train,
    )
    from creativenet.datamodules.module import WindowDataModule
    from creativenet.errors import UserError
    from creativenet.evaluation.run import Run, load_run
    from creativenet.experiment.estimators import Classifier, Regressor
    from creativenet.experiment.own_loop import DataModules
    from creativenet.inference.decoder import Decoder, load_decoder
    from creativenet.models.networks.training.lightning_module import Learner
    from creativenet.recordings.from_mne import Recording

__all__ = [
    "Classifier",
    "DataModules",
    "Decoder",
    "Learner",
    "Recording",
    "Regressor",
    "Run",
    "UserError",
    "WindowData",
    "WindowDataModule",
    "audit",
    "compare",
    "datamodules",
    "explain",
    "export",
    "load_decoder",
    "load_run",
    "load_windows",
    "scores",
    "splitter",
    "train",
]

# Each name is imported on first use: torch and MNE take seconds, and most commands need neither at once.
_HOMES = {
    **MODULES,  # so that Hydra's own `instantiate` finds our targets too
    **dict.fromkeys(__all__, "api"),
    "UserError": "errors",
    **dict.fromkeys(("Run", "load_run"), "evaluation.run"),
    **dict.fromkeys(("Decoder", "load_decoder"), "inference.decoder"),
    "Recording": "recordings.from_mne",
    "WindowDataModule": "datamodules.module",
    "Learner": "models.networks.training.lightning_module",
    "DataModules": "experiment.own_loop",
    **dict.fromkeys(("Classifier", "Regressor"), "experiment.estimators"),
}


class _CallablePackage(ModuleType):
    """`creativenet.datamodules` is the package that users' classes import from, and a function of `api`."""

    @property
    def __wrapped__(self) -> Any:
        return __getattr__("datamodules")

    def __call__(self, *overrides: str, **objects: Any) -> Any:
        return self.__wrapped__(*overrides, **objects)


datamodules.__class__ = _CallablePackage


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'creativenet' has no attribute '{name}'")
    return getattr(importlib.import_module(f"creativenet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
