"""Cleaning steps and their cache."""
