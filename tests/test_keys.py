"""No config key is unused, and the reference describes every key, choice, option and warning."""

import argparse
import ast
import re
from functools import cache
from pathlib import Path

import config_pages
import descriptions
import pytest
import reference

from creativenet.auditing.check import TITLES
from creativenet.cli.main import COMMANDS, command_module
from creativenet.config.compose import CONF, choices
from creativenet.config.overrides import flatten, read_yaml
from creativenet.preprocessing.steps import SHIPPED

ROOT = Path(__file__).parents[1]
# The W&B sweep and the search spaces hold no keys of their own.
FILES = sorted(
    path.relative_to(CONF).as_posix()
    for path in [*CONF.glob("*.yaml"), *CONF.glob("*/*.yaml")]
    if "sweep" not in path.name
)


@cache
def read_in_source():
    """Every attribute that the source reads, and every string that it looks up or loops over."""
    names = set()
    for module in descriptions.modules().values():
        for node in ast.walk(module):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                names.add(node.attr)
            elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
                names.add(node.slice.value)
            elif isinstance(node, ast.For | ast.comprehension) and isinstance(node.iter, ast.Tuple):
                names.update(item.value for item in node.iter.elts if isinstance(item, ast.Constant))
    return names


@cache
def page(name):
    return reference.fill((ROOT / "docs" / "reference" / f"{name}.md").read_text(encoding="utf-8"))


def entries(text):
    """A generated page's terms, each with the first paragraph of its description."""
    return re.findall(r"^\[`([^`]+)`\]\{\.term.*\n: (.*)", text, re.MULTILINE)


@cache
def described():
    """The last names of all keys that have an entry."""
    pages = [page(f"config/{name}") for name in ("run", *descriptions.GROUPS)]
    return {term.rpartition(".")[2] for text in pages for term, meaning in entries(text) if meaning}


def keys_of(file):
    leaves = flatten({name: value for name, value in read_yaml(CONF / file).items() if name != "defaults"})
    return [key for key in leaves if not key.endswith(("_target_", ".name")) and key != "name"]


@pytest.mark.parametrize("file", FILES)
def test_every_key_is_read_and_documented(file):
    keys = keys_of(file)
    # A classifier's keys go to its own library, which refuses those that it does not know.
    assert [
        key for key in keys if "classifier" not in key and key.split(".")[-1] not in read_in_source()
    ] == []
    # Those, and a callback's, are in that library's manual. Ours shows them in the choice's file.
    own = [key for key in keys if "classifier" not in key and not file.startswith("callbacks/")]
    assert [key for key in own if key.split(".")[-1] not in described()] == []
    if "/" in file:
        assert f"conf/{file}" in page(f"config/{file.partition('/')[0]}")


@pytest.mark.parametrize("group", sorted(path.name for path in CONF.glob("[!_]*") if path.is_dir()))
def test_every_group_choice_and_field_has_a_description(group):
    """Write it where `descriptions` says. Fields that no shipped file lists count too."""
    assert descriptions.describe_group(group)
    assert [name for name in choices(group) if not descriptions.choice_file(group, name)[0]] == []
    assert [key.path for key in descriptions.group_keys(group) if not key.description] == []
    terms = [term for term, _ in entries(page(f"config/{group}"))]
    assert [name for name in choices(group) if f"{group}={name}" not in terms] == []


def test_every_top_level_key_and_cleaning_step_has_a_description():
    keys = [key for root in descriptions.COMMANDS for key in descriptions.top_keys(root)]
    keys += [key for name, kind in SHIPPED.items() for key, _ in descriptions.class_keys(kind, name)]
    assert [key.path for key in keys if not key.description] == []
    assert [name for name in SHIPPED if f"### {name}\n" not in page("config/preprocess")] == []


def test_an_entry_gives_the_type_and_the_defaults_of_the_shipped_files():
    """The class's own default, 8, is that of older runs."""
    shipped = read_yaml(CONF / "model" / "eegnet.yaml")["model"]["temporal_filters"]
    entry = page("config/model").split("[`model.temporal_filters`]")[1].split("\n[`")[0]
    assert shipped != 8 and "integer ≥ 1" in entry and f"Default: `{shipped}`]" in entry
    entry = page("config/datamodule").split("[`datamodule.channels`]")[1].split("\n[`")[0]
    assert "list of text | null" in entry and "`[Fz,Pz]` for `scalogram`" in entry
    assert config_pages.value_text({"on": [1, None], "off": False}) == "`{on:[1,null],off:false}`"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_has_a_help_text_and_an_entry(command):
    parser = argparse.ArgumentParser(add_help=False)
    command_module(command).add_arguments(parser)
    assert [action.dest for action in parser._actions if not action.help] == []
    shown = [action for action in parser._actions if action.help != argparse.SUPPRESS]
    assert len(entries(page("commands").split(f"\n## {command}\n")[1].split("\n## ")[0])) == len(shown)


def raised_codes():
    """The first argument of each `Caveat`, and the codes that are written into a dict or a printed line."""
    for module in descriptions.modules().values():
        for node in ast.walk(module):
            match node:
                case ast.Call(ast.Name("Caveat"), [ast.Constant(code), *_]):
                    yield code
                case ast.Dict([ast.Constant("code"), *_], [ast.Constant(code), *_]):
                    yield code
                case ast.Constant(str(text)):
                    yield from re.findall(r"^Warning \((\w+)\)", text)


def test_every_warning_is_described_once_and_every_described_one_is_raised():
    """Write it in a Warns section of the docstring of the module that raises it."""
    listed = [code for code, meaning in entries(page("warnings")) if meaning]
    assert sorted(listed) == sorted({*raised_codes(), *TITLES})


def test_every_model_is_in_a_table_of_the_manual():
    first_cells = re.findall(
        r"^\|([^|]+)\|", (ROOT / "docs" / "models.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert set(choices("model")) <= set(re.findall(r"`(\w+)`", " ".join(first_cells)))
