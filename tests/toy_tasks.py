"""Work for engines that starts without importing torch."""

import multiprocessing
import os
import time
from pathlib import Path

import psutil

from creativenet.errors import UserError


def wait_until(condition, patience_s=300):
    deadline = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def surroundings(meeting):
    """The worker's environment, once `count` tasks are running at the same time."""
    folder, count = meeting
    Path(folder, str(os.getpid())).touch()
    wait_until(lambda: len(list(Path(folder).iterdir())) >= count)
    return dict(os.environ)


def ray_place(meeting):
    import ray

    surroundings(meeting)
    return ray.get_runtime_context().get_node_id(), os.environ.get("CUDA_VISIBLE_DEVICES")


def process_id(other_gpu):
    """With `other_gpu`, the process looks afterwards as if CUDA had started on a GPU that Ray never gives."""
    from creativenet.engines import ray_cluster

    if other_gpu:
        ray_cluster._first_gpus()[:] = [7]
    return os.getpid()


def refuse(log):
    with Path(log).open("a") as file:
        file.write("tried\n")
    raise UserError("This task is refused.")


def die(_):
    psutil.Process().kill()


def hang_once(marker):
    """The first attempt writes its process id to `marker` and waits to be stopped. The next one returns."""
    if Path(marker).exists():
        return "second attempt"
    Path(f"{marker}.new").write_text(str(os.getpid()))
    Path(f"{marker}.new").rename(marker)
    time.sleep(600)
    return "never stopped"


def die_once(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        die(None)
    return "second attempt"


def hang_or_refuse(task):
    """Refuses once its sibling hangs."""
    role, marker = task
    if role == "hang":
        return hang_once(marker)
    wait_until(Path(marker).exists)
    raise UserError("This task is refused.")


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def needs_the_gpu_alone(task):
    """Runs out of memory while another worker process lives, and always if its `size` is above 1."""
    folder, size = task
    Path(folder, str(os.getpid())).touch()
    wait_until(lambda: len(list(Path(folder).iterdir())) >= 2)
    if size * sum(not is_gone(int(path.name)) for path in Path(folder).iterdir()) > 1:
        raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")
    return size


def start_a_process(_):
    """As a DataLoader does."""
    (process := multiprocessing.Process(target=int)).start()
    process.join()
    return process.exitcode
