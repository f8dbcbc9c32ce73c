"""`creativenet stream` over real LSL, which is kept to this machine and to these tests' own streams."""

import os
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pandas as pd
import pytest
from alpha_study import planted_raw, shares

import creativenet
from creativenet.inference.lsl import Source

lsl = pytest.importorskip("mne_lsl.lsl")
PATIENCE_S = 60
CONFIG = """
[ports]
IPv6 = disable
MulticastPort = {port}
BasePort = {base}
PortRange = 16
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -3
"""


@pytest.fixture(scope="module", autouse=True)
def this_machine_only(tmp_path_factory):
    port = 27600 + 20 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    path = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    path.write_text(CONFIG.format(port=port, base=port + 1, session=uuid.uuid4().hex))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(path))
        yield


@pytest.fixture
def name():
    return f"amp{uuid.uuid4().hex[:8]}"


@pytest.fixture
def stream(command, monkeypatch, name):
    """Runs the command while `session(listener)` plays the amplifier, and presses Ctrl-C after it."""

    def call(decoder_file, session, *options):
        def listened():
            inlet = lsl.StreamInlet(lsl.resolve_streams(PATIENCE_S, name=f"{name}_out")[0], recover=False)
            inlet.open_stream(PATIENCE_S)
            return session(inlet)

        def pull(source, timeout_s, real=Source.pull):
            if result.done():
                raise KeyboardInterrupt
            return real(source, timeout_s)

        monkeypatch.setattr(Source, "pull", pull)
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(listened)
            words = "--source", name, "--name", f"{name}_out", "--max-lag", PATIENCE_S
            status, text = command("stream", decoder_file, *words, *options)
            assert status == 0, text
            return result.result(), text

    return call


def amplifier(name, raw, unit="microvolts", source_id=""):
    info = lsl.StreamInfo(name, "EEG", len(raw.ch_names), raw.info["sfreq"], "float32", source_id)
    info.set_channel_names(raw.ch_names)
    if unit:
        info.set_channel_units(unit)
    return lsl.StreamOutlet(info)


def play(outlet, raw, size):
    """Returns the first sample's stamp."""
    assert outlet.wait_for_consumers(PATIENCE_S)
    signal, stamps = raw.get_data().T * 1e6, lsl.local_clock() + raw.times
    for at in range(0, len(stamps), size):
        if len(chunk := signal[at : at + size]) == 1:
            outlet.push_sample(chunk[0], stamps[at])
        else:
            outlet.push_chunk(chunk, stamps[at : at + size])
        time.sleep(min(size / 5000, 0.05))
    return stamps[0]


def hear(inlet, count):
    values, stamps = inlet.pull_chunk(PATIENCE_S, count)
    return values.copy(), stamps.copy()


@pytest.fixture(scope="module")
def real(real_data, tmp_path_factory):
    """A decoder, 15 s of a real recording under its own channel names, and what `predict` says of them."""
    folder, path = tmp_path_factory.mktemp("real"), real_data / "eegmat" / "Subject01_2.edf"
    data = "data=eegmat", f"data.root={real_data / 'eegmat'}", "data.subjects=[Subject00]"
    cleaning = "preprocess=causal", "preprocess.reference.to=average", "preprocess.resample.rate_hz=125"
    run = creativenet.train(*data, *cleaning, "model=tangent_logreg", f"output_dir={folder / 'run'}")
    table = creativenet.export(run, folder / "real.decoder").predict(path, step_s=0.25)[:40]
    assert table["p_rest"].diff().abs().median() > 1e-4, "a wrong window would pass the tolerance of 1e-5"
    return folder / "real.decoder", mne.io.read_raw(path, verbose="error").crop(0, 15), table


@pytest.mark.parametrize("size", [1, 33, 2500])
def test_a_real_recording_gives_what_predict_gives(stream, real, name, size):
    decoder_file, raw, table = real

    def session(inlet):
        outlet = amplifier(name, raw)
        return play(outlet, raw, size), *hear(inlet, len(table)), inlet.get_sinfo().get_channel_names()

    (first, values, stamps, names), _ = stream(decoder_file, session, "--step", 0.25)
    assert names == ["p_rest", "p_arithmetic"]
    assert values == pytest.approx(shares(table), abs=1e-5)
    assert stamps - first == pytest.approx(table["onset_s"] + 4 - 1 / 125, abs=0.02)


def test_a_source_may_drop_out_and_return_changed(stream, decoder_file, decoder, name, tmp_path):
    one = planted_raw().crop(0, 6)
    other = planted_raw().crop(20, 26).reorder_channels(one.ch_names[::-1])

    def session(inlet):
        heard = []
        for raw, unit in ((one, "microvolts"), (other, None)):
            outlet = amplifier(name, raw, unit)
            play(outlet, raw, 16)
            heard.append(hear(inlet, 5)[0])
            del outlet
        return heard

    heard, text = stream(decoder_file, session, "--out", tmp_path / "log.csv")
    for values, raw in zip(heard, (one, other), strict=True):
        assert values == pytest.approx(shares(decoder.predict(raw)), abs=1e-5)
    for words in (
        "dropped out",
        "sending again",
        "Warning (simulated)",
        "10 predictions, 0 steps skipped, 1 gap",
    ):
        assert words in text
    log = pd.read_csv(tmp_path / "log.csv")
    assert shares(log) == pytest.approx(np.concatenate(heard), abs=1e-6)
    assert log["onset_s"].is_monotonic_increasing


def test_a_source_that_pauses_is_waited_for_and_loses_no_sample(
    stream, decoder_file, decoder, name, monkeypatch
):
    monkeypatch.setattr("creativenet.inference.lsl.SILENCE_S", 0.2)
    raw, connections, connect = planted_raw().crop(0, 8), [], Source._connect
    monkeypatch.setattr(
        Source, "_connect", lambda source: connections.append(connect(source)) or connections[-1]
    )

    def session(inlet):
        outlet, stamps = amplifier(name, raw), lsl.local_clock() + raw.times
        assert outlet.wait_for_consumers(PATIENCE_S)
        outlet.push_chunk(raw.get_data().T[:400] * 1e6, stamps[:400])
        first, before = hear(inlet, 2)[0], len(connections)
        deadline = time.monotonic() + PATIENCE_S
        while not any(connections[before:]) and time.monotonic() < deadline:
            time.sleep(0.05)
        outlet.push_chunk(raw.get_data().T[400:] * 1e6, stamps[400:])
        return np.r_[first, hear(inlet, 5)[0]]

    values, text = stream(decoder_file, session)
    assert values == pytest.approx(shares(decoder.predict(raw)), abs=1e-5)
    assert "sends nothing" in text and "0 gap(s)" in text


def test_a_wrong_source_is_explained(command, decoder_file, name):
    outlet = amplifier(name, planted_raw().drop_channels("Pz"))
    status, text = command("stream", decoder_file, "--source", name)
    assert (status, "lacks 1 of the 9 EEG channels used in training: Pz" in text) == (2, True)
    status, text = command("stream", decoder_file, "--source", f"{name}x", "--wait", 2)
    assert (status, f"Did you mean '{outlet.name}'" in text) == (2, True)


@pytest.mark.usefixtures("no_reports")
def test_cleaning_that_needs_the_future_is_refused_with_the_override(command, train, tmp_path):
    run = train("model=csp_lda", "data.subjects=[P0]", "preprocess.bandpass.method=fir")
    creativenet.export(run, tmp_path / "offline.decoder", fold=0)
    status, text = command("stream", tmp_path / "offline.decoder", "--source", "any")
    assert (status, "preprocess.bandpass" in text, "preprocess=causal" in text) == (2, True, True)


def test_a_marker_stream_gives_the_cues(stream, decoder_file, decoder, name):
    raw, info = planted_raw().crop(0, 7.9), lsl.StreamInfo(f"{name}_cues", "Markers", 1, 0.0, "string", "")
    cues, table = lsl.StreamOutlet(info), decoder.predict(raw, markers=True)

    def session(inlet):
        outlet, first = amplifier(name, raw), lsl.local_clock()
        assert cues.wait_for_consumers(PATIENCE_S) and outlet.wait_for_consumers(PATIENCE_S)
        cues.push_sample(["calm"], first + round(raw.annotations.onset[0] * 128) / 128)
        time.sleep(1)
        outlet.push_chunk(raw.get_data().T * 1e6, first + raw.times)
        return hear(inlet, len(table))[0]

    values, text = stream(decoder_file, session, "--marker-source", f"{name}_cues")
    assert values == pytest.approx(shares(table), abs=1e-5) and "cue=calm" in text
