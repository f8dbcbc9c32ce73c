import mne
import numpy as np
import pytest
from scipy import signal as dsp

from creativenet.errors import UserError
from creativenet.preprocessing.pipeline import apply_steps
from creativenet.preprocessing.step import annotations
from creativenet.preprocessing.steps.filters import BandPass, Notch
from creativenet.preprocessing.steps.reference import Reference
from creativenet.preprocessing.steps.resampling import Resample, resample
from creativenet.recordings.events import Event

METHODS = ["minimum_phase", "fir", "iir", "causal"]


def tones(frequencies_hz, sfreq=500.0, seconds=20):
    """One channel for each frequency, of amplitude 1."""
    times = np.arange(round(seconds * sfreq)) / sfreq
    signal = np.sin(2 * np.pi * np.outer(frequencies_hz, times))
    return mne.io.RawArray(signal, mne.create_info(len(signal), sfreq, "eeg"), verbose="error")


def gains(raw, step):
    cleaned = apply_steps(raw, {"step": step})[0]
    return cleaned.get_data(tmin=5, tmax=15).std(axis=1) * np.sqrt(2)


@pytest.mark.parametrize("method", ["fir", "iir"])
def test_the_band_pass_equals_mne(make_raw, method):
    raw = make_raw(sfreq=160)
    ours = apply_steps(raw, {"bandpass": BandPass(7, 35, method)})[0].get_data()
    np.testing.assert_allclose(
        ours,
        raw.filter(7, 35, method=method, verbose="error").get_data(),
        atol=2e-9 if method == "fir" else 1e-15,
    )


def test_the_fir_low_pass_is_a_hamming_windowed_sinc():
    """Up to 40 Hz with a transition of 10 Hz: a cut-off at 45 Hz, and 3.3 / 10 s of taps."""
    lags = np.arange(-82, 83)
    taps = np.sinc(2 * 45 / 500 * lags) * np.hamming(len(lags))
    raw = mne.io.RawArray(np.eye(1, 1001, 500), mne.create_info(1, 500.0, "eeg"), verbose="error")
    response = BandPass(None, 40, "fir").apply(raw)[0].get_data()[0]
    np.testing.assert_allclose(response[500 + lags], taps / taps.sum(), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_band_pass_keeps_its_band_only(method):
    np.testing.assert_allclose(gains(tones([1, 16, 120]), BandPass(8, 30, method)), [0, 1, 0], atol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("harmonics", [True, False])
def test_the_notch_removes_hum_and_spares_its_neighbours(method, harmonics):
    found = gains(tones([40, 50, 100, 110]), Notch(50, 2, harmonics, method))
    np.testing.assert_allclose(found, [1, 0, not harmonics, 1], atol=0.02)


@pytest.mark.parametrize(
    "step",
    [BandPass(method=method) for method in METHODS]
    + [Notch(50, method=method) for method in METHODS]
    + [Resample(128)],
    ids=repr,
)
@pytest.mark.parametrize(("name", "duration_s"), [("BAD_join", 0), ("BAD_gap", 0.4)])
def test_nothing_crosses_a_join_or_a_gap(make_raw, step, name, duration_s):
    raw = make_raw(channels=["Cz", "Pz"]).set_annotations(mne.Annotations([5], [duration_s], [name]))
    other = raw.copy()
    other[:, :1000] = 0.05 + make_raw(5, channels=["Cz", "Pz"], seed=1).get_data()
    first, second = (apply_steps(each, {"step": step})[0].get_data(tmin=5) for each in (raw, other))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("method", METHODS)
def test_an_offset_leaves_no_transient_even_in_short_epochs(make_raw, method):
    raw = make_raw(3).set_annotations(mne.Annotations([1, 2, 2.005], 0, "BAD_join"))
    shifted = raw.copy().apply_function(lambda signal: signal + 0.03)
    first, second = (
        apply_steps(each, {"step": BandPass(method=method)})[0].get_data() for each in (raw, shifted)
    )
    np.testing.assert_allclose(first, second, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_low_rate_skips_what_it_cannot_hold_and_says_so(method):
    raw = tones([20], sfreq=64)
    cleaned, log = apply_steps(raw, {"notch": Notch(50, method=method), "bandpass": BandPass(method=method)})
    assert "64 Hz" in log["notch"]["fallback"]
    assert "no low-pass" in log["bandpass"]["fallback"]
    assert cleaned.get_data(tmin=5, tmax=15).std() == pytest.approx(0.5**0.5, rel=0.01)
    with pytest.raises(UserError, match=r"preprocess\.high: .*64 Hz.*low_hz"):
        apply_steps(raw, {"high": BandPass(35, 45, method)})


def test_halving_the_rate_equals_scipy():
    signal = np.random.default_rng(0).normal(size=(20, 1000))
    expected = dsp.resample_poly(signal, 1, 2, axis=1, padtype="edge")
    np.testing.assert_allclose(resample(signal, 500, 250, [(0, 1000)]), expected, atol=1e-12)


@pytest.mark.parametrize(("old", "new"), [(500, 256), (160, 256), (2048, 256), (256.03, 250)])
def test_resampling_shifts_nothing_in_time_also_after_a_join(old, new):
    raw = tones([10], old).apply_function(lambda signal: signal + 1000)
    raw.set_annotations(mne.Annotations([3.337], [0], ["BAD_join"]))
    cleaned = apply_steps(raw, {"resample": Resample(new)})[0]
    inside = (cleaned.times > 4) & (cleaned.times < 19)
    expected = 1000 + np.sin(2 * np.pi * 10 * cleaned.times[inside])
    np.testing.assert_allclose(cleaned.get_data()[0, inside], expected, atol=0.005)


def test_resampling_does_not_alias():
    np.testing.assert_allclose(gains(tones([20, 90]), Resample(128)), [1, 0], atol=0.005)


def test_other_channels_and_events_stay_in_step(make_raw):
    raw = make_raw(channels=["Cz", "EMG", "STI"], kinds=["eeg", "emg", "stim"], sfreq=500)
    raw[1, :] = np.sin(2 * np.pi * 70 * raw.times)
    raw[2, :] = 7 * (np.arange(raw.n_times) == 2001)
    raw.set_meas_date(1e9).set_annotations(mne.Annotations([4.0], [1.0], ["badminton"])).crop(1)
    cleaned = apply_steps(raw, {"bandpass": BandPass(), "resample": Resample(250)})[0]
    assert annotations(cleaned) == ([Event(3.0, 1.0, "badminton")], [])
    assert {int(at): cleaned[2, at][0].item() for at in np.flatnonzero(cleaned[2][0])} == {750: 7}
    assert cleaned[1][0].std() == pytest.approx(0.5**0.5, rel=0.01)
    assert raw.info["sfreq"] == 500


@pytest.mark.parametrize(
    ("to", "theirs"), [("average", "average"), ("linked_ears", ["M1", "M2"]), ("cz", ["Cz"])]
)
def test_references_equal_mne(make_raw, to, theirs):
    raw = make_raw(channels=["Fz", "Cz", "Pz", "M1", "M2"])
    cleaned = apply_steps(raw, {"reference": Reference(to)})[0]
    kept = [name for name in raw.ch_names if name not in theirs]
    assert cleaned.copy().pick("eeg").ch_names == kept
    np.testing.assert_allclose(
        cleaned.get_data(kept), raw.set_eeg_reference(theirs, verbose="error").get_data(kept), atol=1e-18
    )


def test_a_bad_channel_stays_out_of_the_average(make_raw):
    raw = make_raw()
    expected = raw.copy().drop_channels(["Cz"]).set_eeg_reference(verbose="error").get_data(["Pz"])
    raw["Cz", :], raw.info["bads"] = 1.0, ["Cz"]
    np.testing.assert_allclose(
        apply_steps(raw, {"reference": Reference()})[0].get_data(["Pz"]), expected, atol=1e-18
    )


def test_missing_ears_are_an_error_unless_the_step_may_keep_the_reference(make_raw):
    raw = make_raw()
    with pytest.raises(UserError, match="A1 and A2, or M1 and M2"):
        apply_steps(raw, {"reference": Reference("linked_ears")})
    cleaned, log = apply_steps(raw, {"reference": Reference("linked_ears", "keep")})
    np.testing.assert_array_equal(cleaned.get_data(), raw.get_data())
    assert "was kept" in log["reference"]["fallback"]
