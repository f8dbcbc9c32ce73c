"""A worker process of the local engine.

multiprocessing would run the user's script again in each worker, and joblib's workers cannot be given a GPU
each. These also end the moment their parent does, so a killed run leaves nothing that writes to its folder.
"""

import gc
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import psutil

from creativenet.engines.call import Call, Reply
from creativenet.errors import UserError


class Worker:
    """A new interpreter, with `variables` added to its environment."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        # Ctrl-C reaches every process of the terminal. The parent alone answers it.
        start = (
            "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
            f"import sys; sys.path[:] = {[str(entry) for entry in sys.path]!a}; "
            f"from {__name__} import serve; serve()"
        )
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", start],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **variables},
        )
        assert self.process.stdin and self.process.stdout
        self.requests, self.answers = self.process.stdin, self.process.stdout

    def run(self, call: Call) -> Reply | None:
        """None if the process died."""
        try:
            pickle.dump(pickle.dumps(call), self.requests)
            self.requests.flush()
            outcome: Reply = pickle.load(self.answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return outcome

    def close(self) -> str:
        """End the process, and say how it ended."""
        self.process.kill()
        status = int(self.process.wait() or 0)
        self.close_pipes()
        return (signal.strsignal(-status) or "signal") if status < 0 else f"exit status {status}"

    def close_pipes(self) -> None:
        for pipe in (self.requests, self.answers):
            with suppress(OSError):
                pipe.close()


class ForkedWorker(Worker):
    """A copy of this process, which need not import anything again, and shares the memory of its modules."""

    def __init__(self, variables: Mapping[str, str], siblings: Iterable[Worker]) -> None:
        (child_reads, writes), (reads, child_writes) = os.pipe(), os.pipe()
        self.requests, self.answers = os.fdopen(writes, "wb"), os.fdopen(reads, "rb")
        sys.stdout.flush()
        sys.stderr.flush()
        with warnings.catch_warnings():  # Python 3.12 counts OpenBLAS's threads, which survive a fork
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            pid = os.fork()
        if pid == 0:
            try:
                signal.signal(signal.SIGINT, signal.SIG_IGN)
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                logging.getLogger("creativenet").setLevel(logging.WARNING)
                for worker in (self, *siblings):  # or they would not notice the end of their parent
                    worker.close_pipes()
                os.environ.update(variables)
                gc.freeze()  # a collection would write to every shared page
                _answer(child_reads, child_writes)
            finally:
                os._exit(1)
        os.close(child_reads)
        os.close(child_writes)
        self.process = psutil.Process(pid)


def serve() -> None:
    """Answer the calls that arrive on stdin."""
    _answer(os.dup(0), os.dup(1))


def _answer(reads: int, writes: int) -> None:
    """Whatever a task prints goes to stderr, and its stdin is empty."""
    requests, answers = os.fdopen(reads, "rb"), os.fdopen(writes, "wb")
    os.dup2(2, 1)
    # On Windows, importing NumPy touches stdin, and hangs while a thread reads that pipe (numpy#24290).
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            while True:
                waiting.put(pickle.load(requests))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            reply = pickle.loads(waiting.get())()
        except (
            AttributeError,
            ImportError,
        ) as error:  # a call returns its own errors, so this is the loading
            advice = "Define your classes in a module on PYTHONPATH, or use engine.workers=1."
            reply = Reply(error=UserError(f"A worker cannot load its task ({error}). {advice}"))
        pickle.dump(reply, answers)
        answers.flush()
