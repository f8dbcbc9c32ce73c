"""Statistics that one of the papers asks for."""
