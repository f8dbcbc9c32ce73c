"""Standard formats as amplifiers really write them."""

import struct

import mne
import numpy as np
import pandas as pd
import pytest
from recordings import writers
from recordings.vendor_writers import pulses
from recordings.writers import EVENTS, NAMES, SFREQ, events_of, make_raw, signal_uv, write_edf

from creativenet.errors import UserError
from creativenet.inspection.summary import summarise
from creativenet.preprocessing.load import load_study
from creativenet.recordings.layouts import find_study
from creativenet.recordings.reading import read_contents, read_recording, read_study_file
from creativenet.recordings.study import DataSettings, ReadSettings, StudyFile

TIMES = np.arange(6 * SFREQ) / SFREQ
PULSES = [(onset, 0, name) for onset, name in EVENTS]
NOISE = np.random.default_rng(1).normal(0, 10, len(TIMES))


def recording(cap=NAMES, events=(), **others_uv):
    raw = make_raw([*cap, *others_uv], events=events)
    for name, values in others_uv.items():
        raw._data[raw.ch_names.index(name)] = np.asarray(values) * 1e-6
    return raw


def read(path, **settings):
    return read_recording(path, ReadSettings(**settings))


def eeg(raw):
    return raw.copy().pick("eeg").ch_names


def problems(path, **settings):
    return summarise(StudyFile(path, path.name, "1"), ReadSettings(**settings)).problems


def csv(path, title="", **columns):
    path.write_text(title + pd.DataFrame(columns).to_csv(index=False))
    return path


@pytest.mark.parametrize("kind", ["edf", "brainvision", "xdf", "eeglab", "fif", "text"])
def test_one_rule_finds_the_eeg_and_the_markers_in_every_format(tmp_path, kind):
    others = {"TIME_STAMP_s": TIMES // 1, "COUNTER": np.arange(768) % 128, "RAW_CQ": NOISE, "CQ_Cz": NOISE}
    others |= {"GYROX": NOISE, "Strain": NOISE, "MarkerValueInt": pulses()}
    name, write, _ = writers.FORMATS[kind]
    source = recording(events=[(5, "end")], **others)
    raw = read(write(tmp_path / name, source))
    assert (eeg(raw), events_of(raw)) == (NAMES, [*PULSES, (5, 0, "end")])


SITES = ["Fp1", "Fp2", "C3", "C4", "O1", "O2"]


@pytest.mark.parametrize(
    ("cap", "others"),
    [
        ([f"EEG {site}-Pz" for site in SITES], ["EEG CM-Pz", "EEG X1-Pz", "EEG X2-Pz", "EEG X3-Pz"]),
        ([f"EEG {site}-Ref" for site in SITES], ["POL E", "POL PG1", "POL X1", "POL $A1", "POL $A2"]),
        ([*SITES, "CB1", "CB2"], ["HL", "Light"]),
        ([*(f"E{n}" for n in range(1, 33)), "Cz"], ["Force"]),
        ([*(f"{bank}{n}" for bank in "AB" for n in range(1, 33))], ["GSR1", "Erg1"]),
        ([*SITES, *map(str, range(65, 75))], []),
        ([f"Ch{n}" for n in range(1, 5)], ["Load"]),
        (["Fp1-F7", "F7-T3", "T3-T5", "T8-P8-0"], ["VNS"]),
        ([f"{site}-E" for site in SITES], []),
        (["Cz", "Pz", "MiPf", "LLPf", "RLPf", "LMPf", "RMPf", "LDFr", "RDFr", "MiOc"], []),
        (["left", "right"], []),
    ],
)
def test_the_cap_is_kept_however_it_is_named_and_other_inputs_are_not(tmp_path, cap, others):
    path = writers.write_fif(tmp_path / "a_raw.fif", make_raw([*cap, *others]))
    assert read(path).get_channel_types() == ["eeg"] * len(cap) + ["misc"] * len(others)


def test_in_a_numbered_cap_the_signal_gives_codes_and_counters_away_but_a_flat_electrode_stays(tmp_path):
    source = recording(["Ch1", "Ch2", "Ch3"], Ch4=np.zeros(768), Ch5=np.arange(768) % 256, Ch6=pulses())
    path = writers.write_fif(tmp_path / "a_raw.fif", source)
    assert (eeg(read(path)), events_of(read(path))) == (["Ch1", "Ch2", "Ch3", "Ch4"], PULSES)
    assert events_of(read(path, misc=("Ch6",))) == []
    assert eeg(read(path, eeg=("Ch1", "Ch5"))) == ["Ch1", "Ch5"]


def test_no_model_sees_a_marker_channel_and_the_study_says_so(tmp_path):
    write_edf(tmp_path / "a.edf", recording(events=EVENTS, Port=pulses()))
    study = load_study(DataSettings(root=str(tmp_path)), {})
    assert list(study.channels) == NAMES
    assert any("not EEG" in note and "Port" in note for note in study.notes)


@pytest.mark.parametrize("name", ["a.bdf", "a.csv"])
@pytest.mark.parametrize("values", [1000 + np.rint(NOISE), np.rint(NOISE).clip(0) * 7 + NOISE.clip(0)])
def test_an_analogue_channel_named_trigger_gives_no_events(tmp_path, name, values):
    write = write_edf if name == "a.bdf" else writers.write_text
    path = write(tmp_path / name, recording(events=EVENTS, Trigger=values))
    assert (eeg(read(path)), events_of(read(path))) == (NAMES, PULSES)
    with pytest.raises(UserError, match="holds a signal"):
        read(path, trigger="Trigger")


def test_a_voice_key_is_found_and_can_be_masked(tmp_path):
    codes = pulses()
    for start in (130, 322, 514):
        codes[start : start + 50] += 256
    path = writers.write_fif(tmp_path / "a_raw.fif", recording(Status=codes))
    assert "data.read.trigger_mask=255" in problems(path)[0]
    assert (events_of(read(path, trigger_mask=255)), problems(path, trigger_mask=255)) == (PULSES, [])
    wide = writers.write_fif(tmp_path / "b_raw.fif", recording(Status=np.where(pulses(), pulses() + 255, 0)))
    assert problems(wide) == []


@pytest.mark.parametrize("write", [write_edf, writers.write_text])
@pytest.mark.parametrize(
    ("name", "codes", "settings", "classes"),
    [
        ("eyeDetection", [0, 1, 0], {"trigger": "eyeDetection"}, "010"),
        ("eyeDetection", [0, 1, 2], {}, "012"),
        ("Stim", [0, 1, 0], {"trigger": "Stim"}, "010"),
        ("Stim", [1, 0, 2], {}, "12"),
        ("Stim", [1, 0, 2], {"keep_zero": True}, "102"),
    ],
)
def test_zero_is_a_class_where_every_sample_has_a_state(tmp_path, write, name, codes, settings, classes):
    path = tmp_path / ("a.edf" if write is write_edf else "a.csv")
    raw = read(write(path, recording(**{name: np.repeat(codes, 256)})), **settings)
    assert "".join(label for _, _, label in events_of(raw)) == classes


def test_emotivs_text_exports(tmp_path):
    cap = dict(zip(NAMES, signal_uv() + 4200, strict=True))
    sparse = pd.Series(pulses() * (np.diff(pulses(), prepend=0) > 0)).replace(0, np.nan)
    new = csv(
        tmp_path / "new.csv",
        "title:t, headset type:INSIGHT, sampling rate:eeg_128;mot_64, version:2.1\n",
        **{"Timestamp": 1.6e9 + TIMES, "EEG.Counter": np.arange(768) % 128, "EEG.Interpolated": 0},
        **{f"EEG.{name}": values for name, values in cap.items()},
        **{"MarkerIndex": sparse.notna().cumsum()[sparse.notna()], "MarkerType": sparse * 0 + 1},
        **{"MarkerValueInt": sparse, "EEG.MarkerHardware": 0, "CQ.Cz": 4, "POW.Cz.Theta": NOISE},
    )
    old = tmp_path / "old.csv"
    title = f"title:t, sampling:128, labels:COUNTER {' '.join(NAMES)} GYROX MARKER, chan:8, units:emotiv"
    rows = np.column_stack([np.arange(768) % 128, *cap.values(), NOISE, pulses()])
    np.savetxt(old, rows, "%.6f", ", ", header=title, comments="")
    assert len(find_study(DataSettings(root=str(tmp_path))).files) == 2
    for raw in map(read, (new, old)):
        assert (eeg(raw), raw.info["sfreq"], events_of(raw)) == (NAMES, SFREQ, PULSES)
        np.testing.assert_allclose(raw.get_data("eeg") * 1e6, signal_uv() + 4200, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a_intervalMarker.csv", "latency,duration,type,marker_value,marker_id\n1,2,a,1,1\n4,1,b,2,2\n"),
        ("A_Events.CSV", "number,type,latency,urevent,duration\n1,a,129,1,256\n2,b,513,2,128\n"),
        ("a_events.csv", "type,latency,duration\na,129,256\nb,513,128\n"),
    ],
)
def test_a_latency_is_in_seconds_for_emotiv_and_in_samples_for_eeglab(tmp_path, name, text):
    write_edf(tmp_path / "a.edf", make_raw())
    (tmp_path / name).write_text(text)
    [file] = find_study(DataSettings(root=str(tmp_path))).files
    assert events_of(read_study_file(file, ReadSettings())) == [(1, 2, "a"), (4, 1, "b")]


def mind_monitor(path, times, first=""):
    stamps = pd.to_datetime(times, unit="s").strftime("%Y-%m-%d %H:%M:%S.%f").str[:-3]
    values = np.resize(signal_uv(), (4, len(times))) + 800
    cap = dict(zip(["RAW_TP9", "RAW_AF7", "RAW_AF8", "RAW_TP10"], values, strict=True))
    lines = csv(path, TimeStamp=stamps, Alpha_TP9=0.5, **cap, HSI_TP9=1, Elements="").read_text().splitlines()
    path.write_text(
        "\n".join([lines[0], *[f"{stamps[0]},,,,,,,{first}\n"] * 2 * bool(first), *lines[1:]]) + "\n"
    )
    return path


def test_mind_monitor_may_start_with_an_event_and_its_summary_is_no_signal(tmp_path):
    path = mind_monitor(tmp_path / "a.csv", TIMES / 2, "/muse/elements/blink")
    assert [file.path for file in find_study(DataSettings(root=str(tmp_path))).files] == [path]
    assert (read(path).n_times, events_of(read(path))) == (768, [(0, 0, "/muse/elements/blink")])
    slow = [mind_monitor(tmp_path / "b.csv", np.arange(60.0))]
    for path in [*slow, csv(tmp_path / "c.csv", timestamps=1.6e9 + np.arange(768), Fz=NOISE)]:
        with pytest.raises(UserError, match=r"one row every 1 s.*summary, not a signal"):
            read(path)


@pytest.mark.parametrize("kind", ["one stretch runs fast", "packets are lost", "losses hide in the jitter"])
def test_dropouts_do_not_change_the_rate(tmp_path, kind):
    count = np.arange(8000)
    if kind == "one stretch runs fast":
        steps = np.where(count >= 5800, 1 / 260, 1 / 256) + 10 * np.isin(count, [2000, 4000, 5800])
        times = np.cumsum(steps)
    elif kind == "packets are lost":
        times = (count + 12 * (count // 60)) / 256
    else:
        times = (count + 12 * (count // 1900)) / 256 + np.random.default_rng(0).normal(0, 0.004, 8000)
    path = csv(tmp_path / "a.csv", timestamps=(1.6e9 + times).round(3), Fz=np.resize(NOISE, 8000))
    assert read(path).info["sfreq"] == 256


def test_a_spreadsheets_error_value_is_no_comment(tmp_path):
    path = csv(tmp_path / "a.csv", Fz=["#DIV/0!", *NOISE[1:]], Cz=NOISE, time=TIMES)
    with pytest.raises(UserError, match="line 2: '#DIV/0!' in the column Fz"):
        read(path)


def test_eeglabs_numeric_boundary_is_a_join(tmp_path):
    path = writers.write_eeglab(tmp_path / "a.set", make_raw(events=[(1, "1.0"), (3, "-99.0")]))
    assert events_of(read(path)) == [(1, 0, "1"), (3, 0, "BAD_join")]


def with_stream(path, kind, rate, stamps, rows):
    """Append a stream of doubles to an XDF file."""
    rows = np.array(rows, dtype="<f8").reshape(len(stamps), -1)
    fields = {"name": "codes", "type": kind, "channel_count": rows.shape[1], "nominal_srate": rate}
    info = "".join(
        f"<{key}>{value}</{key}>" for key, value in (fields | {"channel_format": "double64"}).items()
    )
    samples = (
        b"\x08" + struct.pack("<d", 100 + t) + row.tobytes() for t, row in zip(stamps, rows, strict=True)
    )
    bodies = {
        2: f"<info>{info}</info>".encode(),
        3: b"\4" + struct.pack("<I", len(stamps)) + b"".join(samples),
    }
    with path.open("ab") as file:
        file.writelines(
            b"\4" + struct.pack("<IHI", len(body) + 6, tag, 9) + body for tag, body in bodies.items()
        )
    return path


@pytest.mark.parametrize(
    ("rate", "stamps", "rows"),
    [
        (0, [1, 2.5, 4], [[1.6e9 + at, int(code), 1.6e9 + at + 0.01] for at, code in EVENTS]),
        (SFREQ, TIMES, pulses()),
    ],
)
def test_numeric_xdf_streams_are_markers(tmp_path, rate, stamps, rows):
    path = writers.write_xdf(tmp_path / "a.xdf", make_raw(events=[]))
    assert events_of(read(with_stream(path, "Markers", rate, stamps, rows))) == PULSES


def test_repeated_markers_all_count_though_their_stream_claims_a_rate(tmp_path):
    path = writers.write_xdf(tmp_path / "a.xdf", make_raw(events=[]))
    raw = read(with_stream(path, "Markers", 1000, TIMES[::6], np.repeat([1, 0], 64)))
    assert raw.annotations.count() == {"0": 64, "1": 64}


def test_markers_on_another_clock_are_a_problem_in_inspect_and_in_training(tmp_path):
    path = writers.write_xdf(tmp_path / "a.xdf", make_raw(), times=TIMES + 5000)
    [found] = problems(path)
    assert "3 of the 3 markers" in found
    assert "-4,999.0 s" in found
    for _ in ("cold", "warm"):
        [caveat] = load_study(DataSettings(root=str(path)), {}).caveats
        assert (caveat.code, found in caveat.message) == ("reading", True)


def test_openvibes_xdf_and_one_whose_footer_is_cut(tmp_path):
    path = writers.write_xdf(tmp_path / "a.xdf", make_raw())
    content = path.read_bytes().replace(b"<unit>microvolts</unit>", b"<type>signal</type>    ")
    path.write_bytes(content + b"\4" + struct.pack("<IHI", 200, 6, 1) + b"<info><first")
    for settings in ({}, {"eeg": tuple(NAMES), "unit": "uV"}):
        raw = read(path, **settings)
        np.testing.assert_allclose(raw.get_data("eeg") * 1e6, signal_uv(), atol=1e-4)
    assert events_of(raw) == PULSES
    assert "cut short" in problems(path)[0]


@pytest.mark.parametrize("hum_hz", [50, 60])
def test_mains_hum_is_not_taken_for_a_wrong_unit(tmp_path, hum_hz):
    source = make_raw()
    source._data += 2500e-6 * np.sin(2 * np.pi * hum_hz * TIMES)
    [found] = problems(writers.write_fif(tmp_path / "a_raw.fif", source))
    assert f"preprocess.notch.frequency_hz={hum_hz}" in found


@pytest.mark.parametrize(("orientation", "sign"), [("VECTORIZED", "."), ("MULTIPLEXED", ",")])
def test_brainvisions_text_export(tmp_path, orientation, sign):
    by_channel = orientation == "VECTORIZED"
    rows = [[f"{value:.4f}".replace(".", sign) for value in row] for row in signal_uv()]
    rows = [[name, *row] for name, row in zip(NAMES, rows, strict=True)]
    (tmp_path / "a.dat").write_text("\n".join(map(" ".join, rows if by_channel else zip(*rows, strict=True))))
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n"
        "[Common Infos]\nDataFile=a.dat\nDataFormat=ASCII\n"
        f"DataOrientation={orientation}\nNumberOfChannels=5\nDataPoints=768\nSamplingInterval={1e6 / SFREQ}\n"
        f"[ASCII Infos]\nDecimalSymbol={sign}\n"
        f"SkipLines={int(not by_channel)}\nSkipColumns={int(by_channel)}\n"
        "[Channel Infos]\n" + "".join(f"Ch{n}={name},,1\n" for n, name in enumerate(NAMES, 1))
    )
    np.testing.assert_allclose(read(tmp_path / "a.vhdr").get_data() * 1e6, signal_uv(), atol=1e-4)


def test_a_lone_eeg_file_is_explained(tmp_path):
    (tmp_path / "rec.EEG").write_bytes(bytes(2048))
    for attempt in (lambda: read(tmp_path / "rec.EEG"), lambda: find_study(DataSettings(root=str(tmp_path)))):
        with pytest.raises(UserError, match=r"Nihon Kohden.*WinEEG.*export it as EDF"):
            attempt()


def test_every_file_that_is_passed_over_is_named_with_a_reason(tmp_path, caplog):
    write_edf(tmp_path / "s1" / "a.edf", make_raw())
    writers.write_brainvision(tmp_path / "s1" / "b.vhdr", make_raw(seed=1))
    csv(tmp_path / "s1" / "c.csv", left=NOISE[:50], right=NOISE[:50])
    for name in ("a_events.csv", "z_events.csv", "photo.jpg", ".DS_Store"):
        (tmp_path / "s1" / name).write_text("x")
    write_edf(tmp_path / "s1" / "a.md.edf", make_raw(["Q0", "Q1", "Q2", "Q3"]))
    (tmp_path / "derivatives").mkdir()
    with caplog.at_level("INFO", "creativenet"):
        skipped = dict(find_study(DataSettings(root=str(tmp_path))).skipped)
    assert list(skipped) == ["derivatives", "s1/a.md.edf", "s1/c.csv", "s1/photo.jpg", "s1/z_events.csv"]
    assert ("manifest" in skipped["s1/c.csv"], "s1/photo.jpg" in caplog.text) == (True, True)
    (tmp_path / "manifest.csv").write_text("file,subject\ns1/a.edf,1\n")
    skipped = dict(find_study(DataSettings(root=str(tmp_path))).skipped)
    assert (skipped["s1/b.vhdr"], "s1/b.eeg" in skipped) == ("not in manifest.csv", False)


def test_fif_markers_keep_letters_that_latin_1_lacks(tmp_path):
    names = ["счёт", "安静", "é &amp; ü"]
    raw = recording(events=list(enumerate(names, 1)))
    raw.save(path := tmp_path / "a_raw.fif", verbose="error")
    assert [name for *_, name in events_of(read(path))] == names
    epochs = mne.Epochs(raw, tmin=0, tmax=0.5, baseline=None, verbose="error")
    epochs.save(path := tmp_path / "a-epo.fif", verbose="error")
    with pytest.raises(UserError, match=r"outside Latin-1\. Rename them"):
        read(path)


def port(*pulses):
    """A trigger line with each of `pulses` one second after the last."""
    codes = np.zeros(len(TIMES))
    for second, pulse in enumerate(pulses, 1):
        codes[second * SFREQ :][: len(pulse)] = pulse
    return codes


def through(tmp_path, kind, codes, **settings):
    if kind == "stream":
        path = with_stream(
            writers.write_xdf(tmp_path / "a.xdf", make_raw(events=[])), "Markers", SFREQ, TIMES, codes
        )
    else:
        name, write, _ = writers.FORMATS[kind]
        path = write(tmp_path / name, recording(Trig1=codes))
    return [(round(onset * SFREQ), name) for onset, _, name in events_of(read(path, **settings))]


@pytest.mark.parametrize("kind", ["fif", "text", "stream"])
def test_a_code_on_the_way_to_another_is_no_event_but_a_short_pulse_is(tmp_path, kind):
    codes = port([3, 3, 3, 1], [4, 6, 7, 7, 7, 2], [1, 1, 3, 2, 2], [5], [1, 2])
    expected = [(128, "3"), (256, "7"), (384, "1"), (386, "2"), (512, "5"), (640, "1"), (641, "2")]
    assert through(tmp_path, kind, codes) == expected


@pytest.mark.parametrize("kind", ["xdf", "brainvision", "text", "stream"])
@pytest.mark.parametrize("rest", [-8_192_000, -1_000_000, 1_835_008])
def test_codes_count_from_the_level_at_which_their_line_rests(tmp_path, kind, rest):
    assert through(tmp_path, kind, rest + port([1] * 4, [2] * 4)) == [(128, "1"), (256, "2")]


@pytest.mark.parametrize(("unit", "per_volt"), [("mV", 1e3), ("nV", 1e9)])
def test_a_trigger_channel_does_not_take_the_unit_that_the_file_gives_it(tmp_path, unit, per_volt):
    source = recording(Port=port([1] * 4, [2] * 4) * 1e6 / per_volt)
    raw = read(write_edf(tmp_path / "a.edf", source, unit, per_volt), trigger="Port")
    assert events_of(raw) == [(1, 0, "1"), (2, 0, "2")]


@pytest.mark.parametrize("key", [{"trigger_mask": 15}, {"keep_zero": True}])
def test_a_key_for_trigger_codes_that_changes_nothing_is_told(tmp_path, key):
    [found] = problems(write_edf(tmp_path / "a.edf", make_raw(events=[(1, "S 17")])), **key)
    assert f"data.read.{next(iter(key))} changes none of its events" in found
    assert problems(write_edf(tmp_path / "b.edf", recording(Stim=np.repeat([17, 0, 2], 256))), **key) == []


def test_openvibes_joined_codes_are_split(tmp_path):
    codes = np.full(len(TIMES), "", object)
    codes[[128, 256]] = "32779:769", "770"
    columns = {"Time:128Hz": TIMES, "Epoch": TIMES // 1, "Cz": NOISE, "Event Id": codes}
    raw = read(csv(tmp_path / "a.csv", **columns))
    assert events_of(raw) == [(1, 0, "32779"), (1, 0, "769"), (2, 0, "770")]


@pytest.mark.parametrize("kind", ["edf", "brainvision", "xdf", "eeglab", "fif", "text"])
def test_a_marker_keeps_its_last_zero(tmp_path, kind):
    name, write, _ = writers.FORMATS[kind]
    raw = read(write(tmp_path / name, make_raw(events=[(1, "1.1"), (2, "1.10")])))
    assert events_of(raw) == [(1, 0, "1.1"), (2, 0, "1.10")]


@pytest.mark.parametrize(
    ("suffixes", "reference"),
    [
        (["-LE"], "linked ears"),
        (["-A1A2"], "linked ears"),
        (["-REF"], "ref"),
        (["-Avg"], "average"),
        (["-A1", "-A2"], "A1, A2"),
        (["-Pz"], "Pz"),
        ([""], None),
    ],
)
def test_the_reference_in_the_channels_names_survives(tmp_path, suffixes, reference):
    names = [f"EEG {site}{suffixes[n % len(suffixes)]}" for n, site in enumerate(SITES)]
    write_edf(tmp_path / "a.edf", make_raw([*names, "EEG A2-A1"]))
    study = load_study(DataSettings(root=str(tmp_path)), {})
    assert (list(study.channels), study.recordings[0].provenance["reference"]) == (SITES, reference)


def test_the_reference_in_a_header_or_a_sidecar_survives(tmp_path):
    def stated(path):
        return read_contents(StudyFile(path, path.name, "1"), ReadSettings()).references

    header = writers.write_brainvision(tmp_path / "a.vhdr", make_raw())
    assert stated(header) == []
    header.write_text(header.read_text(encoding="utf-8").replace(",,", ",FCZ,"), encoding="utf-8")
    assert stated(header) == ["FCz"]
    assert stated(writers.write_eeglab_fdt(tmp_path / "b.set", make_raw(), ref="averef")) == ["average"]
    path = writers.write_xdf(tmp_path / "c.xdf", make_raw())
    old, new = (
        b"<unit>microvolts</unit></channel></channels>",
        b"</channel></channels><reference><label>M1</label></reference>",
    )
    padded = path.read_bytes().replace(b"<unit>microvolts</unit>", b"", 1).replace(old, new + b" " * 6)
    path.write_bytes(padded)
    assert stated(path) == ["M1"]
    path = write_edf(tmp_path / "sub-1" / "eeg" / "sub-1_task-a_eeg.edf", make_raw())
    (tmp_path / "task-a_eeg.json").write_text('{"EEGReference": "Linked mastoids"}')
    assert stated(path) == ["linked mastoids"]
