"""The same as `creativenet train KEY=VALUE...`, but with the conf/ that lies beside this file."""

import sys
from pathlib import Path

from creativenet.config import compose

if __name__ == "__main__":
    conf, options = Path(__file__).resolve().with_name("conf"), []
    if (conf / "data" / "_base.yaml").is_file():
        compose.CONF = conf
    elif conf.is_dir():  # a project with some configs of its own
        options = ["--config-dir", str(conf)]

    from creativenet.cli.main import main  # only now, as some modules keep the name CONF

    sys.exit(main(["train", *options, *sys.argv[1:]]))
