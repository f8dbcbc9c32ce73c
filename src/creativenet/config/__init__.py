"""Overrides and YAML files to a plain config, through Hydra."""
