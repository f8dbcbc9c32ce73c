"""Two linear models on three studies, each tested on people whom it has not seen."""

import sys

from find_data import study

from creativenet.cli.main import main as creativenet

studies = [str(study(name)) for name in ("eegmat", "mumtaz", "ssvep_exo")]
overrides = [
    "model=tangent_logreg,spectrum_logreg",
    "split.n_folds=3",
    "data.windows.step_s=4",
    "output_dir=outputs/benchmark",
]
sys.exit(creativenet(["benchmark", *studies, *overrides]))
