"""No config key is unused or undocumented."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

from creativenet.config.compose import CONF, choices
from creativenet.config.overrides import flatten, read_yaml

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
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                names.add(node.attr)
            elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
                names.add(node.slice.value)
            elif isinstance(node, ast.For | ast.comprehension) and isinstance(node.iter, ast.Tuple):
                names.update(item.value for item in node.iter.elts if isinstance(item, ast.Constant))
    return names


@cache
def code_in_docs():
    text = "\n".join(path.read_text(encoding="utf-8") for path in sorted((ROOT / "docs").glob("*.md")))
    return set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", text, flags=re.DOTALL))))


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
    assert [key for key in keys if key.split(".")[-1] not in code_in_docs()] == []


def test_every_choice_is_documented():
    groups = [path.name for path in CONF.iterdir() if path.is_dir()]
    assert [
        f"{group}={name}" for group in groups for name in choices(group) if name not in code_in_docs()
    ] == []


def test_every_model_is_in_the_table_of_models():
    first_cells = re.findall(
        r"^\|([^|]+)\|", (ROOT / "docs" / "models.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert set(choices("model")) <= set(re.findall(r"`(\w+)`", " ".join(first_cells)))
