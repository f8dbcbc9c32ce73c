import mne
import numpy as np
import pytest
from scipy import signal as dsp

from creativenet.errors import UserError
from creativenet.preprocessing.pipeline import apply_steps
from creativenet.preprocessing.step import annotations, usable
from creativenet.preprocessing.steps.amplitude import AmplitudeLimit
from creativenet.preprocessing.steps.asr import Asr, noisy_samples
from creativenet.preprocessing.steps.bad_channels import (
    FlatChannels,
    Interpolate,
    RansacChannels,
    UncorrelatedChannels,
)
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.preprocessing.steps.ica import BlinkIca, BrainIca
from creativenet.preprocessing.steps.ocular import OcularRegression
from creativenet.preprocessing.steps.reference import Reference
from creativenet.recordings.events import Event
from creativenet.recordings.reading import read_recording

PAPERS = ["shemyakina", "chung", "sasaki", "babiloni", "cong"]


def run(raw, step):
    cleaned, log = apply_steps(raw, {"step": step})
    return cleaned, log["step"]


def blinking(times):
    return sum(np.exp(-(((times - at) / 0.09) ** 2)) for at in np.arange(1.5, times[-1], 3.1))


def test_flat_means_still_for_the_whole_duration(make_raw):
    raw = make_raw(20)
    raw["C3", 400:1420], raw["C4", 400:1380] = 0.01, 0.01
    assert run(raw, FlatChannels(5))[1]["bad_channels"] == ["C3"]


def test_a_pause_of_the_amplifier_is_a_bad_span_and_no_bad_channel(make_raw):
    raw = make_raw(20)
    raw[:, 400:1600] = 0
    cleaned, log = run(raw, FlatChannels(5))
    assert log["bad_channels"] == []
    assert annotations(cleaned)[1] == [Event(2.0, 6.0, "BAD_flat")]


def test_a_pause_does_not_ring_through_the_filters(make_raw):
    raw = make_raw(20).apply_function(lambda signal: signal + 0.02)
    raw[:, 400:1600] = 0
    assert np.abs(apply_steps(raw, {"flat": FlatChannels(), "band": BandPass()})[0].get_data()).max() < 1e-4


def test_a_dead_channel_is_found_beside_one_that_often_repeats_a_value(make_raw):
    raw = make_raw(20, channels=["C3", "C4"]).apply_function(lambda signal: signal.round(6))
    raw["C3", :] = 0
    assert run(raw, FlatChannels())[1] == {"bad_channels": ["C3"]}


@pytest.mark.parametrize("step", [RansacChannels(), UncorrelatedChannels()], ids=["ransac", "chung"])
def test_loose_electrodes_in_a_real_dense_cap_are_found_and_restored(real_data, step):
    raw = apply_steps(
        read_recording(real_data / "eegmmidb/S001/S001R04.edf").crop(0, 60), {"band": BandPass()}
    )[0]
    loose, truth = ["C3", "POz"], raw.get_data(["C3", "POz"])
    raw[loose, :] = np.random.default_rng(0).normal(0, truth.std(), truth.shape)
    cleaned, log = run(raw, step)
    assert set(loose) <= set(log["bad_channels"]) <= {*loose, "T9", "T10"}  # those two lie below the cap
    assert np.corrcoef(cleaned.get_data(loose), truth)[[0, 1], [2, 3]].min() > 0.95


def test_ransac_finds_a_loose_electrode_anywhere_on_a_real_sparse_cap(real_data):
    raw = read_recording(real_data / "eegmat" / "Subject00_2.edf").pick("eeg").crop(0, 16)
    assert run(raw, RansacChannels())[1]["bad_channels"] == []
    for name in raw.ch_names:
        loose = raw.copy()
        loose[name, :] = np.random.default_rng(0).normal(0, 4e-5, raw.n_times)
        assert name in run(loose, RansacChannels())[1]["bad_channels"]


@pytest.mark.parametrize(
    ("step", "severity"), [(RansacChannels(), "warning"), (UncorrelatedChannels(), "fallback")]
)
def test_a_rule_that_fails_most_channels_marks_none_and_says_so(make_raw, step, severity):
    raw = make_raw(20, channels=mne.channels.make_standard_montage("biosemi64").ch_names)
    raw[:, :] = np.random.default_rng(0).normal(0, 1e-5, (64, raw.n_times))
    log = run(raw, step)[1]
    assert log["bad_channels"] == []
    assert len(log["failed"]) > 32
    assert "none was marked" in log[severity]


def test_interpolation_equals_mne(make_raw):
    raw = make_raw()
    raw.info["bads"] = ["C3", "O2"]
    ours, theirs = run(raw, Interpolate())[0], raw.interpolate_bads(verbose="error")
    assert ours.info["bads"] == []
    assert np.abs(ours.get_data() - theirs.get_data()).max() < 0.02 * np.abs(theirs.get_data()).max()


def test_shemyakinas_limits_each_watch_their_own_band(make_raw, preset):
    raw = make_raw(40, channels=["Cz"])
    raw[0, :] = 0.02
    for at, (hz, microvolts) in enumerate([(1, 60), (1, 40), (27, 42), (27, 28), (10, 90)]):
        envelope = np.exp(-(((raw.times - 4 - 8 * at) / 1.5) ** 2))
        raw[0, :] = raw[0][0] + microvolts * 1e-6 * envelope * np.cos(2 * np.pi * hz * raw.times)
    steps = {name: step for name, step in preset("shemyakina").items() if isinstance(step, AmplitudeLimit)}
    spans = annotations(apply_steps(raw, steps)[0])[1]
    assert {(int(span.onset_s // 8), span.name) for span in spans} == {
        (0, "BAD_slow_wave"),
        (2, "BAD_fast_wave"),
    }


def test_rejecting_most_of_a_recording_is_a_warning(make_raw):
    assert (
        "wrong unit"
        in run(make_raw().apply_function(lambda signal: signal * 1000), AmplitudeLimit())[1]["warning"]
    )


def test_asr_repairs_a_burst_in_average_referenced_data_and_touches_nothing_else(make_raw):
    raw = run(make_raw(30), Reference())[0]
    truth, rng = raw.get_data(), np.random.default_rng(1)
    scalp = rng.normal(size=19)
    raw[:, 3000:3200] = truth[:, 3000:3200] + np.outer(scalp - scalp.mean(), rng.normal(0, 2e-4, 200))
    cleaned, log = run(raw, Asr(window_criterion=0.25))
    error = cleaned.get_data() - truth
    assert error[:, 3000:3200].std() < 0.02 * 2e-4
    assert np.abs(np.delete(error, slice(2850, 3350), axis=1)).max() < 1e-15
    assert 1 <= log["repaired_s"] <= 2.5
    assert usable(cleaned).all()


@pytest.mark.parametrize(("channels", "marked"), [(5, False), (6, True)])
def test_the_window_criterion_counts_noisy_channels(channels, marked):
    signal = np.random.default_rng(0).normal(size=(20, 30_000))
    signal[:channels, 3000:3100] *= 10
    noisy = noisy_samples(signal, 100, np.ones(30_000, dtype=bool), 0.25)
    assert noisy[3000:3100].all() == marked
    assert not np.delete(noisy, slice(2900, 3200)).any()


@pytest.mark.parametrize("step", [Asr(), BrainIca()], ids=["asr", "iclabel"])
def test_steps_that_need_a_high_pass_say_so(make_raw, step):
    with pytest.raises(UserError, match="high-pass filter before"):
        run(make_raw(20).apply_function(lambda signal: signal + 0.01), step)


def test_ica_removes_blinks_repeatably_and_spares_a_frontal_rhythm(make_raw):
    raw = make_raw(40)
    forehead = np.array([1, 1, 0.4, 0.4, 0.4, 0.4, 0.4] + [0.1] * 12)[:, None]
    calm = raw.copy()
    calm[:, :] = raw.get_data() + 40e-6 * forehead * np.sin(2 * np.pi * 6 * raw.times)
    assert run(calm, BlinkIca())[1]["removed"] == 0
    blinks = 200e-6 * forehead * blinking(raw.times)
    raw[:, :] = raw.get_data() + blinks
    cleaned, log = run(raw, BlinkIca())
    assert log["removed"] == 1
    assert abs(np.polyfit(blinks[0], cleaned.get_data()[0], 1)[0]) < 0.05
    reversed_order = run(raw.reorder_channels(raw.ch_names[::-1]), BlinkIca())[0]
    np.testing.assert_array_equal(reversed_order.get_data()[::-1], cleaned.get_data())


def test_interpolation_and_the_average_each_lower_the_rank(make_raw):
    raw = make_raw(40)
    raw.info["bads"] = ["C3", "P4"]
    log = apply_steps(raw, {"fill": Interpolate(), "car": Reference(), "ica": BlinkIca(max_iterations=2)})[1][
        "ica"
    ]
    assert (log["rank"], log["components"], log["converged"]) == (16, 16, False)


def test_a_component_must_pass_both_of_sasakis_limits():
    ratings = [
        [0.61, 0.19, 0, 0, 0, 0, 0.2],
        [0.59, 0, 0, 0, 0, 0, 0.41],
        [0.75, 0.05, 0.05, 0.05, 0.05, 0.05, 0],
    ]
    assert BrainIca().passing(np.array(ratings)).tolist() == [0]


@pytest.mark.parametrize(("orders", "least", "most"), [((2, 2), 0, 0.02), ((0, 0), 0.1, 1)])
def test_the_autoregressive_model_undoes_a_lag_that_plain_regression_cannot(make_raw, orders, least, most):
    raw = make_raw(30, channels=["Fz", "VEOG"], kinds=["eeg", "eog"])
    truth = raw.get_data(["Fz"])[0]
    eog = 400e-6 * blinking(raw.times) + np.random.default_rng(5).normal(0, 2e-5, raw.n_times)
    artefact = dsp.lfilter([0.05, 0.04], [1, -0.8], eog)
    raw[:, :] = np.array([truth / 20 + artefact, eog])
    cleaned = run(raw, OcularRegression(*orders))[0]
    assert least < (cleaned.get_data(["Fz"])[0] - truth / 20).std() / artefact.std() < most


def test_without_eog_the_correction_says_how_to_name_one(make_raw):
    with pytest.raises(UserError, match=r"data\.read\.eog"):
        run(make_raw(), OcularRegression())


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize(
    "kind", ["two channels", "no positions", "64 Hz", "one second", "short epochs", "all bad"]
)
def test_a_preset_that_cannot_apply_says_so_and_goes_on(make_raw, preset, name, kind):
    raw = {
        "two channels": lambda: make_raw(channels=["C3", "C4"]),
        "no positions": lambda: make_raw(channels=list("abcdefghijklmnopq"), placed=False),
        "64 Hz": lambda: make_raw(4, sfreq=64),
        "one second": lambda: make_raw(1),
        "short epochs": lambda: make_raw(3).set_annotations(
            mne.Annotations(np.arange(1, 8) * 0.4, 0, "BAD_join")
        ),
        "all bad": lambda: make_raw(4).set_annotations(mne.Annotations(0, 4, "BAD_all")),
    }[kind]()
    cleaned, log = apply_steps(raw, preset(name))
    assert any("fallback" in entry for entry in log.values())
    assert cleaned.n_times / cleaned.info["sfreq"] == pytest.approx(raw.n_times / raw.info["sfreq"])
    assert cleaned.copy().pick("eeg").ch_names == raw.ch_names
    assert 1e-7 < cleaned.get_data().std() < 1e-4


@pytest.mark.parametrize("name", PAPERS)
def test_a_preset_leaves_a_clean_real_recording_usable(real_data, preset, name):
    raw = read_recording(real_data / "eegmat" / "Subject03_2.edf").crop(0, 40)
    cleaned, log = apply_steps(raw, preset(name))
    linear = {key: step for key, step in preset(name).items() if key in ("reference", "bandpass", "resample")}
    expected = apply_steps(raw, linear)[0].get_data("eeg")
    assert usable(cleaned).mean() > 0.95
    assert np.corrcoef(cleaned.get_data("eeg").ravel(), expected.ravel())[0, 1] > 0.7
    assert not any("warning" in entry for entry in log.values())
