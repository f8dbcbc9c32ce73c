"""Scores and tests of a predicted rating, which credit neither drift, people nor stimuli to the EEG."""
