"""Programs rely on these names. A new one is added to the list; none is ever removed from it."""

import argparse
import inspect
from pathlib import Path

import creativenet
from creativenet.cli.main import COMMANDS, command_module
from creativenet.config.compose import CONF, choices, compose, groups
from creativenet.config.overrides import flatten

PINNED = Path(__file__).parent / "fixtures" / "interface.txt"


def commands():
    for name in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        command_module(name).add_arguments(parser)
        yield f"command {name}"
        yield from (
            f"command {name} {option}" for action in parser._actions for option in action.option_strings
        )


def python_names():
    for name in creativenet.__all__:
        value = getattr(creativenet, name)
        members = (
            {f"{name}.{key}": item for key, item in vars(value).items() if key[0] != "_"}
            if inspect.isclass(value)
            else {}
        )
        for title, item in {name: value, **members}.items():
            takes = callable(item) and value is not creativenet.UserError
            yield f"python {title}" + (f"({', '.join(inspect.signature(item).parameters)})" if takes else "")


def config_keys():
    def keys(config):
        return {key for key in flatten(config) if not key.endswith("_target_")}

    for root in ("train", "pretrain", "analyze", "simulate"):
        yield from (f"key {root} {key}" for key in compose(root))
    default = keys(compose("train"))
    yield from (f"key {key}" for key in default)
    for group in sorted(path.name for path in CONF.iterdir() if path.is_dir()):
        for choice in choices(group):
            config = compose("train" if group in groups("train") else "analyze", [f"{group}={choice}"])
            yield f"choice {group}={choice}"
            yield from (
                f"key {group}={choice} {key}" for key in keys(config) - default if key.startswith(f"{group}.")
            )


def interface():
    return sorted({*commands(), *python_names(), *config_keys()})


def test_the_interface_is_the_pinned_one():
    now, pinned = set(interface()), set(PINNED.read_text(encoding="utf-8").splitlines())
    assert sorted(pinned - now) == [], "programs may rely on these"
    assert sorted(now - pinned) == [], f"add these to {PINNED.name}"
