"""What the models for unseen people must find, and what they must ignore."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from planted_studies import SFREQ, TINY, first_job, recipe_of, recording, study_of
from sklearn.metrics import balanced_accuracy_score

from creativenet.datamodules.scalogram_planes import ScalogramPlanes
from creativenet.datamodules.spectra import Spectrum, whitening_matrix
from creativenet.errors import UserError
from creativenet.evaluation.verdict import verdict
from creativenet.experiment.crossvalidation import validation_score
from creativenet.models.evoked import is_evoked, waveform_z
from creativenet.models.networks.eegnet import EegNet
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import Geometry, study_windows

PLANES = "model=resnet18", "datamodule=scalogram_planes"
BRIEF = "trainer.max_epochs=3", "trainer.draws_per_epoch=256", "trainer.batch_size=16"


def flicker(folder, locked=False, step_s=2.0):
    """Four people of very different amplitude, with 40 trials of a weak rhythm at 14.3 or 17.3 Hz."""
    rng, times, recordings = np.random.default_rng(0), np.arange(256) / SFREQ, []
    for subject in range(4):
        labels, signal = rng.permutation(40) % 2, rng.normal(size=(4, 40, 256))
        phases = rng.uniform(0, 0 if locked else 2 * np.pi, (40, 1))
        signal[:2] += 0.4 * np.sin(2 * np.pi * (14.3 + 3 * labels[:, None]) * times + phases)
        signal += 3 * rng.normal(size=(40, 256)) * np.array([1, -1, 1, 1])[:, None, None]
        events = [(2.0 * trial, 2.0, "ab"[label]) for trial, label in enumerate(labels)]
        signal = 1e-6 * 3**subject * signal.reshape(4, -1)
        recordings.append(recording(folder, signal, f"{subject}.edf", f"S{subject}", events=events))
    return study_windows(
        study_of(recordings), DataSettings(windows=WindowSettings(length_s=2, step_s=step_s))
    )


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return flicker(tmp_path_factory.mktemp("flicker"))


def scored(windows, *words):
    recipe, fold, job = first_job(windows, "split=loso", *words)
    fitted = recipe.model.fit(job)
    return fitted, balanced_accuracy_score(
        windows.labels[fold.test], fitted.predict(windows, fold.test).argmax(1)
    )


@pytest.mark.parametrize(
    "words",
    [["model=logpower_net"], ["model=eegnet"], PLANES, ["model=peaks_logreg"], ["model=spectrum_logreg"]],
    ids=lambda words: words[0],
)
def test_a_narrow_rhythm_is_found_in_a_new_person_of_another_amplitude(windows, words):
    assert scored(windows, *words, *BRIEF)[1] > 0.85


def test_auto_finds_it_where_its_covariance_models_fail(windows):
    fitted, score = scored(windows, "model=auto", *BRIEF)
    assert set(fitted.weights) == {"spectrum", "peaks", "logpower"} and score > 0.85
    assert fitted.chosen["tangent on validation"] < 0.7


def test_only_a_waveform_that_is_locked_to_the_event_counts_as_evoked(windows, tmp_path):
    def evoked(windows):
        return is_evoked(first_job(windows, "model=eegnet", "split=loso")[2])

    locked = flicker(tmp_path, locked=True)
    assert evoked(locked) and not evoked(windows)
    sliding = study_windows(locked.study, DataSettings(windows=WindowSettings(length_s=1, step_s=0.5)))
    brief = study_windows(windows.study, DataSettings(windows=WindowSettings(length_s=0.8, step_s=1.5)))
    assert evoked(brief) and not evoked(sliding)
    assert scored(locked, "model=eegnet", *TINY)[0].chosen == {"signal": "evoked"}


def test_a_difference_in_power_alone_gives_a_standard_normal_score():
    rng, labels = np.random.default_rng(0), np.arange(60) % 2
    gains = 1 + 2 * labels[:, None, None] * np.array([1, 0, 0])[:, None]
    scores = [waveform_z(gains * rng.normal(size=(60, 3, 32)), np.eye(2)[labels]) for _ in range(200)]
    assert abs(np.mean(scores)) < 0.25 and 0.8 < np.std(scores) < 1.2


def test_whitening_decorrelates_and_survives_an_average_reference():
    generator = torch.Generator().manual_seed(0)
    signals = (torch.eye(5) + 0.5) @ torch.randn(40, 5, 500, generator=generator)
    white = (whitening_matrix(signals) @ signals).transpose(0, 1).flatten(1)
    torch.testing.assert_close(torch.cov(white), torch.eye(5), atol=0.06, rtol=0)
    assert whitening_matrix(signals - signals.mean(1, keepdim=True)).abs().max() < 20


@pytest.mark.parametrize(("n_samples", "sfreq"), [(512, 128), (102, 127.5), (64, 64), (3000, 100)])
def test_the_bands_of_white_noise_hold_its_variance(n_samples, sfreq):
    spectrum = Spectrum(n_samples, sfreq, 1, 40, 0.5)
    noise = 3 * torch.randn(800, 1, n_samples, generator=torch.Generator().manual_seed(0))
    power = spectrum(noise).square().sum(-1).mean((0, 1)) @ spectrum.bands.T
    torch.testing.assert_close(power, torch.full_like(power, 9), rtol=0.15, atol=0)


def test_a_plane_shows_a_burst_at_its_channel_frequency_and_time():
    geometry, times = Geometry(("TP9", "AF7"), (None, None), 256, 1024), torch.arange(1024) / 256
    signals = torch.zeros(1, 2, 1024)
    signals[0, 1] = 5 * torch.sin(2 * torch.pi * 17 * times) * (times < 2.5)
    planes = ScalogramPlanes(time_bins=4).representation(geometry)
    amplitude = planes.log_power(planes.compute(signals))[0].div(2).exp()
    assert amplitude.shape == (2, 40, 4) and amplitude[0].max() < 0.01
    assert planes.frequencies[amplitude[1, :, 1].argmax()] == 17
    assert amplitude[1, 16, 1] == pytest.approx(5, rel=0.02) and amplitude[1, 16, 3] < 0.2


def test_imagenet_weights_are_refused_for_a_narrow_resnet():
    with pytest.raises(UserError, match=r"model\.width=null"):
        recipe_of(*PLANES, "model.pretrained=true")


def test_held_inputs_train_the_same_network(windows):
    held, read = (
        scored(windows, "model=logpower_net", *BRIEF, f"trainer.cache_inputs_mb={size}")[0].state()
        for size in (100, 0)
    )
    for name, array in held.items():
        np.testing.assert_allclose(array, read[name], atol=1e-4)


def test_validation_people_are_trained_on_unless_something_watches_them(windows):
    assert scored(windows, "model=logpower_net", *TINY)[0].validation_score is None
    assert scored(windows, "model=logpower_net", *TINY, "trainer.patience=2")[0].validation_score is not None
    # A search must not train on them: with their labels swapped, its score is then below chance.
    recipe, fold, job = first_job(windows, "model=logpower_net", "split=loso", *BRIEF)
    labels = windows.table["label"].to_numpy().copy()
    labels[fold.validation] = np.where(labels[fold.validation] == "a", "b", "a")
    assert validation_score(recipe.model, replace(job, windows=windows.relabelled(labels))) < 0.15


def test_the_weights_of_a_plain_eegnet_still_load(windows):
    recipe, fold, job = first_job(windows, "model=eegnet", *TINY)
    plain = EegNet().fit(job)
    restored = recipe.model.restore(plain.state(), job.setup)
    np.testing.assert_allclose(restored.predict(windows, fold.test), plain.predict(windows, fold.test))


def test_the_verdict_says_when_the_baseline_sees_other_channels():
    score = {"balanced_accuracy": 0.6}
    metrics = {
        **dict.fromkeys(("mean", "chance", "pooled"), score),
        "subjects": {"S": {"missing_classes": []}},
        "intervals": {"balanced_accuracy": None},
        "test": {"p": None, "reason": ""},
        "baseline": {"name": "tangent_logreg", "mean": score, "channels": [*"ABCDE", "Fz", "Pz"]},
    }
    assert "It sees 7 channels and the network 2 channels (Fz, Pz)" in verdict(
        metrics | {"channels": ["Fz", "Pz"]}
    )
    assert "channels" not in verdict(metrics | {"channels": metrics["baseline"]["channels"][::-1]})
