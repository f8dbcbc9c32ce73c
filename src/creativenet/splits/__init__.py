"""The window table to folds. Folds depend on that table and the seed, never on the model."""
