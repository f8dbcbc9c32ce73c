"""Moved. This module goes once its last importer follows."""

# ruff: noqa: F401
from creativenet.auditing.copies import check_copies
