"""Decode creative and musical brain states from EEG, with scores that survive review."""

import importlib
from typing import TYPE_CHECKING, Any

from creativenet.targets import MODULES

if TYPE_CHECKING:
    from creativenet.api import WindowData, export, load_windows, scores, splitter, train
    from creativenet.errors import UserError
    from creativenet.evaluation.run import Run, load_run
    from creativenet.inference.decoder import Decoder, load_decoder
    from creativenet.recordings.from_mne import Recording

__all__ = [
    "Decoder",
    "Recording",
    "Run",
    "UserError",
    "WindowData",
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
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'creativenet' has no attribute '{name}'")
    return getattr(importlib.import_module(f"creativenet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
