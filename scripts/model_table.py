"""The models on the public recordings: the tables of docs/models.md.

    python scripts/model_table.py DATA OUT known|unseen [--models "eegnet split.pool_subjects=true" ...]

DATA holds the studies that CONTRIBUTING.md lists. Runs go to OUT, and finished ones are not repeated.
"""

import argparse
import re
import time
from pathlib import Path

import numpy as np

import creativenet

SLIDING = "data=folder data.windows.step_s=2"
PEOPLE = "split=subject_kfold split.n_folds=4"
STUDIES = {
    "known": {
        "sam40": f"{SLIDING} split=within_subject split.n_folds=3",
        "ssvep_exo": f"{SLIDING} split=leave_one_recording_out",
        "eegmmidb": "data=eegmmidb split=leave_one_recording_out",
    },
    "unseen": {
        "eegmat": f"data=eegmat data.windows.step_s=2 {PEOPLE}",
        **dict.fromkeys(["sam40", "mumtaz", "ssvep_exo"], f"{SLIDING} {PEOPLE}"),
    },
}
NETWORKS = ["auto", "eegnet", "resnet18 datamodule=scalogram_planes", "logpower_net", "lstm"]
LINEAR = [f"{name}_logreg" for name in ("tangent", "fbtangent", "spectrum", "peaks", "bandpower", "xdawn")]
LINEAR += ["fbcsp_logreg", "csp_lda", "csp_svm"]
POOLED = " split.pool_subjects=true"
MODELS = {
    "known": [model + pooled for model in NETWORKS + LINEAR for pooled in ("", POOLED)],
    "unseen": [*NETWORKS, "tangent_logreg"],
}
# Neither changes a predicted class.
QUICKER = "baseline=null", "calibrate_probabilities=false"


def score(words: list[str], folder: Path) -> float:
    run = creativenet.train(*words, *QUICKER, f"output_dir={folder}")
    return float(run.metrics["mean"]["balanced_accuracy"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("people", choices=STUDIES)
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    studies = STUDIES[given.people]
    print(f"| `model=` | {' | '.join(studies)} | mean | mean by seed | CPU s |")
    for model in given.models or MODELS[given.people]:
        began, scores = time.process_time(), np.empty((given.seeds, len(studies)))
        for seed, index in np.ndindex(scores.shape):
            name, study = list(studies.items())[index]
            words = [*f"{study} model={model} seed={seed}".split(), f"data.root={given.data / name}"]
            folder = given.out / re.sub(r"\W+", "_", f"{given.people} {name} {model} {seed}")
            scores[seed, index] = score(words, folder)
        cells = [f"{value:.3f}" for value in (*scores.mean(0), scores.mean())]
        cells += [", ".join(f"{value:.3f}" for value in scores.mean(1))]
        cells += [f"{(time.process_time() - began) / given.seeds:.0f}"]
        print(f"| `{model}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
