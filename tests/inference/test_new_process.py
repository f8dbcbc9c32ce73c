"""A fold's decoder gives that fold's probabilities, with nothing but the decoder and the recording."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from alpha_study import shares, write_study

import creativenet

# Calibration would rightly flatten the answers of a network that has hardly trained.
BRIEF = ("trainer.max_epochs=1", "trainer.draws_per_epoch=32", "calibrate_probabilities=false")
MODELS = {
    "resnet18": (*BRIEF, "model.pretrained=false", "datamodule.size_px=32", "trainer.batch_size=4"),
    "eegnet": (*BRIEF, "align=calibration"),
    "lstm": BRIEF,
    "bandpower_logreg": (),
    "csp_lda": (),
    "csp_svm": (),
    "fbcsp_logreg": (),
    "tangent_logreg": ("align=transductive",),
    "fbtangent_logreg": (),
    "xdawn_logreg": ("data.windows.step_s=null", "data.windows.start_s=-0.2"),
    "auto": ("align=calibration",),
    "custom": (*BRIEF, "model.network=mylab.TinyNet", "model.options={width:3}"),
    "own_classifier": ("model=tangent_logreg", "model.classifier={_target_:mylab.Centroids}"),
}
MYLAB = """
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import nn

class TinyNet(nn.Sequential):
    def __init__(self, shape, n_classes, width=8):
        layers = nn.Conv1d(shape[0], width, 9), nn.ELU(), nn.AdaptiveAvgPool1d(1), nn.Flatten()
        super().__init__(*layers, nn.Linear(width, n_classes))

class Centroids(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.centres_ = np.array([X[y == label].mean(0) for label in np.unique(y)])
        return self

    def decision_function(self, X):
        return -np.linalg.norm(X[:, None] - self.centres_, axis=2)
"""
PREDICT_ALL = """
import json, sys
from creativenet.cli.main import main
for words in json.loads(sys.argv[1]):
    assert main(words) == 0, words
assert "lightning" not in sys.modules
"""


@pytest.mark.usefixtures("no_reports")
def test_each_family_gives_its_folds_probabilities_again(tmp_path, monkeypatch):
    words, folds, commands = write_study(tmp_path / "study", people=1), {}, []
    (tmp_path / "mylab.py").write_text(MYLAB)
    monkeypatch.syspath_prepend(tmp_path)
    recording = shutil.copy(tmp_path / "study" / "p0_raw.fif", tmp_path)
    for name, more in MODELS.items():
        model = [] if name == "own_classifier" else [f"model={name}"]
        run = creativenet.train(*words, *model, *more, f"output_dir={tmp_path / 'runs' / name}")
        decoder = creativenet.export(run, tmp_path / f"{name}.decoder", fold=0)
        trust = [f"--trust={code}" for code in decoder.outside_code]
        assert len(trust) == (name in ("custom", "own_classifier"))
        folds[name] = run.predictions
        commands.append(
            ["predict", f"{name}.decoder", recording, f"--out={name}.csv", "--at-markers", *trust]
        )
    shutil.rmtree(tmp_path / "runs")
    shutil.rmtree(tmp_path / "study")
    fresh = {"CREATIVENET_CACHE": str(tmp_path / "empty"), "PYTHONPATH": str(tmp_path), "HF_HUB_OFFLINE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", PREDICT_ALL, json.dumps(commands)],
        cwd=tmp_path,
        env=os.environ | fresh,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for name, fold in folds.items():
        again = pd.read_csv(tmp_path / f"{name}.csv").set_index("onset_s").loc[fold["onset_s"]]
        assert np.ptp(shares(fold)[:, 0]) > 1e-3, f"{name} answers the same to every window"
        assert shares(again) == pytest.approx(shares(fold), abs=1e-5), name
        assert list(again["predicted"]) == list(fold["predicted"])


@pytest.mark.usefixtures("no_reports")
def test_real_trials_give_their_folds_probabilities_again(real_data, tmp_path):
    data = "data=eegmmidb", f"data.root={real_data / 'eegmmidb'}", "data.subjects=[S007]"
    run = creativenet.train(*data, "model=csp_svm", "split=leave_one_recording_out", f"output_dir={tmp_path}")
    fold = run.predictions.query("fold == 1")
    table = creativenet.export(run, fold=1).predict(real_data / "eegmmidb/S007/S007R08.edf", markers=True)
    assert list(table["onset_s"]) == list(fold["onset_s"])
    assert list(table["marker"].map({"T1": "left", "T2": "right"})) == list(fold["label"])
    assert shares(table) == pytest.approx(shares(fold), abs=1e-6)
