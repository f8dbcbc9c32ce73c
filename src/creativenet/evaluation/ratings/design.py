"""Moved. This module goes once its last importer follows."""

# ruff: noqa: F401
from creativenet.evaluation.ratings import (
    RatingDesign,
    describe_ratings,
    find_stimulus,
    rating_caveats,
    references,
)
