"""A simulated listening study. The planted effects are ours, not the findings of Cong et al."""

import random
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.stats import zscore

from creativenet.analyses.listening.features import RATE_HZ
from creativenet.analyses.listening.music import Music, describe
from creativenet.analyses.listening.settings import FrameSettings
from creativenet.analyses.listening.synthesis import compose
from creativenet.errors import require
from creativenet.recordings.simulation.caps import TEN_TEN_30
from creativenet.recordings.simulation.noise import Noise
from creativenet.recordings.simulation.paradigm import Block, Paradigm, Recording, Rhythm, Session
from creativenet.recordings.simulation.person import Person
from creativenet.settings import Count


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

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        return [Session([Block(round(draw.uniform(3, 8), 2), self.music_s, "music")])]

    def record(self, subject: int) -> list[Recording]:
        person = Person(self.channels, self.sfreq_hz, seed=(self.seed, subject))
        (session,) = self.sessions(subject, random.Random(f"{self.seed}/{subject}"))
        eeg_uv = person.perform(session.blocks, rhythms=(), effect=0)
        noise = Noise(eeg_uv.shape[1], self.sfreq_hz, person.rng)
        _, music = _piece(self.music_s, self.seed)
        for rhythm in self.rhythms:
            course_uv = following(music, session.blocks[0].onset_s, rhythm, noise, self.effect)
            eeg_uv += person.topographies([rhythm.mni_mm]) @ course_uv
        signals_uv = dict(zip(self.channels, eeg_uv, strict=True))
        return [Recording(f"S{subject + 1:02d}", session, signals_uv, {"alpha_hz": person.alpha_hz})]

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


@lru_cache(maxsize=1)
def _piece(duration_s: float, seed: int) -> tuple[np.ndarray, Music]:
    samples = compose(duration_s, np.random.default_rng(seed))
    return samples, describe(samples, FrameSettings())
