"""Recordings are cleaned in several processes, and nobody can tell from the results or the messages."""

import logging
import os
from contextlib import closing
from functools import partial

import numpy as np
import psutil
import pytest
from toy_tasks import wait_until

from creativenet.engines import local
from creativenet.errors import UserError
from creativenet.preprocessing import load
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.recordings import notices
from creativenet.recordings.study import DataSettings, ReadSettings, StudyFile


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(local, "START_AFTER_S", 0)


def test_a_worker_changes_no_signal_and_no_message(make_raw, tmp_path, monkeypatch, caplog):
    (root := tmp_path / "study").mkdir()
    for index in range(4):
        in_microvolts = make_raw(4, seed=index).apply_function(lambda volts: 1e6 * volts)
        in_microvolts.save(root / f"{index}_raw.fif", verbose="error")
    (root / "2_raw.fif").write_bytes(b"damaged" * 100)
    (root / "manifest.csv").write_text("file,subject\n" + "".join(f"{n}_raw.fif,s{n}\n" for n in range(4)))
    data = DataSettings(root=str(root), skip_bad_files=True, read=ReadSettings(unit="uV"))
    build, here, outcomes = load._build, [], []

    def slow_build(file, *rest):
        here.append(file.name)
        if workers:  # until the worker has come down to the second file
            wait_until(lambda: len(list((tmp_path / "1" / "cleaned").glob("[!.]*.json"))) >= 2)
        return build(file, *rest)

    monkeypatch.setattr(load, "_build", slow_build)
    monkeypatch.setattr(load, "_spare_processes", lambda files: workers)
    for workers in (0, 1):
        monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path / str(workers)))
        monkeypatch.setattr(notices, "_said", set())
        caplog.clear()
        with caplog.at_level(logging.INFO, "creativenet.recordings"):
            study = load.load_study(data, {"bandpass": BandPass()})
        outcomes.append(
            (study.caveats, study.notes, caplog.messages, [one.signal() for one in study.recordings])
        )
    assert here == [f"{n}_raw.fif" for n in (0, 1, 2, 3, 0)]
    np.testing.assert_equal(*outcomes)
    assert "2_raw.fif was left out" in study.caveats[0].message
    assert [message[:31] for message in caplog.messages] == ["0_raw.fif: states V; read as uV"]


def test_what_kills_a_worker_is_done_here(tmp_path):
    taken = tmp_path / "taken"
    fatal = f"if os.getpid() != {os.getpid()}: open({str(taken)!r}, 'w').close(); os._exit(1)"
    with closing(local.map_on_spare_cores(exec, ["", f"import os\n{fatal}"], 1)) as results:
        next(results)
        wait_until(taken.exists)
        assert list(results) == [None]


def test_an_error_ends_the_workers():
    before = set(psutil.Process().children())

    def refuse(task):
        wait_until(lambda: set(psutil.Process().children()) - before)
        raise UserError(task)

    with pytest.raises(UserError, match="first"):
        list(local.map_on_spare_cores(refuse, ["first", "second"], 1))
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize(("cores", "memory_gb", "expected"), [(4, 64, 3), (4, 5, 1), (4, 1, 0), (1, 64, 0)])
def test_workers_fit_the_cores_and_the_memory(tmp_path, monkeypatch, cores, memory_gb, expected):
    with (tmp_path / "long.edf").open("wb") as file:
        file.truncate(2**25)
    monkeypatch.setattr(load, "share_of_cores", lambda workers: cores)
    monkeypatch.setattr(load, "usable_memory", partial(int, memory_gb * 2**30))
    files = [StudyFile(tmp_path / name, name, "s") for name in ("long.edf", "missing.edf")]
    assert load._spare_processes(files) == expected
