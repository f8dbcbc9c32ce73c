"""List past runs with their scores, oldest first.

examples:
  creativenet runs
  creativenet runs my_runs other_runs --csv runs.csv
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="*", type=Path, default=[Path("outputs")], metavar="FOLDER", help="default: outputs"
    )
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the list as a table")


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from creativenet.evaluation.listing import COLUMNS, list_runs
    from creativenet.evaluation.tables import write_table
    from creativenet.evaluation.verdict import p_value
    from creativenet.outputs import claim

    def is_list(path: Path) -> bool:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            header = file.readline(1000).strip().split(",")
        return header[:3] == [*COLUMNS[:3]] and set(header) <= set(COLUMNS)

    table = list_runs(arguments.folders)
    if arguments.csv:
        write_table(table, claim(arguments.csv, "a list of runs", is_list))
    if table.empty:
        print(f"There is no run in {', '.join(map(str, arguments.folders))}.")
        return
    shown = table.assign(
        **{key: ["" if pd.isna(one) else f"{one:.3f}" for one in table[key]] for key in ("score", "clock")},
        p=["" if pd.isna(p) else p_value(p) for p in table["p"]],
    )
    print(shown.astype(object).fillna("").to_string(index=False))
