"""The methods paragraph says what the run did, and not what its settings allowed."""

import re

import pandas as pd
import pytest
from tiny_study import NETWORK, run_into, write_study

from creativenet.experiment.results import over_folds

pytestmark = pytest.mark.usefixtures("no_reports")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("methods") / "study")


def said(folder, *words):
    text = " ".join(run_into(folder, *words).metrics["methods"])
    assert not re.search("unless|up to", text, re.IGNORECASE)
    return text


def test_numbers_that_differ_become_ranges_and_other_differences_are_counted():
    folds = [["EEGNet-8,2 for 7 epochs at 0.01", "adapted"], ["EEGNet-8,2 for 10 epochs at 1e-05"]]
    assert over_folds(folds) == "EEGNet-8,2 for 7 to 10 epochs at 1e-05 to 0.01; adapted (in 1 of 2 folds)"


def test_a_network_s_epochs_are_those_that_it_trained(study, tmp_path):
    text = said(tmp_path, *study, *NETWORK, "trainer.max_epochs=30", "trainer.patience=1")
    epochs = [len(pd.read_csv(path)) for path in tmp_path.glob("folds/*/curves.csv")]
    assert min(epochs) < max(epochs) < 30 and f"for {min(epochs)} to {max(epochs)} epochs of 32 " in text
    assert "early stopping after 1 epoch " in text and "adapted to rhythms" in text


def test_early_stopping_that_cannot_act_and_an_unused_adaptation_are_not_claimed(study, tmp_path):
    words = (
        "trainer.max_epochs=2",
        "trainer.patience=4",
        "model.signal=evoked",
        "trainer.grow_beyond_windows=null",
    )
    text = said(tmp_path, *study, *NETWORK, *words, "trainer.draws_per_epoch=5000")
    assert "for 2 epochs of 128 " in text and "stopping" not in text and "rhythms" not in text
    assert run_into(tmp_path, *study, *NETWORK, *words, "trainer.draws_per_epoch=5000").model_name == "eegnet"


def test_four_channels_give_four_components_and_three_people_three_folds(study, tmp_path):
    split = "split=group_kfold", "split.by=subject", "split.within_subject=false", "split.n_folds=5"
    text = said(tmp_path, *study, "model=csp_lda", *split)
    assert "of 4 CSP components" in text and "in 3 folds" in text
