"""Writers for vendors' formats. MFF and ANT use the vendors' own libraries; the others follow the layout."""

import struct
from datetime import UTC, datetime, timedelta

import numpy as np
from recordings.writers import EVENTS, NAMES, SFREQ, signal_uv


def pulses():
    codes = np.zeros(6 * SFREQ, dtype=int)
    for onset, name in EVENTS:
        codes[round(onset * SFREQ) :][:3] = int(name)
    return codes


def write_egi(path, counts=False):
    bits, span = (16, 3200) if counts else (0, 0)
    header = struct.pack(
        ">i6hi5hih", 2 if counts else 4, 2020, 1, 1, 0, 0, 0, 0, SFREQ, 5, 1, bits, span, 768, 2
    )
    values = np.rint(signal_uv() * 2**bits / span) if counts else signal_uv()
    frames = np.vstack([values, pulses() == 1, pulses() == 2]).T.astype(">i2" if counts else ">f4")
    path.write_bytes(header + b"1   2   " + frames.tobytes())


def write_mff(path):
    from mffpy import Writer
    from mffpy.bin_writer import BinWriter

    start = datetime(2020, 1, 1, tzinfo=UTC)
    signal = BinWriter(sampling_rate=SFREQ)
    signal.add_block(np.vstack([np.resize(signal_uv(), (32, 768)), np.zeros(768)]).astype("f4"))
    writer = Writer(str(path))
    writer.addxml("fileInfo", recordTime=start)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    events = [
        {"beginTime": start + timedelta(seconds=at), "duration": 0, "code": name} for at, name in EVENTS
    ]
    writer.addxml("eventTrack", filename="Events_cues.xml", name="cues", trackType="STIM", events=events)
    writer.addbin(signal)
    writer.write()


def write_ant(path):
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "ref", "uV")
    handle = pyeep.write_cnt(str(path), SFREQ, channels, 0)
    pyeep.add_samples(handle, signal_uv().T.ravel().tolist(), len(NAMES))
    pyeep.close(handle)


def write_nihon_kohden(path):
    version, control, block = b"EEG-1100A V01.00", 0x400, 0x17FE
    head = bytearray(block + 39)
    head[:16], head[0x81:0x91], head[0x91], head[control + 17], head[block] = version, version, 1, 1, 1
    struct.pack_into("<I", head, 0x92, control)
    struct.pack_into("<I", head, control + 18, block)
    struct.pack_into("<HI6xB", head, block + 26, SFREQ, 60, len(NAMES))
    electrodes = b"".join(bytes([n]).ljust(10, b"\0") for n in (0, 4, 17, 12, 9))  # the standard inputs
    counts = np.vstack([np.rint(signal_uv() * 65535 / 6399.902), np.zeros(768)]) + 32768
    path.write_bytes(head + electrodes + counts.T.astype("<u2").tobytes())
    path.with_suffix(".21E").write_text("[ELECTRODE]\n0000=Fp1\n")
    path.with_suffix(".LOG").write_bytes(version.ljust(256, b"\0"))


def write_nedf(path):
    montage = "".join(f"<Channel>{name}</Channel>" for name in NAMES)
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion>"
        "<NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer><EEGSettings>"
        "<TotalNumberOfChannels>5</TotalNumberOfChannels>"
        f"<EEGSamplingRate>{SFREQ}</EEGSamplingRate><NumberOfRecordsOfEEG>768</NumberOfRecordsOfEEG>"
        f"<EEGMontage>{montage}</EEGMontage></EEGSettings></nedf>"
    )
    counts = np.rint(signal_uv().T * 1e-6 * 6 * 8388607 / 2.4).astype(int).tolist()
    frames = (
        bytes(6 * (n % 5 == 0))
        + b"".join(count.to_bytes(3, signed=True) for count in row)
        + struct.pack(">i", code)
        for n, (row, code) in enumerate(zip(counts, pulses(), strict=True))
    )
    path.write_bytes(header.encode().ljust(10240, b"\0") + b"".join(frames))


def write_easy(path):
    stamps = 1.6e12 + np.arange(768) * 1000 / SFREQ
    np.savetxt(path, np.vstack([signal_uv() * 1e3, np.ones((3, 768)), pulses(), stamps]).T, "%.0f", "\t")
    lines = [f"EEG sampling rate: {SFREQ} Samples/second", "EEG units: nV", "EEG electrode montage:"]
    path.with_suffix(".info").write_text(
        "\n".join(lines + [f"Channel {n}: {s}" for n, s in enumerate(NAMES, 1)])
    )


def write_bci2000(path):
    body = (
        "[ State Vector Definition ]\r\nStimulusCode 8 0 0 0\r\n[ Parameter Definition ]\r\n"
        f"Source int SamplingRate= {SFREQ}Hz\r\nSource list ChannelNames= 5 {' '.join(NAMES)}\r\n"
        "Source floatlist SourceChOffset= 5 7 7 7 7 7\r\n"
        "Source floatlist SourceChGain= 5 0.01 0.01 0.01muV 0.01muV 0.00001mV\r\n\r\n"
    )
    first = "BCI2000V= 1.1 HeaderLen= {:6d} SourceCh= 5 StatevectorLen= 1 DataFormat= int16\r\n"
    counts = np.rint(signal_uv().T * 100 + 7).astype("<i2")
    frames = (row.tobytes() + bytes([code]) for row, code in zip(counts, pulses(), strict=True))
    path.write_bytes((first.format(len(first.format(0) + body)) + body).encode() + b"".join(frames))


def write_curry(path):
    def listed(name, rows):
        return [f"{name} START", f"{name} END", f"{name} START_LIST", *rows, f"{name} END_LIST"]

    start = [f"Start{part} = 1" for part in ("Month", "Day", "Hour", "Min", "Sec", "Millisec")]
    lines = ["FileVersion = 804", "NumSamples = 768", "NumChannels = 5", "NumTrials = 1", "StartYear = 2020"]
    lines += [f"SampleFreqHz = {SFREQ}", f"SampleTimeUsec = {1e6 / SFREQ}", "DataByteOrder = INTEL", *start]
    lines += ["AmplifierInfo = test", "DEVICE_PARAMETERS START", "DataUnit = uV", "NumChanThisGroup = 5"]
    lines += ["DEVICE_PARAMETERS END", *listed("LABELS", NAMES), *listed("SENSORS", ["0\t0\t90"] * 5), ""]
    path.with_suffix(".cdt.dpa").write_text("\n".join(lines))
    signal_uv().T.astype("<f4").tofile(path)


def write_persyst(path):
    lines = ["[FileInfo]", f"File={path.stem}.dat", "FileType=Interleaved", f"SamplingRate={SFREQ}"]
    lines += ["Calibration=0.01", "WaveformCount=5", "DataType=0", "[ChannelMap]"]
    lines += [f"{name}-Ref={n}" for n, name in enumerate(NAMES, 1)]
    lines += ["[Patient]", "BirthDate=01/01/90", "Sex=f", "Hand=r", "First=A", "Middle=B", "Last=C", "ID=1"]
    lines += ["TestDate=01/01/2020", "TestTime=10:00:00", "[Comments]"]
    path.write_text("\n".join(lines + [f"{at},0,0,100,{name}" for at, name in EVENTS]) + "\n")
    np.rint(signal_uv().T * 100).astype("<i2").tofile(path.with_suffix(".dat"))


def write_nicolet(path):
    lines = ["start_ts=2020-01-01 10:00:00.000", "num_samples=768", f"sample_freq={SFREQ}", "num_channels=5"]
    lines += ["conversion_factor=0.01", f"elec_names=[{','.join(NAMES)}]"]
    path.with_suffix(".head").write_text("\n".join(lines) + "\n")
    np.rint(signal_uv().T * 100).astype("<i2").tofile(path)
