import mne
import numpy as np
import pytest
from recordings.writers import events_of

from creativenet.errors import UserError
from creativenet.recordings.reading import read_recording


@pytest.mark.parametrize(
    ("name", "sfreq", "n_eeg", "events"),
    [
        ("formats/mne/test.bdf", 2048, 66, {"128": 1}),
        ("formats/mne/test.edf", 512, 136, {"start": 1, "type A": 3, "type B": 1, "4096": 7, "4100": 6}),
        ("formats/mne/test_bdf_stim_channel.bdf", 500, 3, {"1": 7, "2": 1, "4": 1}),
        ("formats/mne/test.vhdr", 1000, 26, {"Stimulus/S253": 2, "Stimulus/S255": 5, "Event/254": 3}),
        ("formats/mne/test_old_layout_latin1_software_filter.vhdr", 250, 25, {"BAD_join": 1}),
        ("eegmat/Subject00_2.edf", 500, 19, {}),
        ("eegmmidb/S001/S001R04.edf", 160, 64, {"T0": 15, "T1": 8, "T2": 7}),
    ],
)
def test_binary_files_hold_the_volts_that_mne_reads(real_data, name, sfreq, n_eeg, events):
    raw, reference = read_recording(real_data / name), mne.io.read_raw(real_data / name, verbose="error")
    eeg = mne.pick_types(raw.info, eeg=True)
    assert (raw.info["sfreq"], len(eeg)) == (sfreq, n_eeg)
    assert raw.annotations.count().items() >= events.items()
    np.testing.assert_allclose(raw.get_data(eeg), reference.get_data(eeg), rtol=1e-12)


def test_muse_files_have_no_gaps_although_their_stamps_step_back(real_data):
    paths = sorted((real_data / "muse_n170").glob("*.csv"))
    assert len(paths) == 6
    for path in paths:
        raw, rows = read_recording(path).pick("eeg"), np.loadtxt(path, delimiter=",", skiprows=1)
        assert (raw.ch_names, raw.info["sfreq"]) == (["TP9", "AF7", "AF8", "TP10"], 256)
        np.testing.assert_allclose(raw.get_data() * 1e6, rows[:, 1:5].T, atol=1e-9)
        marked = [(round(onset * 256), int(name)) for onset, _, name in events_of(raw)]
        assert marked == [(row, rows[row, 6]) for row in np.flatnonzero(rows[:, 6])]


def test_both_openbci_layouts_give_one_recording(real_data):
    old, new = (read_recording(real_data / f"formats/openbci/gui_v{n}.txt").pick("eeg") for n in (4, 6))
    assert (old.info["sfreq"], old.get_data().shape, events_of(old)) == (250, (8, 7500), [])
    assert (new.info["sfreq"], new.ch_names, events_of(new)) == (250, old.ch_names, [])
    assert old.get_data()[0, 0] == pytest.approx(61379.36e-6)
    np.testing.assert_array_equal(old.get_data(), new.get_data())


def test_the_xdf_samples_open_or_say_why_not(real_data):
    raw = read_recording(real_data / "formats/xdf/minimal.xdf")
    assert (raw.info["sfreq"], raw.get_data().shape, len(raw.annotations)) == (10, (3, 9), 9)
    with pytest.raises(UserError, match="holds no EEG stream"):
        read_recording(real_data / "formats/xdf/empty_streams.xdf")


@pytest.mark.parametrize("name", ["preproc_S1.fif", "preproc_S2.fif"])
def test_the_dyads_epochs_lie_end_to_end(real_data, name):
    raw, epochs = (
        read_recording(real_data / "dyad" / name),
        mne.read_epochs(real_data / "dyad" / name, verbose="error"),
    )
    np.testing.assert_array_equal(raw.get_data(), np.hstack(epochs.get_data()))
    joins = [str(name) for name in raw.annotations.description if name.startswith("BAD_join")]
    shared = (len(epochs.times) - np.diff(epochs.events[:, 0])) / 500  # some overlap by half
    assert joins == [f"BAD_join_repeats_{s:.6f}" if s > 0 else "BAD_join" for s in shared]
