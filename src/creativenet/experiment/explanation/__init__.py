"""What a finished run's models use: which channels, bands and times, and in which direction."""
