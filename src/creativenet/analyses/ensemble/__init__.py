"""Several people recorded at once: one clock, alpha changes, muscle activity and coupling."""
