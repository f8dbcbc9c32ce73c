"""`creativenet train -m`: a run for each combination of values, and their comparison."""

import re
import sys
import traceback
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.cli.commands.compare import show
from creativenet.config.compose import Config, baseline_config, composition, sweep
from creativenet.config.hydra_keys import job_keys
from creativenet.errors import UserError
from creativenet.experiment.jobs import run_jobs
from creativenet.files import fingerprint, write_json
from creativenet.migrations import FORMAT_VERSION
from creativenet.outputs import output_folder, own_folder

if TYPE_CHECKING:
    from creativenet.evaluation.run import Run

RECORD = "multirun.json"
SOME_FAILED = 1


def multirun(words: Sequence[str], saved: Path | None, jobs: dict[str, list[str]] | None = None) -> int:
    """The exit status. One job's failure does not stop the others.

    `jobs`, each one's overrides by the name of its folder, take the place of the sweep in `words`.
    """
    jobs = jobs or named_jobs(words)
    jobs, configs, errors = _configured(jobs, saved)
    output_dirs = {config["output_dir"] for config in configs.values()}
    if len(output_dirs) > 1:
        raise UserError(
            "With -m, output_dir is one folder for all the jobs, each of which gets its own in it. "
            "hydra.sweep.subdir names those."
        )

    from creativenet.experiment.run_folder import output_word

    with output_folder(output_dirs.pop(), "multirun") as root, own_folder(root, RECORD):
        try:
            finished = _run_jobs(root, jobs, configs, errors)
            compared = _compare(root, finished)
        except KeyboardInterrupt:
            word = output_word(root)
            if any("hydra.sweep.dir=" in own for own in words):  # the two keys cannot stand together
                word = word.replace("output_dir", "hydra.sweep.dir", 1)
            raise KeyboardInterrupt(
                f"Finished folds are kept. To continue, give the same command with {word}"
            ) from None
    if errors:
        _say(f"\n{len(errors)} of {len(jobs)} jobs failed:")
        for name, error in errors.items():
            _say(f"  {name}: {error}")
    return SOME_FAILED if errors or not compared else 0


def named_jobs(words: Sequence[str], always: Sequence[str] = ()) -> dict[str, list[str]]:
    """Each job's overrides, by the name of its folder. That name stays when values are added to the sweep.

    It holds the swept keys, and those in `always`.
    """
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


def _configured(
    jobs: dict[str, list[str]], saved: Path | None
) -> tuple[dict[str, list[str]], dict[str, Config], dict[str, str]]:
    """Overrides, configs and errors, by folder. A mistyped key is reported now, not in its turn."""
    placed: dict[str, list[str]] = {}
    configs, errors = {}, {}
    for (name, words), keys in zip(jobs.items(), job_keys(), strict=False):
        try:
            job = composition("train", words, saved, job=keys)
            baseline_config(job.config)
        except UserError as error:
            errors[name] = str(error)
        else:
            name = _subdir(job.resolved["hydra"]["sweep"]["subdir"], placed) or name
            configs[name] = job.config
        placed[name] = words
    if not configs:
        raise UserError(next(iter(errors.values())))
    for name, message in errors.items():
        _say(f"Job {name} cannot start: {message}")
    return placed, configs, errors


def _subdir(subdir: object, taken: Collection[str]) -> str | None:
    """The folder that `hydra.sweep.subdir` names, if it is given."""
    if subdir is None:
        return None
    folder = Path(str(subdir))
    overlaps = any(folder.is_relative_to(other) or Path(other).is_relative_to(folder) for other in taken)
    if overlaps or folder.anchor or not folder.parts or ".." in folder.parts:
        raise UserError(
            f"hydra.sweep.subdir={subdir} does not give each job a folder of its own inside the sweep's. Use "
            "'${hydra.job.num}' or the swept keys in it, or leave it out."
        )
    return folder.as_posix()


def _run_jobs(
    root: Path, jobs: dict[str, list[str]], configs: dict[str, Config], errors: dict[str, str]
) -> list[Path]:
    """The folders of the jobs that finish. The others join `errors`."""
    from creativenet.evaluation.metrics import main_score  # SciPy is slow to import

    finished: list[Path] = []

    def record() -> None:
        states = [
            {"folder": name, "words": words, "finished": root / name in finished, "error": errors.get(name)}
            for name, words in jobs.items()
        ]
        write_json(root / RECORD, {"format_version": FORMAT_VERSION, "jobs": states})

    record()
    for file in (
        "report.html",
        "compare.csv",
        "compare.tex",
        "compare.json",
        "studies.csv",
    ):  # of an earlier command's jobs
        (root / file).unlink(missing_ok=True)

    def on_start(name: str) -> None:
        _say(f"\nJob {list(configs).index(name) + 1} of {len(configs)}: {name}")

    def on_end(name: str, ending: "Run | Exception") -> None:
        if isinstance(ending, UserError | OSError):
            errors[name] = str(ending)
            _say(f"Error in {name}: {ending}")
        elif isinstance(ending, Exception):
            errors[name] = f"{type(ending).__name__}: {ending}"
            _say(f"Error in {name}:\n{''.join(traceback.format_exception(ending))}")
        else:
            finished.append(root / name)
            key = main_score(ending.metrics)
            score, title = ending.metrics["mean"][key], key.replace("_", " ")
            _say(f"{name}: {title} {'undefined' if score is None else format(score, '.3f')}")
        record()

    run_jobs(root, configs, on_start, on_end)
    return [root / name for name in configs if root / name in finished]


def _compare(root: Path, finished: Sequence[Path]) -> bool:
    try:
        if finished:
            print()
            show(finished, root)
    except UserError as error:
        _say(f"Error: the runs in {root} cannot be compared: {error}")
        return False
    return True


def _say(text: str) -> None:
    print(text, file=sys.stderr)
