"""Train a decoder on two recordings, and replay a third through the feedback page."""

import sys

from find_data import study

import creativenet as cn
from creativenet.cli.main import main as creativenet

folder = study("eegmmidb")
run = cn.train(
    "data=eegmmidb",
    f"data.root={folder}",
    "data.subjects=[S007]",
    "data.dataset.runs=[4,8]",
    "data.windows={start_s:0.5,length_s:2,step_s:0.5}",
    "preprocess=causal",  # only filters that can run live
    "preprocess.bandpass.low_hz=7",
    "model=tangent_logreg",
    "split=leave_one_recording_out",
    "output_dir=outputs/feedback",
)
cn.export(run, "outputs/hands.decoder")

# With an amplifier, give --source NAME in place of --replay and --speed.
replay = ["--replay", str(next(folder.rglob("S007R12.edf"))), "--speed", "8"]
rule = ["--target", "left", "--step", "0.25", "--smooth", "0.5"]
gates = ["--blink-limit", "0", "--muscle-limit", "0"]  # off, so that artefacts do not pause it
page = ["--page", "0"]  # on any free port; open the address that is printed
sys.exit(creativenet(["stream", "outputs/hands.decoder", *replay, *rule, *gates, *page]))
