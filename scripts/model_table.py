"""Every model family under the honest splits on the public recordings: the tables of docs/models.md.

    python scripts/model_table.py DATA OUT [--only TEXT...]

DATA holds eegmat/, eegmmidb/ and muse_n170/. Runs go to OUT, and finished ones are not repeated. With --only,
just the runs whose names hold one of the texts are made; the tables show whatever has finished.
"""

import argparse
import json
import re
from pathlib import Path

import numpy as np

from creativenet.cli.main import main as creativenet
from creativenet.experiment.launch import train
from creativenet.models.weights import WEIGHTS

MAT = "data=eegmat data.root={data}/eegmat"
STUDIES = {  # name -> the score that the field reports for it, and its overrides
    "eegmat, loso": ("balanced_accuracy", f"{MAT} split=loso"),
    "eegmat, loso, transductive": ("balanced_accuracy", f"{MAT} split=loso align=transductive"),
    "eegmmidb": ("roc_auc", "experiment=moabb_left_right data.root={data}/eegmmidb"),
    "muse_n170": (
        "roc_auc",
        "data=folder data.root={data}/muse_n170 data.classes={{house:[1],face:[2]}} "
        "data.windows.length_s=0.8 data.windows.step_s=null preprocess.bandpass.high_hz=30 "
        "split=leave_one_recording_out",
    ),
}
MODELS = [
    "auto",
    "tangent_logreg",
    "fbtangent_logreg",
    "bandpower_logreg",
    "csp_lda",
    "csp_svm",
    "fbcsp_logreg",
    "xdawn_logreg",
    "eegnet",
    "logpower_net",
    "lstm",
    "resnet18 model.finetune=head",
]
# Muse has neither Fz and Pz nor enough channels for CSD.
SPECIAL = {
    ("resnet18 model.finetune=head", "muse_n170"): "datamodule.channels=[TP9,TP10] datamodule.csd=false"
}

PUBLISHED_EEGNET = (
    "model=eegnet model.signal=evoked model.temporal_filters=8 model.init=random trainer.max_epochs=20 "
    "trainer.draws_per_epoch=1024 trainer.grow_beyond_windows=null trainer.batch_size=32 trainer.patience=6 "
    "trainer.restore_best=true trainer.learning_rate=0.005 trainer.weight_decay=0.01 "
    "trainer.label_smoothing=0"
)
TECHNIQUES = [  # on eegmat
    "model=tangent_logreg split=chronological",
    "model=tangent_logreg split=loso align=calibration",
    "model=tangent_logreg split=loso align=transductive align.method=scale",
    "model=tangent_logreg split=calibrated",
    f"{PUBLISHED_EEGNET} split=loso trainer.augment=[noise,amplitude,channel_dropout,time_mask]",
]

# Pretraining sees one half of eegmat's people, and is judged on the other.
PRETRAINED_ON, JUDGED_ON = (
    f"data.subjects=[{','.join(f'Subject{number:02d}' for number in half)}]"
    for half in (range(8), range(8, 16))
)


def wanted(name: str, arguments: argparse.Namespace) -> bool:
    return arguments.only is None or any(text in name for text in arguments.only)


def cell(name: str, words: str, score: str, arguments: argparse.Namespace) -> str:
    folder = arguments.out / re.sub(r"\W+", "_", name)
    if not (folder / "metrics.json").exists():
        if not wanted(name, arguments):
            return "not run"
        train(
            [
                *(word.format(data=arguments.data, out=arguments.out) for word in words.split()),
                "baseline=null",
                f"output_dir={folder}",
            ]
        )
    scores = [
        subject[score] for subject in json.loads((folder / "metrics.json").read_text())["subjects"].values()
    ]
    return f"{np.mean(scores):.3f}" + (f" ± {np.std(scores, ddof=1):.2f}" if len(scores) > 1 else "")


def pretraining_rows(arguments: argparse.Namespace) -> list[list[str]]:
    with_it, weights = "with pretraining", arguments.out / "pretrained"
    if wanted(with_it, arguments) and not (weights / WEIGHTS).exists():
        study = [word.format(data=arguments.data) for word in MAT.split()]
        words = ["pretrain", *PUBLISHED_EEGNET.split(), *study, PRETRAINED_ON, f"output_dir={weights}"]
        if status := creativenet(words):
            raise SystemExit(status)
    common = f"{MAT} {JUDGED_ON} {PUBLISHED_EEGNET} split=loso"
    runs = {"without pretraining": common, with_it: common + " model.weights={out}/pretrained"}
    return [
        [f"`eegnet` on the last 8 people, {name}", cell(name, words, "balanced_accuracy", arguments)]
        for name, words in runs.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", nargs="*")
    arguments = parser.parse_args()
    rows = [["model", *STUDIES], ["---"] * (len(STUDIES) + 1)]
    for model in MODELS:
        cells = [
            cell(
                f"{model} on {study}.",
                f"{words} model={model} {SPECIAL.get((model, study), '')}",
                score,
                arguments,
            )
            for study, (score, words) in STUDIES.items()
        ]
        rows.append([f"`{model}`", *cells])
    rows += [[], ["on eegmat", "balanced accuracy"], ["---"] * 2]
    rows += [
        [f"`{words}`", cell(words, f"{MAT} {words}", "balanced_accuracy", arguments)] for words in TECHNIQUES
    ]
    rows += pretraining_rows(arguments)
    print("\n".join(f"| {' | '.join(row)} |" if row else "" for row in rows))


if __name__ == "__main__":
    main()
