"""Saved decoders: export, predict and stream."""
