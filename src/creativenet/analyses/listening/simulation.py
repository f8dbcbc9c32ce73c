"""A simulated listening study. The planted effects are ours, not the findings of Cong et al."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.stats import zscore

from creativenet.analyses.listening.music import RATE_HZ, FrameSettings, Music, describe
from creativenet.errors import require
from creativenet.recordings.head_model import Head
from creativenet.recordings.simulation.papers import TEN_TEN_30
from creativenet.recordings.simulation.paradigm import Paradigm, Session, SimulatedRecording
from creativenet.recordings.simulation.person import Noise, Person
from creativenet.recordings.simulation.planting import LEAD_IN_S, Block, Rhythm
from creativenet.settings import Count

# Tonic, subdominant, dominant, tonic: semitones above the key's tonic.
CADENCES = {
    "major": ((0, 4, 7), (5, 9, 12), (7, 11, 14), (0, 4, 7)),
    "minor": ((0, 3, 7), (5, 8, 12), (7, 11, 14), (0, 3, 7)),
}


def chord(notes: Sequence[float], duration_s: float, decay_s: float) -> np.ndarray:
    """Struck MIDI `notes`, each with four harmonics."""
    time_s = np.arange(round(duration_s * RATE_HZ), dtype=np.float32) / RATE_HZ
    hz = 440 * 2 ** ((np.array(notes, dtype=np.float32)[:, None] - 69) / 12)
    waves = sum(np.sin(2 * np.pi * harmonic * hz * time_s) / harmonic**1.5 for harmonic in range(1, 5))
    fades = np.clip(np.minimum(time_s, duration_s - time_s) / 0.005, 0, 1)
    return np.mean(waves, axis=0) * np.exp(-time_s / decay_s) * fades


def compose(duration_s: float, rng: np.random.Generator) -> np.ndarray:
    """(samples,) at `RATE_HZ`: passages of 4 to 9 s, each a cadence played in repeated chords."""
    samples = np.zeros(round(duration_s * RATE_HZ), dtype=np.float32)
    start_s = 0.0
    while start_s < duration_s:
        length_s, period_s = rng.uniform(4, 9), 1 / rng.uniform(1.5, 8)
        tonic, cadence = rng.integers(55, 67), CADENCES[rng.choice(list(CADENCES))]
        unsteadiness, wrong_notes = 0.3 * rng.random() ** 2, 0.5 * rng.random() ** 2
        for beat, time_s in enumerate(np.arange(0, length_s, period_s)):
            notes = tonic + np.array(cadence[beat % 4])
            notes += rng.integers(-2, 3, 3) * (rng.random(3) < wrong_notes)
            struck_s = max(0.0, start_s + time_s + rng.normal(0, unsteadiness * period_s))
            sound = chord([notes[0] - 12, *notes], 1.5 * period_s, period_s / 3)
            span = samples[round(struck_s * RATE_HZ) :][: len(sound)]
            span += sound[: len(span)]
        start_s += length_s
    return 0.9 * samples / np.abs(samples).max()


# Rhythms that everyone has and that ignore the music: left and right occipital alpha, left and right mu.
_IDLING_MM = ((-30, -86, 8), (30, -86, 8), (-44, -18, 46), (44, -18, 46))
_NETWORKS, _NODES = 14, 6


@dataclass(frozen=True)
class Concert(Paradigm):
    """Everyone hears one piece. A rhythm's `power_db` is its change per standard deviation of a feature."""

    name = "listening"
    channels = TEN_TEN_30
    rhythms = (
        Rhythm("parietal alpha", (8.5, 12.0), (0, -62, 42), 4.0, {"fluctuation_centroid": 2.5}),
        Rhythm("frontal theta", (4.5, 7.5), (0, 20, 48), 4.0, {"pulse_clarity": -2.5}),
    )

    subjects: Count = 6
    sfreq_hz: Annotated[int, Field(ge=100)] = 256
    music_s: Annotated[float, Field(ge=45, le=3600)] = 200.0
    """The length of the synthesised piece. At `effect=1`, a source's power changes by 2.5 dB for each
    standard deviation of its feature.
    """

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        return [Session([Block(round(draw.uniform(3, 8), 2), self.music_s, "music")])]

    def record(self, subject: int) -> list[SimulatedRecording]:
        person = Person(self.channels, self.sfreq_hz, seed=(self.seed, subject))
        (session,) = self.sessions(subject, random.Random(f"{self.seed}/{subject}"))
        noise = person.noise(session.blocks[0].onset_s + self.music_s + LEAD_IN_S)
        eeg_uv = _background_uv(person, noise)
        _, music = _piece(self.music_s, self.seed)
        for rhythm in self.rhythms:
            course_uv = following(music, session.blocks[0].onset_s, rhythm, noise, self.effect)
            eeg_uv += person.topographies([rhythm.mni_mm]) @ course_uv
        signals_uv = dict(zip(self.channels, eeg_uv, strict=True))
        return [SimulatedRecording(f"S{subject + 1:02d}", session, signals_uv, {"alpha_hz": person.alpha_hz})]

    def write_stimuli(self, folder: Path) -> None:
        samples, _ = _piece(self.music_s, self.seed)
        require("soundfile", "audio").write(folder / "music.flac", samples, RATE_HZ)


def following(music: Music, onset_s: float, rhythm: Rhythm, noise: Noise, effect: float) -> np.ndarray:
    """(1, samples) in µV: a rhythm that waxes and wanes by itself, and with the features that it names."""
    times_s = np.arange(noise.n_samples) / noise.sfreq
    centres_s = onset_s + music.onsets_s + music.frame_s / 2
    change_db = sum(
        slope * np.interp(times_s, centres_s, zscore(music.values[music.names.index(name)]), left=0, right=0)
        for name, slope in rhythm.power_db.items()
    )
    idle_uv = rhythm.amplitude_uv * noise.band(1, *rhythm.band_hz) * noise.waxing(1, 2.0)
    return idle_uv * 10 ** (effect * change_db / 20)


def _background_uv(person: Person, noise: Noise) -> np.ndarray:
    """(channels, samples). Mostly spread over networks: in real EEG, too, most maps fit no dipole."""
    head = Head()
    grid_mm = head.grid_mm(10)
    cortex_mm = grid_mm[
        (np.linalg.norm(head.sources_in_sphere(grid_mm), axis=1) > 0.6) & (grid_mm[:, 2] > -10)
    ]
    nodes = person.topographies(person.rng.choice(cortex_mm, _NETWORKS * _NODES).tolist())
    networks = (
        (nodes * person.rng.choice([-1, 1], nodes.shape[1])).reshape(-1, _NETWORKS, _NODES).sum(axis=-1)
    )
    eeg_uv = networks @ (3 * noise.background(_NETWORKS, 1.3, person.alpha_hz) * noise.waxing(_NETWORKS, 4.0))
    count = len(_IDLING_MM)
    idling_uv = 5 * (noise.peak(count, person.alpha_hz, 0.6) + noise.background(count, 1.3, person.alpha_hz))
    idling_uv *= noise.waxing(count, 4.0)
    eeg_uv += person.topographies(_IDLING_MM) @ idling_uv
    eeg_uv += np.outer(person.blink_topography(), 70 * noise.blinks(per_minute=5))
    return eeg_uv + 0.6 * person.rng.standard_normal(eeg_uv.shape) * noise.waxing(len(eeg_uv), 5.0)


@lru_cache(maxsize=1)
def _piece(duration_s: float, seed: int) -> tuple[np.ndarray, Music]:
    samples = compose(duration_s, np.random.default_rng(seed))
    return samples, describe(samples, FrameSettings())
