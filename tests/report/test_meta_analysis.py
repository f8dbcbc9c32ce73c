import json
from dataclasses import replace

import numpy as np
import pytest
from made_up_runs import Study, simulate, write_run
from scipy import stats
from tiny_study import skip_reports, write_recording, write_study

from creativenet.cli.commands.benchmark import benchmark_jobs
from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.evaluation.combinations import studies_of
from creativenet.evaluation.meta_analysis import meta_analysis
from creativenet.evaluation.run import load_run


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A good and a poor model, with two seeds, on studies of 12 and 16 people."""
    folder, rng, runs = tmp_path_factory.mktemp("studies"), np.random.default_rng(0), {}
    for name, people in (("small", 12), ("large", 16)):
        study = simulate(rng, people, 5, "random", 1.0, drift=0.3)
        for model, noise, seed in ((m, n, s) for m, n in (("good", 1), ("poor", 1.6)) for s in (0, 1)):
            noisy = Study(study.windows, study.features + noise * rng.normal(size=study.features.shape))
            path = write_run(folder / f"{name}{model}{seed}", noisy, data=name, model=model, seed=seed)
            runs[name, model, seed] = load_run(path)
    return runs


def test_studies_are_combined_as_scipy_combines_them(runs):
    def scores(study, model):
        subjects = (runs[study, model, seed].metrics["subjects"].values() for seed in (0, 1))
        return np.mean([[one["balanced_accuracy"] for one in own] for own in subjects], 0)

    gains = [scores(study, "good") - scores(study, "poor") for study in ("small", "large")]
    p = [max(stats.ttest_1samp(gain, 0, alternative="greater").pvalue, 0.5 ** len(gain)) for gain in gains]
    weights = np.sqrt([12, 16])
    (pair,) = meta_analysis(list(runs.values()))["pairs"]
    assert (pair["first"], pair["second"], pair["studies"]["small"]["n_subjects"]) == ("good", "poor", 12)
    assert pair["p"] == pytest.approx(2 * stats.combine_pvalues(p, "stouffer", weights).pvalue)
    assert pair["difference"] == pytest.approx(np.mean([gain.mean() for gain in gains]))
    sizes = [gain.mean() / gain.std(ddof=1) for gain in gains]
    assert pair["effect_size"] == pytest.approx(np.average(sizes, weights=weights))


def test_a_study_with_other_test_windows_is_left_out_of_the_test(runs):
    changed = [
        replace(run, predictions=run.predictions.iloc[1:]) if key[:2] == ("small", "poor") else run
        for key, run in runs.items()
    ]
    (pair,) = meta_analysis(changed)["pairs"]
    assert (list(pair["studies"]), pair["not_paired"]) == (["large"], ["small"])


def test_runs_that_share_a_recording_are_one_study(runs):
    run = runs["small", "good", 0]
    files = [{"a": "1"}, {"b": "2"}, {"c": "3"}, {"a": "1", "x": "2"}]
    copies = [replace(run, metrics=run.metrics | {"inputs": inputs}) for inputs in files]
    assert studies_of(copies) == ["small", "small", "small (2)", "small"]
    assert meta_analysis([run for key, run in runs.items() if key[0] == "small"]) is None


def test_the_command_runs_every_model_on_every_study(tmp_path, monkeypatch, capsys):
    skip_reports(monkeypatch)
    words = write_study(tmp_path / "one")[2:]
    write_study(tmp_path / "two, too")
    for subject in "abc":
        write_recording(tmp_path / "two, too", subject, seed=1)
    studies, out = [str(tmp_path / "one"), str(tmp_path / "two, too")], tmp_path / "out"
    assert main(["benchmark", *studies, *words, "model=tangent_logreg,csp_lda", f"output_dir={out}"]) == 0
    result = json.loads((out / "compare.json").read_text())
    assert result["across_studies"]["studies"] == ["one", "two, too"]
    assert [pair["paired"] for pair in result["pairs"]] == [True, True]
    assert (out / "figures" / "studies.svg").is_file()
    assert "Over 2 studies" in capsys.readouterr().out


def test_a_public_data_set_is_known_by_its_folder(tmp_path):
    (tmp_path / "eegmat").mkdir()
    jobs = benchmark_jobs([str(tmp_path / "eegmat"), "model=auto"])
    assert jobs["eegmat_model-auto_seed-0"][0] == "data=eegmat"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=auto"], "No study"),
        (["eegmatt"], "eegmat"),
        (["story", "story"], "Two studies"),
        (["story", "data.root=x"], "takes no data.root"),
    ],
)
def test_a_wrong_study_is_explained(words, message):
    with pytest.raises(UserError, match=message):
        benchmark_jobs(words)
