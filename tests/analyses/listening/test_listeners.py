"""From cleaned recordings to frames, their power and their components."""

import dataclasses
import pickle
import uuid

import numpy as np
import pytest
from scipy import signal

from creativenet.analyses.listening.components import IcaSettings, decompose
from creativenet.analyses.listening.listeners import band_power, check_bands, find_listeners, listener_spectra
from creativenet.analyses.listening.music import Music, MusicSettings
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.events import Event

SFREQ = 256
MUSIC = Music(("a",), 2.0 * np.arange(30), np.arange(30.0)[None], 3.0)  # 61 s
MIXING_UV = np.array([[9.0, 1, 4], [2, 8, 1], [-3, 2, 7], [1, -5, 2]])
START = (Event(10, 0, "music"),)


@pytest.fixture
def recording(tmp_path):
    def make(duration_s=80, events=START, bad=(), subject="S1", mixing_uv=MIXING_UV):
        key = uuid.uuid4().hex
        sources = np.random.default_rng(0).laplace(size=(3, duration_s * SFREQ)) / np.sqrt(2)
        np.save(path := tmp_path / f"{key}.npy", (1e-6 * mixing_uv @ sources).astype(np.float32))
        rows, samples = (0, 1, 2, 3), sources.shape[1]
        return CleanRecording(
            f"{subject}.edf", subject, "1", None, None, key, key, path, rows, samples, events, bad
        )

    return make


def listen(*recordings, **settings):
    study = CleanStudy(recordings, SFREQ, tuple("abcd"), (None,) * 4)
    listeners, caveats = find_listeners(study, MUSIC, MusicSettings(**settings))
    return listeners, [caveat.code for caveat in caveats]


class Backwards:
    """An engine that sends its tasks away, and runs the last one first."""

    def __init__(self):
        self.sizes = []

    def map(self, work, tasks):
        for task in reversed(tasks):
            self.sizes.append(len(sent := pickle.dumps((work, task))))
            work, task = pickle.loads(sent)
            yield work(task)


@pytest.mark.parametrize(
    ("settings", "onset_s"), [({}, 10), ({"offset_s": -0.5}, 9.5), ({"marker": None, "offset_s": 4}, 4)]
)
def test_the_music_starts_at_the_marker_or_the_offset(recording, settings, onset_s):
    (listener,), codes = listen(recording(), **settings)
    np.testing.assert_array_equal(listener.hearings[0].starts, (onset_s + MUSIC.onsets_s) * SFREQ)
    assert listener.hearings[0].clean_signal().shape == (4, 61 * SFREQ)
    assert codes == []


def test_a_recording_that_ends_early_loses_only_the_last_frames(recording):
    (listener,), codes = listen(recording(duration_s=61))
    assert (listener.frames.tolist(), codes) == (list(range(25)), ["music_not_covered"])


def test_frames_that_touch_a_bad_span_or_follow_a_join_are_left_out(recording):
    (listener,), codes = listen(recording(bad=(Event(21, 1.5, "BAD_move"), Event(61.5, 0, "BAD_join"))))
    assert sorted(set(range(30)) - set(listener.frames)) == [5, 6, 25, 26, 27, 28, 29]
    assert listener.hearings[0].clean_signal().shape[1] == (51 - 3) * SFREQ
    assert codes == ["join_in_music"]


def test_a_second_hearing_adds_its_frames_and_an_unmarked_file_is_named(recording):
    twice = recording(duration_s=150, events=(*START, Event(80, 0, "music")))
    (listener,), codes = listen(twice, recording(events=()))
    assert (listener.frames.tolist(), codes) == (2 * list(range(30)), ["several_hearings", "no_marker"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"duration_s": 30}, "S1.edf lasts 30 s, and the music runs from 10 to 71 s"),
        ({"events": (Event(1, 0, "Music"),)}, "Did you mean 'Music'"),
        ({"events": ()}, "analysis.music.marker=null"),
        ({"events": (*START, Event(15, 0, "music"))}, "2 times, as little as 5.0 s apart"),
    ],
)
def test_music_that_cannot_be_placed_is_refused(recording, changes, message):
    with pytest.raises(UserError, match=message):
        listen(recording(**changes))


def test_a_subject_without_the_marker_is_not_dropped_silently(recording):
    with pytest.raises(UserError, match="No recording of S2 has the marker"):
        listen(recording(), recording(subject="S2", events=()))


def test_band_power_is_the_papers_spectrogram_summed_over_the_band(recording):
    heard = recording()
    hz, spectra = listener_spectra(listen(heard)[0][0], SFREQ, 13)
    music_uv = 1e6 * heard.signal(10 * SFREQ, 71 * SFREQ)
    _, _, density = signal.spectrogram(music_uv, SFREQ, "hamming", 768, 256, 1024)
    expected = [density[:, 16:32].sum(axis=1) / 4, density[:, 32:52].sum(axis=1) / 4]
    np.testing.assert_allclose(
        band_power(hz, spectra, {"theta": (4, 8), "alpha": (8, 13)}), expected, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("band", "message"), [((13, 8), r"must be \[low,high\]"), ((90, 140), "above 128 Hz")]
)
def test_impossible_bands_are_refused(band, message):
    with pytest.raises(UserError, match=message):
        check_bands({"own": band}, SFREQ, 3)


def test_rank_deficient_eeg_gives_as_many_components_as_it_has_sources(recording):
    listeners, _ = listen(recording())
    (found,) = decompose(listeners, SFREQ, IcaSettings(runs=3), Backwards(), seed=0)
    assert (found.rank, found.unconverged) == (3, 0)
    recovered = found.filters @ MIXING_UV
    order = np.abs(recovered).argmax(axis=0)
    signs = np.sign(recovered[order, range(3)])
    np.testing.assert_allclose(found.maps[order].T * signs, MIXING_UV, atol=0.5)


def test_eeg_with_one_signal_is_refused(recording):
    listeners, _ = listen(recording(mixing_uv=np.ones((4, 3))))
    with pytest.raises(UserError, match=r"S1.edf.*only one signal"):
        decompose(listeners, SFREQ, IcaSettings(), Backwards(), seed=0)


def test_runs_are_small_tasks_and_only_new_ones_are_run(recording):
    listeners, _ = listen(recording(), recording(subject="S2"))
    engine, settings = Backwards(), IcaSettings(runs=2)
    together = decompose(listeners, SFREQ, settings, engine, seed=0)
    alone = decompose(listeners[1:], SFREQ, settings, engine, seed=0)
    np.testing.assert_array_equal(alone[0].filters, together[1].filters)
    assert len(engine.sizes) == 4
    assert max(engine.sizes) < 2000
    for changes, seed, new in [
        ({"runs": 3}, 0, 1),
        ({}, 1, 2),
        ({"tolerance": 0.01}, 0, 2),
        ({"components": 2}, 0, 2),
    ]:
        engine = Backwards()
        decompose(listeners[:1], SFREQ, dataclasses.replace(settings, **changes), engine, seed)
        assert len(engine.sizes) == new
