"""Options that several commands share: Hydra's, and those for fitting a run again and for a decoder."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from creativenet.config.compose import Composition, choices, config_files
from creativenet.config.layers import Choice
from creativenet.config.overrides import read_yaml, setting
from creativenet.config.stored import PLACEMENT_HELP, config_text, read_config
from creativenet.errors import UserError, nearest

_DIR = "a folder with your own configs and groups, searched before the shipped ones"
_INFO = ("all", "config", "defaults", "defaults-tree", "searchpath")
_REFUSED = {
    "experimental_rerun": "--experimental-rerun is not supported. --config RUN/config.yaml repeats a run.",
    "shell_completion": "There is no shell completion. --help lists the groups, and --cfg job every key.",
}


def add_placement(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help=PLACEMENT_HELP)
    parser.add_argument("--root", type=Path, metavar="FOLDER", help="where the recordings are, if they moved")


def placement_of(arguments: argparse.Namespace) -> list[str]:
    """The overrides that `add_placement` has read, with `--root` as one of them."""
    return [*arguments.overrides, *([f"data.root={arguments.root.absolute()}"] if arguments.root else [])]


def add_decoder_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="data.read.KEY=VALUE",
        help="how to read the signal (default: as in training, but for the rate, channel names, unit and "
        "scale of a stream)",
    )
    parser.add_argument(
        "--step",
        type=float,
        metavar="SECONDS",
        help="between windows (default: as in training, or a window's length if that cut one for each event)",
    )
    parser.add_argument(
        "--smooth",
        type=float,
        metavar="SECONDS",
        help="time constant of an exponential moving average of the past probabilities",
    )
    parser.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="NAME",
        help="let the decoder run this class of yours; OLD=NEW finds one that has moved",
    )
    aligning = parser.add_argument_group("for a decoder trained with align=calibration or transductive")
    aligning.add_argument(
        "--calibrate",
        type=float,
        metavar="SECONDS",
        help="align on the opening stretch, which gets no predictions",
    )
    aligning.add_argument(
        "--calibration",
        type=Path,
        metavar="RECORDING",
        help="align on this other recording of the person; with --calibrate, on its opening stretch",
    )
    aligning.add_argument(
        "--subject", metavar="S", help="use the stored alignment of this subject of the run"
    )


def read_changes(words: list[str]) -> dict[str, Any]:
    """`data.read.KEY=VALUE` overrides, as KEY -> value."""
    from creativenet.config.overrides import Override

    changes = {}
    for word in words:
        if "=" not in word:
            raise UserError(f"'{word}' is one argument too many. Give one decoder and one signal at a time.")
        override = Override.parse(word)
        if not override.key.startswith("data.read."):
            raise UserError(
                f"{override.key} was fixed in training. Only data.read keys can be set here; for the time "
                "between windows, use --step."
            )
        changes[override.key.removeprefix("data.read.")] = override.value()
    return changes


def add_hydra_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("as in Hydra").add_argument
    add(
        "-c",
        "--cfg",
        choices=("job", "hydra", "all"),
        help="print the job's config, the keys below hydra, or all, and stop",
    )
    add("--resolve", action="store_true", help="with --cfg: fill in the interpolations")
    add("-p", "--package", metavar="KEY", help="with --cfg: print only this part")
    add(
        "-cd", "--config-dir", "-cp", "--config-path", action="append", type=Path, metavar="FOLDER", help=_DIR
    )
    add(
        "-cn",
        "--config-name",
        metavar="NAME",
        help="your own primary config, by name or path, merged over the command's; a run's config.yaml "
        "repeats the run",
    )
    add(
        "-i",
        "--info",
        nargs="?",
        const="all",
        metavar="WHAT",
        help="list the config's folders and files in order, and stop; WHAT is searchpath, defaults, config"
        " or all",
    )
    add("-r", "--run", action="store_true", help="one run, which is the default")
    add("--hydra-help", action="help", help=argparse.SUPPRESS)
    add("--experimental-rerun", help=argparse.SUPPRESS)
    add("-sc", "--shell-completion", action="store_true", help=argparse.SUPPRESS)


def overrides_of(arguments: argparse.Namespace, root: str) -> tuple[list[str], Path | None]:
    """The command's overrides with those that stand for its options, and the stored config to start from."""
    options = vars(arguments)
    _check(options)
    folders = [folder.as_posix() for folder in options.get("config_dir") or []]
    words = [f"hydra.searchpath={json.dumps(folders, ensure_ascii=False)}"] if folders else []
    words += ["hydra.mode=RUN"] if options.get("run") else []
    saved, name = options.get("config"), options.get("config_name")
    if saved and name:
        raise UserError("--config and --config-name both name the config to start from. Leave one out.")
    if saved and not _is_stored(body := read_config(saved)):
        name, saved = saved.absolute().as_posix(), None
        if "defaults" not in body and any(setting(body, f"data.{key}") for key in ("root", "manifest")):
            words += [] if setting(body, "data.name") in choices("data") else ["data=folder"]
        if isinstance(steps := body.get("preprocess"), dict) and all(
            setting(steps, f"{one}._target_") for one in steps
        ):
            words.append("preprocess=none")  # the file lists all its steps
    if name:
        word = f"hydra.job.config_name={json.dumps(str(name), ensure_ascii=False)}"
        files = config_files(root, [*words, word, *arguments.overrides])
        path = files.find(files.primary) if files.primary else None
        if path and _is_stored(read_yaml(path)):
            saved = path
        else:
            words.append(word)
    return [*words, *arguments.overrides], saved


def _check(options: dict[str, Any]) -> None:
    for name, message in _REFUSED.items():
        if options.get(name):
            raise UserError(message)
    for name in ("resolve", "package"):
        if options.get(name) and not (options.get("cfg") or options.get("show") or options.get("info")):
            raise UserError(f"--{name} changes only what is printed. Add --cfg job.")
    if "=" in (info := options.get("info") or ""):  # argparse took the next override for its value
        options["overrides"].insert(0, info)
        options["info"] = "all"
    elif info and info not in _INFO:
        raise UserError(f"--info {info} is not supported. {nearest(info, _INFO)}")


def _is_stored(body: dict[str, Any]) -> bool:
    """A run's config.yaml is whole, and must not gain the steps of the default cleaning."""
    names_class = any(setting(body, f"{group}._target_") for group in ("model", "analysis"))
    return (
        "defaults" not in body and "preprocess" in body and names_class and bool(setting(body, "data.read"))
    )


def only_prints(arguments: argparse.Namespace) -> bool:
    return any(getattr(arguments, name, None) for name in ("cfg", "info", "show"))


def print_configs(arguments: argparse.Namespace, jobs: Sequence[Composition]) -> None:
    """What --cfg, --info and --show ask for."""
    options = vars(arguments)
    if (info := options.get("info")) and info != "config":
        _print_files(jobs[0].choice, info)
    if options.get("cfg") or options.get("show") or info in ("all", "config"):
        parts = [_part(job, options) for job in jobs]
        print("---\n".join(config_text(part).removesuffix("...\n") for part in parts), end="")


def _print_files(choice: Choice, info: str) -> None:
    if info in ("all", "searchpath"):
        print("# Folders, in the order in which they are searched:", *choice.files.folders, sep="\n#   ")
    if info != "searchpath":
        files = choice.files
        merged = [(key, files.find(name)) for name, key in files.defaults_list(choice.groups)]
        later = [(layer.package, layer.path) for layer in choice.layers]
        order = [
            ("", files.conf / f"{files.root}.yaml"),
            *(one for one in merged if one not in later),
            *later,
        ]
        lines = [f"{package or '_global_':<12} {path}" for package, path in order if path]
        print("# Packages and files. A later one wins:", *lines, sep="\n#   ")


def _part(job: Composition, options: dict[str, Any]) -> Any:
    config = dict(job.resolved if options.get("resolve") or options.get("show") else job.unresolved)
    hydra = {"hydra": config.pop("hydra")}
    config = {"hydra": hydra, "all": hydra | config}.get(options.get("cfg") or "job", config)
    if (package := options.get("package")) in (None, "_global_"):
        return config
    parent, _, last = str(package).rpartition(".")
    node = setting(config, parent) if parent else config
    if not isinstance(node, dict) or last not in node:
        raise UserError(
            f"--package {package} is no key. {nearest(last, node if isinstance(node, dict) else config)}"
        )
    return node[last]
