"""The jobs of benchmark_commands.py, and the two sides that they time.

A job is a function `(bench: Bench) -> None`, listed in the `JOBS` of any module here. Its keyword arguments,
each with a default, are the sizes that the command line can set. It runs its command on both sides,
`require`s that the results agree, and calls `bench.report`.
"""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

REPOSITORY = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Side:
    """One version of CreativeNet, with a cache and a working folder of its own."""

    tree: Path  # holds src/ and conf/
    folder: Path  # commands run here, so a relative output_dir lands here

    @classmethod
    def compiled(cls, tree: Path, folder: Path) -> "Side":
        compileall.compile_dir(tree / "src", quiet=1)
        folder.mkdir()
        return cls(tree, folder)

    @property
    def cache(self) -> Path:
        """Empty at first, and kept from job to job. Pass `cache=` to a command that must start cold."""
        return self.folder / "cache"

    def creativenet(self, *arguments: object, cache: Path | None = None) -> float:
        """The wall time of `creativenet ARGUMENTS`, in seconds."""
        return self.python("-m", "creativenet", *arguments, cache=cache)

    def python(self, *arguments: object, cache: Path | None = None) -> float:
        """The wall time of `python ARGUMENTS` with this side's code, in seconds."""
        own = {"PYTHONPATH": str(self.tree / "src"), "CREATIVENET_CACHE": str(cache or self.cache)}
        command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
        result = subprocess.run(
            command, cwd=self.folder, env=os.environ | own, capture_output=True, text=True, check=False
        )
        seconds = time.perf_counter() - began
        require(result.returncode == 0, f"{' '.join(command)} failed in {self.tree}:\n{result.stderr}")
        return seconds


@dataclass(frozen=True)
class Bench:
    data: Path  # holds eegmat/ and the other public studies
    commit: str
    scratch: Path

    @cached_property
    def ours(self) -> Side:
        """The working tree."""
        return Side.compiled(REPOSITORY, self.scratch / "ours")

    @cached_property
    def release(self) -> Side:
        archive = subprocess.run(
            ["git", "archive", self.commit], cwd=REPOSITORY, capture_output=True, check=False
        )
        require(archive.returncode == 0, f"git cannot archive {self.commit}: {archive.stderr.decode()}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(self.scratch / "tree", filter="data")
        return Side.compiled(self.scratch / "tree", self.scratch / "release")

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.ours, self.release

    def report(self, work: str, ours_s: float, theirs_s: float, agreement: str, against: str = "") -> None:
        """Print both times and their ratio. `against` names the peer, if it is not the release."""
        print(
            f"{work}: {ours_s:.1f} s against {theirs_s:.1f} s for {against or self.commit}, "
            f"{theirs_s / ours_s:.2f}x; {agreement}",
            flush=True,
        )


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise SystemExit(otherwise)


def same_predictions(ours: Path, theirs: Path, tolerance: float, share: float = 1.0) -> str:
    """Require that two run folders test the same windows, and say how well their predictions agree.

    No probability may differ by more than `tolerance`, and `share` of the predicted classes must be equal.
    """
    keys = ["fold", "subject", "recording", "onset_s"]
    first, second = (
        pd.read_csv(run / "predictions.csv").set_index(keys).sort_index() for run in (ours, theirs)
    )
    require(first.index.equals(second.index), f"{ours} and {theirs} test different windows.")
    columns = [column for column in second if column.startswith("p_")]
    difference = float(np.abs(first[columns].to_numpy() - second[columns].to_numpy()).max())
    equal = float((first["predicted"] == second["predicted"]).mean())
    found = f"{equal:.2%} of {len(first)} predictions agree, and probabilities within {difference:.1g}"
    require(difference <= tolerance and equal >= share, f"The results differ: {found}.")
    return found


def mean_score(run: Path) -> float:
    return float(json.loads((run / "metrics.json").read_text("utf-8"))["mean"]["balanced_accuracy"])


def sizes_in_words(sizes: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in sizes.items())
