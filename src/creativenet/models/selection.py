"""The name of the score by which choices are made inside a fold."""


def validation_key(regression: bool) -> str:
    """The name of `selection_score` on validation data, in curves.csv, trials.csv and metrics.json."""
    return "validation_pearson_r" if regression else "validation_balanced_accuracy"
