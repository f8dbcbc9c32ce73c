"""Looking at a study before training: what its files hold, what is wrong with them, and a page of it."""
