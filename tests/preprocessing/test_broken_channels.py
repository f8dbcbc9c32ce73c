import mne
import numpy as np
import pytest

from creativenet.errors import UserError
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.pipeline import LiveCleaner, apply_steps
from creativenet.preprocessing.steps.broken_channels import BrokenChannels, broken_channels
from creativenet.recordings.reading import read_contents
from creativenet.recordings.study import DataSettings, ReadSettings, StudyFile


def planted(raw, noisy=None, copied=(), humming=None):
    """White noise of 30 µV in place of one channel, a copy with 0.2 µV of its own, and 200 µV of hum."""
    raw, rng = raw.copy(), np.random.default_rng(0)
    if noisy:
        raw[noisy, :] = rng.normal(0, 30e-6, raw.n_times)
    if copied:
        raw[copied[1], :] = raw[copied[0]][0] + rng.normal(0, 0.2e-6, raw.n_times)
    if humming:
        raw[humming, :] = raw[humming][0] + 200e-6 * np.sin(2 * np.pi * 50 * raw.times)
    return raw


@pytest.mark.parametrize(
    ("name", "noisy", "copied", "humming"),
    [
        ("eegmmidb/S002/S002R04.edf", "C3", ("C2", "C4"), "Pz"),
        ("eegmat/Subject01_2.edf", "C3", ("Cz", "C4"), "Pz"),
        ("mumtaz/H01_closed.edf", "O1", ("F3", "F7"), "T8"),
        ("sam40/*.edf", "C3", ("FC2", "C4"), "Pz"),
        ("ssvep_exo/*.edf", "O1", ("PO4", "PO8"), "POz"),
        ("muse_n170/*.csv", "AF7", ("TP9", "TP10"), "AF8"),
    ],
)
def test_faults_planted_in_real_recordings_are_found_and_nothing_else(
    real_data, name, noisy, copied, humming
):
    path = max(real_data.glob(name))
    raw = read_contents(StudyFile(path, path.name, ""), ReadSettings()).raw
    own = broken_channels(raw)
    assert own == ({"Iz": "bridged", "Oz": "bridged"} if "S002" in name else {})
    assert broken_channels(planted(raw, noisy=noisy)) == own | {noisy: "noisy"}
    assert broken_channels(planted(raw, copied=copied)) == own | dict.fromkeys(copied, "bridged")
    assert broken_channels(planted(raw, humming=humming)) == own | {humming: "humming"}


def test_the_default_gives_back_the_signal_that_the_broken_channels_lost(make_raw, preset):
    sound = make_raw(12)
    raw = planted(sound, "C3", ("Cz", "C4"), "P3")
    raw["F4", :] = 0.01
    cleaned, log = apply_steps(raw, preset("minimal"))
    expected, nothing = apply_steps(sound, preset("minimal"))
    assert (log["broken"], nothing["broken"]) == ({"interpolated": ["C3", "C4", "Cz", "F4", "P3"]}, {})
    errors = (cleaned.get_data() - expected.get_data()).std(axis=1) / expected.get_data().std(axis=1)
    assert errors.max() < 0.3 and np.count_nonzero(errors) == 5


def test_a_strong_rhythm_shared_hum_and_the_reference_are_no_faults(make_raw):
    raw = make_raw(12)
    raw["C3", :] = raw["C3"][0] + 100e-6 * np.sin(2 * np.pi * 10.3 * raw.times)
    raw[:, :] = raw.get_data() + 500e-6 * np.sin(2 * np.pi * 60 * raw.times)
    assert broken_channels(raw) == {}
    referenced, dead = make_raw(12), make_raw(12)
    referenced[:, :], dead["Cz", :] = referenced.get_data() - referenced["Cz"][0], 0
    assert (broken_channels(referenced), broken_channels(dead)) == ({}, {"Cz": "flat"})


def test_an_electrode_that_comes_loose_for_the_last_third_is_found(make_raw):
    raw = make_raw(60, 100)
    raw["O1", 4000:] = np.random.default_rng(0).normal(0, 30e-6, 2000)
    assert broken_channels(raw) == {"O1": "noisy"}


def test_a_small_cap_without_positions_keeps_its_channels_and_the_eeg_of_a_humming_one(make_raw):
    raw = planted(make_raw(12, channels=["F3", "F4", "C3", "C4"], placed=False), "F3", humming="C4")
    cleaned, log = apply_steps(raw, {"broken": BrokenChannels()})
    assert log == {"broken": {"interpolated": ["F3"]}} and cleaned.get_channel_types() == ["eeg"] * 4
    np.testing.assert_array_equal(cleaned.get_data()[1:], raw.get_data()[1:])
    np.testing.assert_allclose(cleaned.get_data()[0], raw.get_data()[1:3].mean(axis=0))


def test_an_unknown_fault_is_refused():
    with pytest.raises(UserError, match="'loud', and may hold only flat, noisy"):
        BrokenChannels(("loud",))


def test_a_channel_is_replaced_in_every_class_of_a_person_and_named(make_raw, preset, tmp_path):
    rows = ["file,subject,session,label"]
    for seed, row in enumerate(["ann,1,a", "ann,2,b", "bob,1,a", "bob,1,b", "bob,2,a", "bob,2,b"]):
        raw = planted(make_raw(10, seed=seed), {0: "C3", 2: "O1"}.get(seed))
        raw.save(tmp_path / f"{seed}_raw.fif", verbose="error")
        rows.append(f"{seed}_raw.fif,{row}")
    (tmp_path / "manifest.csv").write_text("\n".join(rows))
    study = load_study(DataSettings(root=str(tmp_path)), preset("minimal"))
    replaced = [one.log["broken"].get("interpolated") for one in study.recordings]
    assert replaced == [["C3"], ["C3"], ["O1"], ["O1"], None, None]
    people = "in subject ann (C3 noisy), subject bob (O1 noisy)."
    assert [(one.code, one.message) for one in study.caveats] == [
        ("broken_channel", f"Broken channels were interpolated from the others {people}")
    ]
    (caveat,) = load_study(DataSettings(root=str(tmp_path)), preset("none")).caveats
    assert "reach the model" in caveat.message and caveat.message.endswith(people)


@pytest.mark.parametrize("n_chunks", [1, 173])
def test_a_stream_is_repaired_as_its_file_is_once_the_fault_is_known(make_raw, preset, caplog, n_chunks):
    montage = mne.channels.make_standard_montage("colin27_1005")
    raw, steps = planted(make_raw(16).set_montage(montage), "C3"), preset("minimal")
    cleaner = LiveCleaner(steps, 200, raw.ch_names, 200, raw.ch_names)
    live = np.hstack([cleaner(chunk) for chunk in np.array_split(raw.get_data(), n_chunks, axis=1)])
    np.testing.assert_allclose(live[:, 2400:], apply_steps(raw, steps)[0].get_data()[:, 2400:], atol=1e-8)
    assert [cleaner.bad(at, at + 200) for at in (1400, 1600, 2400)] == ["", "BAD_broken_channel", ""]
    assert caplog.text.count("C3 noisy. Interpolating C3.") == 1
