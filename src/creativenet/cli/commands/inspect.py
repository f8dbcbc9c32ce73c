"""Show what is in a recording or a study, what looks wrong, and a command to start from.

  creativenet inspect my_study
  creativenet inspect my_study preprocess=sasaki --out look --fif
  creativenet inspect run1.csv data.read.rate_hz=256 --json

PATH is a recording, a folder, a manifest or a study's YAML file.
"""

import argparse
import json
import sys
import textwrap
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet import shell
from creativenet.errors import UserError
from creativenet.outputs import new_folder, refuse_foreign

if TYPE_CHECKING:
    from creativenet.inspection.dry_run import DryRun
    from creativenet.inspection.summary import Summary
    from creativenet.recordings.datasets import Dataset
    from creativenet.recordings.study import DataSettings, Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", type=Path, help="what to inspect")
    parser.add_argument("overrides", metavar="KEY=VALUE", nargs="*", help="keys of data and preprocess")
    parser.add_argument("--json", action="store_true", help="print a list with one object for each recording")
    parser.add_argument("--out", metavar="FOLDER", type=Path, help="draw the study in FOLDER/report.html")
    parser.add_argument("--fif", action="store_true", help="save the cleaned recordings in FOLDER/cleaned")


def run(arguments: argparse.Namespace) -> None:
    path = arguments.path.expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist. Name a recording, or a folder of them.")
    data, words = _settings(path, arguments.overrides)
    study, problems = _study(data)
    _check_output(arguments, path if study.files[0].path == path.absolute() else study.root)
    if public := _public_set(study, data):
        own = [replace(file, subject=public.subject_of(file.path) or "") for file in study.files]
        study = replace(study, files=tuple(public.labelled(own, None)))
        words = [f"data={public.name}", *(word for word in words if word != "data=folder")]
        data, _ = _settings(
            path, [f"data={public.name}", *(word for word in arguments.overrides if word != "data=folder")]
        )

    from rich.console import Console
    from rich.progress import track

    from creativenet.inspection.summary import all_problems, overview, summarise
    from creativenet.preprocessing.load import asked_markers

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
    advice, tried = "", None
    if not problems and len(failed) < len(summaries):
        advice, problems, tried = _next_step(study, summaries, data, words)
    if arguments.json:
        print(json.dumps([_as_json(summary, tried, problems) for summary in summaries], indent=2))
    else:
        print(overview(study, summaries, all_problems(summaries, problems)))
        if advice:
            print(f"\n{advice}")
    if arguments.out:
        from creativenet.inspection.page import save_cleaned, write_inspection

        with new_folder(arguments.out.expanduser()) as folder:
            write_inspection(folder, study, summaries, all_problems(summaries, problems), tried)
            if arguments.fif and tried:
                save_cleaned(folder / "cleaned", tried.cleaned)
        print(f"\nWrote {arguments.out / 'report.html'}", file=sys.stderr if arguments.json else None)
        if arguments.fif and not tried:
            raise UserError("No FIF file was saved, because the study cannot be cleaned; see its problems.")
    if failed:
        raise UserError(f"{len(failed)} of {len(summaries)} files cannot be read; the list above says why.")


def _check_output(arguments: argparse.Namespace, root: Path) -> None:
    if not arguments.out:
        if arguments.fif:
            raise UserError("--fif needs a folder to save in. Add --out FOLDER.")
        return
    try:
        refuse_foreign(arguments.out.expanduser())
    except UserError as error:
        raise UserError(str(error).replace("output_dir=", "--out ", 1)) from None
    if arguments.fif and arguments.out.expanduser().resolve().is_relative_to(root.resolve()):
        raise UserError(
            f"--out lies in {root}, where a run would take the FIF files for more recordings. Name a folder "
            "outside it."
        )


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
    study: "Study", summaries: "list[Summary]", data: "DataSettings", words: list[str]
) -> "tuple[str, list[str], DryRun | None]":
    """The advice, what the checks of that run find, and the run as far as it was tried."""
    from creativenet.inspection.dry_run import dry_run

    keys, has_labels = _suggested_keys(summaries, data, words)
    try:
        tried = dry_run(study, summaries, words, keys)
    except UserError as error:
        return "No command is suggested, and the study was not checked for confounds.", [str(error)], None
    outcome = tried.keys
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
    return advice, list(tried.findings), tried


def _suggested_keys(
    summaries: "list[Summary]", data: "DataSettings", words: list[str]
) -> tuple[list[str], bool]:
    """The keys to add to `words`, and whether the study has labels to decode."""
    from creativenet.inspection.summary import first_keys, summarise
    from creativenet.preprocessing.load import asked_markers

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


def _as_json(summary: "Summary", tried: "DryRun | None", of_study: list[str]) -> dict[str, Any]:
    from creativenet.inspection.dry_run import concerns

    file = summary.file
    if tried:
        found = [text for text, check in tried.findings.items() if concerns(check, summary)]
    else:
        found = [text for text in of_study if file.name in text]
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
        "problems": [*summary.problems, *summary.channel_problems, *found],
        "error": summary.error,
    }
