"""Moved. This module goes once its last importer follows."""

from creativenet.auditing.set_up import check_set_up

check_recording_facts = check_set_up
