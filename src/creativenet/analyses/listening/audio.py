"""Audio files to mono samples."""

from pathlib import Path

import numpy as np

from creativenet.analyses.listening.features import RATE_HZ
from creativenet.errors import UserError, require

SUFFIXES = (".wav", ".flac", ".ogg", ".mp3")


def find_audio(root: Path) -> Path:
    """The only audio file that lies in a study's folder or in its `stimuli` folder."""
    found = sorted(
        path
        for path in (*root.glob("*"), *root.glob("stimuli/*"))
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    )
    if len(found) != 1:
        held = (
            f"several audio files ({', '.join(path.name for path in found[:5])})"
            if found
            else "no audio file"
        )
        raise UserError(
            f"{root} holds {held}. Name the music with analysis.music.audio=FILE, "
            "or your own features with analysis.music.table=FILE."
        )
    return found[0]


def read_audio(path: Path) -> np.ndarray:
    """(samples,) at `RATE_HZ`: the mean of the channels."""
    soundfile = require("soundfile", "audio")
    try:
        channels, rate_hz = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise UserError(
            f"{path} cannot be read as audio ({error.error_string.rstrip('.') or 'damaged file'}). "
            "Save it as WAV, FLAC, Ogg or MP3."
        ) from None
    if not np.isfinite(channels).all():
        raise UserError(f"{path} holds samples that are not numbers. Export the audio again.")
    samples = channels.mean(axis=1)
    if len(samples) and samples.std() < 0.01 * channels.std(axis=0).max():
        raise UserError(
            f"{path}: its channels cancel out when they are mixed. Save one of them as a mono file."
        )
    if rate_hz == RATE_HZ or not len(samples):
        return samples
    return require("librosa", "audio").resample(samples, orig_sr=rate_hz, target_sr=RATE_HZ)
