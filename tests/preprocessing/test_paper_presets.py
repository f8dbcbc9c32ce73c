"""The papers' presets on other labs' recordings."""

import numpy as np
import pytest

from creativenet.errors import UserError
from creativenet.preprocessing.pipeline import apply_steps
from creativenet.preprocessing.steps import ica
from creativenet.preprocessing.steps.filters import Notch
from creativenet.preprocessing.steps.reference import Reference
from creativenet.recordings.reading import read_recording

PINS = [f"A{pin}" for pin in range(1, 9)]


@pytest.mark.parametrize("name", ["chung", "sasaki"])
@pytest.mark.parametrize("mains_hz", [50, 60])
def test_the_hum_of_either_mains_is_removed_and_gamma_stays(make_raw, preset, name, mains_hz):
    raw = make_raw(20, sfreq=250, channels=["Cz", "Pz"])
    waves = np.sin(2 * np.pi * np.outer([mains_hz, 45], raw.times))
    raw[:, :] = raw.get_data() + 50e-6 * waves
    filters = {key: step for key, step in preset(name).items() if key in ("notch", "bandpass")}
    hum, gamma = 2 * (apply_steps(raw, filters)[0].get_data() * waves)[:, 1000:-1000].mean(axis=1) / 50e-6
    assert abs(hum) < 0.02
    assert gamma == pytest.approx(1, abs=0.02)


def test_two_notches_share_their_common_harmonics_and_must_not_overlap(make_raw):
    raw = make_raw(2, sfreq=640, channels=["Cz"])
    lines = apply_steps(raw, {"notch": Notch((50, 60))})[1]["notch"]["frequencies_hz"]
    assert lines == [50, 60, 100, 120, 150, 180, 200, 240, 250, 300]
    with pytest.raises(UserError, match="overlap"):
        apply_steps(raw, {"notch": Notch((50, 60), width_hz=10)})


def rated(monkeypatch, n_brain):
    """ICLabel calls the first components brain, and the rest "other"."""

    def rate(maps, *_):
        return np.eye(7)[np.where(np.arange(maps.shape[1]) < n_brain, 0, 6)]

    monkeypatch.setattr(ica.iclabel, "ratings", rate)


@pytest.mark.parametrize("n_brain", [1, 3])
def test_sasakis_rule_holds_however_few_components_pass(make_raw, preset, monkeypatch, n_brain):
    rated(monkeypatch, n_brain)
    cleaned, log = apply_steps(make_raw(8), {"ica": preset("sasaki")["ica"]})
    signal, maps = cleaned.get_data(log["ica"]["maps"]["channels"]), np.array(log["ica"]["maps"]["values"])
    assert np.linalg.matrix_rank(signal, rtol=1e-6) == len(maps) == n_brain
    explained = maps.T @ np.linalg.lstsq(maps.T, signal)[0]
    assert (signal - explained).std() < 0.01 * signal.std()
    assert "warning" not in log["ica"]
    removed = np.array(log["ica"]["removed_maps"]["values"])
    lost = make_raw(8).get_data(log["ica"]["maps"]["channels"]) - signal
    assert log["ica"]["removed_maps"]["titles"] == ["other 100%"] * log["ica"]["removed"]
    sizes = np.linalg.lstsq(np.vstack([maps, removed]).T, lost)[0].std(axis=1)
    assert sizes[:n_brain].max() < 0.02 * sizes[n_brain:].max()  # the maps are rounded to 3 places


def test_no_other_rule_takes_over_unless_the_methods_say_so(make_raw, preset, monkeypatch):
    rated(monkeypatch, 0)
    with pytest.raises(UserError, match=r"passed 0 of .*if_too_few=remove_artefacts"):
        apply_steps(make_raw(8), {"ica": preset("sasaki")["ica"]})
    assert "fewer than" not in preset("sasaki")["ica"].describe()
    assert "where fewer than 4 passed" in ica.BrainIca(min_kept=4, if_too_few="remove_artefacts").describe()


@pytest.mark.parametrize("name", ["cong", "shemyakina"])
def test_a_biosemi_recording_never_stays_without_a_reference(make_raw, preset, name):
    raw = make_raw(2, channels=[*PINS, "EXG1"], kinds=["eeg"] * 8 + ["misc"], placed=False)
    cleaned, log = apply_steps(raw, {"reference": preset(name)["reference"]})
    eeg = raw.get_data(PINS)
    np.testing.assert_allclose(cleaned.get_data(PINS), eeg - eeg.mean(axis=0), atol=1e-18)
    assert "common average" in log["reference"]["warning"]
    other = make_raw(2)
    kept = apply_steps(other, {"reference": preset(name)["reference"]})[0]
    np.testing.assert_array_equal(kept.get_data(), other.get_data())


def test_the_pins_a1_and_a2_are_not_ears(make_raw):
    ears = Reference("linked_ears")
    with pytest.raises(UserError, match="numbered cap"):
        apply_steps(make_raw(2, channels=PINS, placed=False), {"reference": ears})
    raw = make_raw(2, channels=[*PINS, "M1", "M2"], placed=False)
    assert apply_steps(raw, {"reference": ears})[1]["reference"]["channels"] == ["M1", "M2"]
    assert ears.output(200, raw.ch_names)[1] == PINS


def test_chungs_fc9_and_fc10_lie_at_ft9_and_ft10(make_raw, tmp_path):
    places = []
    for row in ("FC", "FT"):
        raw = make_raw(2, channels=["Fz", "Cz", "Pz", "C3", f"{row}9", f"{row}10"], placed=False)
        raw.save(tmp_path / f"{row}_raw.fif", verbose="error")
        read = read_recording(tmp_path / f"{row}_raw.fif")
        assert read.ch_names == raw.ch_names
        places.append([channel["loc"][:3] for channel in read.info["chs"]])
    assert np.isfinite(places).all()
    np.testing.assert_array_equal(*places)
