"""Run folders from the small in-memory studies of scripts/drifting_studies.py."""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import yaml

from creativenet.evaluation.design import describe_design
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.exhibit import Exhibit
from creativenet.files import write_json
from creativenet.migrations import FORMAT_VERSION
from creativenet.splits.fold import ROLES, Timeline
from creativenet.splits.temporal import WithinSubject

sys.path.append(str(Path(__file__).parents[1] / "scripts"))

from drifting_studies import SFREQ, QuickRefits, QuickSplit, Study, simulate

__all__ = ["SFREQ", "WITHIN", "QuickRefits", "QuickSplit", "Study", "add_extras", "simulate", "write_run"]

WITHIN = QuickSplit(WithinSubject)
CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905


def write_run(folder, study, make_folds=WITHIN, *, groups=None, warnings=(), extra=None, **config):
    """The four files that every finished run has."""
    table, classes = study.windows.table, study.windows.classes
    folds = make_folds(study.windows)
    predictions, timeline = study.predict(study.windows, folds), Timeline(table)
    spans, places = [], table[["subject", "recording", "start"]].to_numpy()
    for index, fold in enumerate(folds):
        for role in ROLES:
            first, lengths = timeline.spans(getattr(fold, role))
            spans += [
                (index, role, subject, recording, start / SFREQ, (start + length) / SFREQ)
                for (subject, recording, start), length in zip(places[first], lengths, strict=True)
            ]
    design = describe_design(table, folds)
    scores = summarise(predictions, classes, ordered=True, groups=groups or {}, seed=0, design=design)
    caveats = [{"code": code, "message": message} for code, message in warnings]
    metrics = {"format_version": FORMAT_VERSION, "simulated": False, "warnings": caveats, **scores}
    write_json(folder / "metrics.json", {**metrics, **(extra or {})})
    write_table(predictions, folder / "predictions.csv")
    columns = ["fold", "role", "subject", "recording", "start_s", "stop_s"]
    write_table(pd.DataFrame(spans, columns=columns), folder / "splits.csv")
    names = {"data": "made_up", "model": "lda", "split": make_folds.split.name, **config}
    settings = {key: value if key == "seed" else {"name": value} for key, value in names.items()}
    (folder / "config.yaml").write_text(yaml.safe_dump({**settings, "output_dir": str(folder)}))
    return folder


def head_positions():
    """The positions of CHANNELS in MNE's head frame."""
    info = mne.create_info(CHANNELS, 100.0, "eeg")
    info.set_montage("colin27_1020")
    return [channel["loc"][:3].tolist() for channel in info["chs"]]


def add_extras(folder, study, n_folds):
    """Every optional file, with an exhibit of each kind."""
    rng, table, classes = np.random.default_rng(0), study.windows.table, study.windows.classes
    positions, times = head_positions(), np.linspace(0, 4, 48)
    frequencies = np.geomspace(3, 30, 24)
    examples = [
        Exhibit("image", name, frequencies, times, rng.random((24, 48)), "One window.", "Time (s)", "Hz")
        for name in classes
    ]
    write_json(folder / "inputs.json", {"channels": CHANNELS, "positions": positions, "exhibits": examples})
    counts = (
        table.groupby(["recording", "subject", "label"]).size().reset_index(name="kept").assign(rejected=1)
    )
    recordings = [
        {"recording": name, "subject": rows["subject"].iloc[0], "duration_s": rows["stop"].max() / SFREQ}
        | {"group": None, "bad_s": 2.0, "log": {"bad_channels": {"interpolated": ["T7"]}}}
        for name, rows in table.groupby("recording")
    ]
    cleaning = {"notes": ["ICA saw whole recordings."], "recordings": recordings}
    write_json(folder / "cleaning.json", {**cleaning, "windows": counts.to_dict("records")})
    for fold in range(n_folds):
        patterns = rng.normal(size=(4, 3)) @ (np.array(positions) - [0, 0.015, 0.08]).T
        exhibits = [
            Exhibit("scalp", "Patterns", list("1234"), CHANNELS, patterns, average=False),
            Exhibit("bars", "Band weights", ["weight"], ["theta", "alpha", "beta"], [[1, fold, 2]]),
        ]
        about = {"fold": fold, "subjects": ["S01"], "chosen": {"C": 10.0 ** (fold % 2)}, "exhibits": exhibits}
        write_json(folder / f"folds/{fold:03d}/fold.json", about)
        epoch = np.arange(10 + fold % 7)
        curves = {"epoch": epoch, "train_loss": 0.8**epoch, "validation_loss": 0.9**epoch + rng.random() / 5}
        curves["validation_balanced_accuracy"] = 0.8 - 0.3 * 0.7**epoch + rng.normal(0, 0.03, len(epoch))
        write_table(pd.DataFrame(curves), folder / f"folds/{fold:03d}/curves.csv")
    curve = Exhibit(
        "lines", "Calibration", ["adapted", "alone"], [5, 10, 20], [[0.6, 0.7, 0.8], [0.5, 0.6, 0.7]]
    )
    section = {"title": "Calibration", "text": "More helps.", "exhibits": [curve], "table": [{"seconds": 5}]}
    write_json(folder / "exhibits.json", {"sections": [section]})
