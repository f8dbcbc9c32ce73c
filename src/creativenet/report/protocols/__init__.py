"""Report sections that one of the papers asks for."""
