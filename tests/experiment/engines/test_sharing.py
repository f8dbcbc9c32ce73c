"""Several jobs on one pool."""

import io
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest
import toy_tasks
from toy_tasks import is_gone, wait_until

from creativenet import progress
from creativenet.engines import slurm
from creativenet.engines.local import Local
from creativenet.engines.sharing import share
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
        share(pool, [waits, fails_and_joins])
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
        share(pool, [partial(job, work) for work in (waits, computes, pytest.fail)])
    assert set(stopped) == {waits, computes}
    wait_until(lambda: is_gone(int(marker.read_text())), 60)


def test_jobs_take_turns_and_open_only_as_the_pool_needs_them():
    class Slow:
        capacity = 2

        def map(self, work, tasks, use_gpu=False):
            time.sleep(0.3)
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

    share(Slow(), [partial(job, number) for number in range(9)])
    assert len(most) == 9 and 1 < max(most) <= 4


def test_slurm_jobs_of_all_arrays_together_stay_within_the_limit(tmp_path):
    pytest.importorskip("submitit")
    (meeting := tmp_path / "meeting").mkdir()
    with Slurm(executor="local", poll_s=0.1, jobs=1).open(tmp_path) as pool, ThreadPoolExecutor() as beside:
        first = beside.submit(list, pool.map(toy_tasks.surroundings, [(meeting, 2)]))
        wait_until(lambda: list(meeting.iterdir()))
        second = beside.submit(list, pool.map(abs, [1]))
        time.sleep(0.5)
        submitted = len(list(tmp_path.glob("slurm/*_submitted.pkl")))
        (meeting / "another").touch()
        assert (submitted, len(first.result()), len(second.result())) == (1, 1, 1)


def test_slurm_cancels_only_the_array_of_the_job_that_failed(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(slurm, "_ask", lambda *command: asked.append(command))
    slurm._Arrays(Slurm(), None, tmp_path).cancel([SimpleNamespace(job_id=f"41_{task}") for task in (0, 1)])
    assert asked == [("scancel", "41"), ("scancel", "--full", "--signal=KILL", "41")]


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")
def test_forked_workers_hold_what_was_loaded_are_replaced_and_end_with_their_parent(tmp_path):
    script = (
        "import sys, toy_tasks; from pathlib import Path; from creativenet.engines.local import Local\n"
        "def loaded(_): return 'colorsys' in sys.modules\n"  # a new interpreter could not even find this
        "with Local(workers=2).open(Path()) as pool:\n"
        "    pool.fork(lambda: __import__('colorsys'))\n"
        "    print(*pool.map(loaded, [0, 1]), flush=True)\n"
        "    print(*pool.map(toy_tasks.die_once, [sys.argv[1]]), flush=True)\n"
        "    list(pool.map(toy_tasks.hang_once, sys.argv[2:]))"
    )
    markers = [tmp_path / "one", tmp_path / "two"]
    command = [sys.executable, "-c", script, tmp_path / "died", *markers]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as parent:
        try:
            assert [parent.stdout.readline() for _ in range(2)] == ["True True\n", "second attempt\n"]
            wait_until(lambda: all(marker.exists() for marker in markers))
        finally:
            parent.kill()
    wait_until(lambda: all(is_gone(int(marker.read_text())) for marker in markers), 60)


def test_a_worker_s_stdin_is_not_the_pipe_that_its_thread_reads():
    """On Windows, importing NumPy would hang on it."""
    assert list(Local(workers=2).map(toy_tasks.stdin_is_empty, [0])) == [True]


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
