import json
import re
import shlex
import shutil

import mne
import numpy as np
import pytest
from recordings.writers import NAMES, make_raw, write_edf, write_fif

from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.report.page import write_page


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


def test_noisy_bridged_and_humming_channels_are_named_by_person(real_data, tmp_path, inspect):
    raw = mne.io.read_raw(real_data / "eegmmidb/S001/S001R04.edf", preload=True, verbose="error").crop(0, 30)
    raw["C3..", :] = np.random.default_rng(0).normal(0, 50e-6, raw.n_times)
    raw["C4..", :] = raw["C2.."][0]
    raw["Pz..", :] = raw["Pz.."][0] + 200e-6 * np.sin(2 * np.pi * 60 * raw.times)
    (tmp_path / "ann").mkdir()
    raw.save(tmp_path / "ann" / "a_raw.fif", verbose="error")
    [found] = inspect(tmp_path, "--json")
    assert found["problems"][:3] == ["Noisy: C3.", "Bridged: AF3, AF7, C2, C4.", "Humming: Pz."]
    assert "Broken channels of ann: C3 noisy; AF3, AF7, C2, C4 bridged; Pz humming." in inspect(tmp_path)


@pytest.fixture
def evoked_study(tmp_path):
    """Two simulated people. A 10 µV bump follows each `face` at Pz, and `house` brings 20 Hz everywhere."""
    onsets, times = np.arange(1.0, 37), np.arange(40 * 128) / 128
    info = mne.create_info(["Fz", "C3", "Cz", "C4", "Pz", "O1", "O2"], 128, "eeg")
    for seed, person in enumerate(["ann", "bob"]):
        signal = np.random.default_rng(seed).normal(0, 3e-6, (7, len(times)))
        signal[4] += 10e-6 * np.exp(-((times[:, None] - onsets[::2] - 0.4) ** 2) / 0.005).sum(axis=1)
        signal += 5e-6 * np.sin(2 * np.pi * 20.3 * times) * (times % 2 < 1)
        notes = mne.Annotations([*onsets, 38], [0] * 36 + [1], ["face", "house"] * 18 + ["BAD_cough"])
        (tmp_path / "study" / person).mkdir(parents=True)
        raw = mne.io.RawArray(signal, info, verbose="error").set_annotations(notes)
        raw.save(tmp_path / "study" / person / "a_raw.fif", verbose="error")
    return tmp_path / "study"


def test_the_page_draws_what_was_planted(evoked_study, tmp_path, inspect, monkeypatch):
    drawn = {}

    def keep(path, title, verdict, caveats, sections, **more):
        drawn.update(
            {one.name: one.figure for part in sections for one in part.items if hasattr(one, "figure")}
        )
        write_page(path, title, verdict, caveats, sections, **more)

    monkeypatch.setattr("creativenet.inspection.page.write_page", keep)
    inspect(evoked_study, "preprocess=none", "--out", tmp_path / "look")
    assert (tmp_path / "look" / "report.html").read_text("utf-8").count("<img") == len(drawn) == 7
    axes = drawn["evoked_responses"].axes[0]
    (times, face), (_, house) = (line.get_data() for line in axes.lines[:2])
    assert axes.get_title() == "Pz" and times[face.argmax()] == pytest.approx(0.4, abs=0.03)
    assert face.max() == pytest.approx(10, abs=1.5) and house.max() < 3
    (hz, face), (_, house) = (line.get_data() for line in drawn["spectra_by_class"].axes[0].lines)
    assert hz[house.argmax()] == pytest.approx(20.3, abs=1)
    # White noise of 3 µV over 64 Hz. The logarithm of one periodogram lies 2.5 dB below its mean.
    assert face[(hz > 25) & (hz < 60)].mean() == pytest.approx(10 * np.log10(9 / 64) - 2.5, abs=0.5)


def test_cleaned_recordings_are_saved_with_their_bad_spans(evoked_study, tmp_path, inspect, monkeypatch):
    monkeypatch.setattr("creativenet.inspection.page.write_inspection", lambda *_: None)
    inspect(evoked_study, "preprocess.bandpass.method=fir", "--out", tmp_path / "look", "--fif", "--json")
    saved = mne.io.read_raw(tmp_path / "look" / "cleaned" / "ann_a_raw.fif", verbose="error")
    source = mne.io.read_raw(evoked_study / "ann" / "a_raw.fif", preload=True, verbose="error")
    expected = source.filter(1, 40, verbose="error").get_data()
    np.testing.assert_allclose(saved.get_data()[:, 500:-500], expected[:, 500:-500], atol=1e-9)
    for field in ("onset", "duration", "description"):
        assert list(getattr(saved.annotations, field)) == list(getattr(source.annotations, field))
    assert [one["subject"] for one in inspect(tmp_path / "look" / "cleaned", "--json")] == ["ann", "bob"]
    assert "is not empty" in inspect(evoked_study, "--out", tmp_path / "look", status=2)
    assert "more recordings" in inspect(evoked_study, "--out", evoked_study / "look", "--fif", status=2)
    assert "Add --out" in inspect(evoked_study, "--fif", status=2)


def test_imagined_feet_are_not_drawn_as_a_right_hand(real_data, tmp_path, no_figures):
    for run in (4, 6, 8):  # in run 6, the same markers mean both hands and both feet
        shutil.copy(real_data / "eegmmidb" / "S001" / f"S001R{run:02d}.edf", tmp_path)
    look = tmp_path.with_suffix(".look")
    assert main(["inspect", str(tmp_path), "--out", str(look)]) == 0
    cells = re.sub(r"<[^>]+>", " ", (look / "report.html").read_text("utf-8")).split()
    person = cells.index("S001", cells.index("Windows"))
    assert cells[person + 1 : person + 4 : 2] == ["3", "30"]  # recordings and windows
