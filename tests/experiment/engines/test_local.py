import os
import subprocess
import sys

import pytest
import threadpoolctl
import torch
import toy_tasks
from toy_tasks import is_gone, wait_until

from creativenet.engines import local
from creativenet.engines.local import Local
from creativenet.errors import UserError


def test_two_workers_give_the_predictions_of_one_process(same_as_here, tmp_path):
    assert same_as_here(tmp_path, "engine.workers=2")


def test_each_worker_gets_one_of_the_visible_gpus_and_its_share_of_the_cores(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(local.psutil, "cpu_count", lambda logical: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(7), raising=False)
    seen = list(Local(workers=3).map(toy_tasks.surroundings, [(tmp_path, 3)] * 3))
    assert sorted(one["CUDA_VISIBLE_DEVICES"] for one in seen) == ["5", "5", "7"]
    assert {one["OMP_NUM_THREADS"] for one in seen} == {"2"}


def test_threads_hold_during_a_task_and_are_given_back():
    def threads(_):
        return torch.get_num_threads(), {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    before = threads(None)
    assert [next(iter(Local(threads=count).map(threads, [0]))) for count in (1, 2)] == [(1, {1}), (2, {2})]
    assert threads(None) == before


def test_an_error_comes_back_as_it_is_and_stops_the_other_workers(tmp_path):
    marker = tmp_path / "pid"
    with pytest.raises(UserError, match="This task is refused"):
        list(Local(workers=2).map(toy_tasks.hang_or_refuse, [("hang", marker), ("refuse", marker)]))
    assert is_gone(int(marker.read_text()))


def test_a_killed_worker_is_replaced_once(tmp_path):
    assert list(Local(workers=2).map(toy_tasks.die_once, [tmp_path / "died"])) == ["second attempt"]
    with pytest.raises(UserError, match=r"died twice.*Killed.*engine\.workers"):
        list(Local(workers=2).map(toy_tasks.die, [0]))


def test_workers_end_when_their_parent_is_killed(tmp_path):
    marker = tmp_path / "pid"
    script = (
        "import sys, toy_tasks; from creativenet.engines.local import Local; "
        "list(Local(workers=2).map(toy_tasks.hang_once, sys.argv[1:]))"
    )
    with subprocess.Popen([sys.executable, "-c", script, marker]) as parent:
        try:
            wait_until(marker.exists)
        finally:
            parent.kill()
    wait_until(lambda: is_gone(int(marker.read_text())), 60)
