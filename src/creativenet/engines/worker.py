"""A worker process of the local engine.

multiprocessing would run the user's script again in each worker, and joblib's workers cannot be given a GPU
each. These also end the moment their parent does, so a killed run leaves nothing that writes to its folder.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress

from creativenet.engines.call import Call, Reply
from creativenet.errors import UserError


class Worker:
    def __init__(self, variables: Mapping[str, str]) -> None:
        # Ctrl-C reaches every process of the terminal. The parent alone answers it.
        start = (
            "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
            f"import sys; sys.path[:] = {[str(entry) for entry in sys.path]!a}; "
            f"from {__name__} import serve; serve()"
        )
        self.process = subprocess.Popen(
            [sys.executable, "-c", start],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **variables},
        )

    def run(self, call: Call) -> Reply | None:
        """None if the process died."""
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump(pickle.dumps(call), self.process.stdin)
            self.process.stdin.flush()
            outcome: Reply = pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return outcome

    def close(self) -> str:
        """End the process, and say how it ended."""
        self.process.kill()
        status = self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()
        return (signal.strsignal(-status) or "signal") if status < 0 else f"exit status {status}"


def serve() -> None:
    """Answer the calls that arrive on stdin. Whatever a task prints goes to stderr."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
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
