import numpy as np
import pytest
import torch

from creativenet.config.compose import compose
from creativenet.settings import instantiate
from creativenet.windows import Geometry


def band_power_db(sfreq):
    """Chung's bands for the same three rhythms, less the gain of a longer frame."""
    inputs = instantiate(
        compose("train", ["model=divergence_svm"])["datamodule"] | {"zscore_time": False}, "datamodule"
    )
    times = np.arange(sfreq) / sfreq
    signal = np.sin(2 * np.pi * np.outer([3, 11, 37], times)).sum(axis=0)
    tensor = inputs.representation(Geometry(("Cz",), (None,), sfreq, sfreq, 0.0))
    power = tensor.compute(torch.tensor(signal[None, None]).float())[0, :, :, 0].numpy()
    return np.median(power, axis=1) - 20 * np.log10(sfreq)


@pytest.mark.parametrize("sfreq", [2000, 5000])
def test_the_bands_hold_the_same_frequencies_at_any_rate(sfreq):
    np.testing.assert_allclose(band_power_db(sfreq), band_power_db(500), atol=0.5)
