import mne
import numpy as np
import pytest
from recordings.writers import NAMES, SFREQ, events_of, make_raw, signal_uv, write_edf, write_fif

from creativenet.errors import UserError
from creativenet.recordings.channels import channel_type, standard_name, standard_names
from creativenet.recordings.reading import read_recording
from creativenet.recordings.study import ReadSettings

PINS = [f"{bank}{n}" for bank in "AB" for n in range(1, 33)]


def read(tmp_path, raw, **settings):
    return read_recording(write_fif(tmp_path / "a_raw.fif", raw, overwrite=True), ReadSettings(**settings))


def positions(raw):
    return np.array([channel["loc"][:3] for channel in raw.info["chs"]])


def placed(names, montage="colin27_1005"):
    return make_raw(names).set_montage(montage, verbose="error")


def test_spellings_of_a_site_give_its_standard_name():
    spellings = {
        "Fc5.": "FC5",
        "EEG T3": "T7",
        "t6": "P8",
        "Fp1-A1": "Fp1",
        "EEG FP1-REF": "Fp1",
        " fz ": "Fz",
    }
    spellings |= {"C3:M2": "C3", "EEG-Cz": "Cz", "AFF5H": "AFF5h", "О1-АА": "O1", "RAW_TP9": "TP9"}
    assert {name: standard_name(name) for name in spellings} == spellings
    assert [standard_name(name) for name in ("E12", "Fp1-F7", "EEG 001")] == ["E12", "Fp1-F7", "EEG 001"]


def test_every_site_of_the_template_is_known_and_is_eeg():
    sites = set(mne.channels.make_standard_montage("colin27_1005").ch_names) - {"T3", "T4", "T5", "T6"}
    assert {standard_name(site.upper()) for site in sites} == sites
    assert {channel_type(site) for site in sites} == {None}


def test_a_common_scalp_reference_is_removed_but_a_bipolar_montage_is_left_alone():
    assert standard_names(["Fp1-Cz", "O1-Cz", "T3-Cz"]) == ["Fp1", "O1", "T7"]
    assert standard_names(["Fp1-F7", "F7-T3", "Fz-Cz"]) == ["Fp1-F7", "F7-T3", "Fz-Cz"]
    assert standard_names(["T3", "T7", "o1"]) == ["T3", "T7", "O1"]


def test_other_sensors_stay_in_the_recording_but_are_not_eeg(tmp_path):
    types = {"EEG Fz": "eeg", "VEOG": "eog", "EOG Fp1": "eog", "ECG ECG": "ecg", "EKG": "ecg", "EMG1": "emg"}
    types |= {"EEG A2-A1": "misc", "Audio": "misc", "EXG3": "misc", "M1": "eeg"}
    assert read_recording(write_edf(tmp_path / "a.edf", make_raw(types))).get_channel_types() == [
        *types.values()
    ]


def test_keys_rename_and_retype_channels_in_any_spelling(tmp_path):
    source = make_raw(["EEG FP1-REF", "Ch2", "EEG T3", "EXG1", "O2"])
    raw = read(tmp_path, source, rename={"ch2": "c3", "EXG1": "M1"}, eog=("fp1",), misc=("T7",))
    assert raw.get_channel_types() == ["eog", "eeg", "misc", "eeg", "eeg"]
    assert raw.copy().pick("eeg").ch_names == ["C3", "M1", "O2"]
    assert read(tmp_path, source, eeg=("EXG1",)).pick("eeg").ch_names == ["EXG1"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"eog": ("Fp11",)}, "data.read.eog names 'Fp11'.*Did you mean 'Fp1'"),
        ({"rename": {"C3": "Cz"}}, "two channels would be named 'Cz'"),
        ({"rename": {"X": "Y"}}, "data.read.rename names 'X'"),
        ({"misc": tuple(NAMES)}, "holds no EEG"),
        ({"prefix": "P2"}, "no channel that starts with 'P2'"),
        ({"montage": "biosemi65"}, "Did you mean 'biosemi"),
        ({"montage": "GSN-HydroCel-128"}, "names 0 of the 5 EEG channels"),
    ],
)
def test_a_wrong_channel_key_is_explained(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, make_raw(), **settings)


def test_a_prefix_picks_one_cap_with_the_shared_sound(tmp_path):
    raw = read(tmp_path, make_raw(["1-Fz", "1-VEOG", "2-Fz", "2-VEOG", "Audio"]), prefix="2-")
    assert (raw.ch_names, raw.get_channel_types()) == (["Fz", "VEOG", "Audio"], ["eeg", "eog", "misc"])
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv()[2:], atol=1e-4)


def test_standard_names_get_the_templates_positions_and_others_none(tmp_path):
    raw = read(tmp_path, make_raw(["EEG T3", "Fc5.", "Mystery"]))
    np.testing.assert_allclose(positions(raw)[:2], positions(placed(["T7", "FC5"])), atol=1e-6)
    assert np.isnan(positions(raw)[2]).all()


def test_biosemi_pins_are_not_taken_for_sites_and_a_montage_names_them(tmp_path):
    assert np.isnan(positions(read(tmp_path, make_raw(PINS)))).all()
    raw = read(tmp_path, make_raw(PINS), montage="biosemi64")
    assert [raw.ch_names[PINS.index(pin)] for pin in ("A1", "A13", "B16", "B32")] == ["Fp1", "C3", "Cz", "O2"]
    np.testing.assert_allclose(positions(raw), positions(placed(raw.ch_names, "biosemi64")), atol=1e-6)
    with pytest.raises(UserError, match="also has B1 to B32"):
        read(tmp_path, make_raw(PINS), montage="biosemi32")


def test_spare_pins_do_not_cost_named_sites_their_positions(tmp_path):
    raw = read(tmp_path, make_raw(["FP1", "CZ", "FZ", "C3", "B1", "B2", "B3"]))
    assert np.isfinite(positions(raw)[:, 0]).tolist() == [True] * 4 + [False] * 3


def test_a_files_own_positions_are_kept_unless_they_defy_the_names(tmp_path):
    source = placed(NAMES, "easycap-M1")
    np.testing.assert_allclose(positions(read(tmp_path, source)), positions(source), atol=1e-6)
    for channel in source.info["chs"]:
        channel["loc"][:2] *= -1
    np.testing.assert_allclose(positions(read(tmp_path, source)), positions(placed(NAMES)), atol=1e-6)


def test_a_table_of_positions_may_be_in_millimetres_with_x_to_the_nose(tmp_path):
    wanted = positions(placed(NAMES, "easycap-M1"))
    rows = [
        f"{name.upper()};{y:.3f};{-x:.3f};{z:.3f}"
        for name, (x, y, z) in zip(NAMES, wanted * 1e3, strict=True)
    ]
    (tmp_path / "cap.csv").write_text("\n".join(["Label;X;Y;Z", *rows]).replace(".", ","))
    np.testing.assert_allclose(
        positions(read(tmp_path, make_raw(), montage=str(tmp_path / "cap.csv"))), wanted, atol=1e-6
    )


def test_a_montage_file_in_centimetres_places_numbered_channels(tmp_path):
    (tmp_path / "cap.sfp").write_text("E1 0 9 0\nE2 9 0 0\nE3 0 0 9\n")
    raw = read(tmp_path, make_raw(["E1", "E2", "E3"]), montage=str(tmp_path / "cap.sfp"))
    np.testing.assert_allclose(positions(raw), [[0, 0.09, 0], [0.09, 0, 0], [0, 0, 0.09]], atol=1e-6)


def with_trigger(name, codes, events=()):
    raw = make_raw([*NAMES, name], events=events)
    raw._data[-1] = codes
    return raw


def test_pulses_are_markers_whatever_biosemis_status_bits_say(tmp_path):
    codes = np.full(768, 0x1CFF00)
    codes[128:131] += 5
    codes[131:140] += 2
    codes[400:] += 0x10000
    assert events_of(read(tmp_path, with_trigger("Status", codes))) == [(1, 0, "5"), (1.0234, 0, "2")]


def test_codes_that_are_held_are_blocks_and_the_channel_may_have_any_name(tmp_path):
    raw = read(tmp_path, with_trigger("Din", np.repeat([7, 0, 8], 2 * SFREQ)), trigger="din")
    assert events_of(raw) == [(0, 2, "7"), (4, 2, "8")]
    assert raw.get_channel_types()[-1] == "stim"


def test_an_event_that_is_both_a_code_and_an_annotation_counts_once(tmp_path):
    source = with_trigger("STI 014", 3 * (np.arange(768) == SFREQ), [(1, "face")])
    assert events_of(read(tmp_path, source)) == [(1, 0, "face")]
    assert events_of(read(tmp_path, source, trigger="STI 014")) == [(1, 0, "3")]
