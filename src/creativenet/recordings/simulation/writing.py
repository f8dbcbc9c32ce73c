"""A simulated study as EDF+ files, a manifest, and a record of what was planted."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from creativenet.files import plain, write_json
from creativenet.recordings.head_model import Head, standard_electrodes_m
from creativenet.recordings.simulation.paradigm import FORMAT_VERSION, Paradigm, SimulatedRecording
from creativenet.recordings.simulation.planting import Rhythm


def write_study(paradigm: Paradigm, folder: Path) -> None:
    rows, truths = [], {}
    for subject in range(paradigm.subjects):
        recordings = paradigm.record(subject)
        for recording in recordings:
            session = recording.session
            name = (
                f"{recording.subject}_{session.name}.edf"
                if len(recordings) > 1
                else f"{recording.subject}.edf"
            )
            _write_edf(folder / name, recording, paradigm.sfreq_hz)
            group = {"group": session.group} if session.group else {}
            rows.append({"file": name, "subject": recording.subject, "session": session.name, **group})
            truths[name] = recording.truth
    for name, table in {"manifest.csv": rows, **paradigm.tables()}.items():
        _write_table(folder / name, table)
    paradigm.write_stimuli(folder)
    write_json(
        folder / "simulated.json",
        {
            "format_version": FORMAT_VERSION,
            "paradigm": paradigm.name,
            "settings": paradigm,
            "planted": [_planted(rhythm, paradigm) for rhythm in paradigm.rhythms],
            "recordings": truths,
        },
    )


def _planted(rhythm: Rhythm, paradigm: Paradigm) -> dict[str, Any]:
    """`channels` are those that see at least half the source's amplitude, strongest first."""
    head = Head()
    field = head.lead_field(standard_electrodes_m(paradigm.channels), rhythm.mni_mm)[:, 0]
    amplitude = np.abs(field @ head.sources_in_sphere(rhythm.mni_mm)[0])
    return {
        **plain(rhythm),
        "power_db": {label: paradigm.effect * change for label, change in rhythm.power_db.items()},
        "channels": [
            paradigm.channels[i] for i in np.argsort(-amplitude) if amplitude[i] >= amplitude.max() / 2
        ],
    }


def _write_edf(path: Path, recording: SimulatedRecording, sfreq: int) -> None:
    signals = []
    for name, signal_uv in recording.signals_uv.items():
        # Headroom, so that no sample looks like a saturated amplifier.
        limit_uv = 500 * math.ceil(1.2 * float(np.abs(signal_uv).max()) / 500)
        signals.append(
            edfio.EdfSignal(
                signal_uv.astype(float),
                sfreq,
                label=name,
                physical_dimension="uV",
                physical_range=(-limit_uv, limit_uv),
            )
        )
    annotations = [
        edfio.EdfAnnotation(round(block.onset_s, 6), block.duration_s or None, block.label)
        for block in recording.session.blocks
    ]
    origin = edfio.Recording(equipment_code="CreativeNet_simulated")
    edfio.Edf(signals, recording=origin, annotations=annotations).write(path)


def _write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
