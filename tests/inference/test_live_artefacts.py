"""Gates and ASR on a stream, against the same steps on a file."""

import mne
import numpy as np
import pytest
from alpha_study import CHANNELS, SFREQ, planted_raw

from creativenet import UserError
from creativenet.config.compose import CONF
from creativenet.config.overrides import read_yaml
from creativenet.preprocessing.pipeline import LiveCleaner, apply_steps
from creativenet.preprocessing.step import usable
from creativenet.preprocessing.steps import parse_steps
from creativenet.preprocessing.steps.asr import CausalAsr

BURST = slice(34 * SFREQ, 35 * SFREQ)


def steady():
    rng = np.random.default_rng(1)
    return rng.normal(0, 2e-6, (9, 9)) @ rng.normal(size=(9, 40 * SFREQ))


def with_burst():
    raw = mne.io.RawArray(steady(), mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    raw[2, BURST] = raw[2, BURST][0] + np.random.default_rng(0).normal(0, 4e-4, SFREQ)
    return raw


@pytest.mark.parametrize("paper", ["shemyakina", "sasaki", "chung"])
def test_a_papers_causal_preset_gives_a_stream_the_samples_and_bad_spans_of_a_file(paper):
    raw, steps = with_burst(), parse_steps(read_yaml(CONF / "preprocess" / f"{paper}_causal.yaml"))
    offline = apply_steps(raw, steps)[0]
    cleaner, signal = LiveCleaner(steps, SFREQ, CHANNELS[::-1], SFREQ, CHANNELS), raw.get_data()[::-1]
    live = np.hstack([cleaner(signal[:, at : at + 37]) for at in range(0, raw.n_times, 37)])
    assert raw.n_times - live.shape[1] < SFREQ / 16
    np.testing.assert_allclose(live, offline.get_data()[:, : live.shape[1]], atol=1e-10)
    bad = np.array([bool(cleaner.bad(at, at + 1)) for at in range(live.shape[1])])
    assert (bad == ~usable(offline)[: len(bad)]).all()
    assert bad[BURST][10:].all() and not bad[31 * SFREQ : BURST.start].any()


def test_causal_asr_removes_a_burst_and_keeps_its_calibration_over_a_gap():
    raw, clean = with_burst(), steady()
    raw.annotations.append(32, 0, "BAD_join")
    steps = {"asr": CausalAsr(calibration_s=15)}
    offline = apply_steps(raw, steps)[0].get_data()
    assert (offline - clean)[:, BURST].std() < 0.1 * (raw.get_data() - clean)[:, BURST].std()
    np.testing.assert_allclose(offline[:, : 32 * SFREQ], clean[:, : 32 * SFREQ], atol=1e-10)
    first, second = (LiveCleaner(steps, SFREQ, CHANNELS, SFREQ, CHANNELS) for _ in range(2))
    first(raw.get_data()[:, : 32 * SFREQ])
    second.inherit(first)
    live = second(raw.get_data()[:, 32 * SFREQ :])
    np.testing.assert_allclose(live, offline[:, 32 * SFREQ :][:, : live.shape[1]], atol=1e-10)


def test_causal_asr_refuses_what_it_cannot_calibrate_on():
    with pytest.raises(UserError, match="shorter than the 30 s"):
        apply_steps(planted_raw().crop(0, 10), {"asr": CausalAsr()})
    flat = mne.io.RawArray(np.zeros((9, 16 * SFREQ)), planted_raw().info, verbose="error")
    with pytest.raises(UserError, match="is flat"):
        apply_steps(flat, {"asr": CausalAsr(calibration_s=15)})
