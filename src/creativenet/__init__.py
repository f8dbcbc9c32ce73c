"""Decode creative and musical brain states from EEG, with scores that survive review."""
