"""The audit of a run that predicts a rating."""
