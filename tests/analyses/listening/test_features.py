import numpy as np
import pytest
import soundfile

from creativenet.analyses.listening import music as features
from creativenet.analyses.listening.music import (
    FEATURES,
    KEYS,
    RATE_HZ,
    FrameSettings,
    describe,
    describe_file,
    find_audio,
    read_audio,
    select,
)
from creativenet.analyses.listening.simulation import CADENCES, chord
from creativenet.errors import UserError

TIME_S = np.arange(3 * RATE_HZ) / RATE_HZ
FRAMES = FrameSettings()


def measure(samples):
    return dict(zip(FEATURES, features.frame_features(samples), strict=True))


def cadence(tonic, mode):
    return np.concatenate([chord(tonic + np.array(notes), 0.75, 0.5) for notes in CADENCES[mode]])


def noise(seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, len(TIME_S))


def modulated(*rates_hz):
    return noise() * np.exp(sum(np.sin(2 * np.pi * rate_hz * TIME_S) for rate_hz in rates_hz))


def clicks(times_s):
    return noise() * (0.01 + sum((time_s <= TIME_S) & (time_s + 0.02 > TIME_S) for time_s in times_s))


@pytest.mark.parametrize(("tonic", "name"), [(60, "C"), (66, "F#"), (57, "A")])
@pytest.mark.parametrize(("mode", "sign"), [("major", 1), ("minor", -1)])
def test_a_cadence_gives_its_key_and_mode(tonic, name, mode, sign):
    samples = cadence(tonic, mode)
    assert KEYS[features.key_strengths(features.chroma(samples)).argmax()] == f"{name} {mode}"
    assert sign * measure(samples)["mode"] > 0.05


def test_noise_has_a_less_clear_key_than_a_cadence():
    of_noise = np.mean([measure(noise(seed))["key_clarity"] for seed in range(5)])
    assert of_noise + 0.2 < min(measure(cadence(60, mode))["key_clarity"] for mode in CADENCES)


def test_the_tuning_of_a_piece_is_allowed_for():
    sharp = np.tile(cadence(60.4, "major"), 2)
    assert features.estimate_tuning(sharp) == pytest.approx(0.4, abs=0.06)
    music = describe(sharp, FRAMES)
    assert music.key == "C major"
    assert music.values[1, 0] == pytest.approx(measure(cadence(60, "major"))["key_clarity"], abs=0.03)


def test_fluctuation_peaks_at_the_modulation_rate_and_its_centroid_rises_with_it():
    rates_hz = (2, 3.5, 5, 6.5, 8)
    for rate_hz in rates_hz:
        axis_hz, spectrum = features.fluctuation_spectrum(modulated(rate_hz))
        assert axis_hz[spectrum.argmax()] == pytest.approx(rate_hz, abs=0.1)
    assert np.all(
        np.diff([measure(modulated(rate_hz))["fluctuation_centroid"] for rate_hz in rates_hz]) > 0.3
    )


def test_fluctuation_entropy_rises_from_one_rhythm_to_several_to_noise():
    one, several, none = (
        measure(x)["fluctuation_entropy"] for x in (modulated(4), modulated(2.3, 4, 7.1), noise())
    )
    assert 0 < one < several < none < 1


def test_pulse_clarity_falls_from_steady_to_jittered_clicks_and_noise():
    beats_s = np.arange(0.25, 3, 0.5)
    jitters_s = np.random.default_rng(0).normal(0, 0.07, (5, len(beats_s)))
    steady = measure(clicks(beats_s))["pulse_clarity"]
    assert steady == pytest.approx(5 / 6, abs=0.05)  # five of the six clicks have a successor
    assert max(measure(clicks(beats_s + jitter_s))["pulse_clarity"] for jitter_s in jitters_s) < steady - 0.2
    assert measure(noise())["pulse_clarity"] < 0.25


def test_loudness_changes_no_feature():
    samples = cadence(60, "minor")
    assert measure(samples / 100) == pytest.approx(measure(samples), abs=1e-3)


def test_frames_last_three_seconds_and_start_every_two():
    music = describe(
        np.concatenate([cadence(60, "major"), np.zeros(5 * RATE_HZ), cadence(60, "minor")]), FRAMES
    )
    assert music.onsets_s.tolist() == [0, 2, 6, 8]  # the frame from 4 to 7 s is silent
    assert music.left_out == 1
    assert music.values[0, 0] > 0 > music.values[0, -1]


@pytest.mark.parametrize(
    ("suffix", "rate_hz"), [("wav", 44100), ("flac", 48000), ("ogg", 22050), ("mp3", 44100)]
)
def test_every_format_gives_the_same_pitch_and_length(tmp_path, suffix, rate_hz):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate_hz) / rate_hz)
    soundfile.write(tmp_path / f"Étude.{suffix}", np.column_stack([tone, 0 * tone]), rate_hz)
    samples = read_audio(find_audio(tmp_path))
    assert len(samples) == RATE_HZ
    assert np.abs(np.fft.rfft(samples)).argmax() == 440
    assert samples.std() == pytest.approx(0.25 / np.sqrt(2), rel=0.06)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.zeros(4 * RATE_HZ), "is silent"),
        (np.full(4 * RATE_HZ, 0.3), "is silent"),
        (noise() * 3e-4, "is silent"),
        (np.zeros(0), "less than one frame"),
        (np.column_stack([noise(), -noise()]), "cancel out"),
        (np.append(noise(), np.nan), "not numbers"),
        (noise(), "gives 1 frames"),
    ],
)
def test_useless_audio_is_refused_by_name(tmp_path, samples, message):
    path = tmp_path / "piece.wav"
    soundfile.write(path, samples, RATE_HZ, subtype="FLOAT")
    with pytest.raises(UserError, match=f"piece.wav.*{message}"):
        select(describe_file(path, FRAMES), None, path)


def test_a_file_that_is_not_audio_and_a_choice_of_files_are_refused(tmp_path):
    for name in ("a.wav", "b.flac"):
        (tmp_path / name).write_text("not sound")
    with pytest.raises(UserError, match=r"a\.wav cannot be read as audio"):
        read_audio(tmp_path / "a.wav")
    with pytest.raises(UserError, match=r"several audio files \(a.wav, b.flac\)"):
        find_audio(tmp_path)


def test_the_brahms_sounds_in_g_minor_and_a_semitone_lower_in_f_sharp_minor(real_data):
    """The piano original is in F sharp minor. The plain spectrum shows that this orchestra plays in G."""
    samples = read_audio(real_data / "music" / "brahms_hungarian_dance_5.ogg")
    power, hz = np.abs(np.fft.rfft(samples)) ** 2, np.fft.rfftfreq(len(samples), 1 / RATE_HZ)
    heard = (hz > 90) & (hz < 2000)
    classes = np.bincount(np.rint(69 + 12 * np.log2(hz[heard] / 440)).astype(int) % 12, power[heard])
    g_minor, f_sharp_minor = classes[[7, 10, 2]].sum(), classes[[6, 9, 1]].sum()
    assert g_minor > 2 * f_sharp_minor
    assert describe(samples, FRAMES).key == "G minor"
    slower = np.interp(np.arange(0, len(samples), 2 ** (-1 / 12)), np.arange(len(samples)), samples)
    assert KEYS[features.key_strengths(features.chroma(slower)).argmax()] == "F# minor"
