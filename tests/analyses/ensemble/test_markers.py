"""A lab's files: markers without durations, a rest without triggers, a damaged file."""

import json

import mne
import numpy as np
import pandas as pd
import pytest

from creativenet.cli.main import main
from creativenet.preprocessing.steps.filters import BandPass

SFREQ = 100
QUICK = "analysis.sources=false", "analysis.save_aligned=false", "analysis.bands={alpha:[8,12]}"


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("creativenet.analyses.analysis.write_page", lambda *_: None)


def write(folder, name, seconds, markers, seed):
    """Noise, with a 10 Hz rhythm at Pz."""
    signal = np.random.default_rng(seed).normal(size=(4, seconds * SFREQ))
    signal[2] += 3 * np.sin(2 * np.pi * 10 * np.arange(signal.shape[1]) / SFREQ)
    raw = mne.io.RawArray(
        5e-6 * signal, mne.create_info(["Fz", "Cz", "Pz", "Oz"], SFREQ, "eeg"), verbose="error"
    )
    raw.set_annotations(mne.Annotations([at for at, _ in markers], 0, [text for _, text in markers]))
    raw.save(folder / f"{name}_raw.fif", verbose="error")
    return f"{name}_raw.fif"


def duo(folder, markers, seconds=340):
    rows = [f"{write(folder, name, seconds, markers, seed)},{name}" for seed, name in enumerate("AB")]
    (folder / "manifest.csv").write_text("\n".join(["file,subject", *rows]))


def analyse(folder, *words, out="out"):
    out = folder.with_name(f"{folder.name}_{out}")
    command = ["analyze", "analysis=ensemble", "preprocess=none", *QUICK, f"data.root={folder}", *words]
    assert main([*command, f"output_dir={out}"]) == 0
    warnings = json.loads((out / "results.json").read_text())["warnings"]
    tables = {path.stem: pd.read_csv(path) for path in out.glob("*.csv")}
    return tables, {warning["code"]: warning["message"] for warning in warnings}


def counts(tables, player="A"):
    return tables["epochs"].query(f"player == '{player}'").set_index("condition")["epochs"].to_dict()


@pytest.mark.parametrize(
    ("trigger", "words"),
    [("7", []), ("sync", ["analysis.together=false"]), ("7", ["analysis.triggers=['7',playing]"])],
)
def test_a_trigger_every_45_s_ends_no_condition_and_a_stop_marker_does(tmp_path, trigger, words):
    triggers = [(at, trigger) for at in range(44, 340, 45)]
    duo(tmp_path, [(2, "rest"), (242, "playing"), (332, "stop"), *triggers])
    tables, warnings = analyse(tmp_path, *words)
    assert counts(tables) == {"rest": 120, "playing": 45}
    assert "condition_cut" not in warnings


def test_a_marker_of_unknown_meaning_ends_a_condition_aloud(tmp_path):
    duo(tmp_path, [(2, "rest"), (22, "tuning"), (40, "playing")], 60)
    tables, warnings = analyse(tmp_path)
    assert counts(tables) == {"rest": 10, "playing": 10}
    assert "rest by 'tuning' after 20 s" in warnings["condition_cut"]


@pytest.mark.parametrize("words", [[], ["analysis.triggers=[sync]"]])
def test_rest_files_without_triggers_are_measured_one_by_one(tmp_path, words):
    rows = ["file,subject,label"]
    for seed, name in enumerate("AB"):
        triggers = [(at + seed, "sync") for at in (2, 20, 40)]
        rows.append(f"{write(tmp_path, f'{name}_rest', 30 + 10 * seed, [], seed)},{name},rest")
        rows.append(f"{write(tmp_path, f'{name}_music', 45, triggers, 2 + seed)},{name},playing")
    (tmp_path / "manifest.csv").write_text("\n".join(rows))
    tables, warnings = analyse(tmp_path, *words)
    assert (counts(tables, "A")["rest"], counts(tables, "B")["rest"]) == (15, 20)
    assert tables["players"]["alpha_change_percent"].abs().max() < 10
    assert set(tables["coupling"]["condition"]) == {"playing"}
    assert "rest" in warnings["not_aligned"]


def test_a_damaged_file_is_left_out_on_request(tmp_path, capsys):
    duo(tmp_path, [(2, "rest"), (22, "playing")], 42)
    (tmp_path / "C_raw.fif").write_bytes(b"no recording" * 100)
    (tmp_path / "manifest.csv").write_text("file,subject\nC_raw.fif,C\nA_raw.fif,A\nB_raw.fif,B")
    assert main(["analyze", "analysis=ensemble", f"data.root={tmp_path}", f"output_dir={tmp_path}_no"]) == 2
    assert "data.skip_bad_files=true" in capsys.readouterr().err
    tables, warnings = analyse(tmp_path, "data.skip_bad_files=true")
    assert list(tables["alignment"]["player"]) == ["A", "B"]
    assert "C_raw.fif" in warnings["skipped_file"]


def test_a_second_run_cleans_nothing_unless_a_step_changed(tmp_path, monkeypatch):
    duo(tmp_path, [(2, "rest"), (23, "playing")], 43)
    filtered, apply = [], BandPass.apply
    monkeypatch.setattr(BandPass, "apply", lambda step, raw: filtered.append(step) or apply(step, raw))
    first, second = (analyse(tmp_path, "preprocess=minimal", out=out)[0] for out in "12")
    assert len(filtered) == 2
    pd.testing.assert_frame_equal(first["spectra"], second["spectra"])
    analyse(tmp_path, "preprocess=minimal", "preprocess.bandpass.low_hz=2")
    assert len(filtered) == 4


def test_mean_spectra_are_the_players_mean_at_fz_cz_and_pz(tmp_path):
    duo(tmp_path, [(2, "rest"), (22, "playing")], 42)
    tables = analyse(tmp_path)[0]
    means = tables["mean_spectra"]
    assert list(means["channel"].unique()) == ["Fz", "Cz", "Pz"]
    top = means.loc[means["relative_power"].idxmax()]
    assert (top.channel, top.frequency_hz, top.players) == ("Pz", 10, 2)
    own = tables["spectra"].query(
        f"channel == 'Pz' and frequency_hz == 10 and condition == '{top.condition}'"
    )
    assert top.relative_power == pytest.approx(own["relative_power"].mean())
