"""What a run's score is made of: its model is refitted under other splits and other labels."""
