"""Show what is in a recording or a study, what looks wrong, and a command to start from.

  creativenet inspect my_study
  creativenet inspect run1.csv data.read.rate_hz=256 --json

PATH is a recording, a folder, a manifest or a study's YAML file.
"""

import argparse
import json
import textwrap
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet import shell
from creativenet.errors import UserError

if TYPE_CHECKING:
    from creativenet.recordings.datasets import Dataset
    from creativenet.recordings.inspection import Summary
    from creativenet.recordings.study import DataSettings, Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", type=Path, help="what to inspect")
    parser.add_argument("overrides", metavar="KEY=VALUE", nargs="*", help="keys of the data group")
    parser.add_argument("--json", action="store_true", help="print a list with one object for each recording")


def run(arguments: argparse.Namespace) -> None:
    path = arguments.path.expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist. Name a recording, or a folder of them.")
    data, words = _settings(path, arguments.overrides)
    study, problems = _study(data)
    if public := _public_set(study, data):
        own = [replace(file, subject=public.subject_of(file.path) or "") for file in study.files]
        study = replace(study, files=tuple(public.labelled([file], None)[0] for file in own))
        words = [f"data={public.name}", *(word for word in words if word != "data=folder")]
        data, _ = _settings(
            path, [f"data={public.name}", *(word for word in arguments.overrides if word != "data=folder")]
        )

    from rich.console import Console
    from rich.progress import track

    from creativenet.preprocessing.load import asked_markers
    from creativenet.recordings.inspection import overview, summarise

    console = Console(stderr=True)
    files = track(study.files, "Reading", console=console, transient=True, disable=not console.is_terminal)
    markers = asked_markers(data)
    summaries = [summarise(file, data.read, markers) for file in files]
    if len(summaries) > 1 and all(summary.error for summary in summaries):
        # If their events tables are to blame, the files can still be labelled as wholes.
        summaries = [summarise(replace(file, needs_events=False), data.read, markers) for file in study.files]
    failed = [summary.error for summary in summaries if summary.error]
    if len(summaries) == 1 and failed:
        raise UserError(failed[0])
    advice = ""
    if not problems and len(failed) < len(summaries):
        advice, problems = _next_step(study, summaries, data, words, arguments.json)
    if arguments.json:
        print(json.dumps([_as_json(summary) for summary in summaries], indent=2))
    else:
        print(overview(study, summaries, problems))
        if advice:
            print(f"\n{advice}")
    if failed:
        raise UserError(f"{len(failed)} of {len(summaries)} files cannot be read; the list above says why.")


def _settings(path: Path, overrides: list[str]) -> "tuple[DataSettings, list[str]]":
    """The data settings, and the overrides that give `creativenet train` the same."""
    from creativenet.config.compose import compose
    from creativenet.recordings.layouts.manifest import is_manifest
    from creativenet.recordings.study import DataSettings
    from creativenet.settings import parse

    given = {word.partition("=")[0].lstrip("+") for word in overrides}
    place = {"root": str(path)}
    if path.suffix.lower() in (".yaml", ".yml"):
        words, place = [f"data={path}"], {}
    else:
        words = [] if "data" in given else ["data=folder"]
    if place and "data.root" in given:
        if "data.manifest" in given or not path.is_file() or not is_manifest(path, None):
            raise UserError(f"Both {path} and data.root say where the recordings are. Leave out data.root.")
        place = {"manifest": str(path)}
    values = compose("train", [*words, *overrides])["data"] | place
    # Hydra would take digits alone for a number.
    root = json.dumps(str(path), ensure_ascii=False) if str(path).isdecimal() else str(path)
    return parse(DataSettings, values, "data"), [
        *words,
        *(f"data.{key}={root}" for key in place),
        *overrides,
    ]


def _study(data: "DataSettings") -> "tuple[Study, list[str]]":
    """The study. A folder that is no study yet is still worth looking into, so its files are listed."""
    from creativenet.recordings.layouts import find_study
    from creativenet.recordings.layouts.folders import list_recordings, name_below
    from creativenet.recordings.layouts.manifest import NAMES
    from creativenet.recordings.study import Study, StudyFile

    try:
        study = find_study(data, quiet=True)
    except UserError as error:
        root = Path(data.root or ".").absolute()
        described = (
            data.manifest or data.subjects or data.dataset or any((root / name).exists() for name in NAMES)
        )
        if described or not root.is_dir() or not (paths := list_recordings(root)):
            raise
        return Study(root, tuple(StudyFile(path, name_below(path, root), "?") for path in paths)), [
            str(error)
        ]
    return study, []


def _public_set(study: "Study", data: "DataSettings") -> "Dataset | None":
    """The public data set that an undescribed folder is a copy of."""
    from creativenet.cli.commands.download import public_sets
    from creativenet.recordings.layouts.manifest import find_manifest

    root = Path(data.root or "")
    if data.name != "folder" or data.manifest or not root.is_dir() or find_manifest(root):
        return None
    sets = public_sets().values()
    return next((one for one in sets if all(one.subject_of(file.path) for file in study.files)), None)


def _next_step(
    study: "Study", summaries: "list[Summary]", data: "DataSettings", words: list[str], by_file: bool
) -> tuple[str, list[str]]:
    """The advice, and what the checks of that run find. `by_file` adds the findings to the summaries."""
    from creativenet.cli.dry_run import concerns, dry_run

    keys, has_labels = _suggested_keys(summaries, data, words)
    try:
        outcome, checks = dry_run(study, summaries, words, keys)
    except UserError as error:
        for summary in summaries * by_file:
            summary.problems += [str(error)] * (summary.file.name in str(error))
        return "No command is suggested, and the study was not checked for confounds.", [str(error)]
    found = {f"{check.message} {check.advice} [{check.code}]": check for check in checks}
    for summary in summaries * by_file:
        summary.problems += [text for text, check in found.items() if concerns(check, summary)]
    if not has_labels:
        advice = (
            "There are no two labels to tell apart. Write a manifest.csv with the columns file, subject\n"
            "and label, or name an events table in its column events. For a table of ratings, add\n"
            "data.trial_table=FILE and data.target=COLUMN."
        )
    elif isinstance(outcome, UserError):
        advice = textwrap.fill(f"No command is suggested, because training would stop. {outcome}", 110)
    else:
        advice = f"Start with:\n  {shell.join(['creativenet', 'train', *words, *outcome])}"
    return advice, list(found)


def _suggested_keys(
    summaries: "list[Summary]", data: "DataSettings", words: list[str]
) -> tuple[list[str], bool]:
    """The keys to add to `words`, and whether the study has labels to decode."""
    from creativenet.preprocessing.load import asked_markers
    from creativenet.recordings.inspection import first_keys, summarise

    read = [summary for summary in summaries if not summary.error]
    remedies = list({word.partition("=")[0]: word for summary in read for word in summary.remedies}.values())
    if "data.read.trigger_mask=255" in remedies:  # the classes are those that remain
        masked, markers = replace(data.read, trigger_mask=255), asked_markers(data)
        read = [summarise(summary.file, masked, markers) for summary in read]
    keys, linear = first_keys(read, data.classes), f"model=tangent_{'ridge' if data.regression else 'logreg'}"
    if "data=folder" not in words:  # a described study has its own classes and windows
        described = data.classes or data.target or any(summary.file.label for summary in read)
        own = ("model=",) if described else ("model=", "data.classes=")
        keys = [key for key in keys or () if key.startswith(own) and not data.regression] or [linear]
    elif data.target:
        keys = [*(key for key in keys or () if key.startswith(("data.windows.", "split="))), linear]
    given = {word.partition("=")[0] for word in words}
    new = [key for key in [*remedies, *(keys or ())] if key.partition("=")[0] not in given]
    return new + ["data.skip_bad_files=true"] * (len(read) < len(summaries)), keys is not None


def _as_json(summary: "Summary") -> dict[str, Any]:
    file = summary.file
    return {
        "file": file.name,
        "sfreq": summary.sfreq,
        "channels": summary.channels,
        "duration_s": summary.duration_s,
        "events": dict(sorted(Counter(event.name for event in summary.events).items())),
        "subject": file.subject,
        "session": file.session,
        "label": file.label,
        "amplitude_uv": summary.amplitude_uv,
        "other_channels": summary.other_channels,
        "bad_channels": summary.bad_channels,
        "bad_spans": dict(Counter(span.name for span in summary.bad_spans)),
        "problems": summary.problems,
        "error": summary.error,
    }
