"""Decode imagined left against right hand in three people, and write a report."""

from find_data import study

import creativenet as cn

run = cn.train(
    "data=eegmmidb",
    f"data.root={study('eegmmidb')}",
    "data.subjects=[S001,S002,S007]",
    "model=tangent_logreg",
    "split=leave_one_recording_out",
    "output_dir=outputs/report",
)
print(cn.scores(run)[["balanced_accuracy", "roc_auc"]].round(2))
print("Open", run.path / "report.html")
