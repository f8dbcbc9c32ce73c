"""Moved. This module goes once its last importer follows."""

# ruff: noqa: F401
from creativenet.evaluation.ratings import correlation, rated_unit, score, unit_codes
