"""A user's callback, loss and datamodule, from a folder outside the package."""

import json
import sys

import numpy as np
import pytest
from tiny_study import NETWORK, run_into, skip_reports, write_study

import creativenet
from creativenet.experiment.plan import prepare

CODE = """
import json
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning.pytorch import Callback

from creativenet.datamodules.epochs import Epochs, TimeSeries


class Focal(torch.nn.Module):
    def __init__(self, gamma):
        super().__init__()
        self.gamma = gamma

    def forward(self, logits, labels):
        losses = torch.nn.functional.cross_entropy(logits, labels, reduction="none")
        return ((1 - (-losses).exp()) ** self.gamma * losses).mean()


class Signs(TimeSeries):
    def scale(self, computed):
        return computed.sign()


@dataclass(frozen=True)
class SignEpochs(Epochs):
    def representation(self, geometry):
        return Signs(geometry, None, "sign")


class Notes(Callback):
    def __init__(self, file):
        self.file, self.values, self.rows, self.workers = file, set(), set(), []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.values |= set(batch[0].unique().tolist())

    def on_train_epoch_end(self, trainer, module):
        data = trainer.datamodule
        batches = *data.draw(trainer.current_epoch), *data.validation
        self.rows |= {int(row) for rows in batches for row in rows}
        self.workers.append([worker.pid for worker in trainer.train_dataloader._iterator._workers])

    def on_train_end(self, trainer, module):
        notes = {"values": sorted(self.values), "rows": sorted(self.rows), "workers": self.workers}
        notes |= {"gamma": module.criterion.gamma, "tests": trainer.test_dataloaders}
        Path(trainer.default_root_dir, self.file).write_text(json.dumps(notes))
"""
EXPERIMENT = """
callbacks:
  notes: {_target_: lab_code.Notes, file: notes.json}
trainer:
  loss: {_target_: lab_code.Focal, gamma: 2}
  loader_workers: 1
  augment: [sign_flip]
datamodule: {_target_: lab_code.SignEpochs, name: signs}
"""


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_they_train_on_no_test_window_and_a_decoder_needs_neither_callback_nor_loss(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    (tmp_path / "lab_code.py").write_text(CODE)
    (tmp_path / "lab.yaml").write_text(EXPERIMENT)
    monkeypatch.syspath_prepend(tmp_path)
    words = *write_study(tmp_path / "study"), "split=chronological", "data.subjects=[a]", *NETWORK
    run = run_into(tmp_path / "run", *words, f"experiment={tmp_path / 'lab.yaml'}")
    notes = json.loads((run.path / "folds/000/notes.json").read_text())
    assert (notes["gamma"], notes["tests"]) == (2, None) and set(notes["values"]) <= {-1, 0, 1}
    assert notes["rows"] and not np.intersect1d(notes["rows"], prepare(run.config).folds[0].test).size
    assert len(notes["workers"]) == 4 and len(set(map(tuple, notes["workers"]))) == 1  # kept between epochs
    assert "the loss Focal" in " ".join(run.metrics["methods"])
    for name in ("Notes", "Focal"):
        delattr(sys.modules["lab_code"], name)
    assert creativenet.export(run, fold=0).predict(tmp_path / "study" / "a_raw.fif").shape[0] > 0
    del sys.modules["lab_code"]
