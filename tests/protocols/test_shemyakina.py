import numpy as np
import pytest

from creativenet.config.compose import compose
from creativenet.experiment.launch import train
from creativenet.experiment.plan import prepare

SLOW = "data.simulation.sfreq_hz=125"
STORY = "experiment=story_paper", SLOW, "data.simulation.subjects=1"
PROVERBS = "experiment=proverbs_paper", SLOW, "data.simulation.subjects=1"
SMALL = {
    "story": ("experiment=story_paper", SLOW, "data.simulation.subjects=2", "data.simulation.block_s=6"),
    "viart": ("experiment=viart_paper", SLOW, "data.simulation.block_s=6"),
    "proverbs": PROVERBS,
}
TINY_NETWORK = "model.pretrained=false", "datamodule.size_px=32"
# Short windows side by side: many independent tests from little signal.
APART = "data.windows.length_s=1", "data.windows.step_s=1", "split=chronological", "split.test_fraction=0.4"


def plan_of(*words):
    return prepare(compose("train", [*words, "model=tangent_logreg"]))


@pytest.mark.parametrize(("study", "model"), [("story", 18), ("viart", 18), ("proverbs", 50)])
@pytest.mark.usefixtures("no_figures")
def test_each_overlay_runs_to_a_report_that_warns_if_its_split_leaks(tmp_path, study, model):
    brief = "trainer.max_epochs=1", "trainer.draws_per_epoch=8", "trainer.max_validation_windows=8"
    words = *SMALL[study], "data.subjects=[S01]", f"model=resnet{model}", *TINY_NETWORK, *brief
    run = train([*words, "baseline=null", f"output_dir={tmp_path}"])
    warnings = {caveat.code: caveat.message for caveat in run.caveats}
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("overlap" in warnings) == ("add split=chronological" in page) == (study != "proverbs")
    assert "simulated" in warnings


@pytest.mark.parametrize(
    ("study", "split", "folds", "leaks"),
    [
        ("story", "chronological", 2, False),
        ("story", "loso", 2, False),
        ("story", "pooled", 1, True),
        ("viart", "chronological", 1, False),
        ("viart", "leave_one_session_out", 2, False),
    ],
)
def test_the_transfer_checks_need_one_override(study, split, folds, leaks):
    plan = plan_of(*SMALL[study], f"split={split}")
    assert len(plan.folds) == folds
    assert ("overlap" in [caveat.code for caveat in plan.caveats]) == leaks


def test_five_stages_of_painting_get_equal_numbers_of_windows():
    stages = "sketching", "oil_transfer", "painting", "viewing", "background"
    plan = plan_of(*SMALL["viart"], f"data.classes={{{','.join(f'{one}:[{one}]' for one in stages)}}}")
    counts = plan.windows.table["label"].value_counts()
    assert (set(counts.index), counts.nunique()) == (set(stages), 1)


def test_the_network_finds_the_effect_only_where_it_was_planted(decode):
    words = *STORY, *APART, "model=resnet18", *TINY_NETWORK, "trainer.max_epochs=8"
    assert decode(*words).beats_chance
    assert not decode(*words, "datamodule.channels=[T7,T8]").beats_chance
    assert not decode(*words, "data.simulation.effect=0").beats_chance


def test_the_time_series_baseline_finds_the_effect_only_where_it_was_planted(decode):
    words = *STORY, *APART, "model=timeseries_best"
    outcome = decode(*words)
    assert outcome.beats_chance
    scores = {name.split()[0]: value for name, value in outcome.fitted.chosen.items() if name != "model"}
    assert len(scores) == 8
    assert scores[outcome.fitted.chosen["model"]] == max(scores.values())
    assert not decode(*words, "datamodule.channels=[T7,T8]").beats_chance
    assert not decode(*words, "data.simulation.effect=0").beats_chance


def test_multiclass_csp_finds_the_planted_channels_and_nothing_without_them(decode):
    words = *PROVERBS, "model=central_csp_svm", "split.scheme=kfold"
    outcome = decode(*words)
    assert outcome.beats_chance
    assert outcome.fitted.features["filters"].shape == (1, 15, 15)
    patterns = outcome.exhibits["CSP patterns"]
    assert {patterns.columns[peak] for peak in np.abs(patterns.values[:2]).argmax(1)} == {"Fz", "Pz"}
    assert not decode(*words, "data.simulation.effect=0").beats_chance


def test_the_time_series_baseline_names_its_choice_on_real_recordings(real_data, tmp_path):
    data = "data=eegmat", f"data.root={real_data / 'eegmat'}", "data.subjects=[Subject00]"
    run = train([*data, "model=timeseries_best", f"output_dir={tmp_path}"])
    chosen = run.optional("folds/000/fold.json")["chosen"]["model"]
    assert chosen in run.config["model"]["members"]
    assert f"{chosen} (1 fold)" in (tmp_path / "report.html").read_text("utf-8")
