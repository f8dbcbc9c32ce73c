import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import toy_tasks
from one_node_slurm import ask, obstacle, one_node_slurm
from toy_tasks import is_gone, wait_until

from creativenet.engines import slurm as module
from creativenet.engines.slurm import Slurm
from creativenet.errors import UserError

pytest.importorskip("submitit")


def results(folder, work, tasks, use_gpu=False, **settings):
    with Slurm(poll_s=0.3, **settings).open(folder) as pool:
        return list(pool.map(work, tasks, use_gpu))


class TestLocalExecutor:
    def test_tasks_are_dealt_among_the_jobs_and_no_pickle_stays(self, tmp_path):
        assert sorted(results(tmp_path, abs, range(-5, 0), executor="local", jobs=2)) == [1, 2, 3, 4, 5]
        assert len(list(tmp_path.glob("slurm/*.out"))) == 2
        assert not list(tmp_path.rglob("*.pkl"))

    def test_a_job_that_gets_the_pre_emption_signal_is_requeued(self, tmp_path):
        marker = tmp_path / "pid"
        with ThreadPoolExecutor() as beside:
            beside.submit(
                lambda: wait_until(marker.exists) and os.kill(int(marker.read_text()), signal.SIGUSR2)
            )
            assert results(tmp_path, toy_tasks.hang_once, [marker], executor="local") == ["second attempt"]
        assert len(list(tmp_path.glob("slurm/*.out"))) == 1  # the same job, not a new one

    def test_a_lost_job_is_submitted_again_until_the_retries_are_spent(self, tmp_path):
        assert results(tmp_path, toy_tasks.die_once, [tmp_path / "died"], executor="local") == [
            "second attempt"
        ]
        with pytest.raises(UserError, match=r"engine\.retries=0.*log\.out.*engine\.memory_gb"):
            results(tmp_path, toy_tasks.die, [0], executor="local", retries=0)

    def test_an_error_comes_back_as_it_is_and_stops_the_other_jobs(self, tmp_path):
        marker = tmp_path / "pid"
        with pytest.raises(UserError, match="This task is refused"):
            results(tmp_path, toy_tasks.hang_or_refuse, [("hang", marker), ("no", marker)], executor="local")
        wait_until(lambda: is_gone(int(marker.read_text())), 60)


def test_without_slurm_the_message_says_what_is_missing(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(UserError, match=r"needs sbatch.*engine\.executor=local"):
        results(tmp_path, abs, [1])


def test_an_option_that_would_hide_the_jobs_is_refused():
    with pytest.raises(UserError, match="cannot set --job-name"):
        Slurm(options={"--job-name": "mine"})


PARTITIONS = "short* (null)\ncards gpu:a100:4(S:0-1)\n"


def asked_gres(monkeypatch, tmp_path, listed, use_gpu=True, **settings):
    import submitit

    monkeypatch.setattr(module, "output_of", lambda *command: listed)
    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda kind: 2))
    return module._Arrays(Slurm(**settings), submitit, tmp_path)._executor(use_gpu).parameters["gres"]


@pytest.mark.parametrize(
    ("variable", "settings", "expected"),
    [
        ("", {}, None),
        ("", {"partition": "cards"}, "gpu:1"),
        ("", {"partition": "cards", "use_gpu": False}, None),
        ("", {"options": {"--partition": "cards"}}, "gpu:1"),
        ("", {"partition": "cards", "options": {"gpus-per-node": 1}}, None),
        ("cards", {}, "gpu:1"),
    ],
)
def test_a_network_gets_a_gpu_however_its_partition_is_named(
    tmp_path, monkeypatch, variable, settings, expected
):
    monkeypatch.setenv("SBATCH_PARTITION", variable)
    assert asked_gres(monkeypatch, tmp_path, PARTITIONS, **settings) == expected


def test_where_sinfo_fails_the_user_has_to_say_whether_to_ask_for_a_gpu(tmp_path, monkeypatch):
    with pytest.raises(UserError, match=r"sinfo does not tell.*engine\.gpus=1"):
        asked_gres(monkeypatch, tmp_path, None)
    assert asked_gres(monkeypatch, tmp_path, None, gpus=1) == "gpu:1"


class TestRealSlurm:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def slurm():
        if reason := obstacle():
            pytest.skip(reason)
        with pytest.MonkeyPatch.context() as patch, one_node_slurm(patch) as daemons:
            sockets = [one for daemon in daemons for one in psutil.Process(daemon.pid).net_connections()]
            assert {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
            yield

    def test_an_array_gets_what_was_asked_for(self, tmp_path):
        (meeting := tmp_path / "meeting").mkdir()
        settings = {
            "threads": 2,
            "memory_gb": 0.5,
            "setup": ("export LAB=ours",),
            "options": {"comment": "a b"},
        }
        seen = results(tmp_path / "a folder", toy_tasks.surroundings, [(meeting, 1)] * 2, True, **settings)
        assert sorted(one["SLURM_ARRAY_TASK_ID"] for one in seen) == ["0", "1"]
        names = ("SLURM_CPUS_PER_TASK", "SLURM_MEM_PER_NODE", "SLURM_GPUS_ON_NODE", "OMP_NUM_THREADS", "LAB")
        assert [seen[0][name] for name in names] == ["2", "512", "1", "2", "ours"]

    def test_a_refusal_is_passed_on(self, tmp_path):
        with pytest.raises(UserError, match=r"Slurm refused.*nowhere.*engine\.partition"):
            results(tmp_path, abs, [1], partition="nowhere")

    def test_an_error_cancels_the_other_jobs(self, tmp_path):
        marker = tmp_path / "pid"
        with pytest.raises(UserError, match="This task is refused"):
            results(tmp_path, toy_tasks.hang_or_refuse, [("hang", marker), ("refuse", marker)])
        wait_until(lambda: is_gone(int(marker.read_text())) and not ask("squeue", "--noheader"), 60)

    def test_the_jobs_of_a_killed_command_are_cancelled_by_the_next(self, tmp_path):
        marker = tmp_path / "pid"
        script = (
            "import sys, toy_tasks; from pathlib import Path\n"
            "from creativenet.engines.slurm import Slurm\n"
            "with Slurm().open(Path(sys.argv[1])) as pool: list(pool.map(toy_tasks.hang_once, sys.argv[2:]))"
        )
        with subprocess.Popen([sys.executable, "-c", script, tmp_path, marker]) as command:
            try:
                wait_until(marker.exists)
            finally:
                command.kill()
        assert results(tmp_path / "another run", abs, [-1]) == [1]
        assert not is_gone(int(marker.read_text()))
        assert results(tmp_path, toy_tasks.hang_once, [marker]) == ["second attempt"]
        wait_until(lambda: is_gone(int(marker.read_text())), 60)

    def test_a_run_survives_pre_emption_with_the_same_predictions(self, same_as_here, tmp_path):
        def pre_empt():
            wait_until(lambda: list(tmp_path.glob("folds/*/.lock")))
            job = ask("squeue", "--noheader", "--format=%i")
            ask("sbatch", "--partition=high", "--cpus-per-task=2", "--output=/dev/null", "--wrap=true")
            wait_until(lambda: ask("squeue", "--noheader", f"--job={job}", "--format=%T") == "PENDING", 120)
            ask("scontrol", "update", f"JobId={job}", "StartTime=now")  # Slurm would rest it for two minutes

        with ThreadPoolExecutor() as beside:
            pre_empted = beside.submit(pre_empt)
            assert same_as_here(tmp_path, "engine=slurm", "engine.jobs=1", "engine.poll_s=0.5")
            pre_empted.result()
        assert "PREEMPTION" in "".join(path.read_text() for path in tmp_path.glob("slurm/*.out"))
