import struct

import mne
import numpy as np
import pytest
import scipy.io
from eeglabio.epochs import export_set
from recordings import writers
from recordings.writers import EVENTS, FORMATS, NAMES, SFREQ, events_of, make_raw, signal_uv

from creativenet.errors import UserError
from creativenet.preprocessing.load import load_study
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.layouts.folders import list_recordings
from creativenet.recordings.reading import read_recording
from creativenet.recordings.sidecars import signal_files
from creativenet.recordings.study import DataSettings, ReadSettings


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_back_what_was_written(tmp_path, kind, capfd):
    name, write, precision_uv = FORMATS[kind]
    path = write(tmp_path / name, make_raw())
    before = sorted(tmp_path.iterdir())
    capfd.readouterr()
    raw = read_recording(path)
    assert (raw.ch_names, raw.info["sfreq"], raw.first_samp) == (NAMES, SFREQ, 0)
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv(), atol=precision_uv, rtol=0)
    assert events_of(raw) == [(onset, 0, label) for onset, label in EVENTS]
    assert np.isfinite([channel["loc"][:3] for channel in raw.info["chs"]]).all()
    assert capfd.readouterr() == ("", "")
    assert sorted(signal_files(path)) == before == sorted(tmp_path.iterdir())
    assert list_recordings(tmp_path) == [path]


@pytest.mark.parametrize(("unit", "per_volt"), [("mV", 1e3), ("V", 1), ("uv", 1e6), ("nV", 1e9), ("", 1e6)])
def test_edf_units_become_volts(tmp_path, unit, per_volt):
    raw = read_recording(writers.write_edf(tmp_path / "a.edf", make_raw(), unit, per_volt))
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv(), atol=0.01)


def test_scale_mends_a_wrongly_stated_unit(tmp_path):
    path = writers.write_edf(tmp_path / "a.edf", make_raw(), "mV", 1e6)
    raw = read_recording(path, ReadSettings(scale=1e-3))
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv(), atol=0.01)


@pytest.mark.parametrize("kind", ["edf", "brainvision", "eeglab", "fif", "gdf", "xdf"])
def test_the_unit_key_overrules_a_unit_that_a_file_states_wrongly(tmp_path, kind):
    name, write, _ = FORMATS[kind]
    source = make_raw().apply_function(lambda volts: volts * (1e6 if kind == "fif" else 1e3))
    raw = read_recording(write(tmp_path / name, source), ReadSettings(unit="uV" if kind == "fif" else "nV"))
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv(), atol=0.02)


@pytest.mark.parametrize("names", [NAMES, ["Ch1", "Ch2", "Ch3", "Ch4", "Ch5"]])
@pytest.mark.parametrize("unit", [None, "uV"])
def test_a_garbled_unit_is_no_unit(tmp_path, names, unit):
    path = writers.write_edf(tmp_path / "a.edf", make_raw(names), "%&V")
    raw = read_recording(path, ReadSettings(unit=unit))
    np.testing.assert_allclose(raw.get_data("eeg") * 1e6, signal_uv(), atol=0.02)


def test_a_key_that_a_file_contradicts_is_told_and_one_for_no_file_is_refused(tmp_path):
    writers.write_edf(tmp_path / "a.edf", make_raw())
    study = load_study(DataSettings(root=str(tmp_path), read=ReadSettings(unit="mV")), {})
    assert "data.read.unit=mV is not used" in study.caveats[0].message
    np.testing.assert_allclose(study.recordings[0].signal() * 1e6, signal_uv(), atol=0.02)
    data = DataSettings(root=str(tmp_path), read=ReadSettings(rate_hz=SFREQ))
    with pytest.raises(UserError, match=r"data\.read\.rate_hz does not apply .*EDF"):
        load_study(data, {})
    writers.write_text(tmp_path / "b.csv", make_raw(seed=1))
    assert len(load_study(data, {}).recordings) == 2


@pytest.mark.parametrize(
    ("kind", "grown", "message"),
    [
        ("text", "a.csv", "needs about 5.0 GiB"),
        ("edf", "a.edf", "needs about"),
        ("brainvision", "a.eeg", "needs about"),
        ("xdf", "a.xdf", "needs about"),
        ("fif", "a_raw_events.csv", "the limit for such a file is 100 MiB"),
    ],
)
def test_a_file_past_a_limit_is_refused_before_it_is_hashed(tmp_path, monkeypatch, kind, grown, message):
    name, write, _ = FORMATS[kind]
    path = write(tmp_path / name, make_raw())
    with (tmp_path / grown).open("ab") as file:
        file.truncate(2**29 - 12)  # sparse, and a whole number of BrainVision's samples
    monkeypatch.setattr("creativenet.recordings.limits.total_memory", lambda: 2**30)
    monkeypatch.setattr("creativenet.preprocessing.load.content_hash", pytest.fail)
    with pytest.raises(UserError, match=message):
        load_study(DataSettings(root=str(path)), {})


def test_edf_annotations_in_a_code_page_are_decoded(tmp_path):
    path = writers.write_edf(tmp_path / "a.edf", make_raw(events=[(1, "xxxxx")]))
    path.write_bytes(path.read_bytes().replace(b"xxxxx", "покой".encode("cp1251")))
    assert events_of(read_recording(path)) == [(1, 0, "покой")]


def test_a_pause_in_a_discontinuous_edf_is_a_gap_and_later_events_keep_their_sample(tmp_path):
    path = writers.write_edf(tmp_path / "a.edf", make_raw())
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in (5, 4, 3):  # the clock jumps 4 s after the third record
        for end in (b"\x14", b"\x15"):
            content = content.replace(b"+%d" % second + end, b"+%d" % (second + 4) + end)
    path.write_bytes(content)
    assert events_of(read_recording(path)) == [(1, 0, "1"), (2.5, 0, "2"), (3, 0, "BAD_gap"), (4, 0, "1")]


def test_brainvision_files_that_were_renamed_together_still_open(tmp_path):
    writers.write_brainvision(tmp_path / "a.vhdr", make_raw(events=[(1, "xxxxx")]))
    for part in list(tmp_path.iterdir()):
        part.rename(part.with_stem("b"))
    markers = tmp_path / "b.vmrk"
    markers.write_bytes(markers.read_bytes().replace(b"xxxxx", "покой".encode("cp1251")))
    raw = read_recording(tmp_path / "b.vhdr")
    assert events_of(raw) == [(1, 0, "покой")]
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv(), atol=1e-4)


def test_onsets_count_from_the_first_sample_of_a_cropped_fif(tmp_path):
    source = make_raw().set_meas_date(1e9).crop(2)
    source.info["bads"] = ["C3"]
    raw = read_recording(writers.write_fif(tmp_path / "a_raw.fif", source))
    assert (raw.first_samp, raw.info["bads"]) == (0, ["C3"])
    assert events_of(raw) == [(0.5, 0, "2"), (2, 0, "1")]


def test_a_compressed_fif_opens_unless_it_is_cut_short(tmp_path):
    path = writers.write_fif(tmp_path / "a_raw.fif.gz", make_raw())
    np.testing.assert_allclose(read_recording(path).get_data() * 1e6, signal_uv(), atol=1e-4)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(UserError, match="cut short"):
        read_recording(path)


def test_joined_recordings_have_one_join(tmp_path):
    joined = mne.concatenate_raws([make_raw(events=[]), make_raw(events=[])])
    assert events_of(read_recording(writers.write_fif(tmp_path / "a_raw.fif", joined))) == [
        (6, 0, "BAD_join")
    ]


def test_a_split_fif_is_one_recording_and_a_lookalike_is_not_part_of_it(tmp_path):
    data = np.tile(signal_uv(), 100) * 1e-6
    long = mne.io.RawArray(data, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    path = writers.write_fif(tmp_path / "a_raw.fif", long, split_size="2MB")
    others = [writers.write_fif(tmp_path / name, make_raw()) for name in ("b-1.fif", "b.fif")]
    assert [part.name for part in signal_files(path)] == ["a_raw.fif", "a_raw-1.fif"]
    assert set(list_recordings(tmp_path)) == {path, *others}
    assert read_recording(path).n_times == long.n_times
    (tmp_path / "a_raw-1.fif").unlink()
    with pytest.raises(UserError, match=r"a_raw-1\.fif"):
        read_recording(path)


def _three_epochs():
    events = np.array([[128, 0, 1], [256, 0, 1], [384, 0, 2], [512, 0, 1]])
    codes = {"house": 1, "face": 2}
    epochs = mne.Epochs(
        make_raw(), events, codes, -0.25, 0.25 - 1 / SFREQ, None, preload=True, verbose="error"
    )
    return epochs.drop([1], verbose="error")


EPOCH_EVENTS = [
    (0, 0.5, "house"),
    (0.5, 0, "BAD_join"),
    (0.5, 0.5, "face"),
    (1, 0, "BAD_join"),
    (1, 0.5, "house"),
]


def test_fif_epochs_lie_end_to_end_and_remember_their_selection(tmp_path):
    raw = read_recording(writers.write_fif(tmp_path / "a-epo.fif", _three_epochs()))
    origin = epoch_origin(raw)
    assert events_of(raw) == EPOCH_EVENTS
    assert (origin.selection, origin.tmin_s, origin.n_samples) == ((0, 2, 3), -0.25, 64)
    np.testing.assert_allclose(raw.get_data()[:, 64:128] * 1e6, signal_uv()[:, 352:416], atol=1e-4)


def test_eeglab_epochs_are_named_for_the_event_that_they_are_locked_to(tmp_path):
    epochs, path = _three_epochs(), tmp_path / "a.set"
    export_set(str(path), epochs.get_data(), SFREQ, epochs.events, -0.25, epochs.tmax, NAMES, epochs.event_id)
    assert events_of(read_recording(path)) == EPOCH_EVENTS
    fields = {key: value for key, value in scipy.io.loadmat(path).items() if key[0] != "_"}
    fields["epoch"] = np.zeros(3, dtype=[("eventtype", object), ("eventlatency", object)])
    for n, name in enumerate(["house", "face", "house"]):
        fields["epoch"][n] = (
            np.array(["cue", name, "press"], object),
            np.array([-100.0, 0.0, 200.0], object),
        )
    scipy.io.savemat(path, fields, appendmat=False)
    raw = read_recording(path)
    assert events_of(raw) == EPOCH_EVENTS
    np.testing.assert_allclose(raw.get_data()[:, 64:128] * 1e6, signal_uv()[:, 352:416], atol=1e-4)


@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
@pytest.mark.parametrize("claimed", [768, 384, 1536, -7])
def test_cnt_sample_size_does_not_depend_on_the_headers_count(tmp_path, dtype, claimed):
    raw = read_recording(writers.write_cnt(tmp_path / "a.cnt", make_raw(), dtype, claimed))
    np.testing.assert_allclose(raw.get_data() * 1e6, signal_uv(), atol=0.026)


def test_cnt_asks_when_nothing_shows_the_sample_size(tmp_path):
    path = writers.write_cnt(tmp_path / "a.cnt", make_raw().apply_function(lambda x: 0 * x))
    with pytest.raises(UserError, match=r"data\.read\.cnt_format"):
        read_recording(path)
    assert read_recording(path, ReadSettings(cnt_format="int16")).n_times == 768


def test_xdf_markers_keep_their_sample_across_jitter_and_a_dropout(tmp_path):
    source = make_raw(events=[(1, "before"), (3.2, "during"), (4.5, "after")])
    times = source.times + 0.5 * (source.times >= 3) + np.random.default_rng(0).normal(0, 0.004, 768)
    events = events_of(read_recording(writers.write_xdf(tmp_path / "a.xdf", source, times)))
    assert events == [(1, 0, "before"), (2.9922, 0, "during"), (3, 0, "BAD_gap"), (4, 0, "after")]


def test_one_of_several_xdf_streams_must_be_named(tmp_path):
    path = writers.write_xdf(tmp_path / "a.xdf", make_raw(), streams=("Ann", "Bo"))
    with pytest.raises(UserError, match=r"several EEG streams.*'Ann'.*'Bo'.*data\.read\.stream"):
        read_recording(path)
    raw = read_recording(path, ReadSettings(stream="bo"))
    np.testing.assert_allclose(raw.get_data() * 1e6, 2 * signal_uv(), atol=1e-4)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("keep", [0, 0.02, 0.5])
def test_a_truncated_file_is_named_in_one_error(tmp_path, kind, keep):
    name, write, _ = FORMATS[kind]
    path = write(tmp_path / name, make_raw())
    largest = max(tmp_path.iterdir(), key=lambda part: part.stat().st_size)
    content = largest.read_bytes()
    largest.write_bytes(content[: int(keep * len(content))])
    with pytest.raises(UserError, match=rf"{largest.name}.*(cut short|empty)"):
        read_recording(path)


@pytest.mark.parametrize("kind", FORMATS)
def test_random_bytes_are_named_in_one_error(tmp_path, kind):
    path = tmp_path / FORMATS[kind][0]
    path.write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(UserError, match=path.name):
        read_recording(path)


@pytest.mark.parametrize(
    ("kind", "part"), [("brainvision", "a.eeg"), ("brainvision", "a.vmrk"), ("eeglab_fdt", "a.fdt")]
)
def test_a_missing_part_is_named(tmp_path, kind, part):
    name, write, _ = FORMATS[kind]
    path = write(tmp_path / name, make_raw())
    (tmp_path / part).unlink()
    with pytest.raises(UserError, match=f"needs {part}, which is missing"):
        read_recording(path)


@pytest.mark.parametrize(
    ("kind", "where", "claim"),
    [
        ("edf", 236, b"99999999"),
        ("edf", 252, b"9999"),
        ("edf", 244, b"0.000001"),
        ("edf", 256 + 216 * 6, b"99999999"),
        ("gdf", 236, struct.pack("<q", 2**60)),
        ("gdf", 252, b"\xff\xff"),
        ("cnt16", 370, b"\xff\xff"),
        ("cnt16", 886, struct.pack("<i", 2**31 - 1)),
        ("fif", 44, struct.pack(">i", 2**31 - 1)),
        ("brainvision", b"NumberOfChannels=5", b"NumberOfChannels=2000000000"),
        ("brainvision", b"NumberOfChannels=5", b"NumberOfChannels=5\nDataPoints=9000000000000"),
        ("xdf", b"\4" + struct.pack("<I", 3), b"\4\xff\xff\xff\xff"),
    ],
)
def test_a_header_that_claims_an_impossible_size_is_refused(tmp_path, kind, where, claim):
    name, write, _ = FORMATS[kind]
    content = (path := write(tmp_path / name, make_raw())).read_bytes()
    start, length = (where, len(claim)) if isinstance(where, int) else (content.index(where), len(where))
    path.write_bytes(content[:start] + claim + content[start + length :])
    with pytest.raises(UserError, match="claims"):
        read_recording(path)


def test_an_eeglab_header_that_claims_an_impossible_size_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"claims 5e\+12 values"):
        read_recording(writers.write_eeglab_fdt(tmp_path / "a.set", make_raw(), pnts=1e12))


def test_nan_in_eeg_is_an_error_unless_it_is_marked_bad_or_the_channel_is_left_out(tmp_path):
    source = make_raw()
    source._data[1, 256:260] = np.nan
    path = writers.write_fif(tmp_path / "a_raw.fif", source)
    with pytest.raises(UserError, match=r"a_raw.fif: channel C3 has 4 .*NaN.* 2\.000 s"):
        read_recording(path)
    assert np.isfinite(read_recording(path, ReadSettings(misc=("C3",))).get_data()).all()
    source.annotations.append(1.9, 0.2, "bad dropout")
    raw = read_recording(writers.write_fif(tmp_path / "b_raw.fif", source))
    assert np.isfinite(raw.get_data()).all()
    assert (1.9, 0.2, "BAD_dropout") in events_of(raw)
