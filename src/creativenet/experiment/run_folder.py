"""A run's folder: who may write to it, and whether a command continues the run that it holds."""

import hashlib
import logging
import socket
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from creativenet import shell
from creativenet.code_identity import own_source
from creativenet.config.overrides import setting
from creativenet.config.stored import MOVABLE_KEYS, config_differences, config_text
from creativenet.errors import UserError
from creativenet.experiment.plan import Config, Plan
from creativenet.files import file_sha256, fingerprint, read_json, sweep_up, write_json, write_text
from creativenet.migrations import (
    FORMAT_VERSION,
    migrate_config,
    other_rules,
    refuse_newer,
    respelled,
    with_old_choices,
    with_old_values,
)
from creativenet.models.weights import find_weights
from creativenet.outputs import own_folder, refuse_foreign
from creativenet.settings import locate
from creativenet.splits.fold import ROLES
from creativenet.windows.metadata import find_column

log = logging.getLogger(__name__)

RECORD = "run.json"  # written first: the config and the data that the folder's folds belong to


@dataclass(frozen=True)
class RunFolder:
    path: Path  # absolute, for workers that start elsewhere
    id: str

    def verify(self) -> None:
        """For a worker: the folder is in reach, and has not gone to another run in the meantime."""
        if not (self.path / RECORD).is_file():
            raise UserError(
                f"{socket.gethostname()} cannot see {self.path / RECORD}. If it was not deleted, put "
                "output_dir on storage that every node has under the same path."
            )
        if read_json(self.path / RECORD)["id"] != self.id:
            raise UserError(f"{self.path} now holds another run. Start this one again in a new output_dir.")


def read_record(folder: Path) -> dict[str, Any] | None:
    """What `folder` records of the run that it holds, or None if it is free for a new one."""
    refuse_foreign(folder, RECORD)
    if not (folder / RECORD).is_file():
        return None
    try:
        record = dict(read_json(folder / RECORD))
    except (ValueError, TypeError):
        record = {}
    refuse_newer(folder / RECORD, record.get("format_version"))
    if not {"format_version", "id", "config", "data"} <= record.keys():
        raise UserError(
            f"{folder / RECORD} is damaged, or was not written by CreativeNet, so no run there can be "
            "continued. Choose another output_dir."
        )
    return record


def as_begun(folder: Path, config: Config) -> Config:
    """`config`; with an earlier release's defaults, if that release began this very run in `folder`."""
    record = read_record(folder)
    if not record or record["format_version"] > 1:
        return config
    begun = with_old_choices(config, record["config"])
    readings = (read(record["config"]) for read in (respelled, migrate_config))
    if set.intersection(
        *({one.split()[0] for one in _differences(then, begun, folder)} for then in readings)
    ):
        return config
    begun = with_old_values(begun, record["config"])
    if differences := config_differences(begun, config):
        log.info("%s continues with the settings that it began with: %s.", folder, "; ".join(differences))
    return begun


def check_folder(folder: Path, config: Config) -> dict[str, Any] | None:
    """The record of the run that `config` would continue, or None for a new run. Nothing is written."""
    if record := read_record(folder):
        _refuse(folder, "other settings", _differences(migrate_config(record["config"]), config, folder))
    return record


def _differences(stored: Config, config: Config, folder: Path) -> list[str]:
    """Files may have moved, as `describe_data` knows them by their content, and a search may grow."""
    n_trials = setting(config, "search.n_trials")
    may_grow = isinstance(n_trials, int) and not any(folder.glob(f"folds/*/search/trial-{n_trials:03d}.json"))
    free = (*MOVABLE_KEYS, *["search.n_trials"] * may_grow)
    return [one for one in config_differences(stored, config) if one.split()[0] not in free]


@contextmanager
def claimed(folder: Path, config: Config, data: dict[str, Any]) -> Iterator[RunFolder]:
    """Hold `folder` for this run alone. `data` is what `describe_data` gives."""
    code = dict(_own_code([config.get(group) for group in ("preprocess", "datamodule", "model")]))
    with own_folder(folder, RECORD):
        if record := check_folder(folder, config):
            _refuse(folder, "other data", data_differences(record["data"], data), other_rules(record))
            then = record.get("code", {}) if any(folder.glob("folds/*/fold.json")) else {}
            edited = [f"{name} has been edited" for name in code if then.get(name, code[name]) != code[name]]
            _refuse(folder, "folds that other code fitted", edited)
        else:
            record = {
                "format_version": FORMAT_VERSION,
                "id": uuid.uuid4().hex,
                "config": config,
                "data": data,
            }
        if has_grown := setting(record, "config.search.n_trials") != setting(config, "search.n_trials"):
            record["config"]["search"]["n_trials"] = config["search"]["n_trials"]
            record["id"] = uuid.uuid4().hex
        if has_grown or record.get("code") != code:
            write_json(folder / RECORD, record | {"code": code})
        sweep_up(folder / "figures")
        write_text(folder / "config.yaml", config_text(config))
        yield RunFolder(folder.absolute(), record["id"])


def _own_code(node: Any) -> Iterator[tuple[str, str]]:
    """The name and the hash of each of the user's classes that this part of a config names."""
    if isinstance(node, Mapping):
        for key in ("_target_", "network"):
            with suppress(UserError):  # it is none, or the run does not use it
                if source := own_source(locate(str(node.get(key)), key)):
                    yield node[key], source
        node = list(node.values())
    for item in node if isinstance(node, list) else ():
        yield from _own_code(item)


def output_word(folder: Path) -> str:
    """`output_dir=folder`, as a shell must be given it. The folder exists, so a comma in it is no sweep."""
    return shell.quote(f"output_dir={folder}")


def resume_command(folder: Path) -> str:
    return f"creativenet train --config {shell.quote(str(folder / 'config.yaml'))} {output_word(folder)}"


def _refuse(folder: Path, what: str, differences: list[str], cause: str = "") -> None:
    if differences:
        more = f"; and {len(differences) - 5} more" * (len(differences) > 5)
        raise UserError(
            f"output_dir={folder} holds a run with {what}: {'; '.join(differences[:5])}{more}. "
            + f"{cause} " * bool(cause)
            + f"Choose another output_dir, or undo the change to continue that run: {resume_command(folder)}"
        )


def describe_data(plan: Plan) -> dict[str, Any]:
    """Hashes of all that the folds depend on beside the config."""
    table, weights = plan.windows.table, plan.recipe.model.earlier_weights
    columns = ["start", "stop", "label", *([target.column] if (target := plan.windows.target) else [])]
    columns += [
        find_column(table, name, "trainer.batch_columns") for name in plan.recipe.trainer.batch_columns
    ]
    windows = {
        name: fingerprint(rows[list(dict.fromkeys(columns))].to_dict("list"))
        for name, rows in table.groupby("recording", sort=False)
    }
    recordings = {
        recording.name: {
            "content": recording.sha256,
            "subject": recording.subject,
            "session": recording.session,
            "group": recording.group,
            "windows or labels": windows.get(recording.name),
        }
        for recording in plan.windows.study.recordings
    }
    folds = hashlib.sha256()
    for fold in plan.folds:
        for role in ROLES:
            folds.update(np.append(getattr(fold, role), -1).astype("<i8").tobytes())
    return {
        "recordings": recordings,
        "folds": folds.hexdigest(),
        "weights": [file_sha256(path) for source in weights for path in find_weights(source)],
    }


def data_differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    found = []
    for name in {**then["recordings"], **now["recordings"]}:
        old, new = then["recordings"].get(name), now["recordings"].get(name)
        if old is None or new is None:
            found.append(f"the recording {name} has {'been added' if old is None else 'gone'}")
        elif changed := [part for part in new if old.get(part) != new[part]]:
            found.append(f"the {changed[0]} of {name} changed")
    if not found and list(then["recordings"]) != list(now["recordings"]):
        found.append("the order of the recordings changed")
    if not found and then["folds"] != now["folds"]:
        found.append("the same recordings now give other folds")
    if then["weights"] != now["weights"]:
        found.append("the files of model.weights changed")
    return found
