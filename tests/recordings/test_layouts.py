import subprocess
import sys
import warnings

import pytest
from recordings.writers import events_of, make_raw, write_edf

from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.recordings.layouts import find_study
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.sidecars import companions
from creativenet.recordings.study import DataSettings, ReadSettings
from creativenet.settings import parse


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("x")
    return str(root)


def listed(**settings):
    return [(file.name, file.subject, file.session) for file in find_study(DataSettings(**settings)).files]


def configured(*words):
    return find_study(parse(DataSettings, compose("train", words)["data"], "data"))


def test_folders_name_subjects_and_sessions_in_natural_order(tmp_path):
    names = ["007/run2.edf", "007/run10.edf", "P2/day1/a.BDF", "P10/a.edf"]
    root = touch(tmp_path, *names, "007/._run2.edf", "007/notes.txt", "ages.csv", "P10/a-ica.fif")
    assert listed(root=root) == list(
        zip(names, ["007", "007", "P2", "P10"], ["1", "1", "day1", "1"], strict=True)
    )
    assert listed(root=root, subjects=("P10",)) == [("P10/a.edf", "P10", "1")]
    assert listed(root=f"{root}/007/run2.edf") == [("run2.edf", "run2", "1")]


def test_files_in_one_folder_are_one_persons_unless_each_names_its_subject(tmp_path):
    assert {row[1] for row in listed(root=touch(tmp_path / "ann", "s1.edf", "s2.edf"))} == {"ann"}
    assert [row[1] for row in listed(root=touch(tmp_path / "all", "sub1_a.edf", "sub2_a.edf"))] == [
        "sub1",
        "sub2",
    ]


def test_a_manifest_needs_no_root_may_lie_outside_it_and_sets_the_order(tmp_path):
    root = touch(tmp_path / "data", "a.edf", "b.edf")
    wanted = [("b.edf", "1", "am"), ("a.edf", "1", "pm")]
    for folder in (tmp_path, tmp_path / "data"):
        (folder / "list.csv").write_text("file,subject,session,group\nb.edf,1,am,\na.edf,1,pm,expert\n")
    assert listed(root=root, manifest=str(tmp_path / "list.csv")) == wanted
    assert listed(root=root, manifest="list.csv") == wanted
    assert listed(manifest=f"{root}/list.csv") == wanted
    assert listed(root=f"{root}/list.csv") == wanted
    assert [file.group for file in find_study(DataSettings(manifest=f"{root}/list.csv")).files] == [
        "expert"
    ] * 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a.edf,1\n./A.edf,2", "line 3: ./A.edf is already on line 2"),
        ("a.edf,1\nb.edf,", "line 3: the subject is empty"),
        ("a.edf,s1\nb.edf,S1", "'S1' is ambiguous beside 's1'"),
        ("a.edf,007\nb.edf,7", "'7' is ambiguous beside '007'"),
        ("a.edf,1,x\nb.edf,1,y", "one group"),
        ("a.edf,1,,gone.csv", "events table gone.csv is not in"),
    ],
)
def test_a_wrong_manifest_is_explained(tmp_path, rows, message):
    (tmp_path / "manifest.csv").write_text(f"file,subject,group,events\n{rows}\n")
    with pytest.raises(UserError, match=message):
        listed(root=touch(tmp_path, "a.edf", "b.edf"))


@pytest.mark.parametrize(
    ("names", "settings", "message"),
    [
        (["notes.txt"], {}, "holds no recordings"),
        (["a.edf", "s1/b.edf"], {}, "subjects are unclear"),
        (["s1/a.edf", "s1/a.set"], {}, "one recording in two formats"),
        (["manifest.csv", "Manifest.xlsx"], {}, "Choose one with data.manifest"),
        (["s01/a.edf"], {"subjects": ("s1",)}, "names 's1'.*Did you mean 's01'"),
        (["s01/a.edf"], {"manifest": "gone.csv"}, "data.manifest=gone.csv is not a file"),
    ],
)
def test_a_folder_that_is_no_study_is_explained(tmp_path, names, settings, message):
    with pytest.raises(UserError, match=message):
        listed(root=touch(tmp_path, *names), **settings)


def test_a_link_to_another_recording_is_refused(tmp_path):
    root = touch(tmp_path, "a.edf")
    (tmp_path / "b.edf").symlink_to("a.edf")
    with pytest.raises(UserError, match="are one file"):
        listed(root=root)


def test_a_wrong_root_is_never_a_reason_to_simulate(tmp_path):
    with pytest.raises(UserError, match="does not exist"):
        configured("data=story", f"data.root={tmp_path}/gone")


def test_simulated_files_stay_simulated_through_any_manifest(tmp_path):
    root = touch(tmp_path / "sim", "s1/a.edf")
    assert not find_study(DataSettings(root=root)).simulated
    touch(tmp_path / "sim", "simulated.json")
    (tmp_path / "mine.csv").write_text("file,subject\nsim/s1/a.edf,1\n")
    for data in (DataSettings(root=root), DataSettings(manifest=str(tmp_path / "mine.csv"))):
        study = find_study(data)
        assert study.simulated
        assert [caveat.code for caveat in study.caveats] == ["simulated"]


def test_an_events_table_replaces_a_files_events_but_not_its_bad_spans(tmp_path):
    path = write_edf(tmp_path / "s1" / "a.edf", make_raw(events=[(1, "old"), (2, "BAD_cough")]))
    table = path.with_name("a_events.csv")
    table.write_text("onset,duration,label\n3,2,new\n")
    [file] = find_study(DataSettings(root=str(tmp_path))).files
    assert companions(file, ReadSettings()) == [path, table]
    assert events_of(read_study_file(file, ReadSettings())) == [(2, 0, "BAD_cough"), (3, 2, "new")]


def test_a_data_set_written_by_mne_bids_is_read_with_its_tables(tmp_path):
    from mne_bids import BIDSPath, mark_channels, write_raw_bids

    for session, day in (("post", 2), ("pre", 1)):
        raw = make_raw().set_meas_date(1e9 + day * 86_400).set_montage("easycap-M1")
        raw.set_channel_types({"Fp1": "eog"})
        place = BIDSPath("007", session, "listen", root=tmp_path, datatype="eeg")
        with warnings.catch_warnings(action="ignore"):  # about the conversion to BrainVision
            write_raw_bids(raw, place, allow_preload=True, format="BrainVision", verbose="error")
            mark_channels(place, ch_names="C3", status="bad", verbose="error")
    (tmp_path / "participants.tsv").write_text("participant_id\tgroup\nsub-007\tmusician\n")
    files = find_study(DataSettings(root=str(tmp_path), subjects=("sub-007",))).files
    assert [(f.subject, f.session, f.group) for f in files] == [
        ("007", s, "musician") for s in ("pre", "post")
    ]
    parts = companions(files[0], ReadSettings())
    assert " ".join(part.name.split("_")[-1] for part in parts) == (
        "eeg.vhdr eeg.eeg eeg.vmrk events.tsv channels.tsv electrodes.tsv"
    )
    parts[3].write_text("onset\tduration\ttrial_type\n0.5\t2\tmelody\n3\tn/a\tnoise\n")
    read = read_study_file(files[0], ReadSettings())
    assert events_of(read) == [(0.5, 2, "melody"), (3, 0, "noise")]
    assert (read.info["bads"], read.get_channel_types()[0]) == (["C3"], "eog")
    assert read.info["chs"][2]["loc"][:3] == pytest.approx(raw.info["chs"][2]["loc"][:3], abs=1e-6)


def test_a_bids_task_labels_a_file_without_events_and_tables_are_inherited(tmp_path):
    root = touch(tmp_path, *(f"sub-1/eeg/sub-1_task-{task}_eeg.edf" for task in ("cued", "rest")))
    (tmp_path / "task-cued_events.tsv").write_text("onset\tduration\ttrial_type\n1\t1\tgo\n")
    cued, rest = find_study(DataSettings(root=root)).files
    assert (cued.label, rest.label) == (None, "rest")
    assert companions(cued, ReadSettings())[1:] == [tmp_path / "task-cued_events.tsv"]


def test_eegmat_labels_its_files(tmp_path):
    root = touch(tmp_path, "1.0.0/Subject03_2.edf", "1.0.0/Subject03_1.edf", "subject-info.csv")
    files = configured("data=eegmat", f"data.root={root}").files
    assert [(file.subject, file.label) for file in files] == [
        ("Subject03", "rest"),
        ("Subject03", "arithmetic"),
    ]


def test_eegmmidb_never_calls_hands_and_feet_left_and_right(tmp_path):
    for run in (2, 4, 6, 8):
        write_edf(tmp_path / f"files/eegmmidb/1.0.0/S001/S001R{run:02d}.edf", make_raw(events=[(1, "T1")]))

    def seen(*words):
        files = configured("data=eegmmidb", f"data.root={tmp_path}", *words).files
        return [
            (f.name[-6:-4], f.label or events_of(read_study_file(f, ReadSettings()))[0][2]) for f in files
        ]

    assert seen() == [("04", "T1"), ("08", "T1")]
    assert seen("data.dataset.runs=[2,4,6]") == [("02", "eyes_closed"), ("04", "T1"), ("06", "hands")]
    assert seen("data.dataset.runs=[6]", "data.classes={hands:[T1],feet:[T2]}") == [("06", "T1")]
    with pytest.raises(UserError, match="T1 is both hands"):
        seen("data.dataset.runs=[6]")


def test_finding_a_study_and_its_companions_does_not_import_mne(tmp_path):
    (tmp_path / "manifest.csv").write_text("file,subject\na.edf,1\n")
    script = (
        "import sys; from creativenet.recordings import sidecars, layouts, study;"
        "data = study.DataSettings(root=sys.argv[1]);"
        "sidecars.companions(layouts.find_study(data).files[0], data.read);"
        "print({'mne'} & set(sys.modules))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script, touch(tmp_path, "a.edf")], capture_output=True, text=True
    )
    assert result.stdout == "set()\n", result.stderr


@pytest.mark.parametrize(
    ("names", "people"),
    [
        (
            ["day1/sub-01.edf", "day1/sub-02.edf", "day2/sub-01.edf"],
            ["sub-01 day1", "sub-02 day1", "sub-01 day2"],
        ),
        (["may/Subject 1.edf", "summer/sub-01_rest.edf"], ["Subject 1 may", "Subject 1 summer"]),
        (["lab/sub-P1/a.edf", "lab/sub-P2/a.edf"], ["sub-P1 lab", "sub-P2 lab"]),
        (["day1/sub-ann.edf", "day2/sub-bo.edf"], ["sub-ann day1", "sub-bo day2"]),
        (["P1/sub-01.edf", "P1/rest.edf", "P2/sub-02.edf"], ["P1 1", "P1 1", "P2 1"]),
        (["1.1/a.edf", "1.10/a.edf"], ["1.1 1", "1.10 1"]),
    ],
)
def test_a_subject_in_a_name_beats_folders_that_are_not_people(tmp_path, names, people):
    assert [" ".join(row[1:]) for row in listed(root=touch(tmp_path, *names))] == people


@pytest.mark.parametrize(
    ("names", "said"),
    [
        (["day1/ann.edf", "day2/ann.edf"], "look like sessions"),
        (["a/sub-01.edf", "a/sub-02.edf", "a/pilot.edf"], r"a/pilot\.edf does not"),
        (["sub-01.edf", "sub-02.edf", "pilot.edf"], r"pilot\.edf does not"),
    ],
)
def test_folders_that_may_not_be_people_are_refused(tmp_path, names, said):
    with pytest.raises(UserError, match=said):
        listed(root=touch(tmp_path, *names))


@pytest.mark.parametrize("other", ["7.0", "\uff17", "7."])
def test_a_manifest_cannot_make_two_people_of_one_number(tmp_path, other):
    (tmp_path / "manifest.csv").write_text(f"file,subject\na.edf,007\nb.edf,{other}\n", encoding="utf-8")
    with pytest.raises(UserError, match="ambiguous beside '007'"):
        listed(root=touch(tmp_path, "a.edf", "b.edf"))
