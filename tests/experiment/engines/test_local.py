import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import psutil
import pytest
import threadpoolctl
import torch
import toy_tasks
from tiny_study import NETWORK, predictions_in, run_into, skip_reports, write_study
from toy_tasks import is_gone, wait_until

from creativenet.config.compose import compose
from creativenet.engines import capacity, engine_of, gpus, local
from creativenet.engines.local import Local
from creativenet.errors import UserError
from creativenet.experiment import fold_task


def test_two_workers_give_the_predictions_of_one_process(same_as_here, tmp_path):
    assert same_as_here(tmp_path, "engine.workers=2")


def test_each_worker_gets_one_of_the_visible_gpus_and_its_share_of_the_cores(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 16)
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
    with pytest.raises(UserError, match=r"died twice.*engine\.workers"):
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


def test_a_worker_can_start_processes_of_its_own():
    assert list(Local(workers=2).map(toy_tasks.start_a_process, [0])) == [0]


def test_a_task_that_cannot_travel_is_refused_with_the_cause():
    with pytest.raises(UserError, match=r"cannot load its task \(TypeError: cannot pickle '_thread.lock'"):
        list(Local(workers=2).map(abs, [threading.Lock()]))


CARDS = """GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-aa-00)
  MIG 3g.20gb     Device  0: (UUID: MIG-bb-01)
  MIG 1g.5gb      Device  1: (UUID: MIG-bb-02)
GPU 1: NVIDIA A100-SXM4-40GB (UUID: GPU-aa-11)
"""


@pytest.fixture
def declared_cards(monkeypatch):
    free = "GPU-aa-00, [Insufficient Permissions]\nGPU-aa-11, 30000\n"
    monkeypatch.setattr(gpus, "output_of", lambda *command: CARDS if "-L" in command else free)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)


@pytest.mark.parametrize(
    ("named", "expected"),
    [
        (None, {"MIG-bb-01": 20e9, "MIG-bb-02": 5e9, "GPU-aa-11": 30000 * 2**20}),
        ("MIG-bb-02,MIG-bb-01", {"MIG-bb-02": 5e9, "MIG-bb-01": 20e9}),
        ("1", {"1": 5e9}),
        ("", {}),
        ("NoDevFiles", {}),
    ],
)
def test_gpus_and_mig_slices_are_found_without_torch(declared_cards, monkeypatch, named, expected):
    monkeypatch.delitem(sys.modules, "torch")
    if named is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", named)
    assert gpus.visible_gpus() == expected


def test_a_task_that_runs_out_of_gpu_memory_is_tried_alone_and_then_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with Local(workers=2).open(tmp_path) as pool:
        assert list(pool.map(toy_tasks.needs_the_gpu_alone, [(tmp_path, 1)] * 2)) == [1, 1]
        with pytest.raises(UserError, match=r"GPU ran out of memory.*trainer\.batch_size"):
            list(pool.map(toy_tasks.needs_the_gpu_alone, [(tmp_path, 2)]))
    with pytest.raises(UserError, match="GPU ran out of memory"):
        list(Local().map(toy_tasks.needs_the_gpu_alone, [(tmp_path, 2)]))


@pytest.mark.parametrize(
    ("free_gb", "cpus", "memory_gb", "expected"),
    [
        ([], 16, 128, 1),
        ([80], 16, 128, 8),
        ([10, 40], 16, 128, 4),
        ([80], 3, 128, 3),
        ([80], 16, 7, 2),
        ([0, 0], 4, 64, 2),
    ],
)
def test_by_default_workers_fill_the_gpus_as_memory_and_cores_allow(
    tmp_path, monkeypatch, free_gb, cpus, memory_gb, expected
):
    monkeypatch.setattr(local, "visible_gpus", lambda: {str(n): gb * 2**30 for n, gb in enumerate(free_gb)})
    monkeypatch.setattr(local, "allowed_cpus", lambda: cpus)
    monkeypatch.setattr(local, "usable_memory", lambda: memory_gb * 2**30)
    with Local().open(tmp_path) as pool:
        assert capacity(pool) == expected


def test_by_default_only_several_gpu_tasks_leave_this_process(tmp_path, monkeypatch):
    monkeypatch.setattr(local, "visible_gpus", lambda: {"GPU-aa": 2**33})
    monkeypatch.setattr(local, "allowed_cpus", lambda: 2)
    monkeypatch.setattr(local, "usable_memory", lambda: 2**34)
    with Local().open(tmp_path) as pool:
        here = [*pool.map(toy_tasks.process_id, [False] * 2), *pool.map(toy_tasks.process_id, [False], True)]
        seen = list(pool.map(toy_tasks.surroundings, [(tmp_path, 2)] * 2, True))
    assert set(here) == {os.getpid()}
    assert [one["CUDA_VISIBLE_DEVICES"] for one in seen] == ["GPU-aa"] * 2


@pytest.mark.parametrize(
    ("words", "workers"),
    [([], None), (["trainer.devices=[1]"], 1), (["model=custom", "model.network=__main__.Net"], 1)],
)
def test_a_run_that_is_bound_to_this_process_starts_no_workers_by_default(words, workers):
    assert engine_of(compose("train", words)).workers == workers
    assert engine_of(compose("train", [*words, "engine.workers=3"])).workers == 3


@pytest.mark.parametrize(
    ("word", "asked"), [("trainer.accelerator=auto", True), ("trainer.accelerator=cpu", False)]
)
def test_a_network_on_the_cpu_reserves_no_gpu(tmp_path, monkeypatch, word, asked):
    def stop(pool, work, tasks, use_gpu):
        raise UserError(f"use_gpu={use_gpu}")

    monkeypatch.setattr(local._Here, "map", stop)
    words = [*write_study(tmp_path / "study"), *NETWORK, "model=lstm", "baseline=null", "engine.workers=1"]
    with pytest.raises(UserError, match=f"use_gpu={asked}"):
        run_into(tmp_path / "run", *words, word)


def test_by_default_a_spare_core_fits_folds_and_changes_no_result(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    monkeypatch.setattr(local, "visible_gpus", dict)
    monkeypatch.setattr(local, "share_of_cores", lambda workers: 2)
    monkeypatch.setattr(local, "usable_memory", lambda: 2**34)
    words = *write_study(tmp_path / "study"), "model=logpower_net", "baseline=null", "trainer.max_epochs=1"
    run_into(tmp_path / "one", *words, "engine.workers=1", "engine.threads=2")
    here, fit = [], fold_task._fit_and_score

    def slowly(task, loggers):  # until the worker has begun the second of the three folds
        here.append(task.index)
        wait_until(lambda: (tmp_path / "two" / "folds" / "001").exists())
        fit(task, loggers)

    monkeypatch.setattr(fold_task, "_fit_and_score", slowly)
    run_into(tmp_path / "two", *words)
    assert here == [0] and predictions_in(tmp_path / "two") == predictions_in(tmp_path / "one")


def test_by_default_brief_tasks_start_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr(local, "visible_gpus", dict)
    monkeypatch.setattr(local, "share_of_cores", lambda workers: 2)
    monkeypatch.setattr(local, "usable_memory", lambda: 2**34)
    with Local().open(tmp_path) as pool:
        assert list(pool.map(id, tasks := [SimpleNamespace(one_core=True)] * 20)) == list(map(id, tasks))
        assert capacity(pool) == 2 and not pool.workers.started
