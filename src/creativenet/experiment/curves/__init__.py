"""A finished run's score as a curve: against the time from the event, or the amount of training data."""
