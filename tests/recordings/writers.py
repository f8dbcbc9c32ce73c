"""One known recording, and writers for each format that follow its specification and not our readers."""

import struct
import warnings

import edfio
import mne
import numpy as np
import scipy.io
from eeglabio.raw import export_set

SFREQ = 128
NAMES = ["Fp1", "C3", "Cz", "T7", "O2"]
EVENTS = [(1.0, "1"), (2.5, "2"), (4.0, "1")]


def signal_uv(seed=0, seconds=6):
    """(channels, samples): a rhythm of its own on each channel, plus noise."""
    times = np.arange(seconds * SFREQ) / SFREQ
    rhythms = [20 * np.sin(2 * np.pi * (5 + 2 * n) * times + seed) for n in range(len(NAMES))]
    return np.array(rhythms) + np.random.default_rng(seed).normal(0, 2, (len(NAMES), len(times)))


def make_raw(names=NAMES, seed=0, events=EVENTS):
    data = np.resize(signal_uv(seed), (len(names), 6 * SFREQ)) * 1e-6
    raw = mne.io.RawArray(data, mne.create_info(list(names), SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations([e[0] for e in events], 0, [e[1] for e in events]))


def events_of(raw, digits=4):
    notes = raw.annotations
    rows = zip(notes.onset, notes.duration, notes.description, strict=True)
    return [(round(onset, digits), round(length, digits), str(name)) for onset, length, name in rows]


def write_fif(path, raw, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, verbose="error", **options)
    return path


def write_edf(path, raw, unit="uV", per_volt=1e6):
    path.parent.mkdir(parents=True, exist_ok=True)
    file, signal = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal(row * per_volt, raw.info["sfreq"], label=name, physical_dimension=unit)
        for name, row in zip(raw.ch_names, raw.get_data(), strict=True)
    ]
    notes = [edfio.EdfAnnotation(onset, length, name) for onset, length, name in events_of(raw)]
    file(signals, annotations=notes).write(path)
    return path


def write_brainvision(path, raw):
    with warnings.catch_warnings(action="ignore"):  # that it rounds to float32
        raw.export(path, verbose="error")
    return path


def write_eeglab(path, raw, fmt="v5"):
    onsets, lengths, names = map(list, zip(*events_of(raw), strict=True))
    notes = [names, np.array(onsets), np.array(lengths)]
    export_set(str(path), raw.get_data(), raw.info["sfreq"], raw.ch_names, annotations=notes, fmt=fmt)
    return path


def write_eeglab_hdf5(path, raw):
    return write_eeglab(path, raw, "v7.3")


def write_eeglab_fdt(path, raw, **changes):
    fields = {key: value for key, value in scipy.io.loadmat(write_eeglab(path, raw)).items() if key[0] != "_"}
    fields["data"].T.astype("<f4").tofile(path.with_suffix(".fdt"))
    scipy.io.savemat(
        path, {"EEG": fields | {"data": path.with_suffix(".fdt").name} | changes}, appendmat=False
    )
    return path


def write_text(path, raw):
    markers = np.zeros(raw.n_times, dtype=object)
    for onset, _, name in events_of(raw):
        markers[round(onset * raw.info["sfreq"])] = name
    rows = [["time", *raw.ch_names, "marker"]]
    for time, values, marker in zip(raw.times, raw.get_data().T * 1e6, markers, strict=True):
        rows.append([f"{time:.6f}", *(f"{value:.3f}" for value in values), str(marker)])
    path.write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")
    return path


def write_gdf(path, raw):
    """GDF 2.20, as float32 microvolts in one record, with an events table of mode 1."""
    n, sfreq = len(raw.ch_names), int(raw.info["sfreq"])
    fixed = bytearray(b"GDF 2.20".ljust(256, b"\0"))
    struct.pack_into("<H", fixed, 184, n + 1)
    struct.pack_into("<qIIH", fixed, 236, 1, raw.n_times, sfreq, n)
    channels = b"".join(name.encode().ljust(16) for name in raw.ch_names) + bytes(86 * n)
    channels += struct.pack("<H", 4275) * n + b"".join(struct.pack("<d", v) * n for v in (-1, 1, -1, 1))
    channels += bytes(80 * n) + struct.pack("<i", raw.n_times) * n + struct.pack("<i", 16) * n + bytes(32 * n)
    events = events_of(raw)
    table = b"\1" + len(events).to_bytes(3, "little") + struct.pack("<f", sfreq)
    table += b"".join(struct.pack("<I", round(onset * sfreq) + 1) for onset, _, _ in events)
    table += b"".join(struct.pack("<H", int(name)) for _, _, name in events)
    path.write_bytes(fixed + channels + (raw.get_data() * 1e6).astype("<f4").tobytes() + table)
    return path


def write_cnt(path, raw, dtype="<i2", claimed=0):
    """Neuroscan's layout. Real headers often hold no usable count of samples, so `claimed` is 0."""
    step_uv, n, sfreq = 0.05 if dtype == "<i2" else 0.001, len(raw.ch_names), raw.info["sfreq"]
    samples = np.rint(raw.get_data().T * 1e6 / step_uv).astype(dtype)
    header = bytearray(900 + 75 * n)
    for offset, code, value in [(370, "H", n), (376, "H", int(sfreq)), (864, "i", claimed)]:
        struct.pack_into(f"<{code}", header, offset, value)
    struct.pack_into("<i", header, 886, len(header) + samples.nbytes)
    for place, name in enumerate(raw.ch_names):
        struct.pack_into("<10s9xff", header, 900 + 75 * place, name.encode(), place, place**2)
        struct.pack_into("<f8xf", header, 900 + 75 * place + 59, 204.8, step_uv)
    events = b"".join(
        struct.pack("<HBBi", int(name), 0, 0, len(header) + (round(onset * sfreq) + 1) * samples[0].nbytes)
        for onset, _, name in events_of(raw)
    )
    path.write_bytes(header + samples.tobytes() + struct.pack("<Bii", 1, len(events), 0) + events)
    return path


def write_cnt32(path, raw):
    return write_cnt(path, raw, "<i4")


def write_xdf(path, raw, times=None, streams=("Amp",), markers=None):
    markers = markers or [(onset, name) for onset, _, name in events_of(raw, 9)]

    def chunk(tag, stream, body):
        return b"\4" + struct.pack("<IHI", len(body) + 6, tag, stream) + body

    def header(stream, name, kind, count, rate, form, desc=""):
        fields = {"name": name, "type": kind, "channel_count": count, "nominal_srate": rate}
        fields |= {"channel_format": form, "desc": desc}
        return chunk(
            2, stream, f"<info>{''.join(f'<{k}>{v}</{k}>' for k, v in fields.items())}</info>".encode()
        )

    def samples(stream, stamps, values):
        rows = (b"\x08" + struct.pack("<d", 100 + t) + value for t, value in zip(stamps, values, strict=True))
        return chunk(3, stream, b"\4" + struct.pack("<I", len(stamps)) + b"".join(rows))

    labels = "".join(
        f"<channel><label>{name}</label><unit>microvolts</unit></channel>" for name in raw.ch_names
    )
    content = b"XDF:" + header(0, "Cues", "Markers", 1, 0, "string")
    names = [bytes([1, len(name.encode())]) + name.encode() for _, name in markers]
    content += samples(0, [onset for onset, _ in markers], names)
    for n, name in enumerate(streams, 1):
        desc = f"<channels>{labels}</channels>"
        content += header(n, name, "EEG", len(raw.ch_names), raw.info["sfreq"], "float32", desc)
        rows = [row.tobytes() for row in (raw.get_data().T * 1e6 * n).astype("<f4")]
        content += samples(n, raw.times if times is None else times, rows)
    path.write_bytes(content)
    return path


# Name -> file name, writer, and the format's precision in microvolts for signals within 1 mV.
FORMATS = {
    "fif": ("a_raw.fif", write_fif, 1e-4),
    "edf": ("a.edf", write_edf, 2e-2),
    "bdf": ("a.bdf", write_edf, 2e-4),
    "brainvision": ("a.vhdr", write_brainvision, 1e-4),
    "eeglab": ("a.set", write_eeglab, 1e-4),
    "eeglab_hdf5": ("a.set", write_eeglab_hdf5, 1e-4),
    "eeglab_fdt": ("a.set", write_eeglab_fdt, 1e-4),
    "gdf": ("a.gdf", write_gdf, 1e-4),
    "cnt16": ("a.cnt", write_cnt, 0.026),
    "cnt32": ("a.cnt", write_cnt32, 6e-4),
    "xdf": ("a.xdf", write_xdf, 1e-4),
    "text": ("a.csv", write_text, 6e-4),
}
