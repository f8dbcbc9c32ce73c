import matplotlib
import mne
import numpy as np
import pytest
import pywt
import torch

from creativenet.datamodules.scalogram import IMAGENET_MEAN, IMAGENET_STD, Scalogram, WaveletTransform
from creativenet.errors import UserError
from creativenet.windows import Geometry

SFREQ, LENGTH = 500.0, 2000
GEOMETRY = Geometry(("Fz", "Pz"), (None, None), SFREQ, LENGTH)
FREQUENCIES = Scalogram().frequencies
SIGNAL = np.random.default_rng(0).normal(size=LENGTH)
MIDDLE = slice(700, 1300)


def magnitudes(signal, wavelet="morlet", frequencies=FREQUENCIES, width=None):
    transform = WaveletTransform(wavelet, frequencies, SFREQ, len(signal), width or len(signal))
    return transform(torch.tensor(signal).float()[None])[0].numpy()


def formula(signal):
    """MATLAB's definition, step by step."""
    half = len(signal) // 2
    padded = np.pad(signal, (half, len(signal) - half), "symmetric")
    omega = 2 * np.pi * np.fft.fftfreq(len(padded), 1 / SFREQ)
    scales = 6 / (2 * np.pi * FREQUENCIES[:, None])
    filters = 2 * np.exp(-((scales * omega - 6) ** 2) / 2) * (omega > 0)
    return np.abs(np.fft.ifft(np.fft.fft(padded) * filters))[:, half : half + len(signal)]


def error(ours, theirs):
    return np.abs(ours - theirs).max() / theirs.max()


def tone(frequency_hz, amplitude=1.0):
    return amplitude * np.sin(2 * np.pi * frequency_hz * np.arange(LENGTH) / SFREQ)


def test_the_grid_has_forty_voices_per_octave():
    np.testing.assert_allclose(FREQUENCIES, 30 * 2 ** (-np.arange(133) / 40))


@pytest.mark.parametrize("length", [2000, 751])
def test_it_equals_the_formula_up_to_the_edges(length):
    assert error(magnitudes(SIGNAL[:length]), formula(SIGNAL[:length])) < 1e-4


@pytest.mark.parametrize("every", [5, 25])
def test_a_narrow_image_holds_the_exact_values_at_its_column_centres(every):
    assert error(magnitudes(SIGNAL, width=LENGTH // every), formula(SIGNAL)[:, every // 2 :: every]) < 1e-4


def test_a_sinusoid_has_its_amplitude_at_its_frequency():
    np.testing.assert_allclose(magnitudes(tone(15, 7))[40, MIDDLE], 7, rtol=1e-3)


def test_it_agrees_with_pywavelets_and_mne():
    ours, scales = magnitudes(SIGNAL)[:, MIDDLE], 0.9549297 * SFREQ / FREQUENCIES
    theirs = (
        np.abs(pywt.cwt(SIGNAL, scales, "cmor2.0-0.9549297", method="fft", precision=16)[0])
        * 2
        / np.sqrt(scales)[:, None]
    )
    assert error(ours, theirs[:, MIDDLE]) < 0.03
    wavelets = mne.time_frequency.morlet(SFREQ, FREQUENCIES, 6, zero_mean=False)
    theirs = np.abs(
        [np.convolve(SIGNAL, 2 * wavelet / np.abs(wavelet).sum(), "same") for wavelet in wavelets]
    )
    assert error(ours, theirs[:, MIDDLE]) < 1e-3


@pytest.mark.parametrize(
    "name", ["cmor1.5-1.0", "cgau4", "mexh", "morl", "gaus3", "shan1.5-1.0", "fbsp2-1.0-1.0"]
)
def test_other_wavelets_agree_with_pywavelets(name):
    psi, times = pywt.ContinuousWavelet(name).wavefun(12)
    peak = abs(np.fft.fftfreq(1 << 18, times[1] - times[0])[np.abs(np.fft.fft(psi, 1 << 18)).argmax()])
    peak = pywt.ContinuousWavelet(name).center_frequency or peak
    signal = tone(9) + tone(11.5, 0.7)
    theirs = np.abs(pywt.cwt(signal, [peak * SFREQ / 10], name, precision=16)[0])[0, MIDDLE]
    ours = magnitudes(signal, name, np.array([10.0]))[0, MIDDLE]
    assert np.corrcoef(ours, theirs)[0, 1] > 0.97  # PyWavelets' output lies up to half a sample off


def test_the_first_channel_is_on_top_with_high_frequencies_first():
    image = Scalogram(limit=2).representation(GEOMETRY)(
        torch.tensor(np.array([[tone(15), tone(7.5)]])).float()
    )
    assert image.shape == (1, 3, 224, 224)
    column = image[0, 0, :, 112].numpy() * IMAGENET_STD[0] + IMAGENET_MEAN[0]
    assert (column[:112].argmax(), column[112:].argmax()) == pytest.approx(
        (40 * 112 / 133, 80 * 112 / 133), abs=1
    )
    assert column.max() == pytest.approx(0.5, abs=0.01)


def test_colours_are_matplotlib_s_and_saturate_at_the_limit():
    signals = torch.tensor(np.array([[tone(15, 50), tone(15, 0)]])).float()
    image = Scalogram(limit=12, colormap="jet").representation(GEOMETRY)(signals)[0, :, :, 112].numpy().T
    expected = matplotlib.colormaps["jet"]([1.0, 0.0])[:, :3]
    np.testing.assert_allclose(image[[34, 200]] * IMAGENET_STD + IMAGENET_MEAN, expected, atol=1e-5)


def test_the_limit_comes_from_the_training_windows_unless_it_is_given():
    fitted, given = (Scalogram(limit=limit).representation(GEOMETRY) for limit in (None, 12))
    for representation in (fitted, given):
        representation.fit([representation.compute(torch.tensor(np.array([[tone(15, 5)] * 2])).float())])
    assert (float(fitted.limit), float(given.limit)) == pytest.approx((5, 12), rel=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wavelet": "db4"}, "not a continuous"),
        ({"high_hz": 300}, "half the sampling"),
        ({"low_hz": 40}, "below"),
        ({"colormap": "jett"}, "'jet'"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(UserError, match=message):
        Scalogram(**settings).representation(GEOMETRY)


@pytest.mark.parametrize(
    "settings",
    [
        {"limit": 0.2},
        {"limit": 0.2, "size_px": 400, "wavelet": "cgau4"},
        {"limit": 0.2, "size_px": 128, "wavelet": "shan1.5-1.0"},
        {"limit": 0.2, "size_px": 48, "voices_per_octave": 100},
        {"voices_per_octave": 2},
    ],
)
def test_the_cpu_s_short_cuts_give_the_images_that_a_gpu_or_a_gradient_gets(settings):
    """Signals that need a gradient take every filter and PyTorch's own resizing."""
    noise = torch.randn(3, 2, LENGTH, generator=torch.Generator().manual_seed(0))
    signals, representation = noise + 0.05 * noise.cumsum(-1), Scalogram(**settings).representation(GEOMETRY)
    fast, plain = representation.compute(signals), representation.compute(signals.clone().requires_grad_())
    assert error(fast.numpy(), plain.detach().numpy()) < 1e-5
    # PyTorch places the rows in float32, which shows where two channels meet. A grey level is 0.017.
    torch.testing.assert_close(representation.scale(fast), representation.scale(plain), atol=5e-4, rtol=0)


def test_a_sixth_of_the_morlet_filters_need_an_inverse_transform():
    assert len(Scalogram().representation(GEOMETRY).transform.fewer_filters) < len(FREQUENCIES) / 6
