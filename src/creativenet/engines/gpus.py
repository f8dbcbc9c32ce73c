"""The GPUs that workers may be given, found without starting CUDA in this process."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from creativenet.engines import output_of
from creativenet.errors import UserError


class OutOfGpuMemory(UserError):
    """A task did not fit on its GPU. It may fit once it has the GPU to itself."""


@contextmanager
def explaining_gpu_memory() -> Iterator[None]:
    """PyTorch has a class for this error, but cuBLAS, cuDNN and Apple's GPUs raise a plain RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        if not (found := re.search(r"(CUDA|HIP|MPS)[\w: ]* out of memory|\w+_ALLOC_FAILED", str(error))):
            raise
        raise OutOfGpuMemory(
            f"The GPU ran out of memory ({found[0]}), with no other task of this command on it. Lower "
            "trainer.batch_size or trainer.cache_signals_mb, or use a GPU that no other program uses."
        ) from None


def visible_gpus() -> dict[str, float]:
    """The free bytes of each GPU or MIG slice, by a name for CUDA_VISIBLE_DEVICES. 0 if they are unknown."""
    listed = _listed_by_the_driver()
    if (named := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        if not listed and (torch := sys.modules.get("torch")):  # AMD's, which obey the same variable
            return dict.fromkeys(map(str, range(torch.cuda.device_count())), 0)
        return listed
    names = [name for name in named.replace(" ", "").split(",") if name not in ("", "-1", "NoDevFiles")]
    # CUDA and the driver may number the cards differently, so a number counts as the fullest of them.
    return {name: listed.get(name, min(listed.values(), default=0)) for name in names}


def _listed_by_the_driver() -> dict[str, float]:
    """By UUID. A card that is cut into MIG slices can be used only through them."""
    rows = output_of("nvidia-smi", "--query-gpu=uuid,memory.free", "--format=csv,noheader,nounits") or ""
    free_mib = dict(re.findall(r"(GPU-[\w-]+), (\d+)", rows))
    found: dict[str, float] = {}
    for card in re.split(r"^(?=GPU \d)", output_of("nvidia-smi", "-L") or "", flags=re.MULTILINE):
        if slices := re.findall(r"MIG \S*?(\d+)gb.*UUID: (MIG-[\w/-]+)", card):
            found |= {name: int(size) * 1e9 for size, name in slices}
        elif whole := re.search(r"UUID: (GPU-[\w-]+)", card):
            found[whole[1]] = int(free_mib.get(whole[1], 0)) * 2**20
    return found
