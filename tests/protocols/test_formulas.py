"""Steps of the papers that call a library, against formulas and planted values that owe it nothing."""

import mne
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

from creativenet.datamodules.stft_bands import StftBands
from creativenet.models.classical.spatial_filters import Csp
from creativenet.preprocessing.steps.asr import Asr, clean_levels
from creativenet.windows import Geometry

RNG = np.random.default_rng


def cosines(rows, others):
    unit = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in (rows, others)]
    return np.abs(unit[0] @ unit[1].T)


def planted_covariances(variances):
    """One window of each class, (classes, 1 band, channels, channels), and the true unmixing."""
    mixing = RNG(0).standard_normal((len(variances[0]),) * 2)
    return np.array([[mixing * own @ mixing.T] for own in np.array(variances)]), np.linalg.inv(mixing)


def test_sasakis_filters_are_both_ends_of_the_generalised_eigenvalues():
    covariances, _ = planted_covariances([[9, 7, 5, 1, 0.7, 0.5], [1] * 6])
    first, second = covariances[:, 0]
    expected = scipy.linalg.eigh(first, first + second)[1].T[[0, 5, 1, 4]]
    filters = Csp(n_filters=4, pick="ends").fit(covariances, np.arange(2), None)["filters"][0]
    np.testing.assert_allclose(np.diag(cosines(filters, expected)), 1)


def test_multiclass_csp_unmixes_the_sources_that_differ_between_classes():
    covariances, unmixing = planted_covariances([[1, 6, 1, 1, 1], [1, 1, 1, 5, 1], [1, 1, 1, 1, 4]])
    filters = Csp(n_filters=3).fit(covariances, np.arange(3), None)["filters"][0]
    np.testing.assert_allclose(cosines(unmixing[[1, 3, 4]], filters).max(axis=1), 1, atol=1e-3)


def test_chungs_z_score_is_taken_over_all_111_frames_before_81_are_kept():
    signals = RNG(0).standard_normal((1, 1, 600)).astype(np.float32)
    frames = np.lib.stride_tricks.sliding_window_view(signals[0, 0], 50)[::5] * np.hamming(50)
    power = np.abs(np.fft.rfft(frames, 512)[:, 9:14]) ** 2  # 8.8 to 12.7 Hz
    alpha = np.log(power / power[:15].mean(axis=0)).mean(axis=1)
    settings = StftBands(bands={"alpha": (8, 13)}, stop_s=0.8, zscore_time=True)
    tensor = settings.representation(Geometry(("Fz",), (None,), 500.0, 600, -0.2))
    expected = (alpha - alpha.mean()) / alpha.std(ddof=1)
    np.testing.assert_allclose(tensor.compute(torch.tensor(signals)).ravel(), expected[15:96], atol=1e-3)


def test_asr_finds_the_mean_and_standard_deviation_of_the_clean_windows_among_artefacts():
    rms = RNG(0).normal(10, 1, (20, 2000))
    rms[:, :200] += RNG(1).exponential(20, (20, 200))
    mean, deviation = np.median(clean_levels(rms), axis=1)
    assert (mean, deviation) == pytest.approx((10, 1), abs=0.15)


@pytest.mark.parametrize(("share", "repaired"), [(0.5, False), (2.0, True)])
def test_asr_repairs_a_direction_only_beyond_its_cutoff(share, repaired):
    """In noise of bandwidth B, an RMS over T seconds has a relative standard deviation of 1 / sqrt(4 B T)."""
    band = scipy.signal.butter(8, (18, 38), "bandpass", fs=125, output="sos")  # ASR weights these alike
    signal = 1e-5 * scipy.signal.sosfilt(band, RNG(0).standard_normal((4, 125 * 40)))
    limit = 1 + 20 / np.sqrt(4 * 20 * 0.5)
    burst = slice(125 * 20, 125 * 22)
    signal[0, burst] *= share * limit
    raw = mne.io.RawArray(signal.copy(), mne.create_info(4, 125.0, "eeg"), verbose="error")
    left = Asr(cutoff=20).apply(raw)[0].get_data()[0, burst].std() / signal[0, burst].std()
    assert left < 0.3 if repaired else left == pytest.approx(1)
