"""Content hashes that are computed again only when a file has been touched."""

import contextlib
import os
import re
import time
from pathlib import Path

from creativenet.files import cache_folder, file_sha256, fingerprint, write_text

_WORTH_REMEMBERING_BYTES = 2**20
_TICK_S = 0.02  # file times advance in ticks, and a second write within one tick would go unseen


def content_hash(path: Path) -> str:
    """The file's SHA-256. Any write changes a file's ctime, even one that puts its mtime back."""
    status = path.stat()
    if status.st_size < _WORTH_REMEMBERING_BYTES:
        return file_sha256(path)
    try:
        memo = cache_folder("hashes") / fingerprint(str(path.absolute()), _identity(status))
    except OSError:  # an OSError from here must be about `path`
        return file_sha256(path)
    with contextlib.suppress(OSError, ValueError):
        if re.fullmatch(r"[0-9a-f]{64}", known := memo.read_text(encoding="ascii")):
            return known
    age_s = time.time() - status.st_ctime
    if abs(age_s) < _TICK_S:
        time.sleep(_TICK_S)
    digest = file_sha256(path)
    # Some file systems count in whole seconds, or in twos.
    settled = age_s > 2 or status.st_ctime_ns % 10**9 != 0
    if settled and _identity(path.stat()) == _identity(status):
        with contextlib.suppress(OSError):
            write_text(memo, digest)
    return digest


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
