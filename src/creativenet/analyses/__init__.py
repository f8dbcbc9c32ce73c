"""Analyses that train no decoder: sources, ensemble and listening."""
