"""A finished run, read back from its folder."""

import copy
import functools
import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import yaml

from creativenet.caveats import Caveat
from creativenet.config.stored import refuse_cut_config
from creativenet.errors import UserError
from creativenet.evaluation.standing import Standing, standing_of
from creativenet.evaluation.tables import read_written_table
from creativenet.evaluation.verdict import verdict
from creativenet.files import file_sha256, plain, read_json, write_json
from creativenet.migrations import FORMAT_VERSION, migrate_config, old_warnings, refuse_newer
from creativenet.targets import class_name
from creativenet.windows.metadata import typed

T = TypeVar("T")

_TEXT = ("subject", "session", "recording", "label", "predicted", "role")
_PREDICTIONS = ("fold", "subject", "recording", "block", "onset_s", "duration_s", "label", "predicted")
_SPLITS = ("fold", "role", "subject", "recording", "start_s", "stop_s")


@dataclass(frozen=True, repr=False)
class Run:
    """A finished run, as `train` and `load_run` return it.

    Attributes
    ----------
    path : Path
        Its folder, which also holds `report.html`.
    config : dict
        Every setting that it ran with, from `config.yaml`.
    predictions : DataFrame
        One row for each test window: `fold`, `subject`, `session`, `recording`, `block`, `onset_s`,
        `duration_s`, `label`, `predicted`, and a probability `p_<class>` for each class. In a regression,
        `label` and `predicted` are numbers. Every score is computed from this table.
    splits : DataFrame
        The stretches of time that each fold used: `fold`, `role` (train, validation, test or calibration),
        `subject`, `recording`, `start_s` and `stop_s`.
    metrics : dict
        The content of `metrics.json`: among others the `mean` scores, their `chance` levels and
        `intervals`, and the scores of the `subjects`.
    """

    path: Path
    config: dict[str, Any]
    predictions: pd.DataFrame
    splits: pd.DataFrame
    metrics: dict[str, Any]

    @property
    def caveats(self) -> list[Caveat]:
        """The run's warnings, each with a `code` and a `message`."""
        return [Caveat(item["code"], item["message"]) for item in self.metrics.get("warnings", [])]

    @property
    def standing(self) -> Standing:
        """The score's clock, its warnings and the audit's verdict."""
        return standing_of(self.metrics, read_addition(self, "audit.json"))

    @functools.cached_property
    def model_name(self) -> str:
        """What tables call the model. It says where EEGNet was not the published network."""
        name, model = self.choice("model"), self.config.get("model")
        if not isinstance(model, dict) or class_name(model.get("_target_")) != "EegNet":
            return name
        folds = [_read(path, read_json) for path in self.path.glob("folds/*/fold.json")]
        signals = {fold["chosen"].get("signal", "evoked") for fold in folds} or {model.get("signal")}
        return name if signals == {"evoked"} else f"{name} (for rhythms)"

    @property
    def scores(self) -> pd.DataFrame:
        """The test scores by subject, as `creativenet.scores` gives them."""
        table = pd.DataFrame.from_dict(self.metrics["subjects"], orient="index")
        return table[[*self.metrics["mean"], "n_windows"]].apply(pd.to_numeric).rename_axis("subject")

    def __repr__(self) -> str:
        return "\n".join(self._summary())

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        title, *lines = map(html.escape, self._summary())
        table = self.scores.to_html(float_format="{:.3f}".format, max_rows=40, border=0)
        return f"<p><b>{title}</b></p>{''.join(f'<p>{line}</p>' for line in lines)}{table}"

    def _summary(self) -> list[str]:
        standing = self.standing
        return [
            f"Run of {self.model_name}, split {self.choice('split')}. Report: {self.path / 'report.html'}",
            verdict(self.metrics, audited=standing.verdict != "not audited"),
            str(standing),
            *map(str, standing.warnings),
        ]

    def choice(self, group: str) -> str:
        """Name what the run chose from a config group.

        Parameters
        ----------
        group : str
            Such as `"model"` or `"split"`.

        Returns
        -------
        str
            Such as `"eegnet"`; or `group` itself if the run stored no name for it.
        """
        chosen = self.config.get(group)
        return str(chosen.get("name", group) if isinstance(chosen, dict) else chosen or group)

    def optional(self, name: str) -> Any:
        """Read a JSON file that the run may have.

        Parameters
        ----------
        name : str
            Its path within the run's folder, such as `"audit.json"`.

        Returns
        -------
        dict, list or None
            Its content, or None if there is no such file.
        """
        return _read(self.path / name, read_json) if (self.path / name).is_file() else None


def load_run(path: Path | str) -> Run:
    """Read a finished run. Its recordings are not needed.

    Parameters
    ----------
    path : Path or str
        The run's folder (its `output_dir`), written by this version or an earlier one.

    Returns
    -------
    Run
        Its settings, predictions, scores and warnings.

    Raises
    ------
    UserError
        If the run is unfinished or damaged, or was written in a newer format.
    """
    folder = Path(path).expanduser()
    _check_finished(folder)
    metrics = _read(folder / "metrics.json", read_json)
    version = metrics.get("format_version") if isinstance(metrics, dict) else None
    refuse_newer(folder, version)
    if not isinstance(version, int) or not {"classes", "mean", "subjects"} <= metrics.keys():
        raise UserError(f"{folder / 'metrics.json'} was not written by CreativeNet. Give a run's output_dir.")
    refuse_cut_config(folder / "config.yaml")
    config = _read(folder / "config.yaml", _read_config)
    predictions = read_predictions(folder / "predictions.csv")
    splits = _read(folder / "splits.csv", lambda file: _read_columns(file, _SPLITS))
    scored = sum(one.get("n_windows", 0) for one in metrics["subjects"].values())
    if len(predictions) < scored:
        raise _damaged(
            folder / "predictions.csv", f"it has {len(predictions)} of the {scored} scored windows"
        )
    if predictions["fold"].max() not in splits.loc[splits["role"] == "test", "fold"].array:
        raise _damaged(folder / "splits.csv", "it lacks the last fold's test set")
    metrics["warnings"] = metrics.get("warnings", []) + old_warnings(config)
    return Run(folder, config, predictions, splits, metrics)


def write_addition(run: Run, name: str, content: Mapping[str, Any]) -> dict[str, Any]:
    """Add a later result, such as an audit, to the run's folder. Returns the JSON file's content."""
    scored = file_sha256(run.path / "predictions.csv")
    stored = plain({"format_version": FORMAT_VERSION, **content, "predictions_sha256": scored})
    write_json(run.path / name, stored)
    return dict(stored)


def read_addition(run: Run, name: str) -> dict[str, Any] | None:
    """None if there is no such file, or the run has been repeated since with other predictions."""
    try:
        stored, predictions = run.optional(name), run.path / "predictions.csv"
    except UserError:
        raise UserError(f"{run.path / name} is damaged. Delete it, and make that result again.") from None
    if not isinstance(stored, dict) or stored.get("predictions_sha256") != file_sha256(predictions):
        return None
    refuse_newer(run.path / name, stored.get("format_version"))
    return stored


def read_predictions(path: Path) -> pd.DataFrame:
    """A predictions.csv. Subjects, sessions, recordings and classes are strings, whatever they look like."""

    def read(file: Path) -> pd.DataFrame:
        table = _read_columns(file, _PREDICTIONS)
        return table.astype({"label": float, "predicted": float}) if is_regression(table) else table

    return _read(path, read)


def read_run_table(path: Path, text_columns: Sequence[str] = ()) -> pd.DataFrame:
    """A CSV file in a run's folder."""

    def read(file: Path) -> pd.DataFrame:
        if not file.read_bytes().endswith(b"\n"):
            raise ValueError("it is cut short")
        return read_written_table(file, text_columns)

    return _read(path, read)


def is_regression(predictions: pd.DataFrame) -> bool:
    """Whether `label` and `predicted` hold ratings, and not classes."""
    return "predicted_by_mean" in predictions


def _check_finished(folder: Path) -> None:
    if (folder / "metrics.json").is_file():
        return
    if folder.is_file():
        raise UserError(f"{folder} is a file. Give the run's folder, the one that holds metrics.json.")
    if not folder.is_dir():
        raise UserError(f"{folder} does not exist. Give the folder of a run: its output_dir.")
    if (folder / "config.yaml").is_file():
        raise UserError(
            f"The run in {folder} has not finished: it has no metrics.json. Wait for it, or give its "
            "command again to resume it."
        )
    inside = sorted(file.parent for file in folder.glob("*/metrics.json"))
    advice = f"It holds runs: give one, such as {inside[0]}." if inside else "Give a run's output_dir."
    raise UserError(f"{folder} is not a run's folder: it has no metrics.json. {advice}")


def _read(path: Path, reader: Callable[[Path], T]) -> T:
    try:
        return reader(path)
    except FileNotFoundError:
        raise UserError(f"{path} is missing. Copy the run's whole folder, or repeat the run.") from None
    except (ValueError, yaml.YAMLError) as error:
        raise _damaged(path, str(error).strip().splitlines()[0]) from None


def _damaged(path: Path, cause: str) -> UserError:
    return UserError(f"{path} is damaged or was edited ({cause}). Restore it, or repeat the run.")


@functools.lru_cache(maxsize=64)
def _parsed(content: bytes) -> Any:
    """A command opens a run several times, and PyYAML is slow."""
    return yaml.safe_load(content)


def _read_config(path: Path) -> dict[str, Any]:
    config = copy.deepcopy(_parsed(path.read_bytes()))
    if not isinstance(config, dict):
        raise ValueError("it holds no settings")
    return migrate_config(config)


def _read_columns(path: Path, required: Sequence[str]) -> pd.DataFrame:
    frame = read_run_table(path, _TEXT)
    if "marker" in frame:  # it opens the trials' facts, which keep the types that they had: 007 is text
        facts = list(frame.columns[frame.columns.get_loc("marker") :])
        texts = read_written_table(path, facts)
        frame = frame.assign(**{name: typed(texts[name]) for name in facts} | {"marker": texts["marker"]})
    if missing := [name for name in required if name not in frame]:
        raise ValueError(f"it has no column '{missing[0]}'")
    if frame.empty:
        raise ValueError("it has no rows")
    for name in required:
        if name not in _TEXT and (not pd.api.types.is_numeric_dtype(frame[name]) or frame[name].isna().any()):
            raise ValueError(f"column '{name}' must hold a number in every row")
    return frame
