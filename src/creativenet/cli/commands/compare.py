"""Rank finished runs and test their differences.

Writes compare.json, report.html, compare.csv and compare.tex.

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
    options = {name: getattr(arguments, name) for name in ("metric", "factors", "pair_by_subject")}
    show(arguments.runs, arguments.out, **options)


def show(paths: Sequence[Path | str], out: Path | str, **options: Any) -> None:
    """Write the comparison and print it. `options` are those of `compare_runs`."""
    from creativenet.report.comparison import compare_runs
    from creativenet.report.meta_analysis import pairs_table, scores_table

    comparison = compare_runs(paths, out, **options)
    tables = [comparison.ranking, comparison.pairs.drop(columns=["Z", "95% interval"], errors="ignore")]
    if analysis := comparison.result["across_studies"]:
        tables = [table(analysis, comparison.result["metric"]) for table in (scores_table, pairs_table)]
    print("\n\n".join(_aligned(table) for table in tables if len(table)))
    if two_way := comparison.result["two_way"]:
        from creativenet.evaluation.verdict import p_equals

        effects = (
            f"{one['effect']}, {p_equals(one['p_corrected'] or one['p'])}" for one in two_way["effects"]
        )
        print(f"\nScheirer-Ray-Hare: {'; '.join(effects)}")
    print(f"\n{comparison.verdict}")
    for caveat in comparison.caveats:
        print(f"Warning ({caveat.code}): {caveat.message}")
    print(f"Report: {Path(out) / 'report.html'}")


def _aligned(table: Any) -> str:
    """Plain columns. Nothing is cut to fit the terminal, so a name can always be read whole."""
    from rich.cells import cell_len

    columns = []
    for name in table:
        cells = [name, *table[name]]
        pads = [" " * (max(map(cell_len, cells)) - cell_len(cell)) for cell in cells]
        left = name in ("Run", "Runs", "Method", "Methods", "Warnings")
        columns.append([cell + pad if left else pad + cell for cell, pad in zip(cells, pads, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
