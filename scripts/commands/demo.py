"""What `make demo` runs after the install."""

from commands import Bench, mean_score, require

LEAST_SCORE = 0.85


def demo(bench: Bench, demo_seed: int = 0, demo_subjects: int = 3) -> None:
    """On an empty cache. Each side has its own recipe for a first run, so their scores differ."""
    overrides = (
        "model=resnet18",
        "data=story",
        f"seed={demo_seed}",
        f"data.simulation.seed={demo_seed}",
        f"data.simulation.subjects={demo_subjects}",
    )
    times, scores = [], []
    for side in bench.sides:
        script, cache = side.tree / "train.py", side.folder / "cold-demo"
        times.append(side.python(script, *overrides, "output_dir=demo", cache=cache))
        scores.append(mean_score(side.folder / "demo"))
    bench.report("demo", *times, "balanced accuracy {:.3f} against {:.3f}".format(*scores))
    require(scores[0] >= LEAST_SCORE, f"The demo scores less than {LEAST_SCORE}.")


JOBS = (demo,)
