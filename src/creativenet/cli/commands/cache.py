"""Show where the cache is and what it holds, or free it. Free it only while nothing runs.

examples:
  creativenet cache
  creativenet cache --free
  creativenet cache --free features datasets
"""

import argparse
import shutil
from pathlib import Path

from creativenet.errors import UserError, nearest
from creativenet.files import cache_root

# Only these folders are ever deleted: CREATIVENET_CACHE may name a folder that holds other things too.
RECOMPUTED = {
    "cleaned": "cleaned signals",
    "features": "features and embeddings",
    "hashes": "hashes of files",
    "icasso": "ICA runs of the listening analysis",
    "jobs": "logs of cluster jobs",
    "montages": "montages unpacked from decoders",
    "music": "features of audio files",
    "simulated": "simulated studies",
}
FREED_BY_NAME = {
    "datasets": "downloaded data sets",
    "studies": "MNE objects that runs were trained on; their audit and export need them",
}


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

    root, parts = cache_root(), RECOMPUTED | FREED_BY_NAME
    for name in arguments.free or ():
        if name not in parts:
            raise UserError(f"--free: the cache has no part '{name}'. {nearest(name, parts)}")
    sizes = {name: _size(root / name) for name in parts if (root / name).is_dir()}
    if arguments.free is not None:
        freed = [name for name in dict.fromkeys(arguments.free or RECOMPUTED) if name in sizes]
        for name in freed:
            _empty(root / name)
        print(f"Freed {decimal(sum(sizes.pop(name) for name in freed))}.")
    print(f"{root} holds {decimal(sum(sizes.values()))}.")
    for name, size in sizes.items():
        kept = " (freed only by name)" * (name in FREED_BY_NAME)
        print(f"  {name:<10} {decimal(size):>10}  {parts[name]}{kept}")


def _size(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.rglob("*") if path.is_file())


def _empty(folder: Path) -> None:
    """The folder itself stays, as it may be a link to a larger disk."""
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
