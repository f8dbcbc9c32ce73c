"""Moved. This module goes once its last importer follows."""

# ruff: noqa: F401
from creativenet.auditing.filter_reach import check_filter_reach
