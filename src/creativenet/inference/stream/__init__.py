"""A decoder on a live stream."""
