"""The manual's commands and links work."""

import argparse
import re
import runpy
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

from creativenet.cli.main import command_module, main
from creativenet.config.compose import compose, sweep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = ["trainer.max_epochs=1", "trainer.draws_per_epoch=32", "calibrate_probabilities=false"]


def blocks(page):
    return re.findall(r"^```\w*\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    """The words after `creativenet` of each command, apart from those with placeholders."""
    lines = (
        "".join(blocks(page))
        .replace("\\\n", " ")
        .replace("python train.py", "creativenet train")
        .splitlines()
    )
    found = (re.match(r"(?:\w+=\S+ )*creativenet (.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match and "..." not in match[1]]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_every_command_has_real_options_and_keys(page):
    for name, *words in commands(page):
        parser = argparse.ArgumentParser()
        command_module(name).add_arguments(parser)
        arguments = parser.parse_intermixed_args(words)
        if name in ("train", "pretrain", "analyze", "simulate") and not any(
            ".yaml" in word for word in words
        ):
            for job in sweep(arguments.overrides)[:2]:
                assert compose(name, job)["data"]["name"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_every_example_is_in_the_gallery_and_skips_without_its_recordings(tmp_path, monkeypatch, capsys):
    """`make examples` runs them on recordings."""
    runner = runpy.run_path(str(ROOT / "scripts" / "run_examples.py"))
    names = {path.stem for path in (ROOT / "examples").glob("*.py")} - {"find_data"}
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert names == set(runner["RESULTS"]) == set(re.findall(r"<!-- example (\w+)", gallery))
    monkeypatch.setenv("CREATIVENET_TEST_DATA", str(tmp_path))
    monkeypatch.setattr("sys.argv", ["run_examples.py"])
    monkeypatch.syspath_prepend(ROOT / "examples")
    runner["main"]()
    assert capsys.readouterr().out.count(f"{tmp_path} has none") == len(names)


@pytest.mark.usefixtures("no_figures")
def test_the_tutorial_runs_from_top_to_bottom(real_data, tmp_path, monkeypatch):
    page = ROOT / "docs" / "tutorial.md"
    monkeypatch.chdir(tmp_path)
    Path("DATA").symlink_to(real_data)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lab", raising=False)
    for name in ("hands.yaml", "lab.py"):
        Path(name).write_text(next(block for block in blocks(page) if block.startswith(f"# {name}")))
    for words in commands(page):
        if words[0] != "download":
            assert main(words + QUICK * (words[0] == "train")) == 0, words
    assert len(pd.read_csv("runs/table.csv")) == 6 and len(pd.read_csv("S007R12.csv")) == 15
