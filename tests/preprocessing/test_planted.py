"""Artefacts and a rhythm, planted in real resting EEG, go through the papers' presets.

`pytest tests/preprocessing/test_planted.py -rP --log-level=INFO` shows the measured figures.
"""

import logging
from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
import pytest
from scipy import signal as dsp

from creativenet.preprocessing.pipeline import apply_steps
from creativenet.preprocessing.step import usable
from creativenet.recordings.reading import read_recording

SFREQ, SECONDS = 250.0, 90
DEAD = "C3"
LINEAR = ("reference", "notch", "bandpass")


@dataclass
class Planted:
    truth: mne.io.BaseRaw  # the recording with the rhythm and the tone
    dirty: mne.io.BaseRaw
    parts: dict  # name -> (channels, samples)


def spread(raw, centre, width_m):
    """A scalp map that is 1 at `centre`."""
    at = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    return np.exp(-((np.linalg.norm(at - at[raw.ch_names.index(centre)], axis=1) / width_m) ** 2))


def dipole_map(raw, place_m):
    """The scalp map of an upright dipole in an unbounded conductor, with a peak of 1."""
    offsets = np.array([channel["loc"][:3] for channel in raw.info["chs"]]) - place_m
    potential = offsets[:, 2] / np.linalg.norm(offsets, axis=1) ** 3
    return potential / np.abs(potential).max()


def slope(signal, part, where):
    """How much of `part` there is in `signal`, over the samples `where`."""
    return (signal * part)[:, where].sum() / (part**2)[:, where].sum()


def cosine(first, second):
    return first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1)


def with_signal(raw, signal):
    return mne.io.RawArray(signal, raw.info, verbose="error")


@pytest.fixture(scope="module", params=["Subject00_1", "Subject05_1"])
def planted(request, real_data):
    raw = read_recording(real_data / "eegmat" / f"{request.param}.edf")
    raw = raw.pick("eeg").crop(0, SECONDS, include_tmax=False).resample(SFREQ, verbose="error")
    rng, times = np.random.default_rng(0), raw.times
    lids = sum(
        np.exp(-(((times - at) / 0.09) ** 2)) for at in np.arange(2, SECONDS - 2, 4) + rng.uniform(-1, 1, 22)
    )
    forehead = spread(raw, "Fp1", 0.07) + spread(raw, "Fp2", 0.07)
    bursts = np.zeros((len(raw.ch_names), len(times)))
    for at, centre in zip((15, 37, 58, 79), ("T7", "T8", "O1", "F8"), strict=True):
        noise = dsp.sosfilt(
            dsp.butter(4, (20, 45), "bandpass", fs=SFREQ, output="sos"), rng.normal(size=len(times))
        )
        bursts += np.outer(
            spread(raw, centre, 0.06), 150e-6 * noise / noise.std() * (np.abs(times - at) < 0.5)
        )
    alpha = dsp.sosfiltfilt(
        dsp.butter(2, (9, 11), "bandpass", fs=SFREQ, output="sos"), rng.normal(size=len(times))
    )
    parts = {
        "blinks": np.outer(forehead / forehead.max(), 150e-6 * lids),
        "bursts": bursts,
        "rhythm": np.outer(dipole_map(raw, (0.02, -0.02, 0.085)), 10e-6 * alpha / alpha.std()),
        "tone": np.outer(spread(raw, "Pz", 0.08), 8e-6 * np.sin(2 * np.pi * 17 * times)),
    }
    dirty = raw.get_data() + sum(parts.values())
    dirty[raw.ch_names.index(DEAD)] = 0
    eog = with_signal(raw.copy().pick(["Fp1"]), [400e-6 * lids + 0.2 * raw.get_data(["Fp1"])[0]])
    eog.rename_channels({"Fp1": "VEOG"}).set_channel_types({"VEOG": "eog"}, verbose="error")
    dirty = with_signal(raw, dirty).add_channels([eog])
    return Planted(with_signal(raw, raw.get_data() + parts["rhythm"] + parts["tone"]), dirty, parts)


@pytest.fixture(scope="module")
def outcome(planted, preset):
    @cache
    def run(name):
        steps = preset(name)
        dirty = planted.dirty.copy()
        if name != "babiloni":  # the others must manage without EOG
            dirty.pick("eeg")
        cleaned, log = apply_steps(dirty, steps)
        output, kept = cleaned.get_data("eeg"), usable(cleaned)
        linear = {key: step for key, step in steps.items() if key in LINEAR}

        def unharmed(part):
            return apply_steps(with_signal(planted.truth, part), linear)[0].get_data()

        blinks, bursts, rhythm, tone = (unharmed(part) for part in planted.parts.values())
        in_burst = planted.parts["bursts"].any(axis=0)
        dead = planted.truth.ch_names.index(DEAD)
        ideal = unharmed(planted.truth.get_data())
        # The best that 18 neighbours can do: MNE's interpolation of the recording without artefacts.
        oracle = planted.truth.copy()
        oracle.info["bads"] = [DEAD]
        best = unharmed(oracle.interpolate_bads(verbose="error").get_data())[dead, kept]
        figures = {
            "blinks_left": abs(slope(output - ideal, blinks, ~in_burst)),
            "bursts_left": abs(slope(output - ideal, bursts, in_burst)),
            "bursts_rejected": 1 - kept[in_burst].mean(),
            "rhythm_left": 1 + slope(output - ideal, rhythm, kept),
            "tone_left": 1 + slope(output - ideal, tone, kept),
            "dead_against_truth": cosine(output[dead, kept], ideal[dead, kept]),
            "dead_against_best": cosine(output[dead, kept], best),
            "usable": kept.mean(),
        }
        logging.getLogger(__name__).info(
            "%s: %s", name, {key: f"{value:.3f}" for key, value in figures.items()}
        )
        return figures | {"log": log}

    return run


@pytest.mark.parametrize("name", ["shemyakina", "sasaki", "babiloni"])
def test_nine_tenths_of_each_blink_are_removed(outcome, name):
    assert outcome(name)["blinks_left"] < 0.1


@pytest.mark.parametrize("name", ["chung", "sasaki"])
def test_asr_repairs_nine_tenths_of_each_burst_and_rejects_nothing(outcome, name):
    assert outcome(name)["bursts_left"] < 0.1
    assert outcome(name)["usable"] == 1


@pytest.mark.parametrize("name", ["shemyakina", "babiloni"])
def test_amplitude_rules_reject_the_bursts_and_keep_four_fifths_of_the_time(outcome, name):
    assert outcome(name)["bursts_rejected"] > 0.99
    assert outcome(name)["usable"] > 0.8


@pytest.mark.parametrize("name", ["shemyakina", "chung", "sasaki", "babiloni"])
def test_a_dead_channel_is_found_and_rebuilt_from_its_neighbours(outcome, name):
    assert outcome(name)["log"]["flat"]["bad_channels"] == [DEAD]
    assert outcome(name)["dead_against_best"] > 0.7


@pytest.mark.parametrize("name", ["shemyakina", "chung", "sasaki", "babiloni"])
def test_the_rhythm_keeps_nine_tenths_of_its_amplitude(outcome, name):
    assert 0.9 < outcome(name)["rhythm_left"] < 1.1


@pytest.mark.parametrize("name", ["shemyakina", "chung", "babiloni"])
def test_a_pure_tone_survives_every_preset_that_does_not_judge_by_looks(outcome, name):
    """Not sasaki: ICLabel rates a sinusoid as an artefact."""
    assert 0.9 < outcome(name)["tone_left"] < 1.1


def test_a_band_pass_alone_leaves_the_artefacts(outcome):
    figures = outcome("minimal")
    assert figures["blinks_left"] > 0.9
    assert figures["bursts_left"] > 0.9
