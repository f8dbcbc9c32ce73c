"""Adding an explanation to a run's folder: explain.json, explain.csv, and a section of its report."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.design import Design
from creativenet.evaluation.permutations import exchangeable_units
from creativenet.evaluation.ratings import rated_unit, unit_codes
from creativenet.evaluation.run import Run, write_addition
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.task import Task, task_of
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.experiment.explanation import statistics
from creativenet.experiment.explanation.parts import Parts, parts_of
from creativenet.experiment.explanation.probes import Probe, pattern_axes, probe_fold
from creativenet.experiment.plan import Plan
from creativenet.experiment.reopening import Refits, fold_summary, refitting
from creativenet.models.contract import Arrays
from creativenet.progress import counting
from creativenet.report.run import write_report
from creativenet.windows import Windows

KINDS = ("channels", "regions", "bands", "times")
MOST_WINDOWS, FEWEST_EACH = 2000, 64  # by default: in all, but at least so many of each subject
MOST_IMAGES = 400  # in place of MOST_WINDOWS for a model of images, each of which costs far more
WINDOWS_PER_HOST, MOST_HOSTS = 16, 8
SAMPLE = 64  # windows of a group, which give its whitening and its hosts
# Where folds train on each other's test windows, the luck of each pair of windows enters a statistic twice.
CROSSED_VARIANCE = 2.0
COLUMNS = ["kind", "part", "subject", "share", "subjects_above_0", "p", "significant"]


def explain_run(
    run: Run, overrides: Sequence[str] = (), bands: Sequence[float] | None = None, windows: int | None = None
) -> dict[str, Any]:
    """Write explain.json and explain.csv, redraw the report, and return the first.

    `overrides` choose the engine and the device. `bands` are the edges between bands in Hz, and `windows` is
    the most test windows that are taken from each subject.
    """
    if windows is not None and windows < WINDOWS_PER_HOST:
        raise UserError(f"--windows {windows} is too few to test anything. Give {WINDOWS_PER_HOST} or more.")
    with refitting(run, overrides) as refits:
        found = explanation(run, refits, bands, windows)
    rows = [
        row
        for part in found["parts"]
        for row in (
            part,
            *(
                {"kind": part["kind"], "part": part["part"], "subject": subject, "share": share}
                for subject, share in part["subjects"].items()
            ),
        )
    ]
    write_table(pd.DataFrame(rows, columns=COLUMNS).convert_dtypes(), run.path / "explain.csv")
    stored = write_addition(run, "explain.json", found)
    for figure in run.path.glob("figures/explain_*.svg"):  # they may map parts that no longer pass
        figure.unlink()
    write_report(run.path)
    return stored


def explanation(
    run: Run, refits: Refits, bands: Sequence[float] | None = None, most: int | None = None
) -> dict[str, Any]:
    """The content of explain.json."""
    plan, rng = refits.plan, np.random.default_rng(refits.plan.recipe.seed)
    windows, task = plan.windows, task_of(plan.windows)
    design = task.design(windows, plan.folds)
    nothing = {"significant": {kind: [] for kind in KINDS}, "parts": [], "simulated": windows.study.simulated}
    if not _beats_chance(run, task, design):
        return {"explained": False, **nothing}
    cases = _cases(plan, task, most, rng)
    parts, cases, probed = _probed(run, refits, cases, bands, rng)
    unseen = not any(
        set(windows.subjects[one.test]) & set(windows.subjects[one.taught]) for one in plan.folds
    )
    taught = np.concatenate([fold.taught for fold in plan.folds])
    factor = CROSSED_VARIANCE if np.isin(cases["row"], taught).any() else 1.0
    null = statistics.null_labels(task, windows, cases, design, unseen, rng)
    test, p_values = statistics.corrected_test(task, cases, probed["parts"], null, factor)
    shares = statistics.shares(task, cases, probed["parts"], probed["whole"])
    listed = [
        {
            "kind": kind,
            "part": name,
            "share": own.mean(),
            "subjects_above_0": int((own > 0).sum()),
            "p": p,
            "significant": p is not None and p <= ALPHA and bool(own.mean() > 0),
            "subjects": own.round(5).to_dict(),
        }
        for (kind, name), (_, own), p in zip(parts.names, shares.items(), p_values, strict=True)
    ]
    warned = {caveat.code for caveat in run.standing.warnings}
    passing = sorted((one for one in listed if one["significant"]), key=lambda one: -one["share"])
    return {
        "explained": True,
        **nothing,
        "significant": {kind: [one["part"] for one in passing if one["kind"] == kind] for kind in KINDS},
        "test": test
        | {"clock_explains": bool(warned & {"clock_explains", "rating_drifts"}), "n_windows": len(cases)},
        "agreement": {
            kind: statistics.agreement(shares.loc[:, [own == kind for own, _ in parts.names]])
            for kind in KINDS
        },
        "parts": listed,
        "directions": _directions(task, cases, parts, probed),
    }


def _beats_chance(run: Run, task: Task, design: Design) -> bool:
    """By the run's test over subjects or their interval; where there is no such test, by one over trials."""
    if (p := run.metrics["test"]["p"]) is None:
        return task.trial_interval(run.predictions, design)[0] > task.chance
    interval = run.metrics["intervals"][task.tested_metric]
    return bool(p <= ALPHA or (interval and interval[0] > task.chance))


def _cases(plan: Plan, task: Task, most: int | None, rng: np.random.Generator) -> pd.DataFrame:
    """The test windows to probe, each once and in the order of recording.

    A `unit` got its label as one. A `group` is a subject, or everyone if each subject has one label.
    """
    windows, table = plan.windows, plan.windows.table
    truth, tested = task.truth(windows).copy(), []
    for fold in plan.folds[::-1]:  # a median split's classes depend on the fold
        truth[fold.test] = task.truth(windows.learning_from(fold.taught))[fold.test]
    if task.regression:
        units = unit_codes(table, rated_unit(table, truth))
    else:
        units = exchangeable_units(task.with_truth(windows, truth), rng).of_window
    for index, fold in enumerate(plan.folds):
        trained_on = np.isin(units[fold.test], units[fold.taught])
        tested.append(pd.DataFrame({"row": fold.test, "fold": index, "trained_on": trained_on}))
    cases = pd.concat(tested).drop_duplicates("row").sort_values("row")
    if cases["trained_on"].mean() <= 0.5:  # otherwise all stay, and there is no test
        cases = cases[~cases["trained_on"]]
    rows = cases["row"].to_numpy()
    cases = cases.assign(subject=windows.subjects[rows], truth=truth[rows], unit=units[rows])
    people = cases.groupby("subject")
    total = MOST_IMAGES if plan.recipe.inputs.kind == "image" else MOST_WINDOWS
    most = most or max(FEWEST_EACH, total // people.ngroups)
    # Evenly spaced within each class: a step through all windows could fall in with alternating trials.
    turn = cases.groupby(["subject", cases["truth"] * (not task.regression)]).cumcount()
    kept = turn * most % people["row"].transform("size") < most
    within = (people["truth"].nunique() > 1).any()
    return cases.assign(group=people.ngroup() * within)[kept].reset_index(drop=True)


def _probed(
    run: Run, refits: Refits, cases: pd.DataFrame, bands: Sequence[float] | None, rng: np.random.Generator
) -> tuple[Parts, pd.DataFrame, Arrays]:
    """The parts, the `cases` with their hosts, and what `probe_fold` gives for each of them."""
    plan, windows = refits.plan, refits.plan.windows
    recipes = {
        index: plan.recipe.tuned(fold_summary(run, index).get("overrides") or {})
        for index in cases["fold"].unique().tolist()
    }
    geometry = windows.geometry
    picks = sorted({pick for one in recipes.values() for pick in one.inputs.spatial(geometry).picks})
    channels = tuple(geometry.channels[pick] for pick in picks)
    positions = tuple(geometry.positions[pick] for pick in picks)
    locked = len(windows) <= 1.5 * windows.table["block"].nunique()
    parts = parts_of(replace(geometry, channels=channels, positions=positions), locked, bands)
    cases, whitening = _with_hosts(windows, cases, picks, parts, rng)
    tasks = [
        Probe(run, recipes[index], windows, plan.folds[index], index, own, picks, parts, whitening)
        for index, own in cases.groupby("fold")
    ]
    batches = []
    with (
        counting("Explaining folds", len(tasks)) as advance,
        closing(
            refits.pool.map(probe_fold, tasks, plan.recipe.model.wants_gpu(plan.recipe.trainer))
        ) as results,
    ):
        for result in results:
            batches += result
            advance()
    order = np.argsort(np.concatenate([index for index, _ in batches]))
    names = set.intersection(*(set(own) for _, own in batches))
    probed = {name: np.concatenate([own[name] for _, own in batches])[order] for name in names}
    return parts, cases, probed


def _with_hosts(
    windows: Windows, cases: pd.DataFrame, picks: list[int], parts: Parts, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[int, np.ndarray]]:
    """Give each case a `host`: a window of its group, of ordinary power, drawn without regard to labels.

    Many cases share a host, so that what is due to the host can be subtracted. Also each group's whitening.
    """
    hosted, whitening = [], {}
    for group, own in cases.groupby("group"):
        sample = rng.permutation(own["row"])[:SAMPLE]
        signals = windows.read(sample, picks)
        whitening[group] = parts.whitening(signals)
        n_hosts = int(np.clip(len(own) // WINDOWS_PER_HOST, 1, MOST_HOSTS))
        ranks = (np.linspace(0.25, 0.75, n_hosts + 2)[1:-1] * len(sample)).astype(int)
        hosts = sample[np.argsort(signals.var(-1).sum(1))[ranks]]
        others = own[~own["row"].isin(hosts)]
        hosted.append(others.assign(host=rng.permutation(np.resize(hosts, len(others)))))
    return pd.concat(hosted).sort_values("row", ignore_index=True), whitening


def _directions(task: Task, cases: pd.DataFrame, parts: Parts, probed: Arrays) -> dict[str, Any]:
    """Arrays of (outputs, channels, ...), and their axes."""
    geometry, (hertz, starts) = parts.geometry, pattern_axes(parts.geometry)
    found = {"power": statistics.patterns(cases, probed["power"], probed["outputs"])}
    if parts.times:
        found["waveform"] = statistics.patterns(cases, probed["waveform"], probed["outputs"])
    if "attribution" in probed:
        found["attribution"] = statistics.attributions(task, cases, probed["attribution"])
    middles = starts + (np.diff(starts, append=geometry.n_samples) - 1) / 2
    return {
        "outputs": task.names,
        "channels": geometry.channels,
        "frequencies_hz": hertz,
        "times_s": (geometry.start_s + middles / geometry.sfreq).round(4),
        **{name: values.astype(float).round(4) for name, values in found.items()},
    }
