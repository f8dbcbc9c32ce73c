from types import SimpleNamespace

import numpy as np
import pytest

from creativenet.analyses.sources import analysis, contrast
from creativenet.config.compose import compose
from creativenet.preprocessing.steps import parse_steps


@pytest.fixture
def maps(monkeypatch):
    """Thirteen significant sources, 40 mm apart, each 0.8 of the one before, and one that is not."""
    monkeypatch.setattr(contrast, "region_names", lambda places: ["somewhere"] * len(places))
    sizes = 0.8 ** np.arange(14)[None]
    test = SimpleNamespace(t=5 * sizes, p=np.where(np.arange(14) < 13, 0.01, 0.5)[None])
    return contrast.Maps(
        ("a", "b"), {"gamma": (30.5, 50)}, np.outer(np.arange(14), [40.0, 0, 0]), sizes, sizes, test, 0.05
    )


def test_twelve_peaks_are_listed_however_small_and_the_rest_are_counted(maps):
    config = compose("analyze", ["analysis=sources"])["analysis"]
    keys = [config[key] for key in ("peak_distance_mm", "peaks_per_band", "min_peak_fraction")]
    found = contrast.find_peaks(maps, *keys)
    np.testing.assert_allclose(found["share_of_largest"], 0.8 ** np.arange(12), atol=0.001)
    assert set(found["peaks_in_band"]) == {13}
    assert len(contrast.find_peaks(maps, 30, 20, 0)) == 13
    assert len(contrast.find_peaks(maps, 30, 20, 0.25)) == 7


@pytest.mark.parametrize(
    ("words", "codes"),
    [
        ([], ["no_artefact_removal"]),
        (["data=eegmat"], ["no_artefact_removal"]),
        (["preprocess=minimal"], ["filtered_band", "no_artefact_removal"]),
        (["preprocess=sasaki"], []),
    ],
)
def test_the_default_cleaning_passes_gamma_and_unfit_cleaning_is_named(maps, words, codes):
    steps = parse_steps(compose("analyze", ["analysis=sources", "data.root=lab", *words])["preprocess"])
    assert [caveat.code for caveat in analysis._cleaning_caveats(maps, steps, simulated=False)] == codes
