"""The whole analysis, on the simulated study and on real EEG."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from creativenet.analyses.analysis import AnalysisJob
from creativenet.analyses.listening.analysis import Listening
from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.engines.local import Local
from creativenet.preprocessing.steps import parse_steps
from creativenet.recordings.simulation import simulated_folder
from creativenet.recordings.study import DataSettings
from creativenet.settings import instantiate, parse

SMALL = ["analysis=listening", "analysis.ica.runs=2", "analysis.surrogates.count=499"]
SIMULATED = [*SMALL, "data.simulation.subjects=5", "data.simulation.music_s=160"]


def run(folder, *words):
    config = compose("analyze", words)
    data, steps = parse(DataSettings, config["data"], "data"), parse_steps(config["preprocess"])
    return instantiate(config["analysis"], "analysis").run(AnalysisJob(data, steps, Local(), 0, folder))


def test_the_config_lists_the_defaults():
    assert instantiate(compose("analyze", ["analysis=listening"])["analysis"], "analysis") == Listening()


def test_the_command_finds_both_simulated_sources_and_its_files_agree(tmp_path):
    out = tmp_path / "out"
    assert main(["analyze", *SIMULATED, f"output_dir={out}"]) == 0
    results = json.loads((out / "results.json").read_text(encoding="utf-8"))
    found = {
        (item["peak_channel"], item["band"], item["feature"], np.sign(item["mean_r"]))
        for item in results["clusters"]
        if item["significant"] and item["of_interest"]
    }
    assert found == {("Pz", "alpha", "fluctuation_centroid", 1), ("Fz", "theta", "pulse_clarity", -1)}
    assert results["simulated"]
    assert "simulated" in (out / "report.html").read_text(encoding="utf-8")

    components, links = pd.read_csv(out / "components.csv"), pd.read_csv(out / "component_links.csv")
    assert (components["cluster"].notna() == (components["residual_variance"] < 0.15)).all()
    followers = components[components["follows_music"]]
    passed = links[links["r"].abs() > links["threshold"]]
    names = ["cluster", "subject", "component"]
    assert set(followers[names].itertuples(index=False)) == set(passed[names].itertuples(index=False))
    maps = pd.read_csv(out / "component_maps.csv")
    for item in results["clusters"]:
        own = followers[followers["cluster"] == item["cluster"]]
        assert item["contributors"] == own["subject"].nunique()
        if len(own):
            assert maps.loc[own.index, list(item["map"])].mean().to_dict() == pytest.approx(
                item["map"], abs=1e-3
            )


def test_one_subject_with_an_own_feature_and_no_dipoles_still_gets_a_report(tmp_path):
    root = simulated_folder(compose("analyze", SIMULATED)["data"]["simulation"])
    table = tmp_path / "ratings.csv"
    pd.DataFrame({"time": np.arange(200), "Tension": np.sin(np.arange(200) / 7)}).to_csv(table, index=False)
    words = [*SMALL, f"data.root={root}", "data.subjects=[S01]", f"analysis.music.table={table}"]
    words += ["analysis.bands={beta:[13,30]}", "analysis.ica.components=8"]
    alone = run(tmp_path, *words)
    assert {"few_subjects", "music_not_covered"} <= {caveat.code for caveat in alone.caveats}
    assert alone.tables["electrode_links"][["feature", "band"]].drop_duplicates().values.tolist() == [
        ["tension", "beta"]
    ]
    empty = run(tmp_path, *words, "analysis.clusters.max_residual_variance=1e-9")
    assert empty.verdict.startswith("No component was kept")
    assert empty.tables["clusters"].empty
    assert len(empty.tables["components"]) == 8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["analysis.music.audio=piece.wav"], "data.root is not set"),
        (["analysis.music.audio=a.wav", "analysis.music.table=a.csv"], "Remove one of them"),
        (["analysis.bands={}"], "analysis.bands is empty"),
        (["analysis.ica.runs=1"], "analysis.ica.runs"),
    ],
)
def test_wrong_settings_exit_with_a_message_and_leave_nothing(tmp_path, capsys, words, message):
    assert main(["analyze", "analysis=listening", *words, f"output_dir={tmp_path / 'out'}"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("plant", [True, False])
def test_a_dipole_planted_in_real_eeg_is_found_and_nothing_is_found_without_it(real_data, tmp_path, plant):
    recovery = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "listening_recovery.py"))
    subjects = dict(list(recovery["by_subject"](real_data, "eegmat").items())[:8])
    truth = recovery["write_study"](real_data, subjects, tmp_path / "study", plant)
    clusters = run(tmp_path, *SMALL, f"data.root={tmp_path / 'study'}").results["clusters"]
    found = [item for item in clusters if item["significant"] or item["of_interest"]]
    assert clusters
    assert [(item["band"], item["feature"]) for item in found] == [("alpha", "key_clarity")] * plant
    for item in found:
        assert item["significant"]
        assert item["of_interest"]
        assert pd.Series(item["map"]).corr(truth) > 0.9
