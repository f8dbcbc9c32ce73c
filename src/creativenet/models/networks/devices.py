"""The device and precision that suit this machine."""

from typing import Any

import torch

from creativenet.errors import UserError
from creativenet.models.training import TrainerSettings


def choose_device(settings: TrainerSettings) -> torch.device:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    wanted = {"auto": ["cuda", "mps", "cpu"], "gpu": ["cuda", "mps"]}.get(
        settings.accelerator, [settings.accelerator]
    )
    kind = next((kind for kind in wanted if present[kind]), None)
    if kind is None:
        raise UserError(
            f"trainer.accelerator={settings.accelerator}: PyTorch sees no such device. Use auto or cpu."
        )
    if kind != "cuda":
        return torch.device(kind)
    index = settings.devices[0] if isinstance(settings.devices, tuple) else 0
    if index >= torch.cuda.device_count():
        raise UserError(
            f"trainer.devices=[{index}]: PyTorch sees only {torch.cuda.device_count()} GPU(s), from 0."
        )
    return torch.device(kind, index)


def choose_precision(settings: TrainerSettings, device: torch.device, convolves_images: bool) -> Any:
    """Half precision only where the hardware has it and the network is large enough to gain."""
    if settings.precision != "auto":
        return settings.precision
    if convolves_images and device.type == "cuda":
        return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"
    return "bf16-mixed" if convolves_images and device.type == "cpu" and cpu_has_bfloat16() else "32-true"


def cpu_has_bfloat16() -> bool:
    """In hardware. oneDNN also emulates it on plain AVX-512, more slowly than float32."""
    features = torch.cpu.get_capabilities()
    return (
        bool(features.get("avx512_bf16") or features.get("amx_bf16")) and torch.backends.mkldnn.is_available()
    )
