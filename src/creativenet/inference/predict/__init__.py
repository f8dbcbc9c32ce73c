"""A decoder on a recording."""
