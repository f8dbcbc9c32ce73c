"""Saved decoders: exporting one, and applying it to a recording, a labelled study or a live stream."""
