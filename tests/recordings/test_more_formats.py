"""The formats that MNE's readers open for us, and arrays."""

import io
import struct
import sys
import warnings
import zipfile
import zlib
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
from recordings import vendor_writers as vendors
from recordings.writers import EVENTS, NAMES, SFREQ, events_of, make_raw, signal_uv, write_edf

from creativenet.errors import UserError
from creativenet.preprocessing.load import load_study
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.layouts import find_study
from creativenet.recordings.reading import read_recording
from creativenet.recordings.study import DataSettings, ReadSettings

# File name -> writer, whether it writes events, and the format's precision in microvolts.
VENDORS = {
    "float.raw": (vendors.write_egi, True, 1e-4),
    "counts.raw": (partial(vendors.write_egi, counts=True), True, 0.03),
    "a.mff": (vendors.write_mff, True, 1e-4),
    "ant.cnt": (vendors.write_ant, False, 0.01),
    "a.EEG": (vendors.write_nihon_kohden, False, 0.06),
    "a.nedf": (vendors.write_nedf, True, 0.03),
    "a.easy": (vendors.write_easy, True, 1e-3),
    "bci2000.dat": (vendors.write_bci2000, True, 0.006),
    "a.cdt": (vendors.write_curry, False, 1e-4),
    "a.lay": (vendors.write_persyst, True, 0.006),
    "a.data": (vendors.write_nicolet, False, 0.006),
}


def written(folder, name):
    with warnings.catch_warnings(action="ignore"):
        VENDORS[name][0](folder / name)
    return folder / name


def read(path, **settings):
    return read_recording(path, ReadSettings(**settings))


@pytest.mark.parametrize("name", VENDORS)
def test_a_vendors_file_gives_back_what_was_written(tmp_path, name):
    _, has_events, precision_uv = VENDORS[name]
    raw = read(path := written(tmp_path, name)).pick("eeg")
    numbered = [f"E{n}" for n in range(1, 33 if name == "a.mff" else 6)]
    assert (raw.ch_names, raw.info["sfreq"]) == (numbered if name[-3:] in ("raw", "mff") else NAMES, SFREQ)
    np.testing.assert_allclose(raw.get_data()[:5] * 1e6, signal_uv(), atol=precision_uv, rtol=0)
    assert [(onset, label) for onset, _, label in events_of(raw)] == EVENTS * has_events
    study = find_study(DataSettings(root=str(tmp_path)))
    assert ([file.path for file in study.files], study.skipped) == ([path], ())


@pytest.mark.parametrize(
    "name", ["float.raw", "a.mff", "ant.cnt", "a.EEG", "a.nedf", "a.easy", "a.cdt", "a.data"]
)
def test_a_vendors_file_that_is_cut_short_is_refused(tmp_path, name):
    path = written(tmp_path, name)
    signal = path / "signal1.bin" if path.is_dir() else path
    signal.write_bytes(signal.read_bytes()[:-3001])
    with pytest.raises(UserError, match=f"{name}.*cut short"):
        read(path)


@pytest.mark.parametrize(
    ("name", "part", "old", "new"),
    [
        ("float.raw", "float.raw", struct.pack(">ih", 768, 2), struct.pack(">ih", 2**31 - 1, 2)),
        ("a.nedf", "a.nedf", b">768<", b">76800000000<"),
        ("a.cdt", "a.cdt.dpa", b"= 768", b"= 76800000000"),
        ("a.EEG", "a.EEG", struct.pack("<HI", SFREQ, 60), struct.pack("<HI", SFREQ, 2**32 - 1)),
    ],
)
def test_a_vendors_header_that_claims_an_impossible_size_is_refused(tmp_path, name, part, old, new):
    path = written(tmp_path, name)
    (tmp_path / part).write_bytes((tmp_path / part).read_bytes().replace(old, new, 1))
    with pytest.raises(UserError, match="claims"):
        read(path)


def test_a_recording_that_is_a_folder_is_cleaned_and_known_by_its_content(tmp_path):
    path = written(tmp_path, "a.mff")
    [before] = load_study(DataSettings(root=str(path)), {}).recordings
    events = path / "Events_cues.xml"
    events.write_text(events.read_text().replace("<code>2<", "<code>7<"))
    [after] = load_study(DataSettings(root=str(tmp_path)), {}).recordings
    assert [[event.name for event in one.events] for one in (before, after)] == [list("121"), list("171")]


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "defusedxml", None)
    with pytest.raises(UserError, match=r"a\.nedf is in the Neuroelectrics.*'formats' extra"):
        read(written(tmp_path, "a.nedf"))


def test_an_amplifiers_own_file_and_a_log_of_arrays_give_way_to_an_export(tmp_path):
    written(tmp_path, "a.nedf")
    write_edf(tmp_path / "a.edf", make_raw())
    np.save(tmp_path / "log.npy", signal_uv())
    study = find_study(DataSettings(root=str(tmp_path)))
    assert [file.name for file in study.files] == ["a.edf"]
    assert [(name, reason[:18]) for name, reason in study.skipped] == [
        ("a.nedf", "also there as .edf"),
        ("log.npy", "arrays beside othe"),
    ]


def write_mat_73(path, variables):
    """MATLAB stores arrays transposed, and text as UTF-16."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file.create_dataset(name, data=np.atleast_2d(value).T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "a.mat": partial(scipy.io.savemat, do_compression=True),
    "v73.mat": write_mat_73,
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
}


@pytest.mark.parametrize("name", SAVERS)
def test_arrays_are_found_by_their_usual_names(tmp_path, name):
    names = {} if "73" in name else {"ch_names": np.array(NAMES, dtype=object if "mat" in name else str)}
    SAVERS[name](
        tmp_path / name, {"X": signal_uv().T, "fs": float(SFREQ), "trigger": vendors.pulses() * 1.0, **names}
    )
    raw = read(tmp_path / name, **({} if names else {"channels": tuple(NAMES)}))
    assert (raw.ch_names, raw.info["sfreq"]) == (NAMES, SFREQ)
    assert events_of(raw) == [(onset, 0, label) for onset, label in EVENTS]
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv())


def test_keys_say_what_a_bare_array_is(tmp_path):
    np.save(path := tmp_path / "a.npy", np.vstack([signal_uv() * 1e-6, vendors.pulses(), np.arange(768)]))
    with pytest.raises(UserError, match=r"data\.read\.rate_hz"):
        read(path)
    raw = read(path, rate_hz=SFREQ)
    assert raw.get_channel_types() == [*["eeg"] * 5, "stim", "misc"]
    assert events_of(raw) == [(onset, 0, label) for onset, label in EVENTS]
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, signal_uv())


def test_trials_need_their_axes_and_take_their_labels(tmp_path):
    trials = signal_uv().reshape(5, 3, 256).transpose(2, 0, 1)  # samples, channels, trials
    scipy.io.savemat(path := tmp_path / "a.mat", {"s": {"one": trials, "two": 2 * trials, "mood": [0, 1, 0]}})
    keys = {"rate_hz": SFREQ, "label_variable": "s.mood"}
    with pytest.raises(UserError, match=r"several arrays.*s\.one \(256, 5, 3\).*data\.read\.variable"):
        read(path, **keys)
    with pytest.raises(UserError, match=r"data\.read\.axes"):
        read(path, variable="s.one", **keys)
    with pytest.raises(UserError, match=r"3 labels in s\.mood"):
        read(path, variable="s.one", axes=("samples", "trials", "channels"), **keys)
    raw = read(path, variable="s.one", axes=("samples", "channels", "trials"), **keys)
    assert [event for event in events_of(raw) if event[1]] == [(0, 2, "0"), (2, 2, "1"), (4, 2, "0")]
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv())


def test_onsets_in_matlab_count_from_one(tmp_path):
    marks = {"pos": [129, 321, 513], "y": [1, 2, 1]}
    scipy.io.savemat(tmp_path / "a.mat", {"cnt": signal_uv().T, "mrk": marks, "nfo": {"fs": SFREQ}})
    assert events_of(read(tmp_path / "a.mat")) == [(onset, 0, label) for onset, label in EVENTS]


@pytest.mark.parametrize("cuts", [[], [256, 512], [128, 512]])
def test_fieldtrips_trials_keep_their_labels_and_their_time(tmp_path, cuts):
    pieces = np.split(signal_uv(), cuts, axis=1)
    trial, time = np.empty(len(pieces), object), np.empty(len(pieces), object)
    for n, piece in enumerate(pieces):
        trial[n], time[n] = piece, np.arange(piece.shape[1]) / SFREQ - 0.5
    fields = {
        "trial": trial,
        "time": time,
        "label": np.array(NAMES, object),
        "trialinfo": [[4, 9], [5, 9], [4, 9]],
    }
    scipy.io.savemat(tmp_path / "a.mat", {"clean": fields})
    raw = read(tmp_path / "a.mat")
    assert (raw.ch_names, raw.info["sfreq"]) == (NAMES, SFREQ)
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv())
    blocks = [(onset * SFREQ, label) for onset, length, label in events_of(raw) if length]
    assert blocks == (list(zip([0, *cuts], "454", strict=True)) if cuts else [])
    assert cuts != [256, 512] or epoch_origin(raw).tmin_s == -0.5


class Trap:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")], dtype=object)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", X=signal_uv(), fs=SFREQ, notes=trap)
    with pytest.raises(UserError, match="never unpickled"):
        read(tmp_path / "a.npy")
    assert read(tmp_path / "a.npz").n_times == 768
    assert not (tmp_path / "sprung").exists()


def test_arrays_that_claim_an_impossible_size_are_refused_before_they_are_unpacked(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (64, 10**10)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        file.create_dataset("X", (64, 10**10), "f8", chunks=(1, 1000))
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    (tmp_path / "a.mat").write_bytes(bytes(126) + b"IM" + (struct.pack("<II", 15, len(packed)) + packed) * 20)
    np.save(tmp_path / "wide.npy", np.zeros((5000, 2), "i1"))
    for path in tmp_path.iterdir():
        with pytest.raises(UserError, match="claims"):
            read(path, rate_hz=SFREQ, axes=("channels", "samples"))
