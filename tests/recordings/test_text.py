"""Manifests, events tables and text recordings, as people and spreadsheets save them."""

import re

import numpy as np
import openpyxl
import pytest
from recordings.writers import NAMES, SFREQ, events_of, make_raw, signal_uv, write_text

from creativenet.errors import UserError
from creativenet.recordings.event_tables import read_events
from creativenet.recordings.events import Event, blocks
from creativenet.recordings.layouts import find_study
from creativenet.recordings.reading import read_recording
from creativenet.recordings.study import DataSettings, ReadSettings
from creativenet.recordings.tables import decode, parse_number, read_rows

LABELS = {"cp1251": ("покой", "счёт"), "cp949": ("휴식", "상상"), "cp1252": ("détente", "Übung")}


def events_in(path, **settings):
    return [event[:3] for event in read_events(path, 9900, 100, ReadSettings(**settings))[0]]


def european(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def header(change):
    return lambda text: change(text.split("\n", 1)[0]) + "\n" + text.split("\n", 1)[1]


HABITS = {
    "bom": lambda text: "\ufeff" + text,
    "utf16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without bom": lambda text: text.encode("utf-16-le"),
    "semicolons and decimal commas": european,
    "quoted decimal commas": lambda text: re.sub(r"[^;\n]+", r'"\g<0>"', european(text)).replace(";", ","),
    "sep line": lambda text: "sep=;\n" + european(text),
    "capitals": header(str.upper),
    "padding": lambda text: " " + text.replace(",", " ,  ").replace("\n", " \n"),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n,,\n", 3) + ",,\n\n",
    "title": lambda text: "Study 3, spring 2024\n\n" + text,
    "padded title": lambda text: "Study 3;;;\n" + european(text),
    "empty last column": lambda text: text.replace("\n", ",\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
}


@pytest.fixture(params=[*HABITS, *LABELS])
def habit(request):
    """Two labels, and a function that saves text in one of the ways."""
    change = HABITS.get(request.param, lambda text: text.encode(request.param))

    def save(path, text):
        content = change(text)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return LABELS.get(request.param, ("покой", "상상")), save


def test_a_manifest_reads_the_same_however_it_was_saved(tmp_path, habit):
    (first, second), save = habit
    paths = [tmp_path / "raw" / name for name in ("b.edf", "a.edf")]
    paths[0].parent.mkdir()
    for path in paths:
        path.touch()
    save(
        tmp_path / "manifest.csv",
        f"file,subject,label\nraw\\B.EDF,007,{first}\nD:\\x\\raw\\a.edf,010,{second}\n",
    )
    files = find_study(DataSettings(root=str(tmp_path))).files
    assert [(file.path, file.name, file.subject, file.label) for file in files] == [
        (paths[0], "raw/b.edf", "007", first),
        (paths[1], "raw/a.edf", "010", second),
    ]


def test_an_events_table_reads_the_same_however_it_was_saved(tmp_path, habit):
    (first, second), save = habit
    path = save(tmp_path / "e.csv", f"onset,duration,label\n0.5,1.25,{first}\n2.125,,{second}\n3,2,007\n")
    assert events_in(path) == [(0.5, 1.25, first), (2.125, 0, second), (3, 2, "007")]


def test_a_text_recording_reads_the_same_however_it_was_saved(tmp_path, habit):
    (first, second), save = habit
    path = write_text(tmp_path / "a.csv", make_raw(events=[(1, first), (2, second), (3, "007")]))
    raw = read_recording(save(path, path.read_text(encoding="utf-8")))
    assert (raw.ch_names, raw.info["sfreq"]) == (NAMES, SFREQ)
    assert events_of(raw) == [(1, 0, first), (2, 0, second), (3, 0, "007")]
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv(), atol=6e-4)


def cells(path, *required):
    return [list(row.cells.values()) for row in read_rows(path, required)]


def test_a_workbook_keeps_the_zeros_that_excel_shows_and_all_decimals(tmp_path):
    book = openpyxl.Workbook()
    for row in (["My study"], [], ["File", "Subject", "Item"], ["a.edf", 7, 1.1], ["b.edf", "010", 2.125]):
        book.active.append(row)
    for cell, shown in (("B4", "000"), ("C4", "0.00"), ("C5", "0.00")):
        book.active[cell].number_format = shown
    book.save(tmp_path / "m.xlsx")
    assert cells(tmp_path / "m.xlsx") == [["a.edf", "007", "1.10"], ["b.edf", "010", "2.125"]]


def test_a_workbooks_far_empty_cells_are_never_visited(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in (["onset", "label"], [1, "a"]):
        book.active.append(row)
    for row in (2, 3, 50_000):
        book.active.cell(row, 16_384).number_format = "0.0"
    book.save(tmp_path / "e.xlsx")
    monkeypatch.setattr("openpyxl.worksheet._read_only.EMPTY_CELL", "padding that has no value to ask for")
    assert cells(tmp_path / "e.xlsx", "onset") == [["1", "a"]]


@pytest.mark.parametrize("required", [(), ("onset",)])
def test_only_a_remark_alone_on_its_line_is_a_comment(tmp_path, caplog, required):
    path = tmp_path / "e.csv"
    path.write_text("# by Ann\n# trial,onset,label\n# 1,2,a\n# a break\n#2,4,b\n")
    with caplog.at_level("INFO", "creativenet"):
        rows = read_rows(path, required)
    assert [(row.line, row["trial"], row["onset"]) for row in rows] == [(3, "# 1", "2"), (5, "#2", "4")]
    assert "line 4 is read as a comment" in caplog.text


def test_lines_keep_their_numbers_below_a_cell_that_spans_several(tmp_path):
    path = tmp_path / "e.csv"
    path.write_text('onset,text,label,\n1,"one; two\nthree\n",a,\n\n2,,b,a note in the margin\n')
    assert [(row.line, row["label"]) for row in read_rows(path, ["onset"])] == [(2, "a"), (6, "b")]


def test_a_guessed_code_page_is_shown_and_a_named_one_is_used(tmp_path, caplog):
    path = tmp_path / "a.csv"
    with caplog.at_level("INFO", "creativenet"):
        assert decode("onset,label\n1,покой\n".encode("cp1251"), path) == "onset,label\n1,покой\n"
    assert "read as cp1251 ('покой')" in caplog.text
    assert decode("time,Fz (µV)\n".encode("cp1252"), path) == "time,Fz (µV)\n"
    for saved_as in ("cp1250", "utf-8", "utf-16"):  # a study's files may differ
        assert decode("label\nřeč\n".encode(saved_as), path, "cp1250") == "label\nřeč\n"
    assert decode("não ação 20°".encode(), path) == "não ação 20°"
    with pytest.raises(UserError, match="klingon is not an encoding"):
        decode(b"\xe9", path, "klingon")


def test_thousands_may_be_grouped_but_two_numbers_are_not_one():
    for text in ("1 200,5", "1\xa0200.5", "1\u202f200,5", "1'200.5", "1.200,5", "1,200.5"):
        assert parse_number(text) == 1200.5
    with pytest.raises(ValueError, match="3 4"):
        parse_number("3 4")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset,duration,label\n0,5,1,5,rest\n", "line 2: 5 values under 3 column names"),
        ("onset,label\n1500,rest\n", "line 2: onset 1500 lies beyond .* milliseconds"),
        ("onset,label\n\n1:02,rest\n", "line 3: onset '1:02' is not a time"),
        ("onset,duration,label\n1,-1,rest\n", "ends before it starts"),
        ("when,label\n1,rest\n", "no column 'onset'; its header reads: when, label"),
        ("onset,mood\n1,calm\n", "no column 'label'.*data.read.event_column"),
        ("onset,label,Label\n1,a,b\n", "two columns named 'label'"),
        ('onset,label\n1,"rest\n2,task\n', "quote"),
        ("onset,label\n", "no rows"),
        ("onset;label\n0.5;a\n1,500;b\n", "line 3: 1,500 is ambiguous"),
    ],
)
def test_a_wrong_events_table_is_explained(tmp_path, text, message):
    (tmp_path / "e.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        read_events(tmp_path / "e.csv", 600, 100, ReadSettings())


def test_events_may_have_an_end_a_clock_time_another_label_column_or_a_closing_row(tmp_path):
    path = tmp_path / "e.csv"
    path.write_text("Start (s),End (s),label,mood\n0:01:02.5,70,a,calm\n80,,b,tense\n85,,,\n")
    assert events_in(path) == [(62.5, 7.5, "a"), (80, 5, "b")]
    assert [name for *_, name in events_in(path, event_column="Mood")] == ["calm", "tense"]


@pytest.mark.parametrize("column", ["label", "condition", "trial_type", "description", "value", "mood"])
@pytest.mark.parametrize("name", ["e.tsv", "task-a_events.tsv"])
def test_a_row_without_a_label_ends_a_block_under_every_name(tmp_path, column, name):
    rows = [
        ("onset", "duration", column),
        (1, "", 7),
        (2, 1, "bad"),
        (9, "", "n/a"),
        (9, "", 8),
        (15, "", ""),
    ]
    (tmp_path / name).write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    events = events_in(tmp_path / name, event_column="mood" if column == "mood" else None)
    assert events == [(1, 8, "7"), (2, 1, "bad"), (9, 6, "8")]


def test_a_row_of_another_kind_ends_no_block(tmp_path):
    (tmp_path / "e.csv").write_text("onset,mood,key\n1,calm,\n2,,left\n9,,\n")
    assert events_in(tmp_path / "e.csv", event_column="mood") == [(1, 8, "calm")]


def test_a_last_marker_lasts_as_long_as_its_kind_did():
    def lengths(*markers):
        return [
            block.duration_s for block in blocks([Event(at, 0, name) for at, name in markers], 100, SFREQ)
        ]

    assert lengths((0, "a"), (8, "b"), (20, "a"), (29, "b"), (41, "a")) == [8, 12, 9, 12, 9]
    assert lengths((0, "a"), (60, "b"), (70, "a")) == [60, 10, 30]
    assert lengths((0, "a"), (8, "b")) == [8, 92]


def table(path, head, *columns, delimiter=","):
    rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
    path.write_text("\n".join([*head, *rows]) + "\n", encoding="utf-8")
    return path


TIMES = np.arange(6 * SFREQ) / SFREQ
FZ, CZ = signal_uv()[:2]


@pytest.mark.parametrize(
    ("head", "columns", "settings"),
    [
        (["Time (ms),Fz (mV),Cz [V]"], [TIMES * 1e3, FZ / 1e3, CZ / 1e6], {}),
        (["time,Fz,Cz", "s,uV,uV"], [TIMES, FZ, CZ], {}),
        (["timestamp,Fz,Cz"], [np.rint(1.7e12 + TIMES * 1e3), FZ / 1e6, CZ / 1e6], {}),
        (["TimeStamp,Fz,Cz"], [[f"2024-05-01 10:00:{time:06.3f}" for time in TIMES], FZ, CZ], {}),
        (["# Sampling rate: 128 Hz", "# Fz,Cz"], [FZ, CZ], {}),
        ([",Fz,Cz,rating"], [range(768), FZ, CZ, TIMES], {"rate_hz": 128}),
        (["Ch1,Ch2,time"], [FZ, CZ, TIMES], {"channels": ("Fz", "Cz")}),
        ([], [FZ * 1e3, TIMES, CZ * 1e3], {"channels": ("Fz", "-", "Cz"), "rate_hz": 128, "unit": "nV"}),
    ],
)
def test_rate_unit_and_names_come_from_the_text_or_from_keys(tmp_path, head, columns, settings):
    raw = read_recording(table(tmp_path / "a.csv", head, *columns), ReadSettings(**settings)).pick("eeg")
    assert (raw.ch_names, raw.info["sfreq"], events_of(raw)) == (["Fz", "Cz"], SFREQ, [])
    np.testing.assert_allclose(raw.get_data() * 1e6, [FZ, CZ], atol=1e-6)


def test_columns_may_be_separated_by_spaces(tmp_path):
    raw = read_recording(table(tmp_path / "a.txt", ["time Fz   Cz"], TIMES, FZ, CZ, delimiter="  "))
    np.testing.assert_allclose(raw.get_data() * 1e6, [FZ, CZ], atol=1e-6)


@pytest.mark.parametrize(
    ("head", "columns", "message"),
    [
        (["Fz,Cz"], [FZ, CZ], r"no time column.*data\.read\.rate_hz"),
        (["time,Fz,Cz"], [range(768), FZ, CZ], r"does not settle it.*data\.read\.rate_hz"),
        ([], [FZ, CZ], r"no header.*data\.read\.channels"),
        (["time,Fz,Cz"], [TIMES, FZ * 300, CZ * 300], r"no unit.*data\.read\.unit"),
        (["time,Fz,Cz"], [TIMES, [*FZ[:700], "oops", *FZ[701:]], CZ], "line 702: 'oops' in the column Fz"),
        (["time,Fz,Cz"], [TIMES, FZ, [*CZ[:256], "", *CZ[257:]]], r"Cz has 1 .*missing.* 2\.000 s"),
        (["time,Fz,Cz"], [TIMES, FZ, [*CZ[:256], "NaN", *CZ[257:]]], r"Cz has 1 .*missing.* 2\.000 s"),
        (["time,Fz"], [TIMES, [f"{value:.2f}".replace(".", ",") for value in FZ]], "3 values under 2 column"),
        (["time,Fz,Cz"], [TIMES, FZ, ['"1,500"', *CZ[1:]]], "line 2: 1,500 is ambiguous"),
        (["name,mood"], [["Ann"], ["calm"]], "no rows of numbers"),
    ],
)
def test_what_a_text_recording_leaves_open_is_asked_for(tmp_path, head, columns, message):
    with pytest.raises(UserError, match=message):
        read_recording(table(tmp_path / "a.csv", head, *columns))


@pytest.mark.parametrize("name", ["time", "sample index"])
def test_lost_samples_are_a_gap(tmp_path, name):
    kept = np.r_[:256, 259:768]
    clock = TIMES if name == "time" else np.arange(768) % 200
    path = table(tmp_path / "a.csv", [f"{name},Fz,Cz"], clock[kept], FZ[kept], CZ[kept])
    assert events_of(read_recording(path, ReadSettings(rate_hz=128))) == [(2, 0, "BAD_gap")]


def test_a_marker_on_a_row_of_its_own_belongs_to_the_next_sample(tmp_path):
    stamps = [f"2024-05-01 10:00:{time:06.3f}" for time in TIMES]
    path = table(tmp_path / "a.csv", ["TimeStamp,Alpha_TP9,RAW_TP9,RAW_AF7,Elements"], stamps, TIMES, FZ, CZ)
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:257], f"{stamps[256]},,,,/Marker/1", *lines[257:]]))
    raw = read_recording(path).pick("eeg")
    assert (raw.ch_names, raw.info["sfreq"], events_of(raw)) == (["TP9", "AF7"], SFREQ, [(2, 0, "/Marker/1")])
    np.testing.assert_allclose(raw.get_data() * 1e6, [FZ, CZ], atol=1e-6)


def test_a_label_on_every_row_makes_blocks_and_never_a_channel(tmp_path):
    path = table(tmp_path / "a.csv", ["time,Fz,Cz,Label"], TIMES, FZ, CZ, np.repeat([0, 1, 0], 256))
    raw = read_recording(path)
    assert (raw.ch_names, events_of(raw)) == (["Fz", "Cz"], [(0, 2, "0"), (2, 2, "1"), (4, 2, "0")])
