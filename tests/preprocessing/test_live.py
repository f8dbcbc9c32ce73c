from dataclasses import replace

import mne
import numpy as np
import pytest

from creativenet.errors import UserError
from creativenet.preprocessing.load import clean_file
from creativenet.preprocessing.pipeline import LiveCleaner, apply_steps
from creativenet.preprocessing.steps.filters import BandPass, Notch
from creativenet.preprocessing.steps.reference import Reference
from creativenet.preprocessing.steps.resampling import LOOK_AHEAD, Resample
from creativenet.recordings.study import ReadSettings

CHANNELS = ["Pz", "Fz", "A1", "Cz", "C3", "C4", "O1", "O2", "F3", "A2"]


def causal(reference, rate_hz):
    return {
        "reference": Reference(reference),
        "notch": Notch(50, method="causal"),
        "bandpass": BandPass(method="causal"),
        "resample": Resample(rate_hz),
    }


def in_chunks(process, signal, sizes):
    cuts = np.cumsum(np.resize(sizes, signal.shape[1]))
    return np.hstack([process(chunk) for chunk in np.split(signal, cuts[cuts < signal.shape[1]], axis=1)])


@pytest.mark.parametrize("sizes", [[1], [7], [0, 3, 100, 1], [10_000]])
@pytest.mark.parametrize(("reference", "rate_hz"), [("average", 250), ("average", 128), ("linked_ears", 400)])
def test_any_chunking_gives_the_offline_samples_bit_for_bit(make_raw, sizes, reference, rate_hz):
    raw = make_raw(1.2, 250, CHANNELS).apply_function(lambda signal: signal + 0.02)
    steps = causal(reference, rate_hz)
    offline = apply_steps(raw, steps)[0].pick("eeg")
    cleaner = LiveCleaner(steps, 250, CHANNELS, rate_hz, offline.ch_names)
    live = in_chunks(cleaner, raw.get_data(), sizes)
    held_back = 0 if rate_hz == 250 else LOOK_AHEAD * max(rate_hz / 250, 1) + 1
    assert 0 <= offline.n_times - live.shape[1] <= held_back
    np.testing.assert_array_equal(live, offline.get_data()[:, : live.shape[1]].astype(np.float32))


def test_a_stream_with_another_rate_and_more_channels_is_cleaned_like_its_file(make_raw, tmp_path):
    raw, steps, wanted = make_raw(4, 500, CHANNELS), causal("average", None), ["Fz", "Cz", "Pz"]
    raw.save(tmp_path / "one_raw.fif", fmt="double", verbose="error")
    expected = clean_file(tmp_path / "one_raw.fif", ReadSettings(), steps, 200, wanted).recordings[0].signal()
    live = in_chunks(LiveCleaner(steps, 500, CHANNELS, 200, wanted), raw.get_data(), [33])
    np.testing.assert_allclose(live, expected[:, :-LOOK_AHEAD], atol=1e-11)


@pytest.mark.parametrize("name", ["minimal", "wideband", "causal"])
def test_the_default_presets_never_look_ahead(make_raw, preset, name):
    raw = make_raw(sfreq=250)
    changed = raw.copy()
    changed[:, 500:] = raw.get_data(start=500) + 1e-3
    before, after = (apply_steps(each, preset(name))[0].get_data(stop=500) for each in (raw, changed))
    np.testing.assert_allclose(after, before, rtol=0, atol=1e-17)


@pytest.mark.parametrize("sizes", [[25], [0, 3, 1000, 1]])
def test_the_default_filters_give_a_stream_the_samples_of_a_file(make_raw, preset, sizes):
    raw = make_raw(9, 250, CHANNELS[:2]).apply_function(lambda signal: signal + 0.02)
    cleaner = LiveCleaner(preset("wideband"), 250, raw.ch_names, 250, raw.ch_names)
    offline = apply_steps(raw, preset("wideband"))[0].get_data()
    np.testing.assert_allclose(in_chunks(cleaner, raw.get_data(), sizes), offline, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize(
    ("step", "sfreq"),
    [(BandPass(), 128), (BandPass(0.1, None), 500), (BandPass(None, 30), 1000), (Notch((50, 60)), 500)],
    ids=repr,
)
def test_the_default_filters_have_the_gain_of_the_zero_phase_ones(step, sfreq):
    impulse = np.eye(1, 80 * sfreq, 40 * sfreq)
    raw = mne.io.RawArray(impulse, mne.create_info(1, sfreq, "eeg"), verbose="error")
    causal, zero_phase = (
        np.abs(np.fft.rfft(one.apply(raw.copy())[0].get_data()[0]))
        for one in (step, replace(step, method="fir"))
    )
    np.testing.assert_allclose(causal, zero_phase, atol=0.002)


@pytest.mark.parametrize("name", ["shemyakina", "chung", "sasaki", "babiloni", "cong"])
def test_other_presets_are_refused_with_the_override_to_use(preset, name):
    with pytest.raises(UserError, match=r"preprocess\.bandpass.*cannot run live.*preprocess=causal"):
        LiveCleaner(preset(name), 250, CHANNELS, 250, CHANNELS)


def test_a_stream_without_a_trained_channel_is_refused(preset):
    with pytest.raises(UserError, match=r"lacks 1 of the 2 .*: T7\."):
        LiveCleaner(preset("causal"), 250, CHANNELS, 250, ["Cz", "T7"])
