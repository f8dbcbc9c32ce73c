"""Show where the cache is and what it holds, or free it. Free it only while nothing runs.

examples:
  creativenet cache
  creativenet cache --free
  creativenet cache --free features datasets
"""

import argparse
import re
from contextlib import suppress
from pathlib import Path

from creativenet.errors import UserError, nearest
from creativenet.files import DOWNLOADS, PARTIAL, cache_root

# CREATIVENET_CACHE may name a folder that holds a user's own files too. So each part is listed with the
# names that we give to its entries, all of which hold a hash, and nothing else is ever deleted.
_KEY = "[0-9a-f]{32}"
RECOMPUTED = {
    "cleaned": ("cleaned signals", rf"{_KEY}\.(npy|json|lock)"),
    "features": ("features and embeddings", rf"{_KEY}\.(npy|lock)"),
    "hashes": ("hashes of files", _KEY),
    "icasso": ("ICA runs of the listening analysis", f"{_KEY}/.+"),
    "jobs": ("logs of cluster jobs", f"{_KEY}/.+"),
    "montages": ("montages unpacked from decoders", rf"{_KEY * 2}\.\w+"),
    "music": ("features of audio files", rf"{_KEY}\.json"),
    "simulated": ("simulated studies", rf"[^/]+-{_KEY}(/.+|\.lock)"),
}
FREED_BY_NAME = {
    "datasets": ("downloaded data sets", rf"[^/]+-trials/{_KEY}\.csv"),  # and those listed in DOWNLOADS
    "studies": ("MNE objects that runs were trained on; their audit and export need them", f"{_KEY}/.+"),
}
_PARTS = RECOMPUTED | FREED_BY_NAME


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--free",
        nargs="*",
        metavar="PART",
        help=f"delete these parts (default: {', '.join(RECOMPUTED)}, which are computed on demand); "
        f"{' and '.join(FREED_BY_NAME)} are freed only by name",
    )


def run(arguments: argparse.Namespace) -> None:
    from rich.filesize import decimal

    root = cache_root()
    for name in arguments.free or ():
        if name not in _PARTS:
            raise UserError(f"--free: the cache has no part '{name}'. {nearest(name, _PARTS)}")
    parts = {name: _files(root / name) for name in _PARTS if (root / name).is_dir()}
    sizes = {name: sum(path.lstat().st_size for path in ours) for name, (ours, _) in parts.items()}
    if arguments.free is not None:
        freed = [name for name in dict.fromkeys(arguments.free or RECOMPUTED) if name in parts]
        for name in freed:
            _delete(root / name, parts[name][0])
        print(f"Freed {decimal(sum(sizes.pop(name) for name in freed))}.")
    print(f"{root} holds {decimal(sum(sizes.values()))}.")
    for name, size in sizes.items():
        kept = " (freed only by name)" * (name in FREED_BY_NAME)
        print(f"  {name:<10} {decimal(size):>10}  {_PARTS[name][0]}{kept}")
    if foreign := [path for _, others in parts.values() for path in others]:
        print(
            f"{len(foreign)} more file(s), such as {foreign[0]}, are not known as CreativeNet's. They are "
            "never deleted."
        )


def _files(part: Path) -> tuple[list[Path], list[Path]]:
    """The files that we wrote in a part of the cache, and the others. No link is followed."""
    pattern = re.compile(f"({re.escape(PARTIAL)}[0-9a-f]{{8}}-)?{_PARTS[part.name][1]}")
    listed = set()
    with suppress(FileNotFoundError):
        listed = {DOWNLOADS, *(part / DOWNLOADS).read_text(encoding="utf-8").splitlines()}
    names = {path: path.relative_to(part).as_posix() for path in sorted(part.rglob("*")) if path.is_file()}
    ours = {path for path, name in names.items() if name in listed or pattern.fullmatch(name)}
    return list(ours), [path for path in names if path not in ours]


def _delete(part: Path, files: list[Path]) -> None:
    """Also the folders that they leave empty. The part itself stays, as it may be a link to a larger disk."""
    for path in files:
        path.unlink(missing_ok=True)
    for folder in sorted(
        {one for path in files for one in path.relative_to(part).parents[:-1]}, reverse=True
    ):
        with suppress(OSError):
            (part / folder).rmdir()
