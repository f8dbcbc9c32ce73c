import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

from creativenet.evaluation import metrics


def guesses(classes, n=300, seed=0, folds=1):
    rng = np.random.default_rng(seed)
    shares = np.arange(1, len(classes) + 1) / sum(range(len(classes) + 1))
    labels = rng.choice(len(classes), n, p=shares)
    odds = np.round(rng.random((n, len(classes))) + 0.4 * np.eye(len(classes))[labels], 1) + 0.1
    table = pd.DataFrame(odds / odds.sum(axis=1, keepdims=True), columns=[f"p_{name}" for name in classes])
    names = np.array(classes)
    return table.assign(
        fold=np.arange(n) % folds, duration_s=2.0, label=names[labels], predicted=names[odds.argmax(axis=1)]
    )


@pytest.mark.parametrize("classes", [["a", "b"], ["a", "b", "c", "d"]])
def test_scores_equal_scikit_learns(classes):
    table = guesses(classes)
    true, called, chances = table["label"], table["predicted"], table.filter(like="p_").to_numpy()
    expected = {
        "accuracy": reference.accuracy_score(true, called),
        "balanced_accuracy": reference.balanced_accuracy_score(true, called),
        "kappa": reference.cohen_kappa_score(true, called),
        "macro_f1": reference.f1_score(true, called, average="macro"),
        "roc_auc": reference.roc_auc_score(
            true, chances[:, 1] if len(classes) == 2 else chances, multi_class="ovr"
        ),
    }
    scores = metrics.score(table, classes)
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    np.testing.assert_array_equal(
        metrics.confusion_matrix(table, classes), reference.confusion_matrix(true, called)
    )


def test_auc_is_the_mean_over_folds_unless_a_fold_lacks_a_class():
    table = guesses(["a", "b"], folds=3)
    per_fold = [reference.roc_auc_score(rows["label"], rows["p_b"]) for _, rows in table.groupby("fold")]
    assert metrics.roc_auc(table, ["a", "b"]) == pytest.approx(np.mean(per_fold))
    table.loc[0, "fold"] = 3
    assert metrics.roc_auc(table, ["a", "b"]) == pytest.approx(
        reference.roc_auc_score(table["label"], table["p_b"])
    )


@pytest.mark.parametrize(
    ("hits", "false_alarms", "published"), [(19, 2, 2.618), (20, 2, 2.978), (9, 10, -0.120)]
)
def test_d_prime_matches_sasaki_2019(hits, false_alarms, published):
    called = (
        ["improv"] * hits
        + ["scale"] * (21 - hits)
        + ["improv"] * false_alarms
        + ["scale"] * (21 - false_alarms)
    )
    table = pd.DataFrame({"label": ["improv"] * 21 + ["scale"] * 21, "predicted": called, "duration_s": 24.0})
    scores = metrics.score(table, ["scale", "improv"])
    assert scores["d_prime"] == pytest.approx(published, abs=5e-4)
    assert (scores["hit_rate"], scores["false_alarm_rate"]) == pytest.approx((hits / 21, false_alarms / 21))


def test_d_prime_of_a_perfect_score_is_finite():
    assert metrics.d_prime(20, 20, 0, 20) == pytest.approx(2 * 1.959964)


def test_itr_matches_chung_2023():
    pitches = list("CDEFGAB")
    labels = np.repeat(np.arange(7), 1250)
    called = np.where(np.tile(np.arange(1250), 7) < 446, labels, (labels + 1) % 7)  # 35.68% right
    table = pd.DataFrame(
        {"label": np.take(pitches, labels), "predicted": np.take(pitches, called), "duration_s": 0.8}
    )
    assert metrics.score(table, pitches)["itr_bits_per_s"] == pytest.approx(0.256, abs=5e-4)


@pytest.mark.parametrize(("accuracy", "bits"), [(1.0, 2.0), (0.25, 0.0), (0.0, 0.0)])
def test_itr_at_its_limits(accuracy, bits):
    assert metrics.bits_per_decision(accuracy, 4) == pytest.approx(bits)


def test_diagonality_prefers_near_misses():
    near = np.array([[6, 4, 0, 0], [2, 6, 2, 0], [0, 2, 6, 2], [0, 0, 4, 6]])
    far = np.array([[6, 0, 0, 4], [0, 6, 0, 4], [4, 0, 6, 0], [4, 0, 0, 6]])
    template = 2 * np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1)
    assert metrics.diagonality(near) == pytest.approx(np.corrcoef(near.ravel(), template.ravel())[0, 1])
    assert metrics.diagonality(far) < metrics.diagonality(near) - 0.3


def test_chance_is_what_guessing_scores():
    classes, rng = ["a", "b", "c"], np.random.default_rng(1)
    table = guesses(classes, 30_000)
    table["predicted"] = rng.choice(classes, len(table))
    table[["p_a", "p_b", "p_c"]] = rng.random((len(table), 3))
    scores = metrics.score(table, classes)
    scores["accuracy"] = metrics.score(table.assign(predicted="c"), classes)["accuracy"]
    chance = metrics.chance(table["label"].value_counts().to_numpy())
    assert scores == pytest.approx({name: chance[name] for name in scores}, abs=0.03)
