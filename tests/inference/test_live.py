"""The live path without LSL."""

import io
import itertools

import numpy as np
import pytest
from alpha_study import CHANNELS, SFREQ, planted_raw, shares
from rich.console import Console

from creativenet import UserError
from creativenet.cli.display import Display
from creativenet.inference.live import LiveWindows
from creativenet.inference.lsl import eeg_channels
from creativenet.inference.prediction import Smoother
from creativenet.inference.streaming import Streaming
from creativenet.recordings.study import ReadSettings


def pushed(live, raw, size, stamps=None):
    live.connect(raw.info["sfreq"], raw.ch_names)
    signal, stamps = raw.get_data(), 100 + raw.times if stamps is None else stamps
    chunks = (slice(at, at + size) for at in range(0, len(stamps), size))
    return [window for chunk in chunks for window in live.push(signal[:, chunk], stamps[chunk])]


def answers(live, windows):
    return live.decoder.probabilities(np.stack([window.signal for window in windows]), live.reference)


@pytest.mark.parametrize(("size", "sfreq"), [(1, 128), (37, 128), (10_000, 128), (37, 250)])
def test_any_chunk_size_gives_what_predict_gives(decoder, size, sfreq):
    raw, live = (
        planted_raw(sfreq=sfreq).crop(0, 12.2).reorder_channels(CHANNELS[::-1]),
        LiveWindows(decoder, 0.3),
    )
    windows, table = pushed(live, raw, size), decoder.predict(raw, step_s=0.3)[:34]
    assert [window.onset_s for window in windows[:34]] == list(table["onset_s"])
    assert answers(live, windows[:34]) == pytest.approx(shares(table), abs=1e-6)
    assert [window.time_s for window in windows[:34]] == pytest.approx(102 + table["onset_s"] - 1 / SFREQ)


@pytest.mark.parametrize("size", [50, 10_000])
def test_live_calibration_is_that_of_predict(aligned_decoder, size):
    raw, live = planted_raw(9).crop(0, 20), LiveWindows(aligned_decoder, 0.5, calibrate_s=8)
    table = aligned_decoder.predict(raw, step_s=0.5, calibrate_s=8).query("status == 'ok'")
    assert answers(live, pushed(live, raw, size)) == pytest.approx(shares(table), abs=1e-5)


@pytest.mark.parametrize("fault", ["gap", "nan"])
def test_no_window_crosses_lost_signal(decoder, fault, said):
    whole, live = planted_raw().crop(0, 20), LiveWindows(decoder)
    raw, stamps = whole.copy(), 100 + whole.times
    if fault == "gap":
        stamps[6 * SFREQ :] += 30
    else:
        raw[3, 5 * SFREQ : 6 * SFREQ] = np.nan
    windows = pushed(live, raw, 50, stamps)
    before, shift = (5, 36) if fault == "gap" else (4, 6)
    assert [window.onset_s for window in windows] == pytest.approx(
        [*range(before), *range(shift, shift + 13)]
    )
    assert answers(live, windows[before:]) == pytest.approx(shares(decoder.predict(whole.crop(6))), abs=1e-6)
    assert (live.gaps, said.text.count("Waiting for a whole new window")) == (1, 1)


class Amplifier:
    """A source on a made-up clock, which a prediction advances by `cost_s`."""

    connections, sfreq, channels, silent, reference = 1, SFREQ, CHANNELS, False, ""

    def __init__(self):
        self.signal, self.now, self.sent = planted_raw().get_data(), 0.0, 0

    def pull(self, timeout_s):
        self.now += timeout_s
        first, self.sent = self.sent, int(self.now * SFREQ)
        return self.signal[:, first : self.sent], np.arange(first, self.sent) / SFREQ


def lags(decoder, cost_s, kind=Amplifier):
    source, found = kind(), []
    streaming = Streaming(source, LiveWindows(decoder, 0.1), Smoother(None), clock=lambda: source.now)
    for prediction in itertools.takewhile(lambda _: source.now < 12, streaming):
        if prediction:
            source.now += cost_s
            found.append(source.now - prediction.time_s)
    return streaming, found


def test_a_slow_model_skips_to_the_newest_data_and_says_so(decoder, said):
    streaming, found = lags(decoder, cost_s=0.05)
    assert (streaming.skipped, said.text) == (0, "") and streaming.predicted >= 99
    streaming, found = lags(decoder, cost_s=0.3)
    assert max(found) < streaming.max_lag_s + 0.3 + 0.1
    assert streaming.skipped > 60 and "skipped to the newest data" in said.text


def test_a_backlog_that_arrives_just_after_a_stall_is_skipped(decoder):
    class Stalling(Amplifier):
        def pull(self, timeout_s):
            if 4 < self.now < 6:
                self.now += 3
                return self.signal[:, :0], np.empty(0)
            return super().pull(timeout_s)

    streaming, found = lags(decoder, 0.001, Stalling)
    assert max(found) < 0.2 and streaming.skipped >= 28


def test_the_terminal_shows_bars_and_takes_them_away_without_signal(decoder):
    source, screen = Amplifier(), io.StringIO()
    streaming = Streaming(source, LiveWindows(decoder), Smoother(None))
    prediction = next(filter(None, streaming))
    for source.silent in (False, True):
        screen.truncate(0)
        with Display(streaming, Console(file=screen, force_terminal=True, width=100)) as display:
            display.show(prediction, 0.012)
        text = screen.getvalue()
        assert (f"{prediction.probabilities.max():.0%}" in text, "No signal" in text) == (
            not source.silent,
            source.silent,
        )
        assert "simulated" in text


def test_a_streams_channels_are_named_and_scaled_as_a_files_are():
    labels, types = ["TRIGGER", "EEG T3-REF", "ECG", "cz", "Pz", "ACC1"], ["", "EEG", "", "eeg", "", "AUX"]
    units = ["", "microvolts", "", "-3", "", ""]
    found = eeg_channels("S", labels, types, units, ReadSettings(eog=("VEOG",)))
    assert (found.rows, found.names) == ([1, 3, 4], ["T7", "Cz", "Pz"])
    assert found.reference == "ref"
    assert found.volts == pytest.approx([1e-6, 1e-3, np.nan], nan_ok=True)
    blank = [""] * 2
    with pytest.raises(UserError, match=r"data\.read\.channels"):
        eeg_channels("S", blank, blank, blank, ReadSettings())
    named = eeg_channels("S", blank, blank, blank, ReadSettings(channels=("Fz", "Oz"), unit="V"))
    assert (named.names, list(named.volts)) == (["Fz", "Oz"], [1, 1])
