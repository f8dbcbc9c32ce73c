import csv
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from made_up_runs import WITHIN, QuickSplit, Study, simulate, write_run
from scipy import stats
from statsmodels.stats.multitest import multipletests

from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.evaluation.comparison import compare, fewest_subjects
from creativenet.evaluation.run import load_run, write_addition
from creativenet.files import read_json
from creativenet.report.comparison import compare_runs
from creativenet.report.table import escape
from creativenet.splits.leave_one_out import LeaveOneSubjectOut
from creativenet.splits.temporal import Chronological

LOSO = QuickSplit(LeaveOneSubjectOut)
SPLITS = {"chronological": QuickSplit(Chronological), "within_subject": WITHIN}
GROUPS = {f"S{index:02d}": "musicians" if index % 2 else "others" for index in range(1, 13)}
AWKWARD = "=1+1 & <b>50%_\\x"


@pytest.fixture(scope="module")
def study():
    return simulate(np.random.default_rng(0), 12, 5, "random", 1.5, drift=0.3)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, study):
    """Two models, one of which sees much noise, crossed with a factor that does nothing."""
    folder, rng = tmp_path_factory.mktemp("sweep"), np.random.default_rng(1)
    for index, (model, noise, align) in enumerate(
        (m, n, a) for m, n in ((AWKWARD, 0.5), ("poor", 4)) for a in "xy"
    ):
        noisy = Study(study.windows, study.features + noise * rng.normal(size=study.features.shape))
        write_run(folder / str(index), noisy, groups=GROUPS, model=model, align=align, datamodule=model[0])
    return folder


def test_the_command_ranks_tests_and_writes_every_file(sweep, tmp_path, capsys):
    assert main(["compare", str(sweep), "--out", str(tmp_path)]) == 0
    result = read_json(tmp_path / "compare.json")
    names = [one["name"] for one in result["ranking"]]
    assert set(names[:2]) == {f"{AWKWARD}, align=x", f"{AWKWARD}, align=y"}
    assert names[0] in capsys.readouterr().out
    assert [pair["p_holm"] for pair in result["pairs"]] == pytest.approx(
        multipletests([pair["p"] for pair in result["pairs"]], method="holm")[1]
    )
    assert [pair["significant"] for pair in result["pairs"]] == [False, True, True, True, True, False]
    assert {one["effect"]: one["p"] < 0.05 for one in result["two_way"]["effects"]} == {
        "model": True,
        "align": False,
        "model × align": False,
    }
    assert len(result["groups"]) == 4

    with (tmp_path / "compare.csv").open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.DictReader(file))["run"] == f"'{names[0]}"
    assert (
        r"=1+1 \& \textless{}b\textgreater{}50\%\_\textbackslash{}x" in (tmp_path / "compare.tex").read_text()
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;50%" in page
    assert "<b>50%" not in page


@pytest.fixture(scope="module")
def grid(tmp_path_factory, study):
    """Three models by two splits and two seeds. Only the network's runs hold the linear baseline."""
    folder, rng = tmp_path_factory.mktemp("grid"), np.random.default_rng(2)
    for (name, split), seed in ((one, seed) for one in SPLITS.items() for seed in (0, 1)):
        for place, model, noise in (
            ("a", "eegnet", 0.3),
            ("a/baseline", "tangent_logreg", 4),
            ("b", "csp_lda", 4),
        ):
            noisy = Study(study.windows, study.features + noise * rng.normal(size=study.features.shape))
            write_run(folder / f"{name}{seed}{place}", noisy, split, model=model, seed=seed)
    return folder


def test_the_table_averages_seeds_and_tests_against_the_baseline_within_a_split(grid, tmp_path, capsys):
    def scores(split, place):
        runs = (load_run(grid / f"{split}{seed}{place}").metrics["subjects"].values() for seed in (0, 1))
        return np.mean([[one["balanced_accuracy"] for one in own] for own in runs], 0)

    assert main(["compare", str(grid), "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "table.csv").set_index(["split", "model"])
    assert len(table) == 6 and set(table["n_seeds"]) == {2} and set(table["verdict"]) == {"not audited"}
    for split in SPLITS:
        own, rows = scores(split, "a"), table.loc[split]
        interval = stats.ttest_1samp(own, 0).confidence_interval()
        expected = [own.mean(), interval.low, min(interval.high, 1)]
        assert rows.loc["eegnet", ["mean", "ci_low", "ci_high"]].tolist() == pytest.approx(expected)
        gains = [(scores(split, place) - scores(split, "a/baseline")).round(9) for place in "ab"]
        p = [stats.wilcoxon(gain[gain != 0], method=stats.PermutationMethod()).pvalue for gain in gains]
        assert rows["p_holm"].iloc[:2].tolist() == pytest.approx(multipletests(p, method="holm")[1])
        assert rows["against"].tolist()[:2] == ["tangent_logreg"] * 2
    result, shown = read_json(tmp_path / "compare.json"), capsys.readouterr().out
    assert result["warnings"] == [] and len(result["pairs"]) == 2
    assert [one["rank"] for one in result["ranking"]] == [1, 1, 2, 2] * 2
    assert len(shown.splitlines()) < 20
    mean = f"{table['mean']['within_subject', 'eegnet']:.1%}"
    assert re.search(rf"\nEEGNet & .*{mean[:-1]}.*superscript{{\*}}", (tmp_path / "table.tex").read_text())
    assert re.search(rf"EEGNet</td>.*{mean}", (tmp_path / "table.html").read_text("utf-8"))
    assert "CSP + LDA" in (tmp_path / "table.svg").read_text("utf-8")
    assert (tmp_path / "table.pdf").read_bytes().startswith(b"%PDF")


def test_another_model_can_be_the_reference(grid):
    runs = [load_run(path) for path in sorted(grid.glob("within*"))]
    rows = compare(runs, against="csp_lda")["table"]
    assert [row["against"] for row in rows] == [{"model": "csp_lda"}, None, {"model": "csp_lda"}]


def test_a_failed_audit_and_the_clock_go_with_the_score(grid, tmp_path, capsys):
    runs = shutil.copytree(grid, tmp_path / "runs")
    failed = load_run(runs / "chronological1a")
    write_addition(failed, "audit.json", {"trustworthy": False, "reasons": ["The eyes give it."]})
    assert main(["compare", str(runs), "--out", str(tmp_path)]) == 0
    best = [line for line in capsys.readouterr().out.splitlines() if "is best for" in line]
    assert ["its audit failed it" in line for line in best] == [True, False]
    assert main(["runs", str(runs), "--csv", str(tmp_path / "runs.csv")]) == 0
    for name, named in (("table.csv", "eegnet"), ("compare.csv", "seed=1"), ("runs.csv", "chronological1a")):
        table = pd.read_csv(tmp_path / name)
        (row,) = table[table["verdict"] != "not audited"].to_dict("records")
        assert (row["verdict"], row["warnings"]) == ("not trustworthy", "failed_audit") and named in str(row)
        assert row["clock"] == pytest.approx(max(failed.metrics["design"]["clocks"].values()))
    for name in ("table.tex", "table.html", "compare.tex"):
        assert all(text in (tmp_path / name).read_text("utf-8") for text in ("Clock", "not trustworthy"))


@pytest.mark.parametrize("n_tests", [1, 2, 4])
def test_the_fewest_subjects_are_those_with_whom_a_sure_difference_passes(n_tests):
    n = fewest_subjects(n_tests, shared_training=False)
    enough, fewer = (n_tests * stats.wilcoxon(np.arange(size) + 1).pvalue for size in (n, n - 1))
    assert enough <= 0.05 < fewer


def test_too_few_subjects_are_said_to_be_so(study, tmp_path):
    few = Study(study.windows.subset(np.flatnonzero(study.windows.subjects < "S07")), study.features)
    runs = [write_run(tmp_path / model, few, model=model) for model in ("tangent_logreg", "a", "b")]
    assert "takes 7 subjects here, and the runs share 6" in compare_runs(runs, tmp_path / "out").verdict


def test_subjects_are_paired_by_name_not_by_row(sweep):
    first, second = load_run(sweep / "0"), load_run(sweep / "1")
    hits = [
        [round(one["accuracy"] * 40) for one in run.metrics["subjects"].values()] for run in (first, second)
    ]
    second.metrics["subjects"] = dict(reversed(second.metrics["subjects"].items()))
    (pair,) = compare([first, second])["pairs"]
    assert pair["p"] == pytest.approx(stats.wilcoxon(*hits, method=stats.PermutationMethod()).pvalue)


def test_runs_on_other_windows_are_paired_only_on_request(sweep, study, tmp_path):
    shorter = Study(study.windows.subset(np.arange(1, len(study.windows))), study.features)
    runs = [load_run(sweep / "0"), load_run(write_run(tmp_path, shorter))]
    refused, forced = compare(runs), compare(runs, pair_by_subject=True)
    assert (refused["pairs"][0]["p"], refused["warnings"][0]["code"]) == (None, "not_paired")
    assert forced["pairs"][0]["p"] > 0
    assert forced["warnings"][0]["code"] == "different_windows"


def test_files_of_one_name_but_other_content_are_not_paired(sweep):
    runs = [load_run(sweep / "0"), load_run(sweep / "1")]
    for run, content in zip(runs, "ab", strict=True):
        run.metrics["inputs"] = {"S01_1.edf": content}
    assert not compare(runs)["pairs"][0]["paired"]


def test_a_run_on_fewer_subjects_is_paired_on_those_and_flagged(sweep, study, tmp_path):
    fewer = Study(study.windows.subset(np.flatnonzero(study.windows.subjects < "S08")), study.features)
    result = compare([load_run(sweep / "0"), load_run(write_run(tmp_path, fewer))])
    assert (result["pairs"][0]["n_subjects"], result["warnings"][0]["code"]) == (7, "different_subjects")


def test_a_leaky_winner_is_named_as_such(sweep, study, tmp_path):
    leaky = write_run(tmp_path / "leaky", study, LOSO, warnings=[("overlap", "Samples are shared.")])
    comparison = compare_runs([leaky, sweep / "3"], tmp_path / "out")
    assert "cannot be trusted" in comparison.verdict
    assert comparison.result["pairs"][0]["p_corrected"] > 0


def test_copies_of_one_run_share_a_rank_and_keep_their_names_apart(sweep, tmp_path):
    copy = shutil.copytree(sweep / "3", tmp_path / "copy")
    result = compare([load_run(sweep / "3"), load_run(copy)])
    assert [(one["rank"], one["name"]) for one in result["ranking"]] == [(1, "poor (3)"), (1, "poor (copy)")]
    assert result["pairs"][0]["p"] == 1


def test_another_report_is_never_overwritten(sweep, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    for out in (tmp_path, sweep / "0"):
        with pytest.raises(UserError, match="would be overwritten"):
            compare_runs([sweep], out)
    assert (tmp_path / "report.html").read_text() == "mine"
    (tmp_path / "compare.json").write_text('{"ranking": []}')
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(UserError, match=r"table\.csv"):
        compare_runs([sweep], tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "kapa"}, "Did you mean 'kappa'"),
        ({"against": "por"}, "no run has that model"),
        ({"factors": ["model", "alig"]}, "no run has"),
        ({"factors": ["model", "split"]}, "each combination"),
    ],
)
def test_a_wrong_option_is_explained(sweep, tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        compare_runs([sweep], tmp_path, **options)


def test_latex_reads_no_command_in_a_name():
    assert escape("[a]\n\n#$^~{}") == r"{[}a{]} \#\$\textasciicircum{}\textasciitilde{}\{\}"
