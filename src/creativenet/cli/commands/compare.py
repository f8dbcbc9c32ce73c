"""Put finished runs in one table of model by split, and test their differences.

Writes report.html, compare.json, the table (table.csv, .tex, .html for Word, .svg and .pdf), and every run's
score in compare.csv and compare.tex.

    creativenet compare outputs/eegnet outputs/csp_svm --out outputs/comparison
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="a run's folder, or a folder of runs"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument(
        "--metric",
        help="rank by this score of metrics.json (default: balanced_accuracy, or pearson_r for a rating)",
    )
    parser.add_argument(
        "--against",
        metavar="MODEL",
        help="test the table's models against this one (default: the linear baseline)",
    )
    parser.add_argument(
        "--factors",
        nargs=2,
        metavar="KEY",
        help="two config keys for the Scheirer-Ray-Hare test, as model align",
    )
    parser.add_argument(
        "--pair-by-subject",
        action="store_true",
        help="test runs against each other even if their test windows differ, as those of two splits do",
    )


def run(arguments: argparse.Namespace) -> None:
    options = {name: getattr(arguments, name) for name in ("metric", "against", "factors", "pair_by_subject")}
    show(arguments.runs, arguments.out, **options)


def show(paths: Sequence[Path | str], out: Path | str, **options: Any) -> None:
    """Write the comparison and print it. `options` are those of `compare_runs`."""
    from creativenet.evaluation.combinations import label
    from creativenet.evaluation.verdict import p_equals
    from creativenet.report.comparison import compare_runs
    from creativenet.report.meta_analysis import pairs_table
    from creativenet.report.table import Grid, aligned

    comparison = compare_runs(paths, out, **options)
    result = comparison.result
    grid = Grid(result["table"], result["metric"])
    print(grid.caption(), aligned(grid.frame(label)), " ".join(grid.notes(label)), sep="\n\n", end="\n\n")
    if (analysis := result["across_studies"]) and len(pairs := pairs_table(analysis, result["metric"])):
        print(aligned(pairs), end="\n\n")
    print(comparison.verdict)
    if two_way := result["two_way"]:
        effects = (
            f"{one['effect']}, {p_equals(one['p_corrected'] or one['p'])}" for one in two_way["effects"]
        )
        print(f"Scheirer-Ray-Hare: {'; '.join(effects)}")
    in_notes = {code for row in result["table"] for code in row["warnings"]}
    for caveat in comparison.caveats:
        if caveat.code not in in_notes:
            print(caveat)
    print(f"Report: {Path(out) / 'report.html'}")
