import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from creativenet.analyses.ensemble.measures import HZ, AlphaSettings, EmgSettings, Spectrum, coupling
from creativenet.analyses.ensemble.players import CHANGE, correlations, read_scores
from creativenet.errors import UserError
from creativenet.recordings.events import Event
from creativenet.recordings.simulation.person import Noise


def pink(seed, seconds=60):
    noise = Noise(128 * seconds, 128, np.random.default_rng(seed))
    return noise, noise.background(2, 1.3, -np.inf)


def spectrum(signals):
    return Spectrum.of(signals.reshape(2, -1, 256).swapaxes(0, 1), ["O1", "O2"], 128)


def test_spectra_are_welchs_and_relative_power_averages_one():
    _, eeg = pink(0, seconds=2)
    np.testing.assert_allclose(spectrum(eeg).power, signal.welch(eeg, 128, nperseg=128)[1][:, HZ], rtol=1e-3)
    assert spectrum(eeg).relative_power.mean() == pytest.approx(1)


@pytest.mark.parametrize("alpha_hz", [7.2, 8.5, 10.0, 11.7, 12.6])
def test_the_alpha_frequency_is_found_between_bins(alpha_hz):
    noise, eeg = pink(0)
    peak = AlphaSettings().peak(spectrum(eeg + 0.6 * noise.peak(2, alpha_hz, 0.6)).power.mean(axis=0))
    assert peak.hz == pytest.approx(alpha_hz, abs=0.3)


def test_a_bare_slope_has_no_clear_peak():
    assert all(AlphaSettings().peak(spectrum(pink(seed)[1]).power.mean(axis=0)) is None for seed in range(30))


def test_low_and_high_alpha_are_the_areas_either_side_of_the_peak():
    ramp = Spectrum(("O1",), HZ.reshape(-1, 1, 1).astype(float), 1)
    np.testing.assert_allclose(
        ramp.bands(9.3, relative=False).ravel(), [2 * 8.3, 2 * 10.3, 4 * 9.3], rtol=1e-4
    )


@pytest.mark.parametrize("gain", [6, 60])
def test_emg_onsets_survive_hum_drift_and_clicks(gain):
    time_s = np.arange(20 * 500) / 500
    emg = np.random.default_rng(0).standard_normal(len(time_s))
    bursts = [(2.0, 4.5), (5.0, 5.4), (9.31, 17.0)]
    for start, stop in bursts:
        emg[(time_s >= start) & (time_s < stop)] *= gain
    emg += 30 * np.sin(2 * np.pi * 50 * time_s) + 200 * np.sin(time_s) + 40 * (time_s == 7)
    found = [(at, at + length) for at, length, state, *_ in EmgSettings().periods(emg, 500) if state == "on"]
    np.testing.assert_allclose([start for start, _ in found], [start for start, _ in bursts], atol=0.05)
    np.testing.assert_allclose([stop for _, stop in found], [stop for _, stop in bursts], atol=0.1)


@pytest.mark.parametrize("scale", [0, 1])
def test_a_silent_or_resting_muscle_is_never_on(scale):
    emg = np.r_[scale * np.random.default_rng(0).standard_normal(20000), np.zeros(5000)]
    assert EmgSettings().periods(emg, 500) == [Event(0, 50, "off")]


def test_phase_locking_is_one_for_a_shifted_phase_and_only_in_its_band():
    rng = np.random.default_rng(0)
    ours, theirs = (np.fft.rfft(rng.standard_normal((30, 3, 128))) for _ in range(2))
    theirs[..., 8:13] = 3j * ours[..., 8:13]
    epochs = {"a": np.fft.irfft(ours), "b": np.fft.irfft(theirs)}
    rows = coupling(epochs, 128, {"alpha": (8, 12), "beta": (13, 30)}).set_index("band")
    np.testing.assert_allclose(rows.loc["alpha", ["value", "p_corrected"]], [[1, 1 / 30]] * 2)
    assert (rows.loc["beta", "p_corrected"] > 0.05).all()


def test_independent_players_are_called_coupled_once_in_twenty():
    rng = np.random.default_rng(0)
    groups = (dict(zip("abc", rng.standard_normal((3, 20, 2, 32)), strict=True)) for _ in range(400))
    rate = np.mean([coupling(group, 32, {"alpha": (8, 12)}).p_corrected.min() <= 0.05 for group in groups])
    assert 0.02 < rate < 0.08


def test_scores_are_correlated_only_when_there_are_enough_players():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"score": "eq", "value": np.arange(12), CHANGE: rng.normal(-np.arange(12), 3)})
    assert correlations(table[:9], rng).empty
    result, expected = correlations(table, rng).iloc[0], stats.spearmanr(table.value, table[CHANGE])
    assert result.spearman_rho == pytest.approx(expected.statistic)
    assert result.p == pytest.approx(expected.pvalue, abs=0.01)


def test_scores_are_read_as_a_spreadsheet_saves_them(tmp_path):
    (tmp_path / "s.csv").write_text(
        "Player;EQ;Instrument\r\nB;41,5;alto\r\nA;n/a;tenor\r\n", encoding="utf-8-sig"
    )
    scores = read_scores(tmp_path / "s.csv", ["A", "B", "C"], None)
    assert list(scores) == ["eq"]
    np.testing.assert_array_equal(scores["eq"], [np.nan, 41.5, np.nan])


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        ("A,1\nA,2", "listed twice"),
        ("A,1\nB,4o", "no number"),
        ("X,1", "none of the players"),
        ("A,x", "no column"),
    ],
)
def test_doubtful_scores_are_refused(tmp_path, rows, advice):
    (tmp_path / "s.csv").write_text(f"subject,eq\n{rows}\n")
    with pytest.raises(UserError, match=advice):
        read_scores(tmp_path / "s.csv", ["A", "B"], None)
