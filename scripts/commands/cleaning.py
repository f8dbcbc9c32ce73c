"""Whole runs of `tangent_logreg` on an empty cache, where reading and cleaning take most of the time."""

from commands import Bench, Side, same_predictions
from creativenet.engines.local import share_of_cores


def sasaki(bench: Bench, sasaki_runs: int = 6) -> None:
    """Imagined movements in eegmmidb: 64 channels, 2 minutes to a run, and from 2 to 9 runs.

    Each side runs its own preset, and those differ in the notch and the ICA solver. So the predictions
    need to agree only in a further run of ours, from the config that the release stored.
    """
    names = [(subject, run) for run in (4, 8, 12) for subject in ("S001", "S002", "S007")][:sasaki_runs]
    rows = [f"{subject}/{subject}R{run:02d}.edf,{subject}" for subject, run in sorted(names)]
    (manifest := bench.scratch / "sasaki.csv").write_text("\n".join(["file,subject", *rows]))
    study = f"data.root={bench.data / 'eegmmidb'}", f"data.manifest={manifest}"
    overrides = *study, "data.classes={left:[T1],right:[T2]}", "preprocess=sasaki", "split=within_subject"
    print(f"cores for cleaning: {share_of_cores(1)}", flush=True)  # OMP_NUM_THREADS limits them
    ours, theirs = (_cold(side, "sasaki", *overrides) for side in bench.sides)
    released = bench.release.folder / "sasaki"
    likeness = same_predictions(bench.ours.folder / "sasaki", released, 1, 0)
    bench.report("sasaki, each with its own preset", ours, theirs, likeness)
    again = "train", "--config", released / "config.yaml", "output_dir=stored"
    stored = bench.ours.creativenet(*again, cache=bench.ours.folder / "cold-stored")
    agreement = same_predictions(bench.ours.folder / "stored", released, 0.05, 0.95)
    bench.report("sasaki, from the release's config", stored, theirs, agreement)


def short_files(bench: Bench, sam40_subjects: int = 18) -> None:
    """SAM 40: up to 18 subjects, each with 12 files of 25 s."""
    names = ",".join(f"S{number + 1:02d}" for number in range(sam40_subjects))
    overrides = f"data.root={bench.data / 'sam40'}", f"data.subjects=[{names}]", "split=chronological"
    print(f"cores for cleaning: {share_of_cores(1)}", flush=True)
    ours, theirs = (_cold(side, "short", *overrides) for side in bench.sides)
    agreement = same_predictions(*(side.folder / "short" for side in bench.sides), 0.05, 0.98)
    bench.report("short_files", ours, theirs, agreement)


def _cold(side: Side, name: str, *overrides: str) -> float:
    command = "train", "data=folder", "model=tangent_logreg", *overrides, f"output_dir={name}"
    return side.creativenet(*command, cache=side.folder / f"cold-{name}")


JOBS = (sasaki, short_files)
