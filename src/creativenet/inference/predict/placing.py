"""Where a decoder's windows lie in a recording that has no labels."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.inference.storage.card import Card
from creativenet.preprocessing.cleaned import CleanStudy, Event
from creativenet.preprocessing.harmonise import some
from creativenet.windows import Windows
from creativenet.windows.cutting import blocks_of, touches_bad, window_starts


def checked_step(card: Card, step_s: float | None) -> float:
    if step_s is not None and not (math.isfinite(step_s) and step_s * card.sfreq >= 1):
        raise UserError(
            f"A step of {step_s:g} s is not possible. Give one sample ({1 / card.sfreq:g} s) or more."
        )
    return step_s or card.step_s


def place_windows(
    study: CleanStudy, card: Card, step_s: float | None = None, markers: bool | Sequence[str] = False
) -> Windows:
    """Windows of the study's one recording: sliding from its start, or cut at `markers` as training did.

    None is left out. In the table, `bad` names the bad span that a window touches, and `label` its marker.
    """
    (recording,), length = study.recordings, card.geometry.n_samples
    duration_s, step = recording.n_samples / study.sfreq, checked_step(card, step_s)
    if markers:
        settings, blocks = (
            replace(card.windows, step_s=step_s or card.windows.step_s),
            _marked(study, card, markers),
        )
    else:
        settings, blocks = replace(card.windows, start_s=0.0, step_s=step), [Event(0.0, duration_s, "")]
    starts = [window_starts(recording, block, study.sfreq, length, settings) for block in blocks]
    start = np.concatenate(starts)
    if not len(start):
        where = "at its markers" if markers else f"in its {duration_s:.3g} s"
        raise UserError(
            f"{recording.name} has no room {where} for one of the decoder's {card.windows.length_s:g} s "
            "windows. Use a longer recording, or train with a shorter data.windows.length_s."
        )
    bad = np.full(len(start), "", object)
    for name in sorted({span.name for span in recording.bad_spans}):
        spans = tuple(span for span in recording.bad_spans if span.name == name)
        bad[touches_bad(replace(recording, bad_spans=spans), study.sfreq, start, length)] = name
    label = np.repeat([block.name for block in blocks], [len(part) for part in starts])
    table = pd.DataFrame(
        {"recording": recording.name, "start": start, "stop": start + length, "label": label, "bad": bad}
    )
    return Windows(study, table.sort_values("start", kind="stable", ignore_index=True), (), card.windows)


def _marked(study: CleanStudy, card: Card, markers: bool | Sequence[str]) -> list[Event]:
    (recording,) = study.recordings
    names = card.markers if isinstance(markers, bool) else [markers] if isinstance(markers, str) else markers
    if blocks := list(blocks_of(recording, study.sfreq, {str(name): str(name) for name in names})):
        return blocks
    if markers is True and card.whole_files:
        return [Event(0.0, recording.n_samples / study.sfreq, "")]
    present = sorted({event.name for event in recording.events})
    raise UserError(
        f"{recording.name} has none of the markers {some(list(map(str, names)), 8)}; it has "
        f"{some(present, 8) or 'no markers'}. Name others with --markers, give a table with --events, or "
        "leave these options out for sliding windows."
    )
