"""`explain` finds what was planted, and nothing else."""

import shutil

import mne
import numpy as np
import pandas as pd
import pytest
from tiny_study import LINEAR, run_into, skip_reports

import creativenet
from creativenet.cli.main import main
from creativenet.evaluation.permutations import NullLabels
from creativenet.evaluation.task import make_task
from creativenet.experiment.explanation import statistics
from creativenet.experiment.explanation.parts import parts_of
from creativenet.recordings.head_model import standard_electrodes_m
from creativenet.windows import Geometry

CHANNELS, RATE_HZ, TRIALS = ["C3", "C4", "Fz", "Pz"], 64, 80
NOTHING = {"channels": [], "regions": [], "bands": [], "times": []}
NETWORK = ["model=logpower_net", "baseline=null", "trainer.max_epochs=3", "trainer.accelerator=cpu"]


def study(root, effect, subjects="ab"):
    """Trials of 1 s in correlated noise. `on` has 18 Hz at C3, or a bump at Pz at 350 ms; or a rating has."""
    root.mkdir()
    time_s = np.arange(RATE_HZ) / RATE_HZ
    for number, subject in enumerate(subjects):
        rng = np.random.default_rng(number)
        on, rating = rng.permutation(TRIALS) % 2, rng.normal(size=TRIALS)
        if effect == "people":
            on = np.full(TRIALS, number % 2)
        signal = rng.normal(size=(4, TRIALS, RATE_HZ)) + rng.normal(size=(TRIALS, RATE_HZ))
        wave = np.sin(2 * np.pi * 18 * time_s + rng.uniform(0, 7, (TRIALS, 1)))
        sizes = {"rhythm": 1.5 * on, "people": 1.5 * on, "rating": np.exp(rating / 2)}
        signal[0] += wave * sizes.get(effect, 0 * on)[:, None]
        signal[3] += (effect == "response") * 3 * on[:, None] * np.exp(-(((time_s - 0.35) / 0.02) ** 2))
        raw = mne.io.RawArray(
            1e-5 * signal.reshape(4, -1), mne.create_info(CHANNELS, RATE_HZ, "eeg"), verbose=0
        )
        raw.save(root / f"{subject}_raw.fif", verbose="error")
        kinds = np.array(["off", "on"])[on]
        events = {"onset": np.arange(TRIALS), "duration": 1, "trial_type": kinds, "rating": rating}
        pd.DataFrame(events).to_csv(root / f"{subject}.csv", index=False)
    rows = "".join(f"{name}_raw.fif,{name},{name}.csv\n" for name in subjects)
    (root / "manifest.csv").write_text(f"file,subject,events\n{rows}")
    return ["data=folder", f"data.root={root}", "preprocess=none", "split=loso", "data.windows.length_s=1"]


@pytest.fixture
def explain(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    monkeypatch.setattr("creativenet.experiment.explanation.run.write_report", lambda folder: None)

    def explained(effect, *words, subjects="ab"):
        return creativenet.explain(
            run_into(tmp_path / "run", *study(tmp_path / "study", effect, subjects), *words)
        )

    return explained


def peak(found, name, output):
    """The channel and the column of the largest value."""
    values = np.array(found["directions"][name][output])
    row, column = np.unravel_index(values.argmax(), values.shape)
    return CHANNELS[row], column


def test_the_command_finds_a_rhythm_in_a_study_that_has_moved(tmp_path, monkeypatch, capsys):
    skip_reports(monkeypatch)
    run = run_into(tmp_path / "run", *study(tmp_path / "study", "rhythm"), "model=csp_lda")
    shutil.move(tmp_path / "study", tmp_path / "moved")
    monkeypatch.setattr("creativenet.models.classical.pipeline.Classical.fit", None)
    assert main(["explain", str(run.path), "--root", str(tmp_path / "moved")]) == 0
    assert "Channels that carry the score: C3" in capsys.readouterr().out
    found = run.optional("explain.json")
    assert (found["significant"]["channels"][0], found["significant"]["bands"]) == ("C3", ["16-20 Hz"])
    assert peak(found, "power", 1) == ("C3", found["directions"]["frequencies_hz"].index(18))
    table = pd.read_csv(run.path / "explain.csv").query("part == 'C3'")
    assert list(table["subject"].fillna("")) == ["", "a", "b"]
    assert table["share"].iloc[0] == pytest.approx(table["share"].iloc[1:].mean(), abs=1e-4)
    assert ">dB<" in (run.path / "figures" / "explain_power_map_16-20_Hz.svg").read_text(encoding="utf-8")
    assert main(["explain", str(run.path), "--root", str(tmp_path / "moved"), "--bands", "13", "8"]) == 2
    assert "--bands has the edge 8 Hz" in capsys.readouterr().err


def test_a_network_is_explained_with_a_signed_attribution(explain):
    found = explain("rhythm", *NETWORK, "align=transductive")
    assert (found["significant"]["channels"][0], found["significant"]["bands"][0]) == ("C3", "16-20 Hz")
    assert peak(found, "attribution", 1) == ("C3", 4)


def test_a_network_without_gradients_is_explained_without_its_attribution(explain, monkeypatch, caplog):
    def fail(*_):
        raise RuntimeError("element 0 of tensors does not require grad")

    monkeypatch.setattr("creativenet.experiment.explanation.probes._integrated_gradients", fail)
    found = explain("rhythm", *NETWORK)
    assert found["significant"]["channels"][0] == "C3" and "attribution" not in found["directions"]
    assert caplog.text.count("does not require grad") == 1


def test_a_response_is_found_at_its_time(explain):
    found = explain("response", "model=xdawn_logreg")
    assert (found["significant"]["channels"][0], found["significant"]["times"]) == ("Pz", ["300 to 400 ms"])
    channel, column = peak(found, "waveform", 1)
    assert channel == "Pz" and found["directions"]["times_s"][column] == pytest.approx(0.35, abs=0.02)


def test_a_rating_is_explained_in_one_person(explain):
    words = (
        "model=bandpower_ridge",
        "data.target=rating",
        "data.regression=true",
        "split=within_subject",
        "split.gap_s=0",
    )
    found = explain("rating", *words, subjects="a")
    assert (found["significant"]["channels"], found["significant"]["bands"]) == (["C3"], ["16-20 Hz"])
    assert peak(found, "power", 0)[0] == "C3"


def test_groups_of_people_are_explained_by_permuting_people(explain):
    found = explain("people", "model=bandpower_logreg", "split=subject_kfold", subjects="abcdefghijkl")
    assert found["test"]["units"] == "subjects" and found["significant"]["channels"][:1] == ["C3"]


def test_a_model_at_chance_is_not_explained(explain):
    found = explain("none", *LINEAR)
    assert (found["explained"], found["significant"], found["parts"]) == (False, NOTHING, [])


def test_an_untrained_network_has_nothing(explain):
    found = explain("rhythm", *NETWORK, "trainer.learning_rate=1e-12")
    assert found["significant"] == NOTHING


def test_nothing_passes_where_test_windows_overlap_training_windows(explain):
    windows = "data.windows.length_s=0.5", "data.windows.step_s=0.125"
    found = explain("rhythm", *LINEAR, "split=shuffled", "split.allow_leakage=true", *windows)
    assert found["significant"] == NOTHING and "partly trained on" in found["test"]["reason"]


def test_the_parts_of_each_kind_sum_to_the_window():
    names = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
    channels = tuple(names.split())
    parts = parts_of(
        Geometry(channels, tuple(map(tuple, standard_electrodes_m(channels))), 100, 90, -0.13), True
    )
    signals = np.random.default_rng(0).normal(size=(8, 19, 90)).cumsum(1).astype(np.float32)
    signals -= signals.mean(-1, keepdims=True)
    split = np.array(list(parts.split(signals, parts.whitening(signals))))
    for kind in NOTHING:
        np.testing.assert_allclose(split[[own == kind for own, _ in parts.names]].sum(0), signals, atol=1e-3)
    assert list(np.array(channels)[parts.regions["left central"]]) == ["T7", "C3"]
    assert list(parts.times)[:2] == ["-130 to 0 ms", "0 to 100 ms"]


def test_a_pattern_shows_the_source_and_not_the_channel_that_cancels_noise():
    source, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    features = np.column_stack([2 * source + noise, noise])
    outputs = features @ [[1.0], [-1.0]]
    found = statistics.patterns(pd.DataFrame({"group": np.zeros(20_000)}), features, outputs)
    np.testing.assert_allclose(found, [[2, 0]], atol=0.05)


def test_many_drifting_parts_give_a_false_alarm_in_one_study_of_twenty(monkeypatch):
    monkeypatch.setattr(statistics, "PERMUTATIONS", 39)
    rng, task, unit = np.random.default_rng(0), make_task(["a", "b"], False), np.arange(120) // 6
    alarms = []
    for _ in range(300):
        truth, *draws = (rng.permutation(np.arange(20) % 2)[unit] for _ in range(40))
        cases = pd.DataFrame({"unit": unit, "truth": truth, "group": 0, "host": rng.integers(3, size=120)})
        parts = rng.normal(size=(120, 30, 1)).cumsum(0) * [-1, 1]
        alarms.append(
            min(statistics.corrected_test(task, cases, parts, NullLabels(iter(draws)), 1)[1]) <= 0.05
        )
    assert 0.015 < np.mean(alarms) < 0.09  # 0.05, give or take three standard errors
