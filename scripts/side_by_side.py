"""Shemyakina's recipe beside the chronological default, on rest against arithmetic in eegmat.

    python scripts/side_by_side.py DATA/eegmat OUT [SUBJECT...]

The networks are cut down to suit a CPU. OUT gets one run folder for each row of the printed table.
"""

import argparse
from pathlib import Path

from creativenet.experiment.launch import train

SMALL = ("model=resnet18", "datamodule.size_px=96", "baseline=null")
PAPER = ("experiment=story_paper", *SMALL, "trainer.max_epochs=4")
TIME_SERIES = ("experiment=story_paper", "model=timeseries_best")
RECIPES = {
    "paper": PAPER,
    "paper_chronological": (*PAPER, "split=chronological"),
    "default": SMALL,
    "time_series": TIME_SERIES,
    "time_series_chronological": (*TIME_SERIES, "split=chronological"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("eegmat", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("subjects", nargs="*", default=["Subject00", "Subject01", "Subject02"])
    arguments = parser.parse_args()
    data = "data=eegmat", f"data.root={arguments.eegmat}", f"data.subjects=[{','.join(arguments.subjects)}]"
    print(f"| run | {' | '.join(arguments.subjects)} | warnings |")
    print("|---" * (len(arguments.subjects) + 2) + "|")
    for name, words in RECIPES.items():
        run = train([*words, *data, f"output_dir={arguments.out / name}"])
        scores = [f"{run.metrics['subjects'][one]['balanced_accuracy']:.1%}" for one in arguments.subjects]
        codes = ", ".join(f"`{caveat.code}`" for caveat in run.caveats)
        print(f"| {name} | {' | '.join(scores)} | {codes} |", flush=True)


if __name__ == "__main__":
    main()
