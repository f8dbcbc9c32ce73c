"""A private Slurm of one node on loopback, from Debian's slurmctld, slurmd, slurm-client and munge."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from toy_tasks import wait_until

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={root}/munge.socket
SlurmUser=root
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=2
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 Gres=gpu:1
PartitionName=low Nodes=ALL Default=YES PriorityTier=1
PartitionName=high Nodes=ALL PriorityTier=2 PreemptMode=OFF
"""


def obstacle():
    """Why it cannot start here, or None."""
    if missing := [name for name in ("sbatch", "slurmctld", "slurmd", "munged") if not shutil.which(name)]:
        return f"needs {', '.join(missing)}: Debian's slurm-client, slurmctld, slurmd and munge"
    if os.geteuid() != 0:
        return "needs root, to start slurmd"
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        return "Slurm listens on the address of this machine's name, which is not 127.0.0.1"
    return None


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout.strip()


@contextmanager
def one_node_slurm(patch):
    """Yields the daemons. `patch` points this process's Slurm commands at them."""
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        root.chmod(0o755)
        with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
            ports = [server.getsockname()[1] for server in (one, two)]
        host = socket.gethostname().partition(".")[0]
        (root / "slurm.conf").write_text(CONFIG.format(root=root, host=host, ports=ports))
        (root / "gres.conf").write_text("Name=gpu File=/dev/null\n")  # declared, to check the requests
        (root / "munge.key").touch(0o600)
        (root / "munge.key").write_bytes(os.urandom(128))
        patch.setenv("SLURM_CONF", str(root / "slurm.conf"))
        log, daemons = stack.enter_context((root / "daemons.log").open("w")), []

        def start(*command):
            daemons.append(stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log)))
            stack.callback(daemons[-1].terminate)

        def is_up(condition):
            assert all(daemon.poll() is None for daemon in daemons), (root / "daemons.log").read_text()
            return condition()

        files = (f"--{name}-file={root}/munge.{name}" for name in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={root}/munge.socket", "--origin=127.0.0.1", *files)
        wait_until(lambda: is_up((root / "munge.socket").exists))
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: is_up(lambda: "idle" in ask("sinfo", "--noheader", "--format=%T").split()), 60)
        try:
            yield daemons
        finally:
            ask("scancel", "--user=root")
            wait_until(lambda: not ask("squeue", "--noheader"), 120)
