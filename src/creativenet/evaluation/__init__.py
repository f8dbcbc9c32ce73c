"""Predictions to metrics, tests and comparisons."""
