"""BIDS data sets read as mne-bids reads them."""

import json
import warnings

import numpy as np
import pytest
from mne_bids import BIDSPath, read_raw_bids
from recordings.writers import NAMES, events_of, make_raw, write_edf

from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.inspection.summary import summarise
from creativenet.preprocessing.load import load_study
from creativenet.recordings.layouts import find_study
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import DataSettings, ReadSettings, WindowSettings
from creativenet.windows import study_windows


def data_set(root, names=NAMES, **sidecars):
    """One recording. Tables are given with commas and semicolons, JSON files as dictionaries."""
    path = write_edf(root / "sub-1" / "eeg" / "sub-1_task-x_eeg.edf", make_raw(names, events=[]))
    for kind, content in sidecars.items():
        stem = "sub-1" if kind in ("electrodes", "coordsystem") else "sub-1_task-x"
        if isinstance(content, dict):
            path.with_name(f"{stem}_{kind}.json").write_text(json.dumps(content))
        else:
            path.with_name(f"{stem}_{kind}.tsv").write_text(
                content.replace(",", "\t").replace(";", "\n") + "\n"
            )
    [file] = find_study(DataSettings(root=str(root))).files
    return file


def ours(file):
    return read_study_file(file, ReadSettings())


def theirs(root):
    with warnings.catch_warnings(action="ignore"):
        return read_raw_bids(BIDSPath("1", task="x", root=root, datatype="eeg"), verbose="error")


def positions(raw):
    return np.array([channel["loc"][:3] for channel in raw.info["chs"]])


@pytest.mark.parametrize(
    ("table", "names"),
    [
        ("onset,duration,trial_type,value;1,0.5,stim,11;2,0,resp,201;3,0.5,stim,12", "stim/11 resp stim/12"),
        ("onset,duration,trial_type,label;1,1,face,anna;3,1,house,barn", "face house"),
        ("onset,duration,trial_type,offset;1,n/a,a,0.2;3,n/a,b,5", "a b"),
        ("onset,duration,type,value;1,0,Stimulus,S1;3,0,Stimulus,S2", "S1 S2"),
        ("onset,duration,stim_file;1,1,a.wav;3,1,b.wav", "n/a n/a"),
        ("onset,duration,trial_type;1,1,a;n/a,1,a;2,1,n/a;3,1,b;60,1,a", "a b"),
        ("onset,duration,trial_type,value;1,0,n/a,7;3,0,n/a,8", "7 8"),
    ],
)
def test_events_are_those_of_mne_bids(tmp_path, table, names):
    found = events_of(ours(data_set(tmp_path, events=table)))
    assert found == events_of(theirs(tmp_path))
    assert " ".join(name for _, _, name in found) == names


def test_an_event_past_the_end_is_reported_and_a_table_in_milliseconds_refused(tmp_path, caplog):
    with caplog.at_level("INFO", "creativenet"):
        ours(data_set(tmp_path, events="onset,duration,trial_type;1,1,a;3,1,b;60,1,a"))
    assert "1 of its 3 events lie after" in caplog.text
    with pytest.raises(UserError, match="milliseconds"):
        ours(data_set(tmp_path, events="onset,duration,trial_type;1000,1,a;3000,1,b"))


@pytest.mark.parametrize(
    "table", ["onset,duration,trial_type;3,0,boundary", "onset,duration,trial_type,value;3,9,STATUS,boundary"]
)
def test_a_lone_boundary_is_a_join_and_the_task_still_labels_the_file(tmp_path, table):
    file = data_set(tmp_path, events=table)
    assert (file.label, events_of(ours(file))) == ("x", [(3, 0, "BAD_join")])


@pytest.mark.parametrize("system", ["CTF", "EEGLAB", "CapTrak"])
def test_numbered_channels_face_the_way_that_the_coordinate_system_says(tmp_path, system):
    wanted = positions(make_raw().set_montage("easycap-M1"))
    written = wanted if system == "CapTrak" else wanted[:, [1, 0, 2]] * [1, -1, 1]
    names = [f"E{n}" for n in range(1, 6)]
    rows = [f"{name},{x},{y},{z}" for name, (x, y, z) in zip(names, written * 1e3, strict=True)]
    frame = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "mm"}
    file = data_set(tmp_path, names, electrodes=";".join(["name,x,y,z", *rows]), coordsystem=frame)
    before = sorted(tmp_path.rglob("*"))
    np.testing.assert_allclose(positions(ours(file)), wanted, atol=1e-6)
    assert sorted(tmp_path.rglob("*")) == before
    np.testing.assert_allclose(positions(theirs(tmp_path)), wanted, atol=1e-6)
    data = DataSettings(root=str(tmp_path))
    np.testing.assert_allclose(load_study(data, {}).positions, wanted, atol=1e-6)
    file.path.with_name("sub-1_coordsystem.json").unlink()
    assert "where the axes" in load_study(data, {}).caveats[0].message


def test_bad_marks_and_types_hold_in_any_letter_case(tmp_path):
    table = "name,type,status;Fp1,VEOG,good;C3,EEG,bad;Cz,EEG,bad;T7,GSR,good;O2,EEG,good"
    data_set(tmp_path, channels=table)
    reference = theirs(tmp_path)
    raw = ours(data_set(tmp_path, channels=table.upper()))
    assert raw.info["bads"] == reference.info["bads"] == ["C3", "Cz"]
    assert raw.get_channel_types() == reference.get_channel_types()
    lost = data_set(tmp_path, channels=table.replace("C3", "C33"))
    assert "marks C33 as bad" in summarise(lost, ReadSettings()).problems[0]


def test_channels_tsv_gives_sites_to_numbered_pins(tmp_path):
    table = "name,type;" + ";".join(f"{name},EEG" for name in NAMES)
    assert ours(data_set(tmp_path, ["A3", "A4", "A5", "A6", "A7"], channels=table)).ch_names == NAMES


def test_json_sidecars_and_scans_are_read_and_inherited(tmp_path):
    (tmp_path / "task-x_eeg.json").write_text('{"PowerLineFrequency": 60, "SamplingFrequency": 250}')
    file = data_set(tmp_path, eeg={"RecordingType": "epoched", "EpochLength": 2})
    (tmp_path / "sub-1" / "sub-1_scans.tsv").write_text(
        "filename\tacq_time\neeg/sub-1_task-x_eeg.edf\t2020-03-04T05:06:07Z\n"
    )
    raw = ours(file)
    assert (raw.info["line_freq"], raw.info["meas_date"].isoformat()) == (60, "2020-03-04T05:06:07+00:00")
    assert events_of(raw) == [(2, 0, "BAD_join"), (4, 0, "BAD_join")]
    assert "says 250 Hz" in summarise(file, ReadSettings()).problems[0]
    assert find_study(DataSettings(root=str(tmp_path))).skipped == ()


def test_an_events_facts_follow_its_hierarchical_name_and_nothing_is_printed(tmp_path, capfd):
    data_set(tmp_path, events="onset,duration,stim_type,value,song;1,1,stim,11,a;3,1,stim,12,b")
    [recording] = load_study(DataSettings(root=str(tmp_path)), {}).recordings
    rows = [(event.onset_s, event.name, dict(event.metadata)["song"]) for event in recording.events]
    assert rows == [(1, "stim/11", "a"), (3, "stim/12", "b")]
    assert capfd.readouterr().out == ""


def runs_of(root, *tables, stem="sub-01/eeg/sub-01_task-t_run-{}"):
    """A recording of 6 s for each table, whose rows are (onset, trial_type, value)."""
    for run, rows in enumerate(tables, 1):
        write_edf(root / f"{stem.format(run)}_eeg.edf", make_raw(seed=run))
        text = "".join(f"{onset}\t1\t{kind}\t{value}\n" for onset, kind, value in rows)
        (root / f"{stem.format(run)}_events.tsv").write_text(f"onset\tduration\ttrial_type\tvalue\n{text}")


def labels_of(root, **keys):
    data = DataSettings(root=str(root), windows=WindowSettings(0, 1, None), **keys)
    return list(study_windows(load_study(data, {}), data).table["label"])


LOW, HIGH, MIXED = [(1, "tone", 11)], [(1, "tone", 12)], [(1, "tone", 11), (3, "tone", 12)]


@pytest.mark.parametrize(
    ("tables", "keys", "labels"),
    [
        ([MIXED, LOW, HIGH], {}, ["tone/11", "tone/12"] * 2),
        ([LOW, HIGH], {}, ["tone/11", "tone/12"]),
        ([[*LOW, (3, "key", 1)], HIGH], {"classes": {"low": ("tone/11",), "high": ("12",)}}, ["low", "high"]),
        ([[(1, "a", 1), (3, "b", 2)], [(1, "b", 1)]], {}, ["a", "b", "b"]),
    ],
    ids=["one run has both", "one value a run", "asked for", "numbered by each file"],
)
def test_an_event_has_one_name_in_the_whole_study(tmp_path, tables, keys, labels):
    runs_of(tmp_path, *tables)
    assert labels_of(tmp_path, **keys) == labels


def test_the_whole_sessions_events_beside_each_song_stop_only_a_run_that_needs_them(tmp_path, capsys):
    session = [(1 + 20 * n, "n/a", "stm+") for n in range(9)]
    runs_of(tmp_path, session, session, stem="sub-01/ses-0{0}/eeg/sub-01_ses-0{0}_task-t_run-{0}")
    assert labels_of(tmp_path, target="run") == ["1", "2"]
    assert main(["inspect", str(tmp_path)]) == 0
    assert "beyond the recording's end" in " ".join(capsys.readouterr().out.split())
    (tmp_path / "liking.csv").write_text("subject,session,liking\n1,2,low\n1,1,high\n")
    assert labels_of(tmp_path, trial_table="liking.csv", target="liking") == ["high", "low"]
    for keys in ({}, {"target": "value"}, {"target": "run", "classes": {"song": ("stm+",)}}):
        with pytest.raises(UserError, match="beyond the recording's end"):
            labels_of(tmp_path, **keys)
    files = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.edf"))
    (tmp_path / "manifest.csv").write_text(f"file,subject,label\n{files[0]},01,a\n{files[1]},01,b\n")
    assert labels_of(tmp_path) == ["a", "b"]
