import json
import shutil

import mne
import numpy as np
import pandas as pd
import pytest

from creativenet.analyses.ensemble.takes import Part, match_epochs
from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.preprocessing.load import load_study
from creativenet.recordings.reading import read_recording
from creativenet.recordings.simulation import simulated_folder
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import study_windows

SFREQ = 256
QUARTET = ["data.simulation.subjects=3", f"data.simulation.sfreq_hz={SFREQ}", "data.simulation.drift_ppm=500"]
WHOLE = ["analysis.conditions.rest=null", "analysis.conditions.task=null", "preprocess=none"]
QUICK = ["preprocess=none", "analysis.sources=false", "analysis.save_aligned=false"]


def analyse(folder, *words):
    assert main(["analyze", "analysis=ensemble", *words, f"output_dir={folder}"]) == 0
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}


def study(*words):
    return simulated_folder(compose("simulate", ["data=quartet", *words])["data"]["simulation"])


@pytest.fixture(scope="module")
def quartet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quartet")
    truth = json.loads((study(*QUARTET) / "simulated.json").read_text())["recordings"]
    return analyse(folder, *QUARTET), pd.DataFrame(truth.values()), folder


@pytest.fixture(scope="module")
def duo():
    return study("data.simulation={subjects:2,sfreq_hz:128,block_s:20}")


def test_offsets_and_drifts_are_within_a_sample_from_start_to_end(quartet):
    tables, truth, _ = quartet
    offset_s = tables["alignment"].offset_s - truth.offset_s
    drift_s = (tables["alignment"].drift_ppm - truth.drift_ppm) / 1e6 * 240
    assert (truth.drift_ppm.abs() / 1e6 * 240 * SFREQ).max() > 5
    assert np.abs([offset_s, offset_s + drift_s]).max() < 1 / SFREQ


def test_the_alpha_frequency_and_its_drop_are_recovered(quartet):
    tables, truth, _ = quartet
    np.testing.assert_allclose(tables["players"].alpha_hz, truth.alpha_hz, atol=0.5)
    assert truth.alpha_change_percent[0] == pytest.approx(-40)
    for column in ("alpha_change_percent", "source_alpha_change_percent"):
        np.testing.assert_allclose(tables["players"][column], truth.alpha_change_percent, atol=5)


def test_emg_onsets_are_within_50_ms(quartet):
    tables, truth, _ = quartet
    for player, muscles in zip(tables["players"].player, truth.emg_on_s, strict=True):
        for muscle, spans in muscles.items():
            found = tables["emg"].query(f"player == '{player}' and muscle == '{muscle}' and state == 'on'")
            onsets_s = found.onset_s + tables["alignment"].start_s[0]
            np.testing.assert_allclose(onsets_s, [start for start, _ in spans], atol=0.05)


def test_movements_spoil_their_epochs_and_corrected_blinks_do_not(quartet):
    tables, truth, _ = quartet
    epochs = tables["epoch_list"]
    middles_s = epochs.onset_s.to_numpy() + 1 + tables["alignment"].start_s[0]
    distance_s = np.abs(middles_s[:, None] - np.concatenate(truth.movements_s)).min(axis=1)
    assert not epochs.clean_in_all[distance_s < 1].any()
    assert epochs.clean_in_all[distance_s > 2].all()
    assert tables["epochs"].query("player == 'all players'").clean.sum() == epochs.clean_in_all.sum()


def test_the_pair_that_shares_theta_is_the_most_coupled(quartet):
    rows = quartet[0]["coupling"].query("measure == 'phase_locking'")
    top = rows.loc[((rows.value - rows.surrogate_mean) / rows.surrogate_sd).idxmax()]
    assert (top.player, top.partner, top.band, top.condition) == ("S01", "S02", "theta", "playing")
    assert top.p_corrected <= 0.05


def test_three_players_scores_are_only_described(quartet):
    tables, _, folder = quartet
    codes = [warning["code"] for warning in json.loads((folder / "results.json").read_text())["warnings"]]
    assert list(tables["scores"].value) == list(pd.read_csv(study(*QUARTET) / "scores.csv").empathy)
    assert "score_correlations" not in tables
    assert {"simulated", "descriptive_only"} <= set(codes)


def test_aligned_files_keep_the_audio_in_step_and_train_on_emg_labels(quartet):
    folder = quartet[2] / "aligned"
    sounds = [read_recording(path).get_data("Audio")[0] for path in folder.glob("*.fif")]
    assert np.corrcoef(sounds).min() > 0.97
    cleaned = load_study(DataSettings(root=str(folder)), {})
    classes = {"on": ["EMG_mentalis_on"], "off": ["EMG_mentalis_off"]}
    windows = study_windows(cleaned, DataSettings(classes=classes, windows=WindowSettings(length_s=1.0)))
    assert windows.table.groupby(["subject", "label"]).size().ge(20).sum() == 6
    assert cleaned.simulated


@pytest.mark.usefixtures("no_figures")
def test_two_caps_in_one_file_give_what_each_file_gives_alone(duo, tmp_path):
    raws = [read_recording(duo / name).pick("eeg").crop(0, 58) for name in ("S01.edf", "S02.edf")]
    names = [f"{cap}-{name}" for cap, raw in zip("AB", raws, strict=True) for name in raw.ch_names]
    with mne.use_log_level("error"):
        both = mne.io.RawArray(
            np.vstack([raw.get_data() for raw in raws]), mne.create_info(names, 128, "eeg")
        )
        marks = raws[0].annotations
        both.set_annotations(mne.Annotations(marks.onset, marks.duration, marks.description))
        both.save(tmp_path / "both_raw.fif")
    caps = analyse(
        tmp_path / "caps", *QUICK, f"data.root={tmp_path / 'both_raw.fif'}", "analysis.caps=[A-,B-]"
    )
    alone = analyse(tmp_path / "alone", *QUICK, f"data.root={duo}", "analysis.together=false")
    assert list(caps["players"].player) == ["A", "B"]
    assert caps["players"].alpha_change_percent[0] == pytest.approx(
        alone["players"].alpha_change_percent[0], abs=0.01
    )
    np.testing.assert_allclose(caps["players"].alpha_hz, alone["players"].alpha_hz, atol=0.2)
    assert "coupling" in caps
    assert not {"coupling", "alignment"} & alone.keys()


@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("analysis.conditions.task=play", "Did you mean 'playing'?"),
        ("data.read.rename={Cz:Mystery}", "no position: Mystery"),
        ("analysis.triggers=[start]", "which S01.edf does not have"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(duo, tmp_path, capsys, word, advice):
    words = ["analysis=ensemble", "preprocess=none", f"data.root={duo}", f"output_dir={tmp_path / 'out'}"]
    assert main(["analyze", *words, word]) == 2
    assert advice in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_dyad_is_matched_on_selection_not_on_row(real_data, tmp_path):
    paths = [shutil.copy(path, tmp_path) for path in sorted((real_data / "dyad").glob("*.fif"))]
    originals = [mne.read_epochs(path, verbose="error") for path in paths]
    shared = np.intersect1d(*(epochs.selection for epochs in originals))
    with mne.use_log_level("error"):
        parts, _ = match_epochs([Part(path, path, read_recording(path)) for path in paths])
    for part, epochs in zip(parts, originals, strict=True):
        expected = np.hstack(list(epochs.get_data()[np.isin(epochs.selection, shared)]))
        np.testing.assert_array_equal(part.raw.get_data(), expected)
    (tmp_path / "manifest.csv").write_text("file,subject\npreproc_S1.fif,S1\npreproc_S2.fif,S2\n")
    tables = analyse(tmp_path / "out", *WHOLE, f"data.root={tmp_path}")
    assert len(shared) < len(originals[0])
    assert set(tables["coupling"].epochs) == {len(shared)}


@pytest.mark.usefixtures("no_figures")
def test_a_file_s_epochs_keep_their_length_when_a_step_resamples_them(tmp_path):
    signals = 1e-5 * np.random.default_rng(0).standard_normal((12, 3, 384))
    epochs = mne.EpochsArray(signals, mne.create_info(["Fz", "Cz", "Pz"], 256, "eeg"), verbose="error")
    epochs.save(tmp_path / "one-epo.fif", verbose="error")
    words = ["preprocess=babiloni", "preprocess.resample.rate_hz=128", "analysis.sources=false"]
    tables = analyse(tmp_path / "out", *WHOLE[:2], *words, f"data.root={tmp_path / 'one-epo.fif'}")
    assert tables["epoch_list"].duration_s.tolist() == [1.5] * 12
    assert tables["epoch_list"].clean_in_all.all()


def test_epochs_that_were_numbered_afresh_are_not_matched(tmp_path):
    parts = []
    for count in (5, 4):
        path = tmp_path / f"{count}-epo.fif"
        info = mne.create_info(["Cz", "Pz"], 100, "eeg")
        signals = 1e-5 * np.random.default_rng(count).standard_normal((count, 2, 100))
        mne.EpochsArray(signals, info, verbose="error").save(path, verbose="error")
        parts.append(Part(path.stem, path.name, read_recording(path)))
    with pytest.raises(UserError, match="not numbered from one list of events"):
        match_epochs(parts)
