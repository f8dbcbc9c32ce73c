"""run.py, with its commands recorded in place of being run."""

import runpy
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


@pytest.fixture
def script(tmp_path):
    """`run` gives the commands of one call. `names` are the script's globals, `torch` what is installed."""
    names, commands, torch = runpy.run_path(str(ROOT / "run.py"))["main"].__globals__, [], {}
    system = SimpleNamespace(**{**vars(sys), "platform": "linux"})

    def record(*command):
        commands.append(" ".join(map(str, command)))
        if "venv" in command:
            for name in ["Scripts/python.exe", "Scripts/pip.exe", "bin/python", "bin/pip"]:
                (command[-1] / name).parent.mkdir(parents=True, exist_ok=True)
                (command[-1] / name).touch()

    def run(*words):
        commands.clear()
        names["main"](words)
        return list(commands)

    (tmp_path / "pyproject.toml").write_text("one")
    real = dict(names)
    names.update(ROOT=tmp_path, call=record, installed_torch=lambda python: torch, sys=system)
    return SimpleNamespace(run=run, torch=torch, system=system, real=SimpleNamespace(**real))


@pytest.mark.parametrize(("platform", "python"), [("win32", "Scripts/python.exe"), ("darwin", "bin/python")])
def test_a_task_installs_what_it_lacks_and_only_once(script, tmp_path, platform, python):
    script.system.platform, python = platform, tmp_path / ".venv" / python
    demo = f"{python} train.py model=resnet18 data=story"
    assert script.run("demo")[1:] == [f"{python} -m pip install --editable .", demo]
    assert script.run("demo", "seed=1") == [f"{demo} seed=1"]
    installing, testing = script.run("test", "-k", "splits")
    assert installing.endswith(".[dev]") and testing.endswith("-k splits")
    assert len(script.run("docs")) == 1
    (tmp_path / "pyproject.toml").write_text("two")
    assert "pip install" in script.run("demo")[0]


@pytest.mark.parametrize(
    ("version", "kept"), [("2.8.0", "torch==2.8.0 torchaudio==2.8.*"), ("2.12.1", "torch==2.12.1")]
)
def test_an_installed_pytorch_is_kept(script, version, kept):
    script.torch["torch"] = version
    assert script.run("install", "--here", "lsl,ray") == [
        f"{sys.executable} -m pip install --editable .[lsl,ray] {kept}"
    ]


def test_torchvision_comes_from_the_same_build_as_pytorch(script):
    script.torch["torch"] = "2.9.1+cu126"
    companions, project = script.run("install", "--here")
    assert "whl/cu126 torch torchvision torchaudio torch==2.9.1+cu126 torchaudio==2.9.*" in companions
    assert "torch==2.9.1+cu126" in project
    removing, fetching, _ = script.run("install", "--here", "--torch", "cpu")
    assert "uninstall" in removing and fetching.endswith("whl/cpu torch torchvision torchaudio")


def test_the_installed_pytorch_is_found_and_a_failure_is_passed_on(script):
    assert script.real.installed_torch(sys.executable)["torch"] == version("torch")
    with pytest.raises(SystemExit, match="3"):
        script.real.call(sys.executable, "-c", "raise SystemExit(3)")


@pytest.mark.parametrize("minor", range(9, 16))
def test_the_script_takes_the_pythons_that_the_package_does(script, minor):
    script.system.version_info = (3, minor, 0)
    if f"3.{minor}" in SpecifierSet(PROJECT["requires-python"]):
        assert script.run("demo")
    else:
        with pytest.raises(SystemExit, match="needs Python"):
            script.run("demo")


def test_every_range_has_a_lower_bound_and_admits_what_labs_have():
    declared = [
        *PROJECT["dependencies"],
        *(one for some in PROJECT["optional-dependencies"].values() for one in some),
    ]
    ranges = {one.name: one.specifier for one in map(Requirement, declared) if one.name != "creativenet"}
    assert [name for name, allowed in ranges.items() if ">=" not in str(allowed)] == []
    common = {"torch": "2.8.0", "numpy": "2.2.0", "pandas": "2.3.0", "scikit-learn": "1.7.0"}
    assert [name for name, version in common.items() if version not in ranges[name]] == []
