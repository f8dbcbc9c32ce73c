"""The device and precision that suit this machine, its memory, and its random generators."""

import ctypes
import platform
import random
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch

from creativenet.errors import UserError
from creativenet.models.training import TrainerSettings


def choose_device(settings: TrainerSettings) -> torch.device:
    present = {"cuda": not why_no_cuda(), "mps": torch.backends.mps.is_available(), "cpu": True}
    wanted = {"auto": ["cuda", "mps", "cpu"], "gpu": ["cuda", "mps"]}.get(
        settings.accelerator, [settings.accelerator]
    )
    kind = next((kind for kind in wanted if present[kind]), None)
    if kind is None:
        cause = f" ({why_no_cuda()})" * ("cuda" in wanted)
        raise UserError(
            f"trainer.accelerator={settings.accelerator}: PyTorch sees no such device{cause}. "
            "Use auto or cpu."
        )
    if kind != "cuda":
        return torch.device(kind)
    index = settings.devices[0] if isinstance(settings.devices, tuple) else 0
    if index >= torch.cuda.device_count():
        raise UserError(
            f"trainer.devices=[{index}]: PyTorch sees only {torch.cuda.device_count()} GPU(s), from 0."
        )
    return torch.device(kind, index)


def why_no_cuda() -> str | None:
    """Why PyTorch cannot train on a CUDA device, or None if it can."""
    if not torch.cuda.is_available():
        if torch.version.cuda is None and torch.version.hip is None:
            return f"PyTorch {torch.__version__} was built without CUDA"
        return f"PyTorch {torch.__version__} finds no device with a driver that is new enough"
    with suppress(RuntimeError, AssertionError, ValueError):
        oldest = min(int(number) for number in re.findall(r"sm_(\d+)", " ".join(torch.cuda.get_arch_list())))
        major, minor = max(map(torch.cuda.get_device_capability, range(torch.cuda.device_count())))
        if 10 * major + minor < oldest:
            return f"PyTorch {torch.__version__} has no code for compute capability {major}.{minor}"
    return None


def choose_precision(settings: TrainerSettings, device: torch.device, convolves_images: bool) -> Any:
    """Half precision only where the hardware has it and the network is large enough to gain."""
    if settings.precision != "auto":
        return settings.precision
    if convolves_images and device.type == "cuda":
        return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"
    return "bf16-mixed" if convolves_images and device.type == "cpu" and cpu_has_bfloat16() else "32-true"


def cpu_has_bfloat16() -> bool:
    """In hardware. oneDNN also emulates it on plain AVX-512, more slowly than float32."""
    if hasattr(torch.cpu, "get_capabilities"):
        features = torch.cpu.get_capabilities()
        native = features.get("avx512_bf16") or features.get("amx_bf16")
    else:  # older releases, such as 2.8
        native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return bool(native) and torch.backends.mkldnn.is_available()


@contextmanager
def full_float32(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32. By default cuDNN rounds a convolution's float32 to 10 bits."""
    backends: Any = torch.backends
    if hasattr(backends.cudnn, "conv"):
        owners = backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul
        switches: list[Any] = [(owner, "fp32_precision", "ieee") for owner in owners]
    else:  # before PyTorch 2.9
        switches = [(owner, "allow_tf32", False) for owner in (backends.cudnn, backends.cuda.matmul)]
    with ExitStack() as stack:
        for owner, name, value in switches:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def seed_generators(seed: int) -> None:
    """Those of Python, NumPy and torch, since a user's code may use any."""
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def generator_states(device: torch.device) -> dict[str, Any]:
    """The states of those generators, as values that a checkpoint can load without running code."""
    kind, keys, *rest = np.random.get_state()
    states = {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "cpu": torch.get_rng_state(),
    }
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states


def set_generator_states(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.set_rng_state(states["cpu"])
    if device.type != "cpu" and device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)


@contextmanager
def keeping_generators() -> Iterator[None]:
    """Undo a fit's seeding. A caller who shuffles labels between fits would get the same order each time."""
    states = generator_states(cpu := torch.device("cpu"))
    try:
        yield
    finally:
        set_generator_states(states, cpu)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Have glibc keep freed blocks meanwhile.

    It hands every large tensor back to the kernel, which then has to clear the pages again for the next step.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    trim_threshold, mmap_threshold, mmap_max = -1, -3, -4
    libc.mallopt(mmap_max, 0)
    libc.mallopt(trim_threshold, 2**31 - 1)
    try:
        yield
    finally:
        for option, usual in ((mmap_max, 2**16), (mmap_threshold, 2**25), (trim_threshold, 2**26)):
            libc.mallopt(option, usual)
        libc.malloc_trim(0)
