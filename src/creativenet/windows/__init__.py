"""Recordings to a table of windows. A window is a row of that table, never a copy of the signal."""

from creativenet.windows.cutting import slide_windows, study_windows
from creativenet.windows.table import Geometry, Signals, Source, Windows

__all__ = ["Geometry", "Signals", "Source", "Windows", "slide_windows", "study_windows"]
