"""Commands about recordings, before any training."""
