"""Several jobs on one pool."""

import io
import signal
import sys
import threading
import time
from functools import partial
from types import SimpleNamespace

import pytest
import toy_tasks
from toy_tasks import is_gone, wait_until

from creativenet import progress
from creativenet.engines import interleaving, slurm
from creativenet.engines.interleaving import interleave, timeout
from creativenet.engines.local import Local
from creativenet.engines.slurm import Slurm
from creativenet.errors import UserError

ENGINES = {"local": Local(workers=2), "slurm": Slurm(executor="local", poll_s=0.2, jobs=2)}


@pytest.fixture(params=ENGINES)
def engine(request):
    if request.param == "slurm":
        pytest.importorskip("submitit")
    return ENGINES[request.param]


def test_jobs_run_side_by_side_and_a_failure_stops_only_its_own_tasks(engine, tmp_path):
    (meeting := tmp_path / "meeting").mkdir()
    endings = {}

    def waits(pool):
        endings["waits"] = len(list(pool.map(toy_tasks.surroundings, [(meeting, 2)])))

    def fails_and_joins(pool):
        wait_until(lambda: list(meeting.iterdir()))
        with pytest.raises(UserError):
            list(pool.map(toy_tasks.refuse, [tmp_path / "log"]))
        endings["fails"] = len(list(pool.map(toy_tasks.surroundings, [(meeting, 2)])))

    with engine.open(tmp_path) as pool:
        interleave(pool, [waits, fails_and_joins])
    assert endings == {"waits": 1, "fails": 1}


def test_ctrl_c_stops_the_job_that_waits_and_the_one_that_computes(engine, tmp_path):
    marker, stopped = tmp_path / "pid", []

    def job(work, pool):
        try:
            work(pool)
        except KeyboardInterrupt:
            stopped.append(work)
            raise

    def waits(pool):
        list(pool.map(toy_tasks.hang_once, [marker]))

    def computes(pool):
        wait_until(marker.exists)
        signal.raise_signal(signal.SIGINT)
        wait_until(lambda: False, 60)

    with pytest.raises(KeyboardInterrupt), engine.open(tmp_path) as pool:
        interleave(pool, [partial(job, work) for work in (waits, computes, pytest.fail)])
    assert set(stopped) == {waits, computes}
    wait_until(lambda: is_gone(int(marker.read_text())), 60)


def test_jobs_take_turns_and_open_only_as_the_pool_needs_them():
    class Slow:
        capacity = 2

        def map(self, work, tasks, use_gpu=False):
            time.sleep(timeout(0.3))
            yield from map(work, tasks)

    alone, open_jobs, most = threading.Lock(), set(), []

    def job(number, pool):
        open_jobs.add(number)
        for _ in pool.map(abs, [number]):
            assert alone.acquire(blocking=False)
            most.append(len(open_jobs))
            time.sleep(0.01)
            alone.release()
        open_jobs.remove(number)

    interleave(Slow(), [partial(job, number) for number in range(9)])
    assert len(most) == 9 and 1 < max(most) <= 4


def test_slurm_jobs_of_all_arrays_together_stay_within_the_limit(tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    (meeting := tmp_path / "meeting").mkdir()
    seen = []

    def watch(pool):
        wait_until(lambda: list(meeting.iterdir()))
        seen.append(len(list(tmp_path.glob("slurm/*_submitted.pkl"))))
        (meeting / "another").touch()

    def job(work, tasks, pool):
        seen.append(len(list(pool.map(work, tasks))))

    monkeypatch.setattr(interleaving, "TASKS_PER_WORKER", 3)
    with Slurm(executor="local", poll_s=0.1, jobs=1).open(tmp_path) as pool:
        interleave(
            pool, [partial(job, toy_tasks.surroundings, [(meeting, 2)]), partial(job, abs, [1]), watch]
        )
    assert seen == [1, 1, 1]


def test_slurm_cancels_only_the_array_of_the_job_that_failed(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(slurm, "output_of", lambda *command: asked.append(command))
    slurm._Arrays(Slurm(), None, tmp_path).cancel([SimpleNamespace(job_id=f"41_{task}") for task in (0, 1)])
    assert asked == [("scancel", "41"), ("scancel", "--full", "--signal=KILL", "41")]


def test_the_bars_of_jobs_that_end_in_any_order_leave_the_terminal_as_it_was(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda own: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    bars = [progress.progress("folds", 0, 1) for _ in range(2)]
    for name, bar in zip(("first", "second"), bars, strict=True):
        with progress.labelled(name):
            bar.__enter__()
    for bar in bars:
        bar.__exit__(None, None, None)
    assert sys.stderr is terminal
    assert all(f"{name}: folds" in terminal.getvalue() for name in ("first", "second"))
