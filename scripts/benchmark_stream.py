"""Whether `creativenet stream` keeps up: ResNet18 at 224 px, a 100 ms step, real EEG at its own pace.

    python scripts/benchmark_stream.py DATA/eegmat [--seconds 600]
    python scripts/benchmark_stream.py DATA/eegmat --osc [--seconds 30]

The network is barely trained, which does not change its speed. The command runs in a process of its own and
draws its bars. Latency runs from the stamp of a window's last sample to the arrival of its prediction here,
so it includes the wait for that sample's chunk and both LSL hops. LSL is kept to this machine.

With --osc, the decoder is linear (tangent_logreg), the gates, the page and the log are on, and latency runs
to the arrival of the OSC message /creativenet/reward. Windows that a gate holds are not timed.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import threading
import uuid
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import psutil
from pythonosc.osc_message import OscMessage

STEP_S, CHUNK_S = 0.1, 0.02
COMMAND = [sys.executable, "-m", "creativenet"]
CONFIG = f"""
[ports]
IPv6 = disable
MulticastPort = 27500
BasePort = 27501
PortRange = 16
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {uuid.uuid4().hex}
[log]
level = -3
"""


def build_decoder(data: Path, folder: Path, linear: bool = False) -> Path:
    import creativenet

    network = (
        *("model=resnet18", "model.pretrained=false"),
        *("trainer.max_epochs=1", "trainer.draws_per_epoch=4", "trainer.batch_size=2"),
    )
    run = creativenet.train(
        *("data=eegmat", f"data.root={data}", "data.subjects=[Subject00]", "data.windows.step_s=6"),
        *("preprocess=causal", "baseline=null", *(["model=tangent_logreg"] if linear else network)),
        f"output_dir={folder / 'run'}",
    )
    return creativenet.export(run, fold=0).save(folder / "benchmark.decoder")


def replay(lsl: Any, path: Path, stop: threading.Event) -> None:
    """The recording in a loop. Each chunk leaves when its last sample is due."""
    raw = mne.io.read_raw(path, verbose="error")
    values, sfreq = raw.get_data().T * 1e6, raw.info["sfreq"]
    info = lsl.StreamInfo("replay", "EEG", len(raw.ch_names), sfreq, "float32", "replay")
    info.set_channel_names(raw.ch_names)
    info.set_channel_units("microvolts")
    outlet, start, samples = lsl.StreamOutlet(info), lsl.local_clock(), np.arange(round(CHUNK_S * sfreq))
    while not stop.wait(max(0.0, start + samples[-1] / sfreq - lsl.local_clock())):
        outlet.push_chunk(values[samples % len(values)], start + samples / sfreq)
        samples = samples + len(samples)


def listen(lsl: Any, process: psutil.Process, seconds: float) -> np.ndarray:
    """For each prediction: its stamp, its latency in seconds, and the command's memory in MB."""
    found = lsl.resolve_streams(120, name="CreativeNet")
    if not found:
        raise SystemExit("The command published no stream.")
    inlet, rows = lsl.StreamInlet(found[0], recover=False), []
    inlet.open_stream(30)
    while not rows or rows[-1][0] - rows[0][0] < seconds:
        if (stamp := inlet.pull_sample(60)[1]) is None:
            raise SystemExit("No prediction came for a minute.")
        rows.append((stamp, lsl.local_clock() - stamp, process.memory_info().rss / 1e6))
    return np.array(rows)


def listen_to_osc(lsl: Any, receiver: socket.socket, process: psutil.Process, seconds: float) -> np.ndarray:
    """For each window: when its reward message arrived, and the command's memory in MB."""
    rows: list[tuple[float, float]] = []
    state = "waiting"
    while not rows or rows[-1][0] - rows[0][0] < seconds:
        message, arrived = OscMessage(receiver.recv(4096)), lsl.local_clock()
        if message.address == "/creativenet/state":
            state = message.params[0]
        elif message.address == "/creativenet/reward" and state != "waiting":
            rows.append((arrived, process.memory_info().rss / 1e6))
    return np.array(rows)


def with_stamps(arrivals: np.ndarray, log: pd.DataFrame) -> np.ndarray:
    """Rows as `listen` gives them. The session's log has the stamp of each window, in the same order."""
    log, arrivals = log[: len(arrivals)], arrivals[: len(log)]
    print(f"{(log['status'] != 'ok').sum()} of {len(log)} windows were held, and count as skipped below")
    rows = np.c_[log["time_s"], arrivals[:, 0] - log["time_s"], arrivals[:, 1]]
    return rows[log["status"] == "ok"]


def report(rows: np.ndarray) -> None:
    elapsed_s, latency_ms, memory_mb = rows[:, 0] - rows[0, 0], rows[:, 1] * 1e3, rows[:, 2]
    print("until (s)  predictions  p95 latency (ms)  memory (MB)")
    for part in filter(len, np.array_split(np.arange(len(rows)), 10)):
        p95 = np.percentile(latency_ms[part], 95)
        print(f"{elapsed_s[part[-1]]:9.0f}  {len(part):11d}  {p95:16.1f}  {memory_mb[part].max():11.1f}")
    steps = round(elapsed_s[-1] / STEP_S) + 1
    print(f"{len(rows)} predictions in {elapsed_s[-1]:.0f} s; {steps - len(rows)} of {steps} steps skipped")
    print(
        "latency: median {:.1f} ms, p95 {:.1f} ms, max {:.1f} ms".format(
            *np.percentile(latency_ms, [50, 95, 100])
        )
    )
    later = elapsed_s >= elapsed_s[-1] / 10
    growth = np.polyfit(elapsed_s[later] / 60, memory_mb[later], 1)[0]
    print(
        f"memory: {memory_mb[0]:.1f} MB to {memory_mb[-1]:.1f} MB; {growth:+.2f} MB/min after the first tenth"
    )
    print(f"{os.cpu_count()} cores, OMP_NUM_THREADS={os.environ.get('OMP_NUM_THREADS', 'unset')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the eegmat folder, with Subject00 and Subject01")
    parser.add_argument("--seconds", type=float, help="default: 600, or 30 with --osc")
    parser.add_argument("--osc", action="store_true", help="time a linear decoder's feedback")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, socket.socket(type=socket.SOCK_DGRAM) as receiver:
        folder = Path(scratch)
        (folder / "lsl_api.cfg").write_text(CONFIG)
        os.environ["LSLAPICFG"] = str(folder / "lsl_api.cfg")
        from mne_lsl import lsl

        decoder, stop = build_decoder(arguments.data.absolute(), folder, arguments.osc), threading.Event()
        player = threading.Thread(target=replay, args=(lsl, arguments.data / "Subject01_1.edf", stop))
        words = [*COMMAND, "stream", str(decoder), "--source", "replay", "--step", str(STEP_S)]
        if arguments.osc:
            receiver.bind(("127.0.0.1", 0))
            receiver.settimeout(120)
            words += ["--target", "rest", "--osc", str(receiver.getsockname()[1]), "--page", "0"]
            words += ["--session-dir", str(folder / "session")]
        as_terminal = os.environ | {"TTY_COMPATIBLE": "1", "TERM": "xterm"}
        with psutil.Popen(words, stdout=subprocess.DEVNULL, env=as_terminal) as process:
            player.start()
            try:
                if arguments.osc:
                    rows = listen_to_osc(lsl, receiver, process, arguments.seconds or 30)
                else:
                    rows = listen(lsl, process, arguments.seconds or 600)
            finally:
                process.terminate()
                stop.set()
                player.join()
        if arguments.osc:
            rows = with_stamps(rows, pd.read_csv(folder / "session" / "log.csv"))
    report(rows)


if __name__ == "__main__":
    main()
