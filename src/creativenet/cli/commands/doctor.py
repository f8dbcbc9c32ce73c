"""Show the versions, devices, extras and cache of this installation, and name what is wrong with it.

The exit status is 1 if anything is. Nothing is sent anywhere: paste the output into a bug report yourself.
"""

# A broken library must not stop this command, so each is imported late.

import argparse
import importlib
import platform
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from creativenet.files import cache_root

LEAST_FREE_GB = 2.0
# These load compiled code, which can fail where the version is right.
_IMPORTED = ("numpy", "scipy.linalg", "pandas", "sklearn", "mne", "torch", "torchvision", "torchaudio")


@dataclass(frozen=True)
class Finding:
    name: str
    value: str
    problem: str | None = None  # the cause and the remedy


def versions() -> Iterator[Finding]:
    yield Finding("system", platform.platform())
    yield Finding("python", f"{platform.python_version()} at {sys.executable}")
    yield Finding("creativenet", f"{_installed('creativenet')} at {Path(__file__).parents[2]}")
    for requirement in _requirements(""):
        yield Finding(requirement.name, _installed(requirement.name) or "missing", _misfit(requirement))
    for module in _IMPORTED:
        try:
            importlib.import_module(module)
        except Exception as error:
            cause = " ".join(str(error).split())
            advice = "Install it again"
            if module in ("torchvision", "torchaudio"):
                advice += f", in the release and build that go with torch {_installed('torch')}"
            yield Finding(module, "broken", f"{module} cannot be imported ({cause}). {advice}.")


def extras() -> Iterator[Finding]:
    for extra in metadata.metadata("creativenet").get_all("Provides-Extra") or []:
        if extra in ("all", "dev", "docs"):
            continue
        needed = [one for one in _requirements(extra) if one not in _requirements("")]
        if all(_installed(one.name) for one in needed):
            problems = " ".join(filter(None, map(_misfit, needed)))
            yield Finding(extra, ", ".join(f"{one.name} {_installed(one.name)}" for one in needed), problems)
        else:
            yield Finding(extra, f'not installed: pip install ".[{extra}]"')


def devices() -> Iterator[Finding]:
    try:
        import torch

        from creativenet.engines.memory import usable_memory
        from creativenet.engines.threads import allowed_cpus
        from creativenet.models.networks.network import Network
        from creativenet.models.networks.training.records import describe_hardware, unusable_gpu
        from creativenet.models.training import TrainerSettings
    except Exception as error:
        yield Finding("devices", "unknown", f"The devices cannot be examined ({error}).")
        return
    yield Finding("CPUs", str(allowed_cpus()))
    yield Finding("free memory", f"{usable_memory() / 1e9:.1f} GB")
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        gpu = torch.cuda.get_device_properties(index)
        yield Finding(f"GPU {index}", f"{gpu.name}, {gpu.total_memory / 1e9:.0f} GB")
    chosen, idle = describe_hardware(Network(), TrainerSettings()), unusable_gpu(Network(), TrainerSettings())
    problem = idle[0].message if idle else None
    yield Finding("networks train on", f"{chosen['device']} ({chosen['name']})", problem)


def cache() -> Iterator[Finding]:
    from filelock import FileLock

    root, advice = cache_root(), "Set CREATIVENET_CACHE to another folder"
    nearest = next(folder for folder in (root, *root.parents) if folder.exists())
    try:
        with tempfile.TemporaryDirectory(dir=nearest) as trial, FileLock(Path(trial, "lock"), timeout=5):
            pass
    except (OSError, NotImplementedError) as error:
        yield Finding(
            "folder", str(root), f"Files cannot be written and locked in {root} ({error}). {advice}."
        )
        return
    yield Finding("folder", str(root))
    free_gb = shutil.disk_usage(nearest).free / 1e9
    full = f"The disk of {root} is nearly full. {advice}, or run 'creativenet cache --free'."
    yield Finding("free on its disk", f"{free_gb:.1f} GB", full if free_gb < LEAST_FREE_GB else None)


def training() -> Iterator[Finding]:
    try:
        from creativenet.cli.training_check import check_training
    except Exception as error:
        yield Finding("training", "unknown", f"Nothing can be trained ({error}).")
        return
    yield from (Finding(*result) for result in check_training())


SECTIONS: dict[str, Callable[[], Iterator[Finding]]] = {
    "Versions": versions,
    "Extras": extras,
    "Devices": devices,
    "Cache": cache,
}


def _requirements(extra: str) -> list[Requirement]:
    """What this system needs for the package with `extra`."""
    declared = map(Requirement, metadata.requires("creativenet") or [])
    return [one for one in declared if not one.marker or one.marker.evaluate({"extra": extra})]


def _installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _misfit(requirement: Requirement) -> str | None:
    version = _installed(requirement.name)
    if version and requirement.specifier.contains(version, prereleases=True):
        return None
    found = f"{version} is installed" if version else "is missing"
    return f'{requirement.name} {found}. Run: pip install "{requirement.name}{requirement.specifier}"'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--train",
        action="store_true",
        help="also train, resume and export every shipped network on this machine's device, and run a small "
        "sweep; it takes a few minutes",
    )


def run(arguments: argparse.Namespace) -> int:
    problems = []
    for title, examine in (SECTIONS | {"Training": training} if arguments.train else SECTIONS).items():
        print(title)
        for finding in examine():
            print(f"  {finding.name:<20} {finding.value}", flush=True)
            problems += [finding.problem] if finding.problem else []
    print("\nWhat is wrong:" if problems else "\nNothing is wrong.")
    for problem in problems:
        print(textwrap.fill(problem, 110, initial_indent="- ", subsequent_indent="  "))
    return 1 if problems else 0
