"""Feedback from a replayed recording. OSC and the page go only to ports that these tests open."""

import contextlib
import http.client
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from alpha_study import ONSETS_S, SFREQ, planted_raw, shares
from pythonosc.osc_message import OscMessage
from tiny_study import skip_reports

import creativenet
from creativenet.caveats import Caveat
from creativenet.inference.feedback import Feedback, Goal, Signal
from creativenet.inference.live import Cue, CuedGrid, LiveWindows
from creativenet.inference.outlets import Outlets, Page
from creativenet.inference.session import write_report
from creativenet.inference.streaming import LivePrediction
from creativenet.preprocessing.steps import dump_steps
from creativenet.preprocessing.steps.amplitude import standard_gates

QUIET = ["--no-first-run"] + [
    f"--disable-{name}" for name in ("gpu", "quic", "background-networking", "component-update", "sync")
]


@pytest.fixture
def replay(command, tmp_path, monkeypatch):
    """Plays a Raw or a file at full speed, and gives the session's log. Only `report=True` draws a report."""

    def call(decoder_file, recording, *options, name="session", report=False):
        if hasattr(recording, "save"):
            recording = recording.save(tmp_path / f"{name}_raw.fif", verbose="error")[0]
        with monkeypatch.context() as patch:
            if not report:
                patch.setattr("creativenet.inference.session.write_report", lambda *_: None)
            words = "--replay", recording, "--speed", 1e4, "--session-dir", tmp_path / name
            status, text = command("stream", decoder_file, *words, *options)
        assert status == 0, text
        return pd.read_csv(tmp_path / name / "log.csv")

    return call


@contextlib.contextmanager
def osc_receiver():
    """Yields a free port, and a list that holds its messages once the session has ended."""
    messages = []
    with socket.socket(type=socket.SOCK_DGRAM) as receiver, ThreadPoolExecutor(1) as pool:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        receiver.bind(("127.0.0.1", 0))

        def listen():
            while packet := receiver.recv(4096):
                messages.append(OscMessage(packet))

        pool.submit(listen)
        try:
            yield receiver.getsockname()[1], messages
        finally:
            receiver.sendto(b"", receiver.getsockname())


def sent(messages, name):
    return [message.params for message in messages if message.address == f"/creativenet/{name}"]


def predictions(card, values):
    """Of `calm`, half a second apart. None is a blink."""
    for at, value in enumerate(values):
        both = np.array([(value or 0) if name == "calm" else 1 - (value or 0) for name in card.classes])
        yield LivePrediction(at / 2, at / 2, both, "BAD_blink" if value is None else "")


@pytest.mark.parametrize(
    ("values", "states", "count"),
    [
        ([0.8, 0.8, 0.8, 0.65, 0.55, 0.65], "rising rising on on off off", 1),
        ([0.8, 0.8, 0.65, 0.8, 0.8], "rising rising off rising rising", 0),
        ([0.8, 0.8, None, 0.8, 0.8], "rising rising held rising rising", 0),
        ([0.8, 0.8, 0.8, None, 0.8, None, 0.5], "rising rising on held on held off", 1),
    ],
    ids=["hysteresis", "a dip restarts the hold", "so does a blink", "a blink adds no reward"],
)
def test_the_rule(decoder, values, states, count):
    feedback = Feedback(decoder.card, Goal("calm", 0.7, 1.0, 0.1), 0.5)
    assert [feedback(one).state for one in predictions(decoder.card, values)] == states.split()
    assert feedback.count == count


def test_the_reward_ends_when_windows_stop_coming(decoder):
    signals, now = [], [0.0]
    outlets = Outlets(Feedback(decoder.card, Goal("calm", 0.7, 0, 0), 0.5), [signals.append], lambda: now[0])
    outlets.give(next(predictions(decoder.card, [0.9])))
    streaming = SimpleNamespace(windows=LiveWindows(decoder), source=SimpleNamespace(silent=True))
    for now[0] in (1.0, 2.0, 3.0):
        outlets.idle(streaming)
    assert [(one.reward, one.reason) for one in signals] == [(True, ""), (False, "No signal")]


def with_artefacts(kind):
    """`busy` throughout, with a blink or a clenched jaw every 6 s."""
    raw = planted_raw().crop(ONSETS_S[1], ONSETS_S[1] + 6, include_tmax=False).set_annotations(None)
    raw.append([raw.copy()] * 3)
    for at in range(3 * SFREQ, raw.n_times, 6 * SFREQ):
        if kind == "blink":
            raw._data[:2, at : at + 40] += 2e-4 * np.hanning(40)
        elif kind == "muscle":
            raw._data[[3, 5], at : at + SFREQ] += np.random.default_rng(at).normal(0, 6e-5, (2, SFREQ))
    return raw.set_annotations(None)


@pytest.mark.parametrize("kind", ["blink", "muscle"])
def test_planted_artefacts_earn_no_reward(replay, decoder, decoder_file, monkeypatch, kind):
    def fooled(self, signals, reference=None):
        large = np.abs(signals[:, [0, 1, 3, 5]]).max() > 8e-5
        return np.array([[float((name == "calm") == large) for name in decoder.classes]])

    monkeypatch.setattr(type(decoder), "probabilities", fooled)
    options = "--target", "calm", "--step", 0.25
    ungated = replay(
        decoder_file, with_artefacts(kind), *options, f"--{kind}-limit", 0, "--blink-limit", 0, name="a"
    )
    gated = replay(decoder_file, with_artefacts(kind), *options, name="b")
    assert (ungated["count"].max(), gated["reward"].sum()) == (4, 0)
    phase_s = gated["onset_s"] % 6  # the 2 s windows meet an artefact that starts at 3 s and lasts up to 1 s
    assert (gated["status"][phase_s.between(1.25, 3.25)] == f"BAD_{kind}").all()
    assert (gated["status"][~phase_s.between(1.01, 4.9)] == "ok").all()


def test_a_decoders_own_gates_hold_the_windows_that_predict_rejects(replay, decoder, tmp_path):
    steps = {gate.reason: gate for gate in standard_gates()} | decoder.steps
    gated = replace(decoder, steps=steps, card=replace(decoder.card, steps=dump_steps(steps)))
    raw = with_artefacts("blink").resample(250, verbose="error")
    log = replay(gated.save(tmp_path / "gated.decoder"), raw, "--step", 0.1, "--smooth", 1)
    table = gated.predict(raw, step_s=0.1, smooth_s=1)[: len(log)]
    assert list(log["status"]) == list(table["status"]) and set(log["status"]) == {"ok", "BAD_blink"}
    assert shares(log) == pytest.approx(shares(table), abs=1e-5, nan_ok=True)


def test_sham_gives_the_earlier_sessions_feedback_and_logs_the_persons_own(
    replay, command, decoder, decoder_file, tmp_path
):
    first = replay(decoder_file, planted_raw().crop(0, 20), "--target", "calm", name="first")
    other, options = planted_raw().crop(6, 26), ("--target", "calm", "--sham", tmp_path / "first")
    with osc_receiver() as (port, messages):
        sham = replay(decoder_file, other, *options, "--osc", port, report=True)
    assert list(sham["state"]) == list(first["state"]) and {"on", "off"} <= set(first["state"])
    assert np.array(sent(messages, "probabilities")) == pytest.approx(shares(first), abs=1e-6)
    assert shares(sham) == pytest.approx(shares(decoder.predict(other)), abs=1e-5)
    assert np.abs(shares(sham) - shares(first)).max() > 0.5
    assert "Sham session" in (tmp_path / "session" / "report.html").read_text(encoding="utf-8")
    status, text = command(
        "stream", decoder_file, "--replay", tmp_path / "first_raw.fif", *options, "--step", 2
    )
    assert (status, "Use --step 1" in text) == (2, True)
    for words, message in [
        (("--target", "busy", "--sham", tmp_path / "first"), "It ran with --target calm --threshold 0.7"),
        ((*options, "--threshold", 0.9), "another target or rule"),
        (("--target", "calm", "--sham", tmp_path / "session"), "was itself a sham session"),
    ]:
        status, text = command("stream", decoder_file, "--replay", tmp_path / "first_raw.fif", *words)
        assert (status, message in text) == (2, True), text


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_session_that_is_told_to_end_writes_its_report(replay, decoder_file, tmp_path, monkeypatch, name):
    if not (number := getattr(signal, name, None)):
        pytest.skip(f"this system has no {name}")
    give, before = Outlets.give, signal.signal(number, lambda *_: pytest.fail("Python would have ended"))

    def give_and_end(outlets, prediction):
        if prediction.onset_s >= 2:
            signal.raise_signal(number)
        return give(outlets, prediction)

    monkeypatch.setattr(Outlets, "give", give_and_end)
    try:
        log = replay(decoder_file, planted_raw().crop(0, 20), "--target", "calm", report=True)
    finally:
        signal.signal(number, before)
    assert list(log["onset_s"]) == [0, 1, 2]
    assert "3 windows" in (tmp_path / "session" / "report.html").read_text(encoding="utf-8")


def test_the_report_counts_the_windows_of_the_log(decoder, tmp_path, no_figures):
    status = ["BAD_asr_calibration"] * 4 + ["BAD_blink"] + ["ok"] * 5
    state = np.array(["held"] * 5 + ["on"] * 3 + ["off"] * 2)
    log = pd.DataFrame({"onset_s": range(10), "status": status, "state": state, "reward": state == "on"})
    about = {"sham": None, "source": "made up", "gates": []}
    log = log.assign(latency_s=0.01, count=1, own=0.5)
    write_report(tmp_path / "report.html", log, decoder.card, Goal("calm", 0.7, 1, 0.1), about)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(part in text for part in ("10 windows", "held 10%", "Another 40% calibrated", "on in 30%"))


@pytest.mark.parametrize("step_s", [1.0, None], ids=["sliding", "one window"])
def test_each_cue_gets_what_predict_gives_at_markers(replay, decoder, tmp_path, step_s):
    card = replace(decoder.card, windows=replace(decoder.card.windows, start_s=-0.25, step_s=step_s))
    cued, raw = replace(decoder, card=card), planted_raw().crop(0, 28)
    log = replay(cued.save(tmp_path / "cued.decoder"), raw, "--at-markers")
    table = cued.predict(raw, markers=True)
    assert list(log["marker"]) == list(table["marker"]) and len(log) >= 4
    assert list(log["onset_s"]) == pytest.approx(list(table["onset_s"]), abs=1e-5)
    assert shares(log) == pytest.approx(shares(table), abs=1e-5)


def test_a_late_cue_is_answered_and_a_far_too_late_one_is_named(decoder, said):
    card = replace(decoder.card, windows=replace(decoder.card.windows, step_s=None))
    live, raw = LiveWindows(decoder, cued=CuedGrid(card, ["calm", "busy"])), planted_raw()
    live.connect(SFREQ, raw.ch_names)
    live.push(raw.get_data()[:, : 20 * SFREQ], raw.times[: 20 * SFREQ])
    live.cued.add([Cue(2.0, "busy"), Cue(14.0, "calm"), Cue(15.0, "key")])
    windows = live.push(raw.get_data()[:, [20 * SFREQ]], np.array([20.0]))
    assert [(window.onset_s, window.marker) for window in windows] == [(14.0, "calm")]
    assert "'busy' gets no answer" in said.text and "'key' is no cue" in said.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--target clam", "Did you mean 'calm'"),
        ("--target calm --threshold 70", "between 0 and 1"),
        ("--target calm --hysteresis 0.8", "below the threshold"),
        ("--target calm --hold -1", "is not a time"),
        ("--hold 2", "need a --target"),
        ("--target calm --sham nowhere", "cannot be read"),
        ("--markers absent", "has none of the markers"),
        ("--marker-source cues", "brings its own markers"),
        ("--speed 0", "above 0"),
    ],
)
def test_bad_options_are_explained(command, decoder_file, study, options, message):
    status, text = command("stream", decoder_file, "--replay", study / "p0_raw.fif", *options.split())
    assert (status, message in text) == (2, True), text


def test_limits_that_hold_everything_are_named(command, decoder_file, study):
    options = "--speed", 1e4, "--target", "calm", "--blink-limit", 0.1
    status, text = command("stream", decoder_file, "--replay", study / "p0_raw.fif", *options)
    assert (status, "raise --blink-limit" in text, "0 reward(s)" in text) == (0, True, True)


def test_the_page_answers_only_to_its_own_name(decoder):
    with contextlib.closing(Page("127.0.0.1", 0, Feedback(decoder.card, None, 1.0))) as page:
        for host, status in (("localhost", 200), ("elsewhere.invalid", 403)):
            with contextlib.closing(http.client.HTTPConnection(page.url.split("/")[2])) as connection:
                connection.request("GET", "/", headers={"Host": host})
                with connection.getresponse() as response:
                    assert response.status == status


def test_the_page_ends_the_reward_by_itself_and_tells_an_end_from_a_lost_connection(decoder):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    card = replace(decoder.card, warnings=(Caveat("fixed_order", "The classes came in one order."),))
    page = Page("127.0.0.1", 0, Feedback(card, Goal("calm", 0.7, 0, 0), 0.5))
    with sync_playwright() as playwright, contextlib.closing(page):
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        (tab := browser.new_page()).goto(page.url)
        tab.click("#sound")
        page(Signal("on", 0.0, 0.9))
        tab.wait_for_function("() => volume.gain.value > 0.1")
        assert "fixed_order" not in (text := tab.inner_text("main")) and "warnings" in text
        page(Signal("on", 0.5, 0.9, lasts_s=0.3))
        tab.wait_for_function("() => volume.gain.value < 0.01 && document.body.dataset.state == 'waiting'")
        page.close()
        tab.wait_for_function("() => ended && events.readyState != EventSource.OPEN")
        assert tab.inner_text("#status") == "The session has ended"
        browser.close()


def test_a_real_recording_drives_the_page_and_osc_with_the_predictions_of_predict(
    replay, real_data, tmp_path, monkeypatch
):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    skip_reports(monkeypatch)
    data = "data=eegmat", f"data.root={real_data / 'eegmat'}", "data.subjects=[Subject00]", "baseline=null"
    cleaning = "preprocess=shemyakina_causal", "preprocess.resample.rate_hz=125"
    run = creativenet.train(*data, *cleaning, "model=tangent_logreg", f"output_dir={tmp_path / 'run'}")
    decoder, path = (
        creativenet.export(run, tmp_path / "real.decoder"),
        real_data / "eegmat" / "Subject00_2.edf",
    )
    seen, complaints, close = {}, [], Outlets.close

    def look_then_close(outlets):
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
            tab = browser.new_page(viewport={"width": 900, "height": 720})
            tab.on("console", lambda message: complaints.append(message.text))
            tab.on("pageerror", complaints.append)
            tab.goto(outlets._receivers[-1].url)
            tab.wait_for_function("() => course.length")
            tab.click("#sound")
            outlets._send(replace(outlets._latest, onset_s=None, lasts_s=None))  # the last one has expired
            tab.wait_for_function("() => latest.onset_s === null")
            seen.update(tab.evaluate("({course, state: document.body.dataset.state})"))
            outlets._send(replace(outlets._latest, state="on", value=0.9))
            tab.wait_for_function("() => volume.gain.value > 0.1 && document.body.dataset.state == 'on'")
            tab.screenshot(path=tmp_path / "page.png")
            close(outlets)
            tab.wait_for_function(
                "() => volume.gain.value < 0.01 && document.body.dataset.state == 'waiting'"
            )
            browser.close()

    monkeypatch.setattr(Outlets, "close", look_then_close)
    with osc_receiver() as (port, messages):
        options = "--target", "arithmetic", "--step", 0.5, "--page", 0, "--osc", port
        log = replay(tmp_path / "real.decoder", path, *options, report=True)
    table = decoder.predict(path, step_s=0.5)[: len(log)]
    good = table[table["status"] == "ok"]
    dead = table["status"] == "BAD_flat"  # the file ends in zeros
    assert dead.any() and (log["state"][dead][1:] == "held").all()
    assert (
        list(log["status"][~dead]) == list(table["status"][~dead]) and len(good) > 50 and log["reward"].any()
    )
    assert np.array(sent(messages, "probabilities")[: len(good)]) == pytest.approx(shares(good), abs=1e-5)
    assert sent(messages, "reward")[-1] == [0]
    drawn = [point["value"] for point in seen["course"] if point["value"] is not None]
    assert drawn[: len(good)] == pytest.approx(list(good["p_arithmetic"]), abs=1e-5)
    assert (seen["state"], complaints) == (log["state"].iloc[-1], [])
