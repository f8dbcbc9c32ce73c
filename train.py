"""The same as `creativenet train KEY=VALUE...`."""

import sys

from creativenet.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
