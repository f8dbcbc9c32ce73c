"""Real Ray processes, on loopback."""

import socket
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import toy_tasks
from toy_tasks import wait_until

from creativenet.engines.interleaving import interleave
from creativenet.engines.ray_cluster import Ray, private_ray
from creativenet.errors import UserError

ray = pytest.importorskip("ray")
# Ray leaves its log files and child processes to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture(scope="module", autouse=True)
def web_requests():
    """A proxy on loopback that notes the first line of each web request, and passes none on."""
    lines = []

    def listen():
        with suppress(OSError):
            while True:
                with server.accept()[0] as connection:
                    lines.append(connection.recv(200).partition(b"\r")[0].decode())

    with socket.create_server(("127.0.0.1", 0)) as server, pytest.MonkeyPatch.context() as patch:
        here = f"http://127.0.0.1:{server.getsockname()[1]}"
        for name in ("http_proxy", "https_proxy"):
            patch.setenv(name, here)
            patch.setenv(name.upper(), here)
        for name in ("no_proxy", "NO_PROXY"):
            patch.setenv(name, "127.0.0.1,localhost")
        # A cluster that ray.init() did not start reports that it will not report.
        patch.setenv("RAY_USAGE_STATS_REPORT_URL", f"{here}/usage")
        patch.delenv("RAY_ADDRESS", raising=False)
        patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        threading.Thread(target=listen, daemon=True).start()
        yield lines


def listening_hosts(processes):
    hosts = set()
    for process in processes:
        with suppress(psutil.Error):
            connections = getattr(process, "net_connections", None) or process.connections  # before psutil 6
            hosts |= {one.laddr.ip for one in connections() if one.status == psutil.CONN_LISTEN}
    return {host.removeprefix("::ffff:") for host in hosts}


def test_a_ray_of_its_own_is_silent_stays_on_loopback_and_ends_with_the_run(tmp_path, web_requests, capfd):
    me, home, asked = psutil.Process(), str(Path.home()), len(web_requests)
    before = set(me.children(recursive=True))
    with Ray().open(tmp_path) as pool:
        (seen,) = pool.map(toy_tasks.surroundings, [(tmp_path, 1)])
        started = set(me.children(recursive=True)) - before
        assert listening_hosts(started) == {"127.0.0.1"}
    assert seen["HOME"] == str(Path.home()) == home
    assert web_requests[asked:] == []
    wait_until(lambda: all(toy_tasks.is_gone(process.pid) for process in started), 120)
    assert list(Ray().map(abs, [-2])) == [2]  # a second one, in the same process
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("address", ["127.0.0.1:{port}", "ray://127.0.0.1:{port}", "127.0.0.1"])
def test_an_address_where_no_ray_listens_is_refused(address):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(UserError, match=r"engine\.address=.*cannot join Ray"):
            list(Ray(address=address.format(port=closed.getsockname()[1])).map(abs, [1]))


class TestTwoNodes:
    """The head has one CPU and no GPU. The other node declares two CPUs and one GPU."""

    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(web_requests):
        from ray.cluster_utils import Cluster

        with private_ray():
            cluster = Cluster()
            try:
                cluster.add_node(num_cpus=1, include_dashboard=False)
                cluster.gpu_node = cluster.add_node(num_cpus=2, num_gpus=1).node_id
                yield cluster
            finally:
                cluster.shutdown()
        assert set(web_requests) <= {"POST /usage HTTP/1.1"}

    def test_gpu_tasks_go_to_the_gpu_and_halves_share_it(self, cluster, tmp_path):
        for name in ("halves", "whole", "none"):
            (tmp_path / name).mkdir()
        with Ray(address=cluster.address, gpus=0.5).open(tmp_path) as halves, Ray().open(tmp_path) as auto:
            on_gpu = (cluster.gpu_node, "0")
            assert list(halves.map(toy_tasks.ray_place, [(tmp_path / "halves", 2)] * 2)) == [on_gpu] * 2
            assert list(auto.map(toy_tasks.ray_place, [(tmp_path / "whole", 1)], use_gpu=True)) == [on_gpu]
            places = auto.map(toy_tasks.ray_place, [(tmp_path / "none", 3)] * 3)
            assert sorted(Counter(node for node, _ in places).values()) == [1, 2]

    def test_gpu_tasks_share_a_process_unless_it_is_tied_to_another_gpu(self, cluster, tmp_path):
        with Ray(address=cluster.address, retries=0).open(tmp_path) as pool:
            tasks = [False, False, True, False]
            *reused, moved = pool.map(toy_tasks.process_id, tasks, use_gpu=True)
        assert len(reused) == 3 and len(set(reused)) == 1 and moved not in reused

    def test_jobs_of_one_task_each_run_side_by_side(self, cluster, tmp_path):
        seen = []

        def job(pool):
            seen.extend(pool.map(toy_tasks.surroundings, [(tmp_path, 3)]))

        with Ray(address=cluster.address).open(tmp_path) as pool:
            interleave(pool, [job] * 3)
        assert len(seen) == 3

    def test_errors_are_not_retried_and_hopeless_tasks_are_refused(self, cluster, tmp_path):
        with Ray(address=cluster.address, retries=1).open(tmp_path) as pool:
            with pytest.raises(UserError, match="This task is refused"):
                list(pool.map(toy_tasks.refuse, [tmp_path / "log"]))
            assert (tmp_path / "log").read_text() == "tried\n"
            with pytest.raises(UserError, match=r"Ray lost a task, with engine\.retries=1"):
                list(pool.map(toy_tasks.die, [0]))
            with pytest.raises(UserError, match=r"engine\.threads=3.*2 CPUs and 1 GPUs"):
                list(Ray(threads=3).map(abs, [1]))

    def test_a_run_survives_a_killed_worker_with_the_same_predictions(self, cluster, same_as_here, tmp_path):
        def worker_in_a_fold():
            if not any(tmp_path.glob("folds/*/.lock")):
                return None
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    if any(file.path.startswith(str(tmp_path / "folds")) for file in process.open_files()):
                        return process
            return None

        with ThreadPoolExecutor() as beside:
            killed = beside.submit(lambda: wait_until(worker_in_a_fold).kill())
            assert same_as_here(tmp_path, "engine=ray", f"engine.address={cluster.address}", "engine.gpus=1")
            killed.result()
