"""Whether the time within a window means anything, which decides what a model should look for."""

import numpy as np

from creativenet.models.contract import Job

BRIEF_S = 2.0  # a single window shorter than this was cut to hold the response to an event
MOST_WINDOWS = 512
MOST_SAMPLES = 256
EVIDENCE_Z = 3.0
LEAST_Z_PER_WINDOW = 0.02  # z grows with the windows, so many would prove a response too weak to decode


def is_evoked(job: Job) -> bool:
    """Whether the training windows may hold a waveform that is locked to their start.

    Windows that slide through a block do not. One brief window for each event does. One long window for each
    event does if the classes' mean waveforms differ clearly.
    """
    windows, rows = job.windows, job.fold.development
    if len(rows) > 1.5 * windows.table["block"].iloc[rows].nunique():
        return False
    if windows.settings.length_s < BRIEF_S:
        return True
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_WINDOWS)).astype(int)]
    spatial = job.setup.inputs.spatial(job.setup.geometry)
    pooled = max(1, job.setup.geometry.n_samples // MOST_SAMPLES)
    batches = (spatial.read(windows, batch) for batch in np.array_split(rows, -(-len(rows) // 32)))
    signals = np.concatenate(
        [np.add.reduceat(batch, np.arange(0, batch.shape[-1], pooled), -1)[..., :-1] for batch in batches]
    )
    targets = windows.targets
    answers = np.eye(len(windows.classes))[windows.labels[rows]] if targets is None else targets[rows, None]
    return waveform_z(signals, answers) > max(EVIDENCE_Z, LEAST_Z_PER_WINDOW * len(rows))


def waveform_z(signals: np.ndarray, answers: np.ndarray) -> float:
    """How much more alike two windows' waveforms are when their answers agree, as a z-score.

    The sum over pairs of windows of their correlation times their answers' agreement is divided by its
    standard deviation under random signs. A difference in power alone therefore gives about zero.

    Parameters
    ----------
    signals : ndarray, shape (windows, channels, samples)
    answers : ndarray, shape (windows, columns)
        One-hot classes, or a rating.
    """
    centred = signals - signals.mean(-1, keepdims=True)
    # What all channels share is mostly noise, and would hide a difference between two sides of the head.
    values, vectors = np.linalg.eigh((centred @ centred.mT).mean(0))
    whitening = vectors / np.sqrt(values.clip(0) + 0.1 * values.mean() + 1e-20) @ vectors.T
    waveforms = (whitening @ centred).reshape(len(signals), -1)
    waveforms /= np.linalg.norm(waveforms, axis=1, keepdims=True) + 1e-20
    waveforms -= waveforms.mean(0)
    answers = answers - answers.mean(0)
    products = np.triu((waveforms @ waveforms.T) * (answers @ answers.T), 1)
    return float(products.sum() / (np.linalg.norm(products) + 1e-20))
