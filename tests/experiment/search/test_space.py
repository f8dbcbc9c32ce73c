import pytest

from creativenet.config.compose import baseline_config, choices, compose
from creativenet.errors import UserError
from creativenet.experiment.optuna_search import is_hopeless, propose
from creativenet.experiment.search_space import Range, Trial, parse_space
from creativenet.settings import instantiate


def checked(*words):
    config = compose("train", ["search=optuna", *words])
    instantiate(config["search"], "search").check(config)
    return parse_space(config["search"]["space"], config)


@pytest.mark.parametrize("model", [name for name in choices("model") if name != "pipeline"])
def test_each_model_has_a_space_that_it_accepts(model):
    if "xgboost" in model:
        pytest.importorskip("xgboost")
    assert checked(f"model={model}", *["model.network=torch.nn.Linear"] * (model == "custom"))


def test_a_pipeline_is_the_user_s_own_and_so_is_its_space():
    with pytest.raises(UserError, match="nothing to vary for model=pipeline"):
        checked("model=pipeline")
    assert checked("model=pipeline", "search.space={datamodule.max_rate_hz:[64,128]}")


def test_a_key_set_by_hand_leaves_the_shipped_space_and_the_baseline_is_not_searched():
    assert list(checked("model=tangent_logreg", "model.standardise=true")) == ["model.classifier.C"]
    assert baseline_config(compose("train", ["model=eegnet", "search=optuna"]))["search"]["name"] == "none"


def test_a_range_is_of_integers_only_where_the_key_is():
    space = checked(
        "model=csp_svm",
        "search.space.model.classifier.C={low:1,high:100}",
        "search.space.model.features.n_filters={low:2,high:4}",
        "search.space.model.classifier.kernel=[rbf,linear]",
    )
    assert space == {
        "model.classifier.C": Range(1, 100, integer=False),
        "model.classifier.kernel": ["rbf", "linear"],
        "model.features.n_filters": Range(2, 4, integer=True),
    }


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ("{}", "nothing to vary for model=csp_svm.*search.space="),
        ("{data.windows.length_s:[1,2]}", "same windows and folds"),
        ("{split.gap_s:[1,2]}", "same windows and folds"),
        ("{seed:[1,2]}", "same windows and folds"),
        ("{model.name:[a,b]}", "same windows and folds"),
        ("{model.features.n_filter:[1,2]}", "Did you mean 'n_filters'"),
        ("{model.clasifier.C:[1,2]}", "Did you mean 'classifier'"),
        ("{model.classifier.C:3}", "neither a list of choices nor a range"),
        ("{model.classifier.C:[]}", "neither a list of choices nor a range"),
        ("{model.classifier.C:{low:1}}", "high has no value"),
        ("{model.classifier.C:{low:1,high:2,logg:true}}", "Did you mean 'log'"),
        ("{model.classifier.C:{low:2,high:1}}", "must be below high"),
        ("{model.classifier.C:{low:0,high:1,log:true}}", "low must be above 0"),
        ("{model.classifier.C:{low:1,high:2,step:0.3}}", "do not end on high"),
        ("{model.features.n_filters:{low:0,high:4}}", "lets model.features.n_filters be 0"),
    ],
)
def test_a_bad_space_is_refused(space, message):
    with pytest.raises(UserError, match=message):
        checked("model=csp_svm", f"search.space={space}")


def test_proposals_close_in_on_a_planted_optimum():
    space, guided = {"x": Range(0, 1), "kind": [[1, 2], None, {"a": 1}]}, []
    for seed in range(3):
        trials = []
        for _ in range(12):
            for values in propose(space, {}, trials, 4, 8, seed):
                score = -abs(values["x"] - 0.3) - (values["kind"] is not None)
                trials.append(Trial(len(trials), values, "complete", score))
        guided += [trial.score for trial in trials[8:]]
    # The mean of 120 random proposals is -0.96, with an SD of 0.05. Optuna's own loop reaches about -0.5.
    assert sum(guided) / len(guided) > -0.7


def test_the_median_rule_waits_for_its_warm_up_and_for_complete_trials():
    earlier = [Trial(n, {}, "complete", 0.9, [score] * 3) for n, score in enumerate([0.5, 0.6, 0.9])]
    assert is_hopeless([0.55, 0.59], earlier)
    assert not is_hopeless([0.55, 0.61], earlier)
    assert not is_hopeless([0.1], earlier)
    assert not is_hopeless([0.1, 0.1], earlier[:2])
