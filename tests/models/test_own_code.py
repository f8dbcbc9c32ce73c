"""Users' own classes: no cache confuses them with other code, and models take them by their kind."""

import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from planted_studies import cross_validate, first_job, planted, recipe_of
from torch import nn

from creativenet.code_identity import code_identity
from creativenet.datamodules.epochs import Epochs
from creativenet.errors import UserError
from creativenet.models.classical.covariance import TangentSpace
from creativenet.models.classical.pipeline import Extraction
from creativenet.models.networks.fitted import fit_head

GAIN = {"value": 1.0}


def features_of(features, windows):
    extraction, rows = Extraction(features, first_job(windows, "model=tangent_logreg")[2].setup), np.arange(9)
    return extraction(windows, rows), extraction.reference(windows, rows)


def test_a_subclass_and_the_shipped_features_never_share_an_entry(tmp_path):
    @dataclass(frozen=True)
    class Scaled(TangentSpace):
        factor: float = 4.0

        def extract(self, computed, representation):
            return self.factor * GAIN["value"] * super().extract(computed, representation)

    windows = planted(tmp_path, seed=21)
    own, own_reference = features_of(Scaled(), windows)
    shipped, reference = features_of(TangentSpace(), windows)
    assert own == pytest.approx(4 * shipped, rel=1e-5)
    assert own_reference == pytest.approx(reference / 2, rel=1e-3, abs=1e-6)
    assert features_of(Scaled(factor=2.0), windows)[0] == pytest.approx(2 * shipped, rel=1e-5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(GAIN, "value", 3.0)
        assert features_of(Scaled(), windows)[0] == pytest.approx(12 * shipped, rel=1e-5)


def notebook_class(helper, method="helper(x)"):
    cell = {"__name__": "__main__"}
    exec(f"def helper(x): return {helper}\nclass Step:\n    def apply(self, x): return {method}", cell)
    return cell["Step"]


def test_a_class_without_a_file_is_known_by_its_code_and_by_what_it_calls():
    same = [code_identity(notebook_class("x + 1")) for _ in range(2)]
    others = [code_identity(notebook_class("x + 2")), code_identity(notebook_class("x + 1", "-helper(x)"))]
    assert same[0] == same[1] and same[0] not in others


class Signed(nn.Module):
    def __init__(self, shape, n_classes, sign=1):
        super().__init__()
        self.sign, self.norm, self.final_layer = (
            sign,
            nn.BatchNorm1d(shape[0]),
            nn.Linear(shape[0], n_classes),
        )

    def forward(self, signals):
        return self.final_layer(self.sign * self.norm(signals.std(-1)))


def test_embeddings_are_not_shared_by_networks_that_differ_only_in_an_option(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "Signed", Signed, raising=False)
    windows, weights = planted(tmp_path, seed=22), []
    for sign in (1, -1):
        words = "model=custom", "model.network=__main__.Signed", f"model.options={{sign:{sign}}}"
        recipe, fold, job = first_job(windows, *words)
        fit_head(fitted := recipe.model.started(job), job, fold.train)
        weights.append(fitted.module.final_layer[-1].weight.detach())
    assert torch.allclose(weights[0], -weights[1], atol=1e-4) and weights[0].abs().max() > 0.01


@dataclass(frozen=True)
class Mine(Epochs):
    name: str = "mine"


def test_a_model_takes_an_own_datamodule_of_its_kind(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "Mine", Mine, raising=False)
    (path := tmp_path / "mine.yaml").write_text("_target_: __main__.Mine")
    for model in ("eegnet", "lstm", "auto"):
        assert isinstance(recipe_of(f"model={model}", f"datamodule={path}").inputs, Mine)
    (study := tmp_path / "study").mkdir()
    recipe, fold, _ = first_job(windows := planted(study), "model=tangent_logreg", f"datamodule={path}")
    predictions = cross_validate(recipe, windows, [fold])
    assert (predictions["label"] == predictions["predicted"]).mean() > 0.9
    with pytest.raises(UserError, match=r"cannot take datamodule=mine.*image"):
        recipe_of("model=resnet18", f"datamodule={path}")
