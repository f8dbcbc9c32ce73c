"""Moved. This module goes once its last importer follows."""

# ruff: noqa: F401
from creativenet.auditing.check import Check, warnings_of
from creativenet.auditing.checks import check_recordings, check_study
from creativenet.auditing.copies import refuse_copies
from creativenet.auditing.file_order import with_start_order
