"""Download a public data set. A file gets its name only once its checksum is right."""

import logging
from collections.abc import Sequence
from pathlib import Path

from creativenet.errors import UserError
from creativenet.files import cache_folder, file_sha256, whole_file
from creativenet.progress import counting
from creativenet.recordings.datasets import Dataset

_logger = logging.getLogger(__name__)
_TIMEOUT_S = 30
_ATTEMPTS = 3


def fetch(
    dataset: Dataset, subjects: Sequence[str], folder: Path | None = None, verify: bool = False
) -> Path:
    """Bring the subjects' files into `folder` (default: the cache), and return it.

    With `verify`, files that are already there are checked too. A wrong one is replaced only in the cache.
    """
    target = folder or cache_folder("datasets") / dataset.name
    wanted = {name: checksum for subject in subjects for name, checksum in dataset.checksums(subject).items()}
    missing = {}
    for name, checksum in wanted.items():
        present = (target / name).exists()
        if not present or (verify and file_sha256(target / name) != checksum):
            if present and folder:
                raise UserError(
                    f"{target / name} differs from the published file. Move it away, and run this again."
                )
            missing[name] = checksum
    if missing:
        _logger.info("Downloading %d files to %s. Source: %s.", len(missing), target, dataset.credit)
        with counting(dataset.name, len(missing)) as advance:
            for name, checksum in missing.items():
                _download(f"{dataset.url.rstrip('/')}/{name}", target / name, checksum)
                advance()
    return target


def _download(url: str, path: Path, checksum: str) -> None:
    for _ in range(_ATTEMPTS):
        try:
            with whole_file(path) as partial:
                return _transfer(url, partial, checksum)
        except _TransferError as error:
            cause = str(error)
    raise UserError(
        f"{url} could not be downloaded: {cause}. Run the command again (finished files are kept), "
        "set data.dataset.url to a mirror, or point data.root at a copy."
    )


class _TransferError(Exception):
    pass


def _transfer(url: str, path: Path, checksum: str) -> None:
    import pooch

    try:
        with path.open("wb") as file:
            pooch.HTTPDownloader(timeout=_TIMEOUT_S, chunk_size=2**16)(url, file, None)
    except OSError as error:
        if not hasattr(error, "response"):  # the disk, not the network
            raise
        status = getattr(error.response, "status_code", None)
        cause = (
            f"the server answered {status}" if status else f"the connection failed ({type(error).__name__})"
        )
        raise _TransferError(cause) from None
    if file_sha256(path) != checksum:
        raise _TransferError("what arrived has the wrong checksum")
