"""The logs of stimulus programs work as trial tables. The layouts are real, and the contents made up."""

import numpy as np
import pytest
from planted_studies import recording, study_of

from creativenet.errors import UserError
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import study_windows

MODES = ["major", "minor", "minor", "major", "major", "minor"]
LIKING = [3, 1, 7, 5, 2, 6]
TRIALS = list(enumerate(zip(MODES, LIKING, strict=True)))


def psychopy(subject):
    lines = [
        "mode,file,prac.thisN,trials.thisN,ok.keys,slider.response,onset,participant,session,psychopyVersion,"
    ]
    rows = [",,,,space,,", "major,a.wav,0,,,4,1.5", ",,,,space,,"]
    rows += [f"{mode},{n}.wav,,{n},,{liking},{90 + n}" for n, (mode, liking) in TRIALS] + [",,,,space,,"]
    return "\ufeff" + "\r\n".join(lines + [f"{row},{subject},001,2023.2.3," for row in rows])


def eprime_export(subject):
    lines = ["STRING\tINTEGER\tINTEGER\tINTEGER\tSTRING\tINTEGER\tSTRING\tSTRING\tSTRING"]
    lines += ["EXPNAME\tSUBJECT\tSESSION\tLOG_LEVEL\tVARIABLE\tLOG_LEVEL\tVARIABLE\tVARIABLE\tVARIABLE"]
    lines += ["1\t1\t1\t2\t2\t3\t3\t3\t3"]
    lines += ["ExperimentName\tSubject\tSession\tBlock\tProcedure[Block]\tTrial\tDuration\tMode\tRate.RESP"]
    rows = ["1\tAsk\tNULL\tNULL\tNULL\tNULL"]
    rows += [f"{2 + n // 3}\tListen\t{1 + n % 3}\t5500\t{mode}\t{liking}" for n, (mode, liking) in TRIALS]
    return "\r".join(lines + [f"chords\t{subject}\t2\t{row}" for row in reversed(rows)])


def eprime_frames(subject):
    def frame(level, **attributes):
        lines = [f"Level: {level}", "*** LogFrame Start ***", *(f"{k}: {v}" for k, v in attributes.items())]
        return ["\t" * (level - 1) + line for line in [*lines, "*** LogFrame End ***"]]

    lines = [
        "*** Header Start ***",
        "LevelName: Session",
        f"Subject: {subject}",
        "Session: 1",
        "*** Header End ***",
    ]
    lines += frame(3, Procedure="Play", Running="Items", Rating=4) + frame(
        2, Mode="major", Running="PracList"
    )
    for _, (mode, liking) in TRIALS:  # the block's frame follows its trial's
        lines += frame(3, Procedure="Play", Running="Items", Level=2, Rating=liking)
        lines += frame(2, Mode=mode, Running="BlockList")
    return "\r\n".join(lines + frame(1, Subject=subject, SessionTime="12:26:17"))


def presentation(subject):
    header = "Subject\tTrial\tEvent Type\tCode\tTime\tTTime\tUncertainty\tDuration\tUncertainty\tReqTime"
    rows = ["1\tPicture\tinstructions\t100\t0\t1\t9000\t2\t0", "1\tResponse\t9\t9100\t9000\t1"]
    for n, (mode, liking) in TRIALS:
        at = 50_000 * (n + 1)
        rows += [
            f"{n + 2}\tPicture\tfix\t{at}\t0\t1\t5000\t2\t0",
            f"{n + 2}\tSound\t{mode}\t{at + 5000}\t0\t1\t0\t0\t0",
        ]
        rows += [
            f"{n + 2}\tPicture\tscale\t{at + 9000}\t0\t1\t1\t2\t0",
            f"{n + 2}\tResponse\t{liking}\t{at + 9500}\t5\t1",
        ]
    lines = ["Scenario - chords", "Logfile written - 05/04/2012 13:58:56", "", header, ""]
    lines += [f"{subject}\t{row}" for row in rows]
    return "\r\n".join([*lines, "", "Event Type\tCode\tType\tResponse\tRT", "", "Sound\tmajor\thit\t1\t500"])


def opensesame(subject):
    lines = ['"count_logger","duration","liking","mode","opensesame_version","practice","subject_nr"']
    rows = [(0, "NA", "minor", "yes"), *((n + 1, liking, mode, "no") for n, (mode, liking) in TRIALS)]
    return "\n".join(lines + [f'"{n}","500","{a}","{b}","3.3.8","{c}","{subject}"' for n, a, b, c in rows])


@pytest.fixture
def cut(tmp_path):
    def windows(log, encoding="utf-8", markers=("sound",) * 6, logged=(1, 2), **keys):
        events = [(5.0 * n, 2.0, name) for n, name in enumerate(markers)]
        people = [
            recording(tmp_path, np.zeros((2, 600)), name, name, events=events) for name in ("P01", "P02")
        ]
        for name, subject in zip(("P01", "P02"), logged, strict=True):
            (tmp_path / f"{name}_chords_2024-05-01.txt").write_bytes(log(subject).encode(encoding))
        data = DataSettings(trial_table=f"{tmp_path}/*.txt", windows=WindowSettings(0, 1, 1), **keys)
        return study_windows(study_of(people, 10), data)

    return windows


@pytest.mark.parametrize(
    ("log", "encoding", "rating", "mode", "keys"),
    [
        (psychopy, "utf-8", "slider.response", "mode", {}),
        (psychopy, "utf-8", "slider.response", "mode", {"logged": ("", "")}),
        (eprime_export, "cp1252", "Rate.RESP", "Mode", {}),
        (eprime_frames, "utf-16", "Rating", "Mode", {}),
        (presentation, "utf-8", "response", "Code", {"trial_table_rows": {"Event Type": "Sound"}}),
        (presentation, "utf-8", "response", "Code", {"markers": MODES}),
        (opensesame, "utf-8", "liking", "mode", {}),
        (opensesame, "utf-8", "liking", "mode", {"logged": (0, 0)}),
    ],
)
def test_each_trial_gets_its_own_row_of_the_log(cut, log, encoding, rating, mode, keys):
    windows = cut(log, encoding, target=rating, regression=True, **keys)
    assert list(windows.table["start"][:4]) == [0, 10, 50, 60]  # the log's own times move and stretch nothing
    trials = windows.table.drop_duplicates("block")
    assert (list(trials[rating]), list(trials[mode])) == (LIKING * 2, MODES * 2)
    assert windows.caveats == ()


def test_practice_counts_where_it_was_recorded(cut):
    windows = cut(psychopy, markers=["sound"] * 7, target="slider.response", regression=True)
    assert list(windows.targets[::2]) == [4, *LIKING] * 2


def test_a_column_of_markers_finds_the_trials_among_other_events(cut):
    markers = [name for mode in MODES for name in ("fixation", mode)]
    table = cut(opensesame, markers=markers, target="liking", regression=True).table.drop_duplicates("block")
    assert (list(table["liking"]), list(table["marker"])) == (LIKING * 2, MODES * 2)


@pytest.mark.parametrize(
    ("log", "keys", "said"),
    [
        (psychopy, {"markers": ["sound"] * 5, "target": "mode"}, r"rows are: prac \(1\), trials \(6\)"),
        (presentation, {"target": "response"}, r"Sound \(6\), Picture \(6\).*data\.trial_table_rows"),
        (
            opensesame,
            {"markers": MODES[::-1][1:] + MODES[-1:], "trial_table_marker": "mode"},
            "belongs to this",
        ),
        (psychopy, {"logged": (1, 20), "target": "mode"}, "no row matches P02"),
    ],
)
def test_a_log_that_does_not_fit_is_refused(cut, log, keys, said):
    with pytest.raises(UserError, match=said):
        cut(log, **keys)


def test_one_persons_log_fits_a_study_named_after_its_folder_but_not_another_person(tmp_path):
    (tmp_path / "log.csv").write_bytes(psychopy(7).encode())
    data = DataSettings(
        trial_table=str(tmp_path / "log.csv"), target="mode", windows=WindowSettings(0, 1, None)
    )
    events = [(5.0 * n, 2.0, "sound") for n in range(6)]
    alone, other = (
        recording(tmp_path, np.zeros((2, 600)), "a", name, events=events) for name in ("muse_n170", "P02")
    )
    assert list(study_windows(study_of([alone], 10), data).table["label"]) == MODES
    with pytest.raises(UserError, match="the subject 7, and the study P02"):
        study_windows(study_of([other], 10), data)
