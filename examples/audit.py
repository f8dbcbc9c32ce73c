"""A perfect score that does not survive its audit: rest against arithmetic, with one file for each."""

import sys

from find_data import study

import creativenet as cn
from creativenet.cli.main import main as creativenet

run = cn.train(
    "data=eegmat",
    f"data.root={study('eegmat')}",
    "data.windows.step_s=2",
    "model=tangent_logreg",
    "split=chronological",
    "output_dir=outputs/audit",
)
sys.exit(creativenet(["audit", str(run.path)]))
