"""Simulated studies, written as ordinary files."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from creativenet.code_identity import code_identity, is_shipped
from creativenet.errors import UserError
from creativenet.files import cache_folder, fingerprint, whole_folder
from creativenet.recordings.simulation.paradigm import FORMAT_VERSION, Paradigm
from creativenet.settings import instantiate

_log = logging.getLogger(__name__)


def simulated_folder(simulation: Mapping[str, Any]) -> Path:
    """The cached folder of the study that `data.simulation` describes, simulated on first use."""
    paradigm = instantiate(simulation, "data.simulation")
    if not isinstance(paradigm, Paradigm):
        raise UserError(
            f"data.simulation._target_={simulation['_target_']} is not a paradigm. "
            "Name a subclass of creativenet.recordings.simulation.paradigm.Paradigm."
        )
    kind = type(paradigm)
    key = fingerprint(
        FORMAT_VERSION, simulation["_target_"] if is_shipped(kind) else code_identity(kind), paradigm
    )
    folder = cache_folder("simulated") / f"{paradigm.name}-{key}"
    if not folder.exists():
        _publish(paradigm, folder)
    return folder


def _publish(paradigm: Paradigm, folder: Path) -> None:
    # Imported here, so that a warm cache costs no start-up time.
    from filelock import FileLock

    from creativenet.recordings.simulation.writing import write_study

    with FileLock(folder.with_name(f".{folder.name}.lock")):
        if folder.exists():
            return
        _log.info("Simulating the %s study, because data.root is not set.", paradigm.name)
        with whole_folder(folder) as stage:
            write_study(paradigm, stage)
