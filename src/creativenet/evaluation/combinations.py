"""The rows of a comparison: runs that differ in their seeds alone, named by the settings that vary."""

import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.config.stored import deciding
from creativenet.evaluation.classes import weighted_scores
from creativenet.evaluation.metrics import clipped
from creativenet.evaluation.run import Run
from creativenet.evaluation.standing import Standing
from creativenet.evaluation.uncertainty import mean_interval, variance_factor

# A copy of a study in another folder or under another name is the same study.
_STUDY_KEYS = ("data.name", "data.root", "data.manifest", "data.trial_table", "seed")
# Each kind of key is compared among those runs of a study that agree in the choice from which it follows.
_KINDS = (
    (("split.name", "data.", "align.name", "search.name", "preprocess", "groupings"), ""),
    (("split.",), "split.name"),
    (("align.",), "align.name"),
    (("datamodule.name", "model.", "datamodule.", "trainer.", "callbacks", "search."), "model.name"),
)
_WORST_FIRST = ("not trustworthy", "cannot tell", "trustworthy", "not audited")


@dataclass(frozen=True, eq=False)
class Combination:
    """Runs with the same settings, one for each seed, and the score by which they are compared."""

    runs: Sequence[Run]
    metric: str
    test: Mapping[str, str]  # what was tested: the study as `data`, and what varies of `data` and `split`
    method: Mapping[str, str]  # `model`, and what varies of all other settings
    name: str = ""
    is_extra: bool = False  # the baseline inside a network's run, which nobody named

    @property
    def mean(self) -> float:
        return float(np.mean([run.metrics["mean"][self.metric] for run in self.runs]))

    @property
    def chance(self) -> float | None:
        return _mean([run.metrics["chance"][self.metric] for run in self.runs])

    @cached_property
    def scores(self) -> pd.Series:
        """Each subject's mean over the runs: seeds repeat a subject, and add none."""
        return pd.DataFrame([subject_scores(run, self.metric) for run in self.runs], dtype=float).mean()

    def scores_of(self, names: Sequence[str]) -> np.ndarray:
        """For a test or an interval. Where subjects lack classes, they are weighted as in a run's mean."""
        rows = []
        for run in self.runs:
            own = {name: run.metrics["subjects"][name] for name in names if name in run.metrics["subjects"]}
            if self.metric == "balanced_accuracy" and any(one.get("missing_classes") for one in own.values()):
                rows.append(dict(zip(own, weighted_scores(list(own.values())), strict=True)))
            else:
                rows.append(subject_scores(run, self.metric))
        return np.asarray(pd.DataFrame(rows, dtype=float).mean()[list(names)])

    @property
    def interval(self) -> tuple[float, float] | None:
        """Over the subjects' means. Where a run's interval is not over subjects, the mean of the runs'."""
        own = [run.metrics["intervals"][self.metric] for run in self.runs]
        if len(own) > 1 and len(self.scores) > 1 and not self.runs[0].metrics.get("between_subjects"):
            return clipped(
                self.metric, mean_interval(self.scores_of([*self.scores.index]), self.variance_factor)
            )
        return None if None in own else tuple(np.mean(own, axis=0))

    @cached_property
    def windows(self) -> dict[str, set[tuple[Any, ...]]]:
        """Each subject's test windows, with the content of their files."""
        windows = defaultdict(set)
        for run in self.runs:
            table, hashes = run.predictions, run.metrics.get("inputs") or {}
            table = table.assign(content=[str(hashes.get(name)) for name in table["recording"]])
            columns = table[["recording", "content", "onset_s", "duration_s", "label"]].round(4)
            for subject, rows in columns.groupby(table["subject"]):
                windows[str(subject)].update(rows.itertuples(index=False, name=None))
        return windows

    def shares_windows(self, other: "Combination") -> bool:
        """Whether the two have subjects in common, and tested the same windows of each."""
        common = self.scores.index.intersection(other.scores.index)
        return len(common) > 0 and all(self.windows[name] == other.windows[name] for name in common)

    @cached_property
    def variance_factor(self) -> float:
        return max(
            variance_factor(
                (run.metrics.get("design") or {}).get("shared_training", True),
                run.predictions["fold"].nunique(),
            )
            for run in self.runs
        )

    @cached_property
    def standings(self) -> list[Standing]:
        return [run.standing for run in self.runs]

    @property
    def standing(self) -> Standing:
        """The worst verdict of an audited seed, the mean clock, and the warnings of all seeds."""
        worst = min(self.standings, key=lambda one: _WORST_FIRST.index(one.verdict))
        warnings: dict[str, Caveat] = {}
        for caveat in (caveat for one in (worst, *self.standings) for caveat in one.warnings):
            warnings.setdefault(caveat.code, caveat)
        clock = _mean([one.clock for one in self.standings])
        return replace(worst, clock=clock, warnings=tuple(warnings.values()))


def _mean(values: Sequence[Any]) -> float | None:
    return None if None in values else float(np.mean(values))


def subject_scores(run: Run, metric: str) -> dict[str, float]:
    return {name: one[metric] for name, one in run.metrics["subjects"].items() if one.get(metric) is not None}


def combinations(runs: Sequence[Run], metric: str, baselines: Sequence[Run] = ()) -> list[Combination]:
    """`runs` by their settings, and then those of their `baselines` that are not among them."""
    everything, groups = [*runs, *baselines], list[tuple[str, dict[str, str], list[Run], bool]]()
    for index, (run, study) in enumerate(zip(everything, studies_of(everything), strict=True)):
        settings = {key: value for key, value in settings_of(run).items() if key not in _STUDY_KEYS}
        same, is_extra = [group for group in groups if group[:2] == (study, settings)], index >= len(runs)
        # A second run with one seed is a repetition, and gets a row of its own.
        free = [group for group in same if _seed(run) not in map(_seed, group[2]) and group[3] == is_extra]
        if free:
            free[0][2].append(run)
        elif not (is_extra and same):
            groups.append((study, settings, [run], is_extra))
    varied = _varied([(study, settings) for study, settings, _, _ in groups])
    found = []
    for (study, _, own, is_extra), values in zip(groups, varied, strict=True):
        test = {key: value for key, value in values.items() if key.partition(".")[0] in ("data", "split")}
        method = {key: value for key, value in values.items() if key not in test}
        if test.pop("split.pool_subjects", "") == "true":  # it changes the model, and not what is tested
            method["split.pool_subjects"] = "true"
        model = own[0].choice("model")
        found.append(
            Combination(own, metric, {"data": study, **test}, {"model": model, **method}, "", is_extra)
        )
    return _named(found)


def _seed(run: Run) -> Any:
    return run.config.get("seed")


def _varied(rows: Sequence[tuple[str, dict[str, str]]]) -> list[dict[str, str]]:
    """For each row, its settings that vary within a study; none that follows from the others."""
    shown: list[dict[str, str]] = [{} for _ in rows]
    for prefixes, scope in _KINDS:
        peers = defaultdict(list)
        for study, settings in rows:
            peers[study, settings.get(scope)].append(settings)
        keys = defaultdict[str | None, list[str]](list)
        for (_, choice), group in peers.items():
            keys[choice] += _telling_apart(group, prefixes)
        for own, (_, settings) in zip(shown, rows, strict=True):
            own |= {key.removesuffix(".name"): settings.get(key, "none") for key in keys[settings.get(scope)]}
    return shown


def _telling_apart(group: Sequence[dict[str, str]], prefixes: Sequence[str]) -> Iterator[str]:
    known = list(dict.fromkeys(key for settings in group for key in settings))
    seen: list[tuple[Any, ...]] = [()] * len(group)
    for key in (key for prefix in prefixes for key in known if key.startswith(prefix)):
        finer = [(*values, settings.get(key)) for values, settings in zip(seen, group, strict=True)]
        if len(set(finer)) > len(set(seen)):
            seen = finer
            yield key


def _named(found: Sequence[Combination]) -> list[Combination]:
    """Those with equal settings are told apart by their folders."""
    twins = Counter(str((one.test, one.method)) for one in found)
    folders = Counter(one.runs[0].path.resolve().name for one in found)
    named, keys = [], varying(found)
    for one in found:
        values, path = {**one.test, **one.method}, one.runs[0].path
        if twins[str((one.test, one.method))] > 1:
            place = path.resolve().name if folders[path.resolve().name] == 1 else str(path)
            one = replace(one, method={**one.method, "folder": place})
        name = label({key: values[key] for key in keys if key in values}) or one.method["model"]
        named.append(replace(one, name=name + f" ({one.method.get('folder')})" * ("folder" in one.method)))
    return named


def varying(found: Sequence[Combination]) -> list[str]:
    """The settings in which the combinations differ."""
    rows = [{**one.test, **one.method} for one in found]
    keys = dict.fromkeys(["data", "model", "split", *(key for row in rows for key in row)])
    return [key for key in keys if len({row.get(key) for row in rows}) > 1]


def label(settings: Mapping[str, str]) -> str:
    """As in `eegnet, loso, model.dropout=0.5`."""
    plain = ("data", "model", "split", "datamodule")
    return ", ".join(value if key in plain else f"{key}={value}" for key, value in settings.items())


def run_names(found: Sequence[Combination]) -> dict[int, str]:
    """A distinct name for each run, by its `id`."""
    seeded = any(len(one.runs) > 1 for one in found)
    return {id(run): one.name + f", seed={_seed(run)}" * seeded for one in found for run in one.runs}


def settings_of(run: Run) -> dict[str, str]:
    """The settings that decide the run's predictions, by dotted key and as text."""
    return dict(_flat(deciding(run.config, keep=["trainer.precision"])))


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, default=str)


def studies_of(runs: Sequence[Run]) -> list[str]:
    """The name of each run's study. Runs that share a recording are of one study, whatever its name."""
    files = [set(map(str, (run.metrics.get("inputs") or {}).values())) or {_title(run)} for run in runs]
    first = list(range(len(runs)))  # the first run of each run's study
    for one, other in itertools.combinations(range(len(runs)), 2):
        if first[one] != first[other] and files[one] & files[other]:
            kept, merged = sorted((first[one], first[other]))
            first = [kept if index == merged else index for index in first]
    names, taken = {}, Counter[str]()
    for index in dict.fromkeys(first):
        taken[title := _title(runs[index])] += 1
        names[index] = title if taken[title] == 1 else f"{title} ({taken[title]})"
    return [names[index] for index in first]


def _title(run: Run) -> str:
    data = run.config.get("data")
    root = data.get("root") if isinstance(data, Mapping) else None
    return PurePath(str(root)).name if run.choice("data") == "folder" and root else run.choice("data")
