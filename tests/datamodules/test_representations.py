import mne
import numpy as np
import pytest
import scipy.signal
import torch
from planted_studies import CHANNELS, planted

from creativenet.datamodules.augmentation import AUGMENTATIONS, augmentation
from creativenet.datamodules.epochs import Epochs
from creativenet.datamodules.sampling import balanced_sample, in_batches, spread_out
from creativenet.datamodules.stft_bands import CHUNG_BANDS, StftBands
from creativenet.errors import UserError
from creativenet.windows import Geometry

TRIAL = Geometry(("Fz", "Pz"), (None, None), 500.0, 600, -0.2)
SIGNALS = np.random.default_rng(0).normal(size=(40, 2, 600)).astype(np.float32)


@pytest.mark.parametrize("baseline", [True, False])
def test_band_power_equals_scipy_s_spectrogram_on_chung_s_grid(baseline):
    ours = StftBands(stop_s=0.8, baseline=baseline).representation(TRIAL).compute(torch.tensor(SIGNALS))
    assert ours.shape == (40, 5, 81, 2)
    hertz, times, spectrum = scipy.signal.spectrogram(
        SIGNALS, 500, np.hamming(50), 50, 45, 512, False, scaling="spectrum", mode="complex"
    )
    power, times = np.abs(spectrum * np.hamming(50).sum()) ** 2, np.round(times - 0.2, 6)
    assert len(times) == 111
    if baseline:
        power /= power[..., times < 0].mean(-1, keepdims=True)
    decibels = 10 * np.log10(power[..., (times >= 0) & (times <= 0.8)])
    expected = [
        decibels[:, :, (hertz >= low) & (hertz <= high)].mean(2) for low, high in CHUNG_BANDS.values()
    ]
    np.testing.assert_allclose(ours, np.transpose(expected, (1, 0, 3, 2)), atol=0.02)


def test_lowering_the_rate_keeps_slow_waves_and_drops_fast_ones():
    times = (np.arange(600) + 0.5) / 500
    signal = np.sin(2 * np.pi * 7 * times) + 3 * times + np.hanning(600) * np.cos(2 * np.pi * 200 * times)
    representation = Epochs(max_rate_hz=100).representation(TRIAL)
    slow = representation.compute(torch.tensor(signal)[None, None])[0, 0].numpy()
    times = times[::5]
    assert representation.geometry.sfreq == 100
    np.testing.assert_allclose(slow[2:-2], (np.sin(2 * np.pi * 7 * times) + 3 * times)[2:-2], atol=0.02)


def test_csd_is_read_for_the_chosen_channels_from_all(tmp_path):
    windows = planted(tmp_path, blocks=1)
    whole, chosen = (
        Epochs(channels=channels, csd=True).spatial(windows.geometry).read(windows, np.array([0]))[0]
        for channels in (None, ("pz", "FZ"))
    )
    np.testing.assert_allclose(chosen, whole[[CHANNELS.index("Pz"), CHANNELS.index("Fz")]], atol=1e-5)


def test_csd_without_positions_names_the_way_out():
    with pytest.raises(UserError, match=r"datamodule\.csd=false"):
        Epochs(csd=True).spatial(TRIAL)


@pytest.mark.filterwarnings("ignore")  # importing braindecode warns of MNE's montage names
@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_an_augmentation_changes_windows_as_its_seed_says_in_any_unit(name):
    def augmented(probability, unit=1.0):
        return augmentation([name], probability, TRIAL, [0, 1])(torch.tensor(SIGNALS) * unit).numpy() / unit

    assert np.abs(augmented(1) - SIGNALS).max() > 0.1
    np.testing.assert_allclose(augmented(1, unit=100.0), augmented(1), atol=1e-3)
    np.testing.assert_allclose(augmented(0), SIGNALS, atol=1e-5)


def test_draws_balance_the_classes_and_repeat_only_the_rare_one():
    labels = np.r_[np.zeros(100, int), np.ones(5, int)]
    drawn = balanced_sample(np.arange(105), labels, 40, np.random.default_rng(0))
    assert np.bincount(labels[drawn]).tolist() == [20, 20] and len(set(drawn)) == 25
    assert spread_out(np.arange(105), labels, 4).tolist() == [0, 99, 100, 104]


def test_no_batch_is_a_single_window():
    assert [[len(batch) for batch in in_batches(np.arange(n), 4)] for n in (9, 10, 0)] == [
        [4, 5],
        [4, 4, 2],
        [],
    ]


@pytest.mark.parametrize("span", [(None, 0), (-0.1, 0.05), (None, None)])
def test_baseline_correction_equals_mne_s_and_reaches_a_network(span):
    epochs = mne.EpochsArray(
        SIGNALS, mne.create_info(2, 500.0, "eeg"), tmin=-0.2, baseline=span, verbose="error"
    )
    representation = Epochs(baseline_s=span).representation(TRIAL)
    np.testing.assert_allclose(representation(torch.tensor(SIGNALS)), epochs.get_data(), atol=1e-5)


@pytest.mark.parametrize("span", [(-0.5, 0), (0.2, 0.1), (0, 5)])
def test_a_baseline_outside_the_windows_is_refused(span):
    with pytest.raises(UserError, match=r"baseline_s.*data\.windows\.start_s"):
        Epochs(baseline_s=span).representation(TRIAL)
