"""What an events table, epochs metadata or annotations say about each event, beside its time and name."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.recordings.layouts.bids import find_sidecars
from creativenet.recordings.study import TRIAL, ReadSettings, StudyFile

if TYPE_CHECKING:  # a warm cache needs no MNE
    import mne

    from creativenet.recordings.events import Marker

_TIMES = ("onset", "duration", "stop")
# MNE and the cleaning steps take any annotation that starts with "bad" for an artefact.
_SHIELD = "marker:"


def special_markers(file: StudyFile, markers: Sequence[str]) -> list[str]:
    """Those of the `markers` that change how `file` is read, and so belong in its cache key."""
    return sorted(
        {name for name in markers if name.lower().startswith("bad") or (name == TRIAL and _table(file))}
    )


def read_with_facts(
    file: StudyFile, settings: ReadSettings, special: Sequence[str] = ()
) -> "tuple[mne.io.BaseRaw, dict[str, Any]]":
    """Read a recording, and what is known of its events.

    Parameters
    ----------
    special : sequence of str
        From `special_markers`. Such a marker, like "bad idea", is not a bad span. Its annotations carry a
        prefix through cleaning, which `unshielded` takes off.

    Returns
    -------
    raw : Raw
    about : dict
        `event_rows`, `outside` and `unnamed` (see `EventFacts`), and `epoch_s`.
    """
    from creativenet.recordings.epochs import as_text, epoch_origin
    from creativenet.recordings.events import (
        Marker,
        annotate,
        event_rows,
        events_with_rows,
        has_names,
        markers_of,
        tidy,
    )
    from creativenet.recordings.reading import read_study_file

    table = _table(file)
    rows = event_rows(table, settings) if table and table.is_file() else []
    nameless = bool(rows) and TRIAL in special and not settings.event_column and not has_names(rows)
    if nameless:
        settings = replace(settings, event_column="onset")  # any column that every row fills
    raw = read_study_file(file, settings)
    sfreq, origin = raw.info["sfreq"], epoch_origin(raw)
    end_s = raw.n_times / sfreq
    wanted = {tidy([Marker(1, 1, name)])[0].name: name for name in special if name != TRIAL}

    def own_name(marker: "Marker") -> str:
        return TRIAL if nameless and not marker.is_bad else wanted.get(marker.name, marker.name)

    found: list[tuple[Marker, dict[str, str]]]
    if rows:
        found = [
            (marker, dict(row.facts(_TIMES)))
            for marker, row in events_with_rows(rows, end_s, settings, sfreq)
        ]
        unnamed = len(rows) - len(found)
    elif origin:
        starts = [n * origin.n_samples / sfreq for n in range(len(origin.names))]
        epochs = zip(starts, origin.names, origin.metadata, strict=False)
        found = [(Marker(start, 0.0, name), row) for start, name, row in epochs if name]
        unnamed = origin.names.count("")
    else:
        found, unnamed = [(marker, as_text(extra)) for marker, extra in _extras(file.path)], 0
    renamed = dict(file.markers)
    events = [
        (marker._replace(name=own_name(marker._replace(name=renamed.get(marker.name, marker.name)))), row)
        for given, row in found
        for marker in tidy([given])
    ]
    if wanted or nameless:
        annotate(raw, [m._replace(name=_SHIELD * (m.name in wanted) + own_name(m)) for m in markers_of(raw)])
    return raw, {
        "event_rows": [(marker.onset_s, marker.name, row) for marker, row in events],
        "outside": [
            (marker.onset_s, marker.name)
            for marker, _ in events
            if marker.onset_s > end_s or marker.onset_s + marker.duration_s < 0
        ],
        "unnamed": unnamed,
        "epoch_s": (origin.tmin_s, origin.n_samples / sfreq) if origin else None,
    }


def unshielded(name: str) -> str:
    return name.removeprefix(_SHIELD) if name.lower().startswith(f"{_SHIELD}bad") else name


def _table(file: StudyFile) -> Path | None:
    return file.events or find_sidecars(file.path).events


def _extras(path: Path) -> "list[tuple[Marker, dict[str, Any]]]":
    """The fields that MNE lets an annotation carry. Only FIF stores them."""
    import mne

    from creativenet.recordings.events import markers_of

    if not path.name.lower().endswith((".fif", ".fif.gz")):
        return []
    raw = mne.io.read_raw_fif(path, verbose="error")
    pairs = zip(markers_of(raw), raw.annotations.extras, strict=True)
    return [(marker, dict(extra)) for marker, extra in pairs if extra]
