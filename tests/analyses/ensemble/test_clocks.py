import mne
import numpy as np
import pytest

from creativenet.analyses.ensemble.takes import Part, align, fit_clocks
from creativenet.errors import UserError

TRIGGERS_S = np.arange(5.0, 96, 7.3)


def part(name, offset_s=0.0, drift_ppm=0.0, sfreq=250, triggers_s=TRIGGERS_S, marker="sync"):
    """The same 11 Hz sound, as an amplifier with this clock records it."""
    rate = 1 + drift_ppm / 1e6
    true_s = (np.arange(100 * sfreq) / sfreq - offset_s) / rate
    info = mne.create_info(["Audio", "Status"], sfreq, ["misc", "stim"])
    raw = mne.io.RawArray([np.sin(2 * np.pi * 11 * true_s), 0 * true_s], info, verbose="error")
    onsets_s = np.round((offset_s + rate * np.array(triggers_s)) * sfreq) / sfreq
    return Part(name, f"{name}.edf", raw.set_annotations(mne.Annotations(onsets_s, 0, marker)))


@pytest.mark.parametrize(("offset_s", "drift_ppm", "sfreq"), [(1.2345, 400, 250), (-3.21, -250, 500)])
def test_offset_and_drift_are_recovered_and_the_audio_stays_in_step(offset_s, drift_ppm, sfreq):
    parts = [part("a"), part("b", offset_s, drift_ppm, sfreq)]
    clocks = fit_clocks(parts, None, 20)
    for true_s in (0, 100):
        own_s = offset_s + (1 + drift_ppm / 1e6) * true_s
        assert clocks[1].shared_s(own_s) == pytest.approx(true_s, abs=1 / 250)
    with mne.use_log_level("error"):
        (first, second), start_s = align(parts, clocks)
    assert start_s == pytest.approx(max(-offset_s, 0), abs=2 / 250)
    one_sample = 2 * np.pi * 11 / 250
    assert np.abs(first.raw.get_data() - second.raw.get_data())[:, 50:-50].max() < one_sample
    np.testing.assert_allclose(second.raw.annotations.onset, TRIGGERS_S - start_s, atol=1 / 250)


def test_jitter_is_the_scatter_of_the_triggers():
    triggers_s = np.arange(2.0, 98, 0.5)
    shaky = part("b", triggers_s=triggers_s + np.random.default_rng(0).normal(0, 0.004, len(triggers_s)))
    clock = fit_clocks([part("a", triggers_s=triggers_s), shaky], None, 20)[1]
    assert clock.jitter_s == pytest.approx(0.004, rel=0.2)


def test_one_trigger_gives_an_offset_and_claims_nothing_more():
    clock = fit_clocks([part("a", triggers_s=[5]), part("b", 2.0, triggers_s=[5])], None, 20)[1]
    assert (clock.offset_s, clock.drift_ppm) == (2.0, 0)
    assert np.isnan(clock.jitter_s)


@pytest.mark.parametrize(
    ("other", "triggers", "advice"),
    [
        ({"triggers_s": []}, None, r"b\.edf has no triggers.*analysis\.together=false"),
        ({"marker": "go"}, None, r"No marker is in every.*a\.edf has sync; b\.edf has go"),
        ({}, ["go"], r"names 'go', which a\.edf does not have"),
        ({"triggers_s": TRIGGERS_S[1:]}, None, r"unequal numbers .*13 in a\.edf, 12 in b\.edf"),
        ({"triggers_s": TRIGGERS_S + 0.3 * (np.arange(13) == 6)}, None, r"the one at 49\.10 s"),
        ({"drift_ppm": 24000}, None, "Check the sampling rates"),
    ],
)
def test_triggers_that_cannot_be_trusted_are_refused(other, triggers, advice):
    with pytest.raises(UserError, match=advice):
        fit_clocks([part("a"), part("b", **other)], triggers, 20)
