import numpy as np
import pytest

from creativenet.errors import UserError
from creativenet.preprocessing.live import LiveCleaner
from creativenet.preprocessing.load import clean_file
from creativenet.preprocessing.pipeline import apply_steps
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


def test_the_causal_preset_never_looks_ahead(make_raw, preset):
    raw = make_raw()
    whole, start = (
        apply_steps(each, preset("causal"))[0].get_data() for each in (raw, raw.copy().crop(0, 2))
    )
    np.testing.assert_array_equal(start, whole[:, : start.shape[1]])


@pytest.mark.parametrize("name", ["minimal", "shemyakina", "chung", "sasaki", "babiloni", "cong"])
def test_other_presets_are_refused_with_the_override_to_use(preset, name):
    with pytest.raises(UserError, match=r"preprocess\.bandpass.*cannot run live.*preprocess=causal"):
        LiveCleaner(preset(name), 250, CHANNELS, 250, CHANNELS)


def test_a_stream_without_a_trained_channel_is_refused(preset):
    with pytest.raises(UserError, match=r"lacks 1 of the 2 .*: T7\."):
        LiveCleaner(preset("causal"), 250, CHANNELS, 250, ["Cz", "T7"])
