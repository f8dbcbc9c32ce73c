"""`creativenet train -m`: a run for each combination of values, and their comparison."""

import itertools
import re
import sys
import traceback
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.cli.commands.compare import show
from creativenet.config.compose import Composition, baseline_config, composition, sweep
from creativenet.config.hydra_keys import job_keys
from creativenet.config.overrides import Override, UnknownKey, setting
from creativenet.errors import UserError
from creativenet.files import fingerprint, read_json, write_json
from creativenet.migrations import FORMAT_VERSION
from creativenet.outputs import output_folder, own_folder, refuse_foreign

if TYPE_CHECKING:
    from creativenet.evaluation.run import Run
    from creativenet.experiment.jobs import Job

RECORD = "multirun.json"
SOME_FAILED = 1


def multirun(words: Sequence[str], saved: Path | None, named: dict[str, list[str]] | None = None) -> int:
    """The exit status. One job's failure does not stop the others.

    `named`, each job's overrides by the name of its folder, take the place of the sweep in `words`.
    """
    named = named or named_jobs(words)
    composed = compose_jobs(named, saved)
    output_dirs = {one.config["output_dir"] for one in composed.values() if isinstance(one, Composition)}
    if len(output_dirs) > 1:
        raise UserError(
            "With -m, output_dir is one folder for all the jobs, each of which gets its own in it. "
            "hydra.sweep.subdir names those."
        )
    jobs = _jobs(named, composed)

    from creativenet.experiment.jobs import check_jobs, find_held
    from creativenet.experiment.run_folder import output_word

    with output_folder(output_dirs.pop(), "multirun") as root:
        refuse_foreign(root, RECORD)
        find_held(root, jobs)
        check_jobs(jobs)
        if all(job.error for job in jobs):
            raise UserError(jobs[0].error)
        with own_folder(root, RECORD):
            try:
                _run_jobs(root, jobs)
                compared = _compare(root)
            except KeyboardInterrupt:
                word = output_word(root)
                if any("hydra.sweep.dir=" in own for own in words):  # the two keys cannot stand together
                    word = word.replace("output_dir", "hydra.sweep.dir", 1)
                raise KeyboardInterrupt(
                    f"Finished folds are kept. To continue, give the same command with {word}"
                ) from None
    if failed := [job for job in jobs if job.error]:
        _say(f"\n{len(failed)} of {len(jobs)} jobs failed:")
        for job in failed:
            _say(f"  {job.name}: {job.error}")
    return SOME_FAILED if failed or not compared else 0


def named_jobs(words: Sequence[str], always: Sequence[str] = ()) -> dict[str, list[str]]:
    """Each job's overrides, by a name that holds the swept keys, and those in `always`."""
    jobs = sweep(words)
    if not jobs:
        raise UserError("The sweep has no values, so there is no job to run. Check its range.")
    swept = [
        index
        for index, column in enumerate(zip(*jobs, strict=True))
        if len(set(column)) > 1 or column[0].partition("=")[0] in always
    ]
    return {_folder_name([job[index] for index in swept]): job for job in jobs}


def _folder_name(words: Sequence[str]) -> str:
    exact = "_".join(word.replace("=", "-", 1) for word in words) or "run"
    safe = re.sub(r"[^-+.0-9A-Z_a-z]+", "_", exact).rstrip(".")[:100]
    return safe if safe == exact else f"{safe.rstrip('_')}_{fingerprint(words)[:6]}"


def compose_jobs(named: Mapping[str, list[str]], saved: Path | None) -> dict[str, Composition | UserError]:
    """Each job's config, or what is wrong with it. A key that only some jobs have applies to those."""
    composed: dict[str, Composition | UserError] = {}
    lacking: dict[str, dict[str, UnknownKey]] = {}  # by key, the jobs that do not have it
    for (name, words), keys in zip(named.items(), job_keys(), strict=False):
        while name not in composed:
            try:
                job = composition("train", words, saved, job=keys)
                baseline_config(job.config)
                composed[name] = job
            except UnknownKey as error:
                lacking.setdefault(error.key, {})[name] = error
                words = [word for word in words if Override.parse(word).key != error.key]
            except UserError as error:
                composed[name] = error
    sound = {name: job.config for name, job in composed.items() if isinstance(job, Composition)}
    for key, errors in lacking.items():
        if not (having := [config for name, config in sound.items() if name not in errors]):
            raise next(iter(errors.values()))
        group = key.partition(".")[0]
        names = dict.fromkeys(str(setting(config, f"{group}.name") or "") for config in having)
        which = f", those with {group}={','.join(names)}" * all(names)
        _say(f"{key} applies to {len(having)} of the {len(named)} jobs{which}. The others have no such key.")
    if not sound:
        raise UserError(str(next(iter(composed.values()))))
    return composed


def _jobs(named: Mapping[str, list[str]], composed: Mapping[str, Composition | UserError]) -> list["Job"]:
    subdirs: dict[str, str] = {}
    for name, one in composed.items():
        if isinstance(one, Composition) and setting(one.unresolved, "hydra.sweep.subdir") is not None:
            subdirs[name] = _subdir(one.resolved["hydra"]["sweep"]["subdir"], subdirs.values())

    from creativenet.experiment.jobs import Job, distinct

    jobs = [
        Job(subdirs.get(name) or name, named[name], one.config)
        if isinstance(one, Composition)
        else Job(name, named[name], {}, str(one))
        for name, one in composed.items()
    ]
    if len(kept := distinct(jobs)) < len(jobs):
        _say(f"{len(kept)} of the {len(jobs)} jobs are run. The others differ only in unused keys.")
    return kept


def _subdir(subdir: object, taken: Collection[str]) -> str:
    """The folder that `hydra.sweep.subdir` names."""
    folder = Path(str(subdir))
    overlaps = any(folder.is_relative_to(other) or Path(other).is_relative_to(folder) for other in taken)
    if overlaps or folder.anchor or not folder.parts or ".." in folder.parts:
        raise UserError(
            f"hydra.sweep.subdir={subdir} does not give each job a folder of its own inside the sweep's. Use "
            "'${hydra.job.num}' or the swept keys in it, or leave it out."
        )
    return folder.as_posix()


def _name_new(root: Path, jobs: Sequence["Job"], earlier: Sequence[Mapping[str, Any]]) -> None:
    """A new run whose name is taken, or does not say how it differs from earlier runs, gets a longer one."""
    taken = {job.name for job in jobs if job.is_held}
    for job in (job for job in jobs if not job.is_held):
        if job.name in taken or job.name == "run" or (root / job.name).exists():
            own = [word for word in job.words if any(word not in one["words"] for one in earlier)]
            own = [word for word in own if not re.match(r"output_dir|hydra|engine|logger", word)]
            job.name = _folder_name(own)
        stem, numbers = job.name, itertools.count(2)
        while job.name in taken or (root / job.name).exists():
            job.name = f"{stem}_{next(numbers)}"
        taken.add(job.name)


def _run_jobs(root: Path, jobs: Sequence["Job"]) -> None:
    """Those that fail get an `error`. multirun.json also keeps the jobs of earlier commands."""
    from creativenet.evaluation.verdict import number
    from creativenet.experiment.jobs import run_jobs

    earlier = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = [
            one
            for one in read_json(root / RECORD)["jobs"]
            if one["finished"] or (root / one["folder"]).is_dir()
        ]
    _name_new(root, jobs, earlier)
    sound = [job for job in jobs if not job.error]

    def record() -> None:
        states = {one["folder"]: one for one in earlier}
        for job in jobs:
            finished = (root / job.name / "metrics.json").is_file()
            states[job.name] = {
                "folder": job.name,
                "words": job.words,
                "finished": finished,
                "error": job.error,
            }
        write_json(root / RECORD, {"format_version": FORMAT_VERSION, "jobs": list(states.values())})

    def on_start(job: "Job") -> None:
        _say(f"\nJob {sound.index(job) + 1} of {len(sound)}: {job.name}")

    def on_end(job: "Job", ending: "Run | Exception") -> None:
        if isinstance(ending, UserError | OSError):
            job.error = str(ending)
            _say(f"Error in {job.name}: {ending}")
        elif isinstance(ending, Exception):
            job.error = f"{type(ending).__name__}: {ending}"
            _say(f"Error in {job.name}:\n{''.join(traceback.format_exception(ending))}")
        else:
            standing = ending.standing
            score = number(ending.metrics["mean"][standing.metric], standing.metric)
            _say(f"{job.name}: {standing.metric.replace('_', ' ')} {score}. {standing}")
        record()

    for job in jobs:
        if job.error:
            _say(f"Job {job.name} cannot start: {job.error}")
    record()
    run_jobs(root, sound, on_start, on_end)


def _compare(root: Path) -> bool:
    """All the runs that the folder holds, whichever command made them."""
    try:
        if any(job["finished"] for job in read_json(root / RECORD)["jobs"]):
            print()
            show([root], root)
    except UserError as error:
        _say(f"Error: the runs in {root} cannot be compared: {error}")
        return False
    return True


def _say(text: str) -> None:
    print(text, file=sys.stderr)
