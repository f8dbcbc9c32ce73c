import json
import shlex

import numpy as np
import pytest
from recordings.writers import NAMES, make_raw, write_edf, write_fif

from creativenet.cli.main import main
from creativenet.config.compose import compose


@pytest.fixture
def inspect(capsys):
    def run(*words, status=0):
        assert main(["inspect", *map(str, words)]) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in words else printed.out + printed.err

    return run


def suggested(text):
    """The config that the printed command gives."""
    program, command, *words = shlex.split(text.split("Start with:")[1].splitlines()[1])
    assert (program, command) == ("creativenet", "train")
    return compose("train", words)


def test_json_lists_rate_channels_duration_and_events(tmp_path, inspect):
    [found] = inspect(write_edf(tmp_path / "a.edf", make_raw([*NAMES, "VEOG"])), "--json")
    wanted = {"file": "a.edf", "sfreq": 128, "channels": NAMES, "duration_s": 6, "events": {"1": 2, "2": 1}}
    assert found.items() >= (wanted | {"other_channels": {"VEOG": "eog"}, "problems": []}).items()


def test_planted_problems_are_found_and_a_sound_file_has_none(tmp_path, inspect):
    write_edf(tmp_path / "a.edf", make_raw())
    write_fif(tmp_path / "b_copy_raw.fif", make_raw())
    write_edf(tmp_path / "c_unit.edf", make_raw(seed=1), "V")
    write_fif(tmp_path / "d_flat_raw.fif", make_raw(seed=2).apply_function(lambda x: 0 * x + 0.01, "Cz"))
    write_edf(tmp_path / "e_sound.edf", make_raw(seed=3))
    [source], [copy], [unit], [flat], sound = (found["problems"] for found in inspect(tmp_path, "--json"))
    assert sound == []
    assert source == copy and "same signal occurs twice" in copy and "a.edf" in copy
    assert "data.read.scale=1e-06" in unit
    assert flat.startswith("Flat: Cz.")
    [mended] = inspect(tmp_path / "c_unit.edf", "data.read.scale=1e-06", "--json")
    assert (mended["problems"], mended["amplitude_uv"]) == ([], pytest.approx(20 / np.sqrt(2), rel=0.05))


def test_one_bad_file_is_named_and_the_others_are_still_shown(tmp_path, inspect):
    write_edf(tmp_path / "good.edf", make_raw())
    (tmp_path / "wrecked.edf").write_bytes(b"0" * 100)
    text = inspect(tmp_path, status=2)
    assert "wrecked.edf is damaged" in text
    assert "'1' (2), '2' (1)" in text
    assert [bool(found["error"]) for found in inspect(tmp_path, "--json", status=2)] == [False, True]


def test_the_printed_command_keeps_awkward_labels_and_paths(tmp_path, inspect):
    root = tmp_path / "my study, 2024"
    events = [(0.5 * n, name) for n, name in enumerate(["start", *["Stimulus/S  1", "лицо"] * 4])]
    for seed in range(3):
        write_edf(root / f"run{seed}.edf", make_raw(seed=seed, events=events))
    config = suggested(inspect(root))
    assert config["data"]["root"] == str(root)
    assert config["data"]["classes"] == {"Stimulus/S  1": ["Stimulus/S  1"], "лицо": ["лицо"]}
    assert (config["data"]["windows"]["step_s"], config["split"]["name"]) == (None, "leave_one_recording_out")


def test_a_copy_of_a_public_set_is_recognised(tmp_path, inspect):
    for part in (1, 2):
        write_edf(tmp_path / f"Subject03_{part}.edf", make_raw(seed=part))
    assert [found["label"] for found in inspect(tmp_path, "--json")] == ["rest", "arithmetic"]
    assert suggested(inspect(tmp_path))["data"]["name"] == "eegmat"


def test_a_study_can_be_one_yaml_file(tmp_path, inspect):
    write_edf(tmp_path / "raw" / "007" / "a.edf", make_raw())
    (tmp_path / "study.yaml").write_text("root: raw\nread:\n  eog: [fp1]\n")
    [found] = inspect(tmp_path / "study.yaml", "--json")
    assert (found["subject"], found["channels"]) == ("007", NAMES[1:])


def test_unlabelled_recordings_get_advice_and_a_wrong_path_an_error(tmp_path, inspect):
    assert "manifest.csv" in inspect(write_edf(tmp_path / "a.edf", make_raw(events=[])))
    assert "gone does not exist" in inspect(tmp_path / "gone", status=2)


def test_ratings_need_no_names_for_their_events(tmp_path, inspect):
    write_fif(tmp_path / "a_raw.fif", make_raw())
    (tmp_path / "a.csv").write_text("onset,duration,liking\n0,2,3\n3,2,7\n")
    (tmp_path / "manifest.csv").write_text("file,subject,events\na_raw.fif,s1,a.csv\n")
    [found] = inspect(tmp_path, "data.target=liking", "--json")
    assert (found["error"], found["events"]) == (None, {"trial": 2})
