import csv
import shutil

import numpy as np
import pytest
from made_up_runs import QuickSplit, Study, simulate, write_run
from scipy import stats
from statsmodels.stats.multitest import multipletests

from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.evaluation.comparison import compare
from creativenet.evaluation.run import load_run
from creativenet.files import read_json
from creativenet.report.comparison import compare_runs, escape
from creativenet.splits.leave_one_out import LeaveOneSubjectOut

LOSO = QuickSplit(LeaveOneSubjectOut)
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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "kapa"}, "Did you mean 'kappa'"),
        ({"factors": ["model", "alig"]}, "no run has"),
        ({"factors": ["model", "split"]}, "each combination"),
    ],
)
def test_a_wrong_option_is_explained(sweep, tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        compare_runs([sweep], tmp_path, **options)


def test_latex_reads_no_command_in_a_name():
    assert escape("[a]\n\n#$^~{}") == r"{[}a{]} \#\$\textasciicircum{}\textasciitilde{}\{\}"
