"""Tasks on Ray: a cluster that is running, or one started for this run."""

import gc
import logging
import os
import secrets
import signal
import site
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import Field

from creativenet.engines import Engine, Pool, Results, Work
from creativenet.engines.call import Call, Reply, environment
from creativenet.engines.gpus import OutOfGpuMemory
from creativenet.engines.interleaving import timeout
from creativenet.engines.memory import usable_memory
from creativenet.engines.threads import allowed_cpus
from creativenet.errors import UserError, require
from creativenet.settings import Count

MOST_SUBMITTED = 256  # each task holds a window table in Ray's object store
_HOME_VARIABLES = ("HOME", "USERPROFILE")  # Windows reads only the second


@dataclass(frozen=True)
class Ray(Engine):
    name: str = "ray"
    address: str | None = None
    """`HOST:PORT` of a running cluster, or `auto`. `null` takes `RAY_ADDRESS` if it is set, and otherwise
    starts a Ray on this machine.
    """
    threads: Count = 1
    """CPUs for each task."""
    gpus: Annotated[float, Field(ge=0, le=1)] | None = None
    """GPUs for each task: with 0.25, four tasks share one. `null` is 1 for a network if the cluster has any,
    and otherwise 0.
    """
    retries: Annotated[int, Field(ge=0)] = 3
    """How often a task starts again after its worker or node is lost."""
    autoscaling: bool = False
    """Where no node fits a task yet, wait for one. With `false` the run is refused."""

    @contextmanager
    def open(self, folder: Path) -> Iterator[Pool]:
        ray, address = require("ray", "ray"), self.address or os.environ.get("RAY_ADDRESS")
        with ExitStack() as stack:
            variables = {}
            if not ray.is_initialized():
                if threading.current_thread() is threading.main_thread():
                    stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
                if not address:
                    variables = dict.fromkeys(_HOME_VARIABLES, str(Path.home()))
                    stack.enter_context(private_ray())
                stack.callback(ray.shutdown)
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", module="ray")
                    _connect(ray, address)
                stack.enter_context(environment(variables))
            yield _Cluster(self, ray, variables)


@contextmanager
def private_ray() -> Iterator[None]:
    """A Ray that starts in this block listens on loopback, and contacts nobody.

    With usage reports off, Ray still asks the cloud metadata addresses who hosts it, unless its home folder
    describes the cluster. So its processes get a home of their own.
    """
    from ray._private import ray_constants

    with tempfile.TemporaryDirectory(prefix="creativenet-ray-") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n", encoding="utf-8")
        Path(home, ".ray").mkdir(0o700)
        (token := Path(home, ".ray", "auth_token")).touch(0o600)  # Ray would announce one that it made itself
        token.write_text(secrets.token_hex(32), encoding="ascii")
        variables = {
            **dict.fromkeys(_HOME_VARIABLES, home),
            "PYTHONUSERBASE": site.getuserbase(),
            "RAY_USAGE_STATS_ENABLED": "0",
            ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0",  # on every system, despite its name
        }
        before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
        try:
            _forget_token()
            with environment(variables):
                yield
        finally:
            _forget_token()
            ray_constants.ENABLE_RAY_CLUSTER = before


def _forget_token() -> None:
    """Ray reads its token once for each process. Before 2.52 it has none."""
    from ray import _raylet

    if loader := getattr(_raylet, "AuthenticationTokenLoader", None):
        loader.instance().reset_cache()


def _connect(ray: Any, address: str | None) -> None:
    quiet = {"logging_level": logging.ERROR, "log_to_driver": False}
    if not address:
        ray.init("local", include_dashboard=False, **_allocation(), **quiet)
        return
    try:
        if address != "auto":  # Ray itself would keep trying for many minutes
            place = urlsplit(address if "://" in address else f"//{address}")
            if not place.hostname or not place.port:
                raise ValueError("it needs the form HOST:PORT")
            socket.create_connection((place.hostname, place.port), timeout=10).close()
        ray.init(address, **quiet)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        cause = " ".join(str(error).split())
        advice = (
            "Install the cluster's versions of Ray and Python here, or use"
            if "mismatch" in cause.lower()
            else "Give the address that 'ray start --head' printed, or"
        )
        raise UserError(
            f"engine.address={address}: cannot join Ray ({cause}). {advice} engine.address=null to start Ray "
            "here."
        ) from None


def _allocation() -> dict[str, int]:
    """Inside a Slurm job, Ray would count on the CPUs and the memory of the whole node."""
    if "SLURM_JOB_ID" not in os.environ:
        return {}
    return {"num_cpus": allowed_cpus(), "object_store_memory": max(usable_memory() // 5, 2**27)}


@cache
def _first_gpus() -> list[int | str]:
    """The GPUs of this process's first task. Once CUDA has started, a process cannot move to others."""
    return list(require("ray", "ray").get_gpu_ids())


def _run(call: Call) -> Reply | None:
    """None if Ray gave this process other GPUs than before, so that the task needs another process."""
    if require("ray", "ray").get_gpu_ids() != _first_gpus():
        return None
    reply = call()
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.empty_cache()  # Ray may now give the GPU to somebody else
    return reply


def _run_and_retire(call: Call) -> Reply | None:
    """A function of its own, as Ray keeps one `max_calls` for each."""
    return _run(call)


def _run_alone(call: Call) -> Reply | None:
    return _run(call)


@dataclass(frozen=True)
class _Cluster:
    settings: Ray
    ray: Any
    variables: Mapping[str, str]

    @property
    def capacity(self) -> int:
        if self.settings.autoscaling:
            return MOST_SUBMITTED
        return max(1, int(self.ray.cluster_resources().get("CPU", 0)) // self.settings.threads)

    def map(self, work: Work, tasks: Sequence[Any], use_gpu: bool = False) -> Results:
        ray, settings = self.ray, self.settings
        needs = {
            "num_cpus": settings.threads,
            "num_gpus": self._gpus(use_gpu),
            "max_retries": settings.retries,
        }
        # By default Ray ends the process after each GPU task, and the next one imports PyTorch again.
        submit = ray.remote(**needs, max_calls=0)(_run).remote
        resubmit = ray.remote(**needs, max_calls=1)(_run_and_retire).remote
        alone = ray.remote(**needs | {"num_gpus": 1}, max_calls=1)(_run_alone).remote
        calls = (Call(work, task, settings.threads) for task in tasks)
        waiting = (replace(call, variables={**call.variables, **self.variables}) for call in calls)
        running: dict[Any, Call] = {}
        unshared = set()
        try:
            while running := running | {submit(call): call for call in islice(waiting, _room(running))}:
                for reference in ray.wait(list(running), timeout=timeout(0.2))[0]:
                    call = running.pop(reference)
                    shared = 0 < needs["num_gpus"] < 1 and reference not in unshared
                    if not (reply := self._outcome(reference)):
                        running[resubmit(call)] = call
                    elif shared and isinstance(reply.error, OutOfGpuMemory):
                        unshared.add(again := alone(call))
                        running[again] = call
                    else:
                        yield reply.unwrap()
        finally:
            for reference in running:
                ray.cancel(reference, force=True)

    def _outcome(self, reference: Any) -> Reply | None:
        try:
            outcome: Reply | None = self.ray.get(reference)
        except self.ray.exceptions.RayError as error:
            raise UserError(
                f"Ray lost a task, with engine.retries={self.settings.retries}: "
                f"{str(error).strip().splitlines()[-1]} Every node needs this version of CreativeNet, and "
                "memory for its tasks: raise engine.threads to run fewer at a time."
            ) from None
        return outcome

    def _gpus(self, use_gpu: bool) -> float:
        """Ray would wait for ever on a task that no node can hold."""
        settings, nodes = self.settings, [node["Resources"] for node in self.ray.nodes() if node["Alive"]]
        gpus = settings.gpus
        if gpus is None:
            gpus = int(use_gpu and any(node.get("GPU") for node in nodes))
        sizes = sorted({(node.get("CPU", 0), node.get("GPU", 0)) for node in nodes})
        if not settings.autoscaling and not any(c >= settings.threads and g >= gpus for c, g in sizes):
            raise UserError(
                f"No Ray node can hold a task with engine.threads={settings.threads} and "
                f"engine.gpus={gpus:g}: they have {'; '.join(f'{c:g} CPUs and {g:g} GPUs' for c, g in sizes)}"
                ". Lower those, or set engine.autoscaling=true if the cluster adds nodes on demand."
            )
        return gpus


def _room(running: Mapping[Any, Call]) -> int:
    return MOST_SUBMITTED - len(running)
