"""`audit` and `export` take an engine and a device."""

import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from tiny_study import LINEAR, NETWORK, run_into, skip_reports, write_study

from creativenet.cli.main import main
from creativenet.engines.local import Local
from creativenet.errors import UserError
from creativenet.files import read_json
from creativenet.inference.export import export_decoder


class Elsewhere:
    """A pool without the cost of processes: everything is pickled, and the last task ends first."""

    capacity = 3

    def __init__(self):
        self.batches = []

    def map(self, work, tasks, use_gpu=False):
        self.batches.append((len(tasks), use_gpu))
        for call in reversed([pickle.dumps((work, task)) for task in tasks]):
            work, task = pickle.loads(call)
            yield pickle.loads(pickle.dumps(work(task)))


@pytest.fixture
def pool(monkeypatch):
    """What `engine.workers=3` opens."""
    pool, usual = Elsewhere(), Local.open
    monkeypatch.setattr(
        Local, "open", lambda own, folder: nullcontext(pool) if own.workers == 3 else usual(own, folder)
    )
    monkeypatch.setattr("creativenet.experiment.audit.write_report", lambda folder: None)
    return pool


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("placement")
    study = [*write_study(root / "study"), "data.subjects=[a]", "split=chronological"]
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        return {
            "linear": run_into(root / "linear", *study, *LINEAR),
            "network": run_into(root / "network", *study, *NETWORK, "trainer.max_epochs=1"),
        }


def test_an_audit_spreads_its_permutations_over_the_engine_and_gives_the_same_result(runs, pool):
    command, results = ["audit", str(runs["linear"].path), "--permutations", "19"], []
    for engine in ([], ["engine.workers=3"]):
        assert main([*command, *engine]) == 0
        results.append(read_json(runs["linear"].path / "audit.json"))
        (runs["linear"].path / "audit.json").unlink()
    assert results[0] == results[1] and len(set(results[0]["permutation"]["null"])) > 3
    assert (20, False) in pool.batches


def test_an_export_fits_on_the_engine_and_gives_the_same_weights(runs, pool):
    here, there = (export_decoder(runs["network"], overrides=words) for words in ([], ["engine.workers=3"]))
    assert pool.batches == [(1, False)]
    weights, others = here.fitted.state(), there.fitted.state()
    assert all(np.array_equal(weights[name], others[name]) for name in weights)


@pytest.mark.parametrize("command", [["audit"], ["export", "--out", "x.decoder"]])
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("trainer.accelerator=cuda", "trainer.accelerator=cuda"),
        ("trainer.max_epochs=9", "trainer.max_epochs cannot be set here"),
        ("engine.wokers=2", "Did you mean 'workers'"),
    ],
)
def test_what_cannot_be_had_is_refused(runs, tmp_path, monkeypatch, capsys, command, word, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main([*command, str(runs["network"].path), word]) == 2
    assert message in capsys.readouterr().err
    assert not (runs["network"].path / "audit.json").exists() and not list(tmp_path.iterdir())


def test_a_fold_that_is_taken_as_it_is_takes_no_engine(runs):
    with pytest.raises(UserError, match="--fold fits nothing"):
        export_decoder(runs["linear"], fold=0, overrides=["engine=slurm"])
