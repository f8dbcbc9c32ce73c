"""The decoder file: its card, its container, and the code that it may name."""
