import json
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.recordings.simulation import simulated_folder

SMALL = {
    "story": {"blocks": 3, "block_s": 10},
    "viart": {"canvases": 1, "blocks": 3, "block_s": 10},
    "proverbs": {"trials": 25},
    "pitch": {"trials": 30},
    "improv": {"blocks": 5, "block_s": 15},
}


def settings(name, **changes):
    data = compose("simulate", [f"data={name}"])["data"]
    return {**data["simulation"], "subjects": 1, "sfreq_hz": 100, **SMALL[name], **changes}


def read(folder):
    raw = mne.io.read_raw_edf(next(folder.glob("*.edf")), preload=True, verbose="error")
    return raw, json.loads((folder / "simulated.json").read_text())


def block_powers_db(raw, channel, band_hz, segment_s=None):
    course = signal.sosfiltfilt(
        signal.butter(4, band_hz, "band", fs=100, output="sos"), raw.get_data(channel)[0]
    )
    spans = [event["onset"] + np.array(segment_s or (0, event["duration"])) for event in raw.annotations]
    return np.array([10 * np.log10(course[round(100 * a) : round(100 * b)].var()) for a, b in spans])


@pytest.mark.parametrize("name", SMALL)
def test_files_hold_the_effect_that_simulated_json_records(name):
    raw, truth = read(simulated_folder(settings(name)))
    assert set(compose("simulate", [f"data={name}"])["data"]["classes"]) <= set(raw.annotations.description)
    assert 5 < np.median(raw.get_data().std(axis=1)) * 1e6 < 20
    for rhythm in truth["planted"]:
        planted = [rhythm["power_db"][label] for label in raw.annotations.description]
        measured = block_powers_db(raw, rhythm["channels"][0], rhythm["band_hz"], rhythm["segment_s"])
        line = stats.linregress(planted, measured)
        assert 0.3 < line.slope < 1.3  # below 1, because the background does not change
        assert line.pvalue < 0.01


def test_the_pitch_effect_is_confined_to_its_segment_band_and_side():
    raw, _ = read(simulated_folder(settings("pitch")))
    pitch = ["CDEFGAB".index(label[0]) for label in raw.annotations.description]

    def correlation(*where):
        return stats.pearsonr(pitch, block_powers_db(raw, *where)).statistic

    assert correlation("FC5", (15, 28), (0.3, 0.6)) > 0.6
    assert correlation("FC6", (15, 28), (0.3, 0.6)) < -0.6
    assert abs(correlation("FC5", (15, 28), (-0.1, 0.2))) < 0.25
    assert abs(correlation("FC5", (4, 8), (0.3, 0.6))) < 0.25


def test_without_an_effect_the_signal_does_not_depend_on_the_labels():
    from creativenet.recordings.simulation.papers import Story
    from creativenet.recordings.simulation.paradigm import in_sequence
    from creativenet.recordings.simulation.person import Person

    def eeg(labels, effect):
        return Person(Story.channels, 100, (0, 0)).perform(in_sequence(labels, 4, 1), Story.rhythms, effect)

    labels = ["description", "background"]
    np.testing.assert_array_equal(eeg(labels, 0), eeg(labels[::-1], 0))
    assert np.abs(eeg(labels, 1) - eeg(labels[::-1], 1)).max() > 1


def test_groups_and_sessions_reach_the_manifest():
    pitch = pd.read_csv(simulated_folder(settings("pitch", subjects=2, trials=1)) / "manifest.csv")
    viart = pd.read_csv(simulated_folder(settings("viart", canvases=2, blocks=1, block_s=1)) / "manifest.csv")
    assert list(pitch.group) == ["trained", "untrained"]
    assert list(viart.subject + viart.session) == ["S01canvas1", "S01canvas2"]


def test_parallel_runs_share_one_whole_entry_and_a_seed_repeats(tmp_path, monkeypatch):
    tiny = settings("story", blocks=1, block_s=2)
    first = (simulated_folder(tiny) / "S01.edf").read_bytes()
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path))
    with ThreadPoolExecutor(3) as pool:
        copies = list(pool.map(lambda _: (simulated_folder(tiny) / "S01.edf").read_bytes(), range(3)))
    assert copies == [first] * 3
    assert len([path for path in (tmp_path / "simulated").iterdir() if path.is_dir()]) == 1
    assert (simulated_folder({**tiny, "seed": 1}) / "S01.edf").read_bytes() != first


def test_a_failed_simulation_publishes_nothing(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("full")

    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path))
    monkeypatch.setattr("creativenet.recordings.simulation.writing.write_json", full_disk)
    with pytest.raises(OSError, match="full"):
        simulated_folder(settings("story", blocks=1, block_s=2))
    assert not list(tmp_path.rglob("*.edf"))


@pytest.mark.parametrize("change", [{"effect": -1}, {"subjects": 0}, {"sfreq_hz": 20}])
def test_impossible_settings_name_their_key(change):
    with pytest.raises(UserError, match=f"data.simulation.{next(iter(change))}"):
        simulated_folder(settings("story", **change))
