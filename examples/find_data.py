"""Where the examples find their recordings."""

import os
import sys
from pathlib import Path


def study(name):
    """The folder `name`, below the one that the command line or CREATIVENET_TEST_DATA names."""
    root = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("CREATIVENET_TEST_DATA")
    if not root or not Path(root, name).is_dir():
        where = f"{root} has none" if root else "no folder was named"
        print(
            f"Skipped: this example reads the recordings in {name}/, and {where}. Give the folder that holds "
            f"{name}/ as the argument, or in CREATIVENET_TEST_DATA."
        )
        sys.exit()
    return Path(root, name)
