"""A user's callback, loss and datamodule, from a folder outside the package."""

import json
import pickle
import sys

import numpy as np
import pytest
from lightning.pytorch import Callback
from tiny_study import NETWORK, run_into, skip_reports, write_study

import creativenet
from creativenet.config.stored import shareable
from creativenet.experiment.plan import prepare
from creativenet.report.run import write_report

CODE = """
import json
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning.pytorch import Callback

from creativenet.datamodules.epochs import Epochs
from creativenet.datamodules.tensors import TimeSeries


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
        batches = *data._sample(trainer.current_epoch), data.validation_rows
        self.rows |= {int(row) for rows in batches for row in rows}
        self.workers.append([worker.pid for worker in data._workers._iterator._workers])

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


class Messenger(Callback):
    def __init__(self, token):
        self.token = token


@pytest.mark.usefixtures("no_figures")
def test_a_callback_object_is_unpickled_only_to_train_and_stays_in_the_run(tmp_path, monkeypatch):
    words = *write_study(tmp_path / "study"), "split=chronological", "data.subjects=[a]", *NETWORK
    run = creativenet.train(*words, f"output_dir={tmp_path / 'run'}", callbacks=[Messenger("secret")])
    stored, loaded, loads = run.config["callbacks"]["object_0"]["_pickled_"], [], pickle.loads
    monkeypatch.setattr("creativenet.models.networks.training.callbacks._GIVEN", {})  # as in another process
    monkeypatch.setattr(pickle, "loads", lambda data, **more: loaded.append(data) or loads(data, **more))

    def times_unpickled():
        return sum(b"secret" in bytes(data) for data in loaded)

    run = creativenet.load_run(run.path)
    write_report(run.path)
    creativenet.compare(run, out=tmp_path / "comparison")
    creativenet.export(run, decoder := tmp_path / "fold.decoder", fold=0)
    creativenet.load_decoder(decoder).predict(tmp_path / "study" / "a_raw.fif")
    assert not times_unpickled()
    assert stored not in str(shareable(run.config)) and stored.encode() not in decoder.read_bytes()
    creativenet.export(run)
    assert times_unpickled()
