"""The other formats that MNE reads, each with what its reader leaves undone."""

import contextlib
import logging
import re
import struct
from collections.abc import Callable
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import unquote

import numpy as np

from creativenet.errors import UserError, require
from creativenet.recordings.channels import channels_of, is_site, set_aside, standard_name
from creativenet.recordings.epochs import join_epochs
from creativenet.recordings.events import Event, events_of
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import MAX_CHANNELS, check_shape, damaged
from creativenet.recordings.notices import problem
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne

Raw: TypeAlias = "mne.io.BaseRaw"
_EGI_HEADER = struct.Struct(">i6hi5hih")
_EGI_SAMPLE_BYTES = {2: 2, 4: 4, 6: 8}


def _vendor(
    name: str,
    suffixes: tuple[str, ...],
    opener: Callable[[Any, Path], "Raw | Contents"],
    claims: Callable[[Path], bool] | None = None,
    beside: tuple[str, ...] = (),
    needs: str | None = None,
) -> Format:
    """`opener` takes `mne.io` and the path. `beside` are the suffixes of the recording's other files, and
    `needs` is a package of the `formats` extra.
    """

    def read(path: Path, settings: ReadSettings) -> Contents:
        import mne

        if needs:
            try:
                require(needs, "formats")
            except UserError as error:
                raise UserError(f"{path} is in the {name} format. {error}") from None
        with contextlib.redirect_stdout(StringIO()):  # some of these libraries print as they read
            found = opener(mne.io, path)
            return found if isinstance(found, Contents) else Contents(_loaded(found, path), events_of(found))

    def parts(path: Path) -> list[Path]:
        return [part for suffix in beside if (part := _beside(path, suffix))]

    return Format(name, suffixes, read, parts=parts, claims=claims, rank=2)


def _beside(path: Path, suffix: str) -> Path | None:
    return next(filter(Path.is_file, [path.with_suffix(suffix), path.with_suffix(suffix.upper())]), None)


def _head(path: Path, size: int) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(size)


def _egi_binary(io: Any, path: Path) -> Contents:
    version, *_, sfreq, n_channels, _, bits, span, n_samples, n_codes = _EGI_HEADER.unpack(_head(path, 36))
    if version not in _EGI_SAMPLE_BYTES:
        raise UserError(f"{path} is a segmented EGI file, which MNE cannot read. Export it unsegmented.")
    check_shape(path, n_channels + n_codes, n_samples, sfreq)
    claimed = (n_channels + n_codes) * n_samples * _EGI_SAMPLE_BYTES[version]
    if claimed > (size := path.stat().st_size) - 36 - 4 * n_codes:
        raise damaged(path, f"its header claims {claimed:,} bytes of samples, and it has {size:,}")
    raw = io.read_raw_egi(path, preload=True)
    if bits and span and np.median(raw._data[:n_channels, :5000].std(axis=1)) > 0.01:
        raw._data[:n_channels] *= 1e-6  # MNE turns such a file's counts into microvolts, not volts
    # Each code has a channel that is 1 while the event lasts. MNE makes an event of every such sample.
    markers = [
        Event(start / sfreq, (stop - start) / sfreq, "boundary" if code == "epoc" else code)
        for code, row in zip(raw.ch_names[n_channels:], raw._data[n_channels:], strict=True)
        for start, stop in np.flatnonzero(np.diff(np.r_[0, row != 0, 0])).reshape(-1, 2).tolist()
    ]
    return Contents(raw.pick(list(range(n_channels))), markers)


def _egi_mff(io: Any, path: Path) -> Raw:
    raw = _loaded(io.read_raw_egi(path), path)
    # The reference is stored as zeros, and each event is both an annotation and a channel.
    references = [name for name in raw.ch_names if name in ("VREF", "Vertex Reference")]
    flat = [name for name in references if not raw.get_data(name).any()]
    set_aside(raw, flat)
    return raw.drop_channels(channels_of(raw, "stim"))


def _loaded(raw: Raw, path: Path) -> Raw:
    check_shape(path, len(raw.ch_names), raw.n_times, raw.info["sfreq"])
    return raw.load_data()


def _nihon_kohden(io: Any, path: Path) -> Raw:
    raw = io.read_raw_nihon(path)
    for suffix, loss in ((".21E", "its channels have the default names"), (".LOG", "it has no events")):
        if not path.with_suffix(suffix).is_file():
            problem(path, f"No {suffix} file, spelled in capitals, lies beside it, so {loss}. Copy it there.")
    # MNE takes every name with a Z for no EEG, FZ and CZ too.
    sites = [name for name in raw.ch_names if is_site(standard_name(name))]
    return raw.set_channel_types(dict.fromkeys(sites, "eeg"), on_unit_change="ignore")


def _curry(io: Any, path: Path) -> "Raw | Contents":
    import mne

    header = next(filter(None, (_beside(path, suffix) for suffix in (".cdt.dpa", ".cdt.dpo", ".dap"))), None)
    if header is None:
        raise UserError(f"{path} needs {path.name}.dpa, which is missing from its folder. Copy it there.")
    text = _head(header, 2**20).decode("latin-1")
    stated = dict(re.findall(r"(NumSamples|NumChannels|NumTrials|SampleFreqHz)\s*=\s*([\d.]+)", text))
    if len(stated) == 4:
        n_channels = int(stated["NumChannels"])
        n_samples = int(stated["NumSamples"]) * max(int(stated["NumTrials"]), 1)
        check_shape(path, n_channels, n_samples, float(stated["SampleFreqHz"]))
        if "ASCII" not in text and (held := path.stat().st_size // (4 * n_channels)) < n_samples:
            raise damaged(path, f"{header.name} claims {n_samples:,} samples, and it holds {held:,}")
    if re.search(r"DataSampOrder\s*=\s*CHAN", text):
        raise UserError(f"{path} is stored channel by channel, which MNE would misread. Export it as EDF+.")
    handlers = logging.root.handlers[:]
    try:
        found = io.read_raw_curry(path)
    finally:
        logging.root.handlers[:] = handlers  # curryreader adds one, which would print our messages twice
    return join_epochs(found.load_data()) if isinstance(found, mne.BaseEpochs) else found


def _ant(io: Any, path: Path) -> Raw:
    from unittest import mock

    head = _head(path, 12)
    if (
        claimed := int.from_bytes(head[4 : 8 if head[:4] == b"RIFF" else 12], "little")
    ) > path.stat().st_size:
        raise damaged(path, f"its header claims {claimed:,} bytes, and it has {path.stat().st_size:,}")
    # antio crashes the process on a file without the patient's details, which nothing here needs.
    with mock.patch("antio.parser.read_subject_info", return_value=("", "", 0, None)):
        return io.read_raw_ant(path)


def _nedf(io: Any, path: Path) -> Raw:
    header = _head(path, 10240)
    if b"EEGSettings" in header and not re.search(rb"NumberOfChannelsOfAccelerometer>\s*[1-9]", header):
        raise UserError(
            f"{path} has no accelerometer data, without which MNE cannot read it. Use its .easy file."
        )
    return io.read_raw_nedf(path)


def _bci2000(io: Any, path: Path) -> Raw:
    """MNE gives the converter's counts under numbered names. The header has the gains and the names."""
    length = re.search(rb"HeaderLen=\s*(\d+)", _head(path, 200))
    text = _head(path, min(int(length[1]), 2**24) if length else 0).decode("latin-1")

    def listed(key: str) -> list[str]:
        match = re.search(rf"\b{key}= +(\d+) (.*)", text)
        return match[2].split()[: int(match[1])] if match else []

    check_shape(path, 1, path.stat().st_size // 2, 1)
    raw = io.read_raw_bci2k(path, preload=True)
    count = raw.get_channel_types().count("eeg")
    gains, offsets, names = (
        listed(key)[:count] for key in ("SourceChGain", "SourceChOffset", "ChannelNames")
    )
    if len(gains) != count:
        raise damaged(path, "its header gives no SourceChGain for each channel")
    for row, gain in enumerate(gains):
        number, unit = re.split(r"(?=(?:mu|m)?V$)", gain, maxsplit=1) if gain.endswith("V") else (gain, "muV")
        offset = float(offsets[row]) if len(offsets) == count else 0.0
        raw._data[row] = (
            (raw._data[row] - offset) * np.float64(number) * {"muV": 1e-6, "mV": 1e-3, "V": 1}[unit]
        )
    if len(set(names)) == count:
        raw.rename_channels(dict(zip(raw.ch_names, map(unquote, names), strict=False)))
    return raw


_SETUP_BYTES, _CHANNEL_BYTES = 900, 75
_OFFSETS_OVERFLOW = 2e9  # in larger files, only the header's count of samples says where the data end


def _read_cnt(path: Path, settings: ReadSettings) -> Contents:
    """Neuroscan CNT, whose header does not say whether samples have 16 or 32 bits."""
    import mne

    size = path.stat().st_size
    with path.open("rb") as file:
        setup = file.read(_SETUP_BYTES)
    if len(setup) < _SETUP_BYTES:
        raise damaged(path, "it ends inside its header")
    (n_channels,), (claimed,) = struct.unpack_from("<H", setup, 370), struct.unpack_from("<i", setup, 864)
    end, _, block_bytes = struct.unpack_from("<ifi", setup, 886)
    start = _SETUP_BYTES + _CHANNEL_BYTES * n_channels
    if not 0 < n_channels <= MAX_CHANNELS or start >= size:
        raise damaged(path, f"its header claims {n_channels:,} channels, in a file of {size:,} bytes")
    if size >= _OFFSETS_OVERFLOW:
        end = size
    elif not start < end < size:
        raise damaged(path, f"its header claims {end:,} bytes and an events table, and it has {size:,}")
    lag = 1 if block_bytes > 1 else n_channels
    data_format = settings.cnt_format or _by_smoothness(path, start, end, lag)
    data_format = data_format or {2 * n_channels * claimed: "int16", 4 * n_channels * claimed: "int32"}.get(
        end - start
    )
    if data_format is None:
        raise UserError(
            f"{path} does not show whether its samples have 16 or 32 bits. Set data.read.cnt_format to int16 "
            "or int32 (SynAmps2 and later), and check the duration with creativenet inspect."
        )
    held = (end - start) // (n_channels * (2 if data_format == "int16" else 4))
    recount = size < _OFFSETS_OVERFLOW and not held / 2 < claimed <= held
    raw = mne.io.read_raw_cnt(path, data_format=data_format, recompute_n_samples=recount)
    raw.info["bads"] = list(dict.fromkeys(raw.info["bads"]))
    raw.set_montage(None)  # the header's positions are those of a flat display
    return Contents(raw, events_of(raw))


def _by_smoothness(path: Path, start: int, end: int, lag: int) -> str | None:
    """A sample is most like the next one of its channel, which is `lag` 16-bit words on, or twice as many."""
    middle = start + (end - start) // 8 * 2
    words = np.fromfile(path, "<i2", min((end - middle) // 2, 2_000_000), offset=middle).astype(float)
    if len(words) < 100 * lag:
        return None
    near, far = (np.log1p(np.abs(words[step:] - words[:-step])).mean() for step in (lag, 2 * lag))
    return "int16" if far - near > 0.03 else "int32" if near - far > 0.03 else None


FORMATS = (
    Format("Neuroscan CNT", (".cnt",), _read_cnt, ("cnt_format",)),
    _vendor(
        "EGI simple binary", (".raw",), _egi_binary, lambda path: b"\0\0\0\2" <= _head(path, 4) <= b"\0\0\0\7"
    ),
    _vendor("EGI MFF", (".mff",), _egi_mff, needs="mffpy"),
    _vendor(
        "Nihon Kohden",
        (".eeg",),
        _nihon_kohden,
        lambda path: bool(re.match(rb"(EEG|QI|DAE)-\d{3}.{2,5} V\d\d\.\d\d", _head(path, 16))),
        (".21e", ".pnt", ".log"),
    ),
    _vendor(
        "Curry",
        (".cdt", ".dat"),
        _curry,
        lambda path: path.suffix.lower() == ".cdt" or _beside(path, ".dap") is not None,
        (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo", ".dap", ".rs3", ".cef", ".ceo"),
        "curryreader",
    ),
    _vendor(
        "ANT Neuro",
        (".cnt",),
        _ant,
        lambda path: _head(path, 4) in (b"RIFF", b"RF64"),
        (".evt", ".seg", ".trg"),
        "antio",
    ),
    _vendor("Neuroelectrics NEDF", (".nedf",), _nedf, needs="defusedxml"),
    _vendor("BCI2000", (".dat",), _bci2000, lambda path: _head(path, 9) in (b"BCI2000V=", b"HeaderLen")),
    _vendor("Persyst", (".lay",), lambda io, path: io.read_raw_persyst(path), beside=(".dat",)),
    _vendor(
        "Nicolet",
        (".data",),
        lambda io, path: io.read_raw_nicolet(path, "eeg"),
        lambda path: path.with_suffix(".head").is_file(),
        (".head",),
    ),
    _vendor("Nexstim eXimia", (".nxe",), lambda io, path: io.read_raw_eximia(path)),
    _vendor("KIT", (".con", ".sqd"), lambda io, path: io.read_raw_kit(path)),
    _vendor("CTF", (".ds",), lambda io, path: io.read_raw_ctf(path), Path.is_dir),
)
