"""What a reader had to assume, said once however many files it holds for."""

import logging
from pathlib import Path

_logger = logging.getLogger(__name__)
_said: set[tuple[Path, str]] = set()


def notice(path: Path, message: str) -> None:
    """Log `message` for the first file of a folder that it applies to."""
    if (path.parent, message) not in _said:
        _said.add((path.parent, message))
        _logger.info("%s: %s", path.name, message)
