"""The command that `inspect` prints."""

import shlex

import mne
import numpy as np
import pytest
from recordings.writers import NAMES, SFREQ, make_raw, write_edf, write_fif

from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.experiment.plan import prepare


def trials(path, *parts, length_s=8, status=None):
    """Twelve trials. Each part is its onset in the trial, its duration, and the names that take turns."""
    noise = np.random.default_rng(0).normal(0, 1e-5, (5, 13 * length_s * SFREQ))
    raw = mne.io.RawArray(noise, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    for n in range(12):
        for onset, duration, *names in parts:
            raw.annotations.append(1 + n * length_s + onset, duration, names[n % len(names)])
    if status is not None:
        codes = np.resize(status, (1, raw.n_times))
        raw.add_channels(
            [mne.io.RawArray(codes, mne.create_info(["Status"], SFREQ, "stim"), verbose="error")]
        )
    return write_fif(path / "a_raw.fif", raw)


def plan(capsys, *words):
    assert main(["inspect", *map(str, words)]) == 0
    command = capsys.readouterr().out.split("Start with:")[1].splitlines()[1]
    return prepare(compose("train", shlex.split(command)[2:]))


@pytest.mark.parametrize(
    ("parts", "classes"),
    [
        (
            [(0, 7, "768"), (3, 0.01, "785"), (3, 1.25, "769", "770"), (4, 3, "781"), (0, 7, "1023", "786")],
            "769 770",
        ),
        ([(0, 0, "TrialStart"), (1, 0, "left", "right"), (6, 0, "rejected", "Discontinuity")], "left right"),
        ([(0, 0, "10"), (2, 0, "1", "2", "3"), (7, 0, "99")], "1 2 3"),
        ([(0, 0.2, "stimulus/11", "stimulus/12"), (0.5, 0, "response")], "stimulus/11 stimulus/12"),
        ([(0, 0, "a", "b", "c")], "a b c"),
        (
            [(0, 0, "common", "common", "common", "rare"), (4, 0, "common", "common", "odd")],
            "common odd rare",
        ),
    ],
)
def test_the_command_runs_on_the_classes_and_not_on_what_frames_them(tmp_path, capsys, parts, classes):
    assert " ".join(sorted(plan(capsys, trials(tmp_path, *parts)).windows.classes)) == classes


def test_the_command_masks_a_voice_key(tmp_path, capsys):
    status = np.repeat([0, 1, 257, 256, 0, 2, 258, 256], [400, 4, 4, 100, 400, 4, 4, 100])
    assert plan(capsys, trials(tmp_path, status=status)).windows.classes == ("1", "2")


def test_a_study_that_is_too_small_gets_the_reason_and_no_command(tmp_path, capsys):
    assert main(["inspect", str(write_edf(tmp_path / "a.edf", make_raw()))]) == 0
    text = capsys.readouterr().out
    assert "Start with" not in text
    assert "too short" in " ".join(text.split())


def test_a_manifest_takes_its_files_from_data_root(tmp_path, capsys):
    trials(tmp_path / "raw", (0, 0, "a", "b"))
    (tmp_path / "list.csv").write_text("file,subject\na_raw.fif,7\n")
    found = plan(capsys, tmp_path / "list.csv", f"data.root={tmp_path / 'raw'}")
    assert set(found.windows.table["subject"]) == {"7"}


@pytest.mark.parametrize(
    ("name", "classes"),
    [
        ("eegmmidb/S002", "left right"),
        ("eegmmidb/S001/S001R04.edf", "T1 T2"),
        ("ssvep_exo/subject01_1.edf", "13Hz 17Hz 21Hz rest"),
    ],
)
def test_the_command_runs_on_real_recordings(real_data, capsys, name, classes):
    assert " ".join(sorted(plan(capsys, real_data / name).windows.classes)) == classes
