"""`tangent_logreg` on unseen subjects: a run on eegmat, audits and a search, each on a warm cache."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from commands import REPOSITORY, Bench, Side, mean_score, require, same_predictions

MODEL = "model=tangent_logreg", "split=loso"


def loso(bench: Bench, subjects: int = 16) -> None:
    """Against the script that a lab might write instead."""
    _first_run(bench, bench.ours, subjects)
    ours = bench.ours.creativenet("train", *_overrides(bench, subjects), "output_dir=loso")
    script = REPOSITORY / "scripts" / "plain_loso.py"
    theirs = bench.ours.python(script, bench.data / "eegmat", "plain.csv", subjects)
    both = pd.read_csv(bench.ours.folder / "loso" / "predictions.csv").merge(
        pd.read_csv(bench.ours.folder / "plain.csv"), on=["recording", "onset_s"]
    )
    equal = ((both["p_arithmetic"] > 0.5) == (both["p"] > 0.5)).mean()
    agreement = f"{equal:.1%} of {len(both)} predictions agree"
    require(equal > 0.98, f"The results differ: {agreement} ({ours:.1f} s against {theirs:.1f} s).")
    bench.report("loso", ours, theirs, agreement, script.name)


def audit(bench: Bench, subjects: int = 16) -> None:
    """Of that run. Rest always comes first in eegmat, so no permutation test is valid, and none is run."""
    _time_audits(bench, "audit", [_first_run(bench, side, subjects) for side in bench.sides])


def permutations(bench: Bench, per_group: int = 8, refits: int = 19) -> None:
    """An audit with a permutation test: patients against controls in mumtaz, with their eyes closed."""
    study = bench.scratch / "patients"
    study.mkdir()
    rows = ["file,subject,label"]
    for group in ("H", "MDD"):
        for file in sorted((bench.data / "mumtaz").glob(f"{group}*_closed.edf"))[:per_group]:
            shutil.copy(file, study)
            rows.append(f"{file.name},{file.stem.partition('_')[0]},{group}")
    (study / "manifest.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    runs = [side.folder / "patients" for side in bench.sides]
    for side, run in zip(bench.sides, runs, strict=True):
        side.creativenet("train", *MODEL, "data=folder", f"data.root={study}", f"output_dir={run}")
    _time_audits(bench, "permutations", runs, refits)


def _time_audits(bench: Bench, job: str, runs: list[Path], refits: int | None = None) -> None:
    options = () if refits is None else ("--permutations", refits)
    ours, theirs = (
        side.creativenet("audit", run, *options) for side, run in zip(bench.sides, runs, strict=True)
    )
    first, second = (_audit_scores(run) for run in runs)
    require(not refits or "permutation 0" in second, "No permutation test was run.")
    require(second.keys() <= first.keys(), f"The audit lacks {second.keys() - first.keys()}.")
    difference = max(abs(first[name] - score) for name, score in second.items())
    agreement = f"{len(second)} balanced accuracies agree within {difference:.1g}"
    require(difference < 0.02, f"The results differ: {agreement}.")
    bench.report(job, ours, theirs, agreement)


def search(bench: Bench, search_subjects: int = 6, trials: int = 12) -> None:
    """Ours repeats the config that the release stored, since other windows would lead to other trials."""
    overrides = *_overrides(bench, search_subjects), "search=optuna", f"search.n_trials={trials}"
    first_run = _first_run(bench, bench.release, search_subjects)
    bench.ours.creativenet("train", "--config", first_run / "config.yaml", "output_dir=before-search")
    theirs = bench.release.creativenet("train", *overrides, "output_dir=search")
    stored = bench.release.folder / "search" / "config.yaml"
    ours = bench.ours.creativenet("train", "--config", stored, "output_dir=search")
    runs = [side.folder / "search" for side in bench.sides]
    first, second = (pd.read_csv(run / "trials.csv") for run in runs)
    difference = np.abs(first["validation_balanced_accuracy"] - second["validation_balanced_accuracy"]).max()
    require(difference < 0.005, f"The trials' scores differ by up to {difference:.1g}.")
    agreement = f"{len(first)} trials score within {difference:.1g}; {same_predictions(*runs, 0.05, 0.995)}"
    bench.report("search, from the release's config", ours, theirs, agreement)
    _first_run(bench, bench.ours, search_subjects)
    default = bench.ours.creativenet("train", *overrides, "output_dir=default-search")
    scores = (mean_score(run) for run in (bench.ours.folder / "default-search", runs[1]))
    likeness = "balanced accuracy {:.3f} against {:.3f}".format(*scores)
    bench.report("search, each with its own defaults", default, theirs, likeness)


def _overrides(bench: Bench, subjects: int) -> list[str]:
    names = ",".join(f"Subject{number:02d}" for number in range(subjects))
    study = "data=eegmat", f"data.root={bench.data / 'eegmat'}", f"data.subjects=[{names}]"
    return [*MODEL, *study]


def _first_run(bench: Bench, side: Side, subjects: int) -> Path:
    """The folder of a finished run, which has also filled the cache."""
    run = side.folder / f"first-{subjects}"
    if not run.exists():
        side.creativenet("train", *_overrides(bench, subjects), f"output_dir={run}")
    return run


def _audit_scores(run: Path) -> dict[str, float]:
    found = json.loads((run / "audit.json").read_text(encoding="utf-8"))
    outcomes = {**found["rungs"], "run": found["run"], "placebo": found["placebo"]}
    scores = {name: outcome["balanced_accuracy"] for name, outcome in outcomes.items()}
    scores |= {f"permutation {index}": score for index, score in enumerate(found["permutation"]["null"])}
    return {name: score for name, score in scores.items() if score is not None}


JOBS = loso, audit, permutations, search
