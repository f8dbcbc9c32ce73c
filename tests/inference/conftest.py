import logging

import pytest
from alpha_study import write_study

import creativenet
from creativenet.cli.main import main


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return tmp_path_factory.mktemp("planted") / "study"


@pytest.fixture(scope="session")
def words(study):
    return write_study(study, people=3)


@pytest.fixture(scope="session")
def train(words, tmp_path_factory):
    return lambda *more: creativenet.train(*words, f"output_dir={tmp_path_factory.mktemp('run')}", *more)


@pytest.fixture(scope="session")
def run(train):
    """A model for each of two people, cleaned causally."""
    return train("model=tangent_logreg", "preprocess=causal", "data.subjects=[P0,P1]")


@pytest.fixture(scope="session")
def aligned_run(train):
    return train(
        "model=tangent_logreg",
        "preprocess=causal",
        "split=loso",
        "align=calibration",
        "align.calibration_s=10",
    )


@pytest.fixture(scope="session")
def decoder_file(run, tmp_path_factory):
    return creativenet.export(run, subject="P0").save(tmp_path_factory.mktemp("saved") / "p0.decoder")


@pytest.fixture(scope="session")
def decoder(decoder_file):
    return creativenet.load_decoder(decoder_file)


@pytest.fixture(scope="session")
def aligned_decoder(aligned_run):
    """Has never been fitted on P2."""
    return creativenet.export(aligned_run, fold=2)


@pytest.fixture
def command(capsys):
    """Runs a command, and gives its status with all that it printed."""

    def call(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return status, "".join(capsys.readouterr())

    return call


@pytest.fixture
def said(caplog, monkeypatch):
    """The log, even after a command has turned it to the terminal."""
    logger = logging.getLogger("creativenet")
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "propagate", True)
    caplog.set_level(logging.INFO, "creativenet")
    return caplog
