"""What a fit records: its hardware, and its logged steps. Neither needs Lightning.

Warns
-----
unusable_gpu
    A GPU was present or allocated, and training ran on the CPU. Install a PyTorch that fits it, or set
    `trainer.accelerator=cpu`.
"""

import json
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from creativenet.caveats import Caveat
from creativenet.models.contract import Model
from creativenet.models.training import TrainerSettings

STEPS = "steps.jsonl"
KEPT_CHECKPOINT = "model.ckpt"


def read_steps(folder: Path) -> list[dict[str, float]]:
    """What has been logged so far, in order, each row with its `step` (from 0)."""
    rows = []
    with suppress(OSError, ValueError):  # the last line may be half written
        for line in (folder / STEPS).read_text(encoding="utf-8").splitlines():
            rows.append(json.loads(line))
    return rows


def describe_hardware(model: Model, settings: TrainerSettings) -> dict[str, str]:
    """The `device`, its `name` and the training `precision` that `model` gets in this process."""
    if not model.has_network:
        return {"device": "cpu", "name": _processor(), "precision": "64-true"}
    import torch  # it takes seconds, which a classical model is spared

    from creativenet.models.networks.training.devices import choose_device, choose_precision

    device = choose_device(settings)
    precisions = [
        "32-true"
        if getattr(network, "finetune", "all") == "head"
        else str(choose_precision(settings, device, getattr(network, "convolves_images", False)))
        for network in _networks(model)
    ]
    return {
        "device": device.type,
        "name": torch.cuda.get_device_name(device) if device.type == "cuda" else _processor(),
        "precision": ", ".join(dict.fromkeys("32-true" if own == "32" else own for own in precisions)),
    }


def unusable_gpu(model: Model, settings: TrainerSettings) -> list[Caveat]:
    """A warning if a network falls back to the CPU although a GPU is present or allocated."""
    if not model.has_network or settings.accelerator != "auto":
        return []
    from creativenet.models.networks.training.devices import choose_device, why_no_cuda

    if choose_device(settings).type != "cpu" or not (evidence := _sign_of_a_gpu()):
        return []
    message = (
        f"Training runs on the CPU although {evidence}: {why_no_cuda()}. The scores are not affected. "
        "Install the PyTorch build for this GPU and its driver (pytorch.org/get-started), or set "
        "trainer.accelerator=cpu if you meant the CPU."
    )
    return [Caveat("unusable_gpu", message)]


def _networks(model: Model) -> Iterator[Model]:
    members = [member for member in getattr(model, "models", {}).values() if member.has_network]
    for member in members:
        yield from _networks(member)
    if not members:
        yield model


def _sign_of_a_gpu() -> str | None:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible in ("", "-1", "NoDevFiles"):  # hidden on purpose, by the user or the scheduler
        return None
    if os.environ.get("SLURM_JOB_GPUS") or os.environ.get("SLURM_GPUS_ON_NODE", "0") != "0":
        return "Slurm has allocated a GPU"
    if visible:
        return "CUDA_VISIBLE_DEVICES names a GPU"
    if program := shutil.which("nvidia-smi"):
        with suppress(OSError, subprocess.SubprocessError):
            listing = subprocess.run([program, "-L"], capture_output=True, text=True, timeout=10, check=False)
            if found := re.search(r"^GPU \d+: ([^(\n]+)", listing.stdout, re.MULTILINE):
                return f"this machine has a GPU ({found[1].strip()})"
    return "this machine has an NVIDIA GPU" if any(Path("/proc/driver/nvidia/gpus").glob("*")) else None


@cache
def _processor() -> str:
    with suppress(OSError):
        if found := re.search(
            r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text("utf-8"), re.MULTILINE
        ):
            return found[1]
    return platform.processor() or platform.machine()
