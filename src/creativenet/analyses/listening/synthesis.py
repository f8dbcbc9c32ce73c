"""Synthesised music whose key, mode, pace and steadiness change every few bars."""

from collections.abc import Sequence

import numpy as np

from creativenet.analyses.listening.features import RATE_HZ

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
