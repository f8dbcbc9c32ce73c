import re
import sys
from importlib import metadata

import pytest
import torch

from creativenet.cli import training_check
from creativenet.cli.main import main
from creativenet.inference.decoder import Decoder


@pytest.fixture(autouse=True)
def a_sound_installation(monkeypatch):
    declared = ["numpy>=1", 'absent>=1; extra == "ray"', 'absent; sys_platform == "none"']
    monkeypatch.setattr(metadata, "requires", lambda name: declared)
    monkeypatch.setattr("creativenet.cli.commands.doctor.LEAST_FREE_GB", 0)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    return declared


def test_a_sound_installation_is_described_and_a_missing_extra_is_no_fault(capsys):
    assert main(["doctor"]) == 0
    text = capsys.readouterr().out
    assert all(
        part in text for part in (metadata.version("numpy"), 'pip install ".[ray]"', "Nothing is wrong")
    )


def test_every_fault_is_named(a_sound_installation, tmp_path, monkeypatch, capsys):
    a_sound_installation += ["scipy<1", "absent"]
    (tmp_path / "file").touch()
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setitem(sys.modules, "torchvision", None)
    assert main(["doctor"]) == 1
    faults = " ".join(capsys.readouterr().out.partition("What is wrong:")[2].split())
    expected = (
        '"scipy<1"',
        "absent is missing",
        "torchvision cannot be imported",
        f"go with torch {metadata.version('torch')}",
        "names a GPU",
        "Set CREATIVENET_CACHE",
    )
    assert [part for part in expected if part not in faults] == []


def test_training_is_checked_and_a_device_that_disagrees_with_the_cpu_is_named(
    monkeypatch, capsys, no_reports
):
    predict, calls = Decoder.predict, []

    def wrong_the_second_time(*arguments, **options):
        calls.append(table := predict(*arguments, **options))
        return table.assign(p_background=table["p_background"] + 0.01 * (len(calls) - 1))

    monkeypatch.setattr(Decoder, "predict", wrong_the_second_time)
    monkeypatch.setattr(
        training_check, "NETWORKS", dict.fromkeys(["sound", "wrong"], ("model=logpower_net",))
    )
    monkeypatch.setattr(training_check, "_sweep", lambda folder: "left out")
    assert main(["doctor", "--train"]) == 1
    text, _, faults = " ".join(capsys.readouterr().out.split()).partition("What is wrong:")
    assert re.search(r"sound \d+ windows/s on \w+ in 32-true; CPU agrees", text)
    assert "differ from the run's by 0.01" in faults and "sound" not in faults
