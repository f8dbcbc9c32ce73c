"""Everything that a fit logs, as a file that grows while it trains."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger

from creativenet.files import write_text
from creativenet.models.networks.training.records import STEPS, read_steps


class StepLog(Logger):
    """Appends a line of JSON to `steps.jsonl` in `folder` for each set of values that Lightning logs."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """The run's config.yaml has them."""

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        row = {"step": step, **{name: float(value) for name, value in metrics.items()}}
        if "epoch" in metrics:
            row["epoch"] = int(metrics["epoch"]) + 1  # as in curves.csv
        with (self.folder / STEPS).open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")


class Rewinding(Callback):
    """Drops the lines that a stopped fit wrote after its checkpoint."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.lines = folder, 0

    def state_dict(self) -> dict[str, Any]:
        return {"lines": len(read_steps(self.folder))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lines = state_dict["lines"]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        kept = read_steps(self.folder)[: self.lines]
        write_text(self.folder / STEPS, "".join(json.dumps(row) + "\n" for row in kept))
