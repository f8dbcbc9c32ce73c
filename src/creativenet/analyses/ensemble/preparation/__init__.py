"""What is done to one player's recording before it is measured."""
