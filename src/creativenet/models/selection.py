"""The scores by which epochs, trials and the members of a blend are chosen inside a fold."""

import numpy as np

from creativenet.windows import Windows
from creativenet.windows.groups import places_of


def balanced_accuracy(probabilities: np.ndarray, labels: np.ndarray) -> float:
    """For choices inside a fold. A run's scores come from its predictions table."""
    right = probabilities.argmax(1) == labels
    return float(np.mean([right[labels == label].mean() for label in np.unique(labels)]))


def selection_score(outputs: np.ndarray, windows: Windows, rows: np.ndarray) -> float:
    """What choices inside a fold maximise: balanced accuracy, or for a rating Pearson's r.

    Parameters
    ----------
    outputs : ndarray, shape (rows, classes) or (rows, 1)
        What `Fitted.predict` gives for `rows` of `windows`.

    Notes
    -----
    Each subject's mean is first removed, so that telling people apart earns nothing, unless each has a
    single rating. Where r is undefined, the score is 0.
    """
    if windows.targets is None:
        return balanced_accuracy(outputs, windows.labels[rows])
    true, predicted = centred_ratings(outputs, windows, rows)
    return float(true @ predicted / (np.linalg.norm(true) * np.linalg.norm(predicted) or 1))


def centred_ratings(outputs: np.ndarray, windows: Windows, rows: np.ndarray) -> np.ndarray:
    """(2, rows): the true and the predicted ratings, centred as `selection_score` says."""
    assert windows.targets is not None
    pair = np.column_stack([windows.targets[rows], outputs[:, 0]])
    subjects = np.unique(windows.subjects[rows], return_inverse=True)[1]
    means = np.array([pair[own].mean(0) for _, own in sorted(places_of(subjects).items())])
    within, rounding = pair - means[subjects], 1e-9 * np.abs(pair).max(0)
    centred = within if np.abs(within[:, 0]).max() > rounding[0] else pair - pair.mean(0)
    return np.asarray((centred * (np.abs(centred).max(0) > rounding)).T)


def validation_key(regression: bool) -> str:
    """The name of `selection_score` on validation data, in curves.csv, trials.csv and metrics.json."""
    return "validation_pearson_r" if regression else "validation_balanced_accuracy"
