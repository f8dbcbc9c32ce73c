"""Whole runs on an empty cache, where reading and cleaning take most of the time."""

from commands import Bench, same_predictions
from creativenet.engines.local import share_of_cores


def sasaki(bench: Bench, sasaki_runs: int = 6) -> None:
    """Imagined movements in eegmmidb: 64 channels, and 2 minutes to a run. Both sides fit their own ICA."""
    names = [(subject, run) for run in (4, 8, 12) for subject in ("S001", "S002", "S007")][:sasaki_runs]
    rows = [f"{subject}/{subject}R{run:02d}.edf,{subject}" for subject, run in sorted(names)]
    (manifest := bench.scratch / "sasaki.csv").write_text("\n".join(["file,subject", *rows]))
    study = f"data.root={bench.data / 'eegmmidb'}", f"data.manifest={manifest}"
    classes = "data.classes={left:[T1],right:[T2]}"
    _cold(bench, "sasaki", *study, classes, "preprocess=sasaki", "split=loso")


def short_files(bench: Bench, sam40_subjects: int = 18) -> None:
    """SAM 40: each subject has 12 files of 25 s."""
    names = ",".join(f"S{number + 1:02d}" for number in range(sam40_subjects))
    _cold(
        bench,
        "short_files",
        f"data.root={bench.data / 'sam40'}",
        f"data.subjects=[{names}]",
        "split=subject_kfold",
    )


def _cold(bench: Bench, name: str, *overrides: str) -> None:
    print(f"cores for cleaning: {share_of_cores(1)}", flush=True)  # OMP_NUM_THREADS limits them
    command = "train", "data=folder", "model=tangent_logreg", *overrides, f"output_dir={name}"
    ours, theirs = (side.creativenet(*command, cache=side.folder / f"cold-{name}") for side in bench.sides)
    bench.report(
        name, ours, theirs, same_predictions(*(side.folder / name for side in bench.sides), 0.05, 0.98)
    )


JOBS = (sasaki, short_files)
