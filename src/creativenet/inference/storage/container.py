"""A decoder on disk: one safetensors file, with a JSON card in its header and a checksum over all of it."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from creativenet.errors import UserError
from creativenet.files import plain, whole_file

FORMAT_VERSION = 1
MAX_BYTES = 2**31
MAX_HEADER_BYTES = 2**24

_VERSION_KEY = "creativenet_decoder"
_BLANK = "0" * 64  # stands in the checksum's place while it is computed


def write_container(path: Path, card: Any, arrays: Mapping[str, np.ndarray]) -> None:
    metadata = {_VERSION_KEY: str(FORMAT_VERSION), "sha256": _BLANK, "card": json.dumps(plain(card))}
    content = safetensors.numpy.save({name: np.asarray(a, order="C") for name, a in arrays.items()}, metadata)
    if len(content) > MAX_BYTES:
        raise UserError(
            f"{path} would take {len(content) / 2**30:.1f} GiB, and a decoder may take "
            f"{MAX_BYTES / 2**30:g}. Export one --subject, or train with a linear classifier."
        )
    with whole_file(path) as partial:
        partial.write_bytes(content.replace(_field(_BLANK), _field(hashlib.sha256(content).hexdigest()), 1))


def read_container(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The card and the arrays. A checksum shows damage and edits; it does not show who wrote a file."""
    content = _content(path)
    header, start = _header(path, content)
    try:
        metadata = header.pop("__metadata__")
        version = int(metadata[_VERSION_KEY])
    except (KeyError, TypeError, ValueError):
        raise _foreign(path) from None
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} was written by a newer CreativeNet (decoder format {version}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade CreativeNet to use it."
        )
    try:
        size = start + max((entry["data_offsets"][1] for entry in header.values()), default=0)
        if len(content) < size:
            raise damaged(path, f"it is cut short, at {len(content):,} of {size:,} bytes")
        stated = metadata["sha256"]
        if hashlib.sha256(content.replace(_field(stated), _field(_BLANK), 1)).hexdigest() != stated:
            raise damaged(path, "its checksum does not match its content")
        return dict(json.loads(metadata["card"])), safetensors.numpy.load(content)
    except (LookupError, TypeError, ValueError, RecursionError, safetensors.SafetensorError):
        raise damaged(path, "its header does not describe its content") from None


def is_container(path: Path) -> bool:
    """Whether `path` begins as a decoder does, be it whole or not."""
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        return length <= MAX_HEADER_BYTES and f'"{_VERSION_KEY}":'.encode() in file.read(length)


def damaged(path: Path | str, cause: str) -> UserError:
    return UserError(f"{path} is damaged or was changed: {cause}. Copy it again, or export it again.")


def _field(checksum: str) -> bytes:
    return f'"sha256":"{checksum}"'.encode()


def _content(path: Path) -> bytes:
    if path.is_dir():
        raise UserError(
            f"{path} is a folder, and a decoder is one file. Make one from a run with "
            f"'creativenet export {path} --out DECODER'."
        )
    if not path.is_file():
        raise UserError(f"{path} does not exist. Give a file that 'creativenet export' wrote.")
    if path.stat().st_size > MAX_BYTES:
        raise _foreign(path)
    return path.read_bytes()


def _header(path: Path, content: bytes) -> tuple[dict[str, Any], int]:
    """The safetensors header, and where the arrays start."""
    length = int.from_bytes(content[:8], "little")
    if len(content) > 8 and (length > MAX_HEADER_BYTES or content[8:9] != b"{"):
        raise _foreign(path)
    if len(content) < max(8 + length, 9):
        raise damaged(path, f"it is cut short, at {len(content):,} bytes")
    try:
        return json.loads(content[8 : 8 + length]), 8 + length
    except (ValueError, RecursionError):
        raise damaged(path, "its header cannot be read") from None


def _foreign(path: Path) -> UserError:
    return UserError(
        f"{path} is not a CreativeNet decoder, or its start is damaged. Give a file that "
        "'creativenet export' wrote."
    )
