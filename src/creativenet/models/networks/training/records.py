"""The files that a fit leaves in its fold's folder. Reading them needs no Lightning."""

import json
from contextlib import suppress
from pathlib import Path

STEPS = "steps.jsonl"
KEPT_CHECKPOINT = "model.ckpt"


def read_steps(folder: Path) -> list[dict[str, float]]:
    """What has been logged so far, in order, each row with its `step` (from 0)."""
    rows = []
    with suppress(OSError, ValueError):  # the last line may be half written
        for line in (folder / STEPS).read_text(encoding="utf-8").splitlines():
            rows.append(json.loads(line))
    return rows
