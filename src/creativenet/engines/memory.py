"""How much memory this process may take: inside a container or a cluster job, less than the machine has."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def usable_memory() -> int:
    """Bytes: what is free on the machine, or the lowest limit of the process's control groups."""
    return int(min([psutil.virtual_memory().available, *_limits()]))


def total_memory() -> int:
    """Bytes: as `usable_memory`, if nothing else were running."""
    return int(min([psutil.virtual_memory().total, *_limits()]))


def _limits() -> Iterator[int]:
    """Slurm sets the limit on the job's group, which lies some levels above that of the process."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += MEMBERSHIP.read_text(encoding="utf-8").splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # v1, v2
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((CGROUPS / folder / group / name).read_text(encoding="ascii"))
