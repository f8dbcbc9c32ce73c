"""What `creativenet explain` finds in real resting EEG: planted effects, and labels that mean nothing.

python scripts/explain_accuracy.py DATA OUT planted [--models "model=tangent_logreg" "model=eegnet" ...]
python scripts/explain_accuracy.py DATA OUT null [--studies 40] [--seed 0]

DATA holds eegmat/, whose resting recordings are cut into trials. A planted study has a rhythm of 18 Hz at C3,
a rating that sets its amplitude, or a response 350 ms after the event at Pz. The null studies have 1, 2, 3
or 6 people. Their windows overlap, in blocks whose classes are random, alternate or clump, or whose rating
drifts; or they have one window for each event.
"""

import argparse
import itertools
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import creativenet

RATE_HZ, LENGTH_S = 128, 160
RHYTHM_V, RESPONSE_V = 4e-6, 8e-6
MODELS = ["model=tangent_logreg", "model=logpower_net", "model=eegnet"]
MODELS += ["model=resnet18 datamodule=scalogram_planes"]
SLIDING = ["data.windows.length_s=2", "data.windows.step_s=1"]
LOCKED = ["data.windows.length_s=0.8", "data.windows.step_s=null"]
RATING = ["data.target=rating", "data.regression=true"]


def write_study(
    files: list[Path], root: Path, design: str, trial_s: int, rng: np.random.Generator
) -> list[str]:
    """Write one study, and return the overrides that name it."""
    root.mkdir(parents=True, exist_ok=True)
    n_trials, time_s = LENGTH_S // trial_s, np.arange(trial_s * RATE_HZ) / RATE_HZ
    for path in files:
        raw = mne.io.read_raw_edf(path, exclude=["EEG A2-A1", "ECG ECG"], preload=True, verbose="error")
        raw.rename_channels(lambda name: name.removeprefix("EEG ")).resample(RATE_HZ, verbose="error")
        classes, rating = rng.permutation(n_trials) % 2, rng.normal(size=n_trials)
        if design in ("alternating", "clumped"):
            classes = (np.arange(n_trials) // (1 if design == "alternating" else 4) + rng.integers(2)) % 2
        rating = rating.cumsum() if design == "drifting rating" else rating
        signal = raw.get_data()[:, : LENGTH_S * RATE_HZ].reshape(len(raw.ch_names), n_trials, -1)
        wave = RHYTHM_V * np.sin(2 * np.pi * 18 * time_s + rng.uniform(0, 7, (n_trials, 1)))
        if design in ("rhythm", "rating"):
            signal[raw.ch_names.index("C3")] += (
                wave * (classes if design == "rhythm" else np.exp(rating / 2))[:, None]
            )
        if design == "response":
            bump = RESPONSE_V * np.exp(-(((time_s - 0.35) / 0.03) ** 2) / 2)
            signal[raw.ch_names.index("Pz")] += classes[:, None] * bump
        subject = path.stem.removesuffix("_1")
        planted = mne.io.RawArray(signal.reshape(len(signal), -1), raw.info, verbose="error")
        planted.save(root / f"{subject}_raw.fif", overwrite=True, verbose="error")
        kinds = "trial" if "rating" in design else np.array(["off", "on"])[classes]
        events = {"onset": trial_s * np.arange(n_trials), "duration": trial_s, "trial_type": kinds}
        pd.DataFrame(events | {"rating": rating.round(3)}).to_csv(root / f"{subject}.csv", index=False)
    subjects = [path.stem.removesuffix("_1") for path in files]
    rows = [{"file": f"{name}_raw.fif", "subject": name, "events": f"{name}.csv"} for name in subjects]
    pd.DataFrame(rows).to_csv(root / "manifest.csv", index=False)
    return ["data=folder", f"data.root={root}", "baseline=null", *RATING * ("rating" in design)]


def explained(folder: Path, words: list[str]) -> dict:
    run = creativenet.train(*words, f"output_dir={folder}")
    found = creativenet.explain(run)
    score = next(iter(run.metrics["mean"].values()))
    passing = {kind: names for kind, names in found["significant"].items() if names}
    print(f"{folder.name}: score {score:.2f}, {passing if found['explained'] else 'at chance'}", flush=True)
    return found


def planted(files: list[Path], out: Path, models: list[str], designs: list[str]) -> None:
    for design in designs:
        trial_s, windows = (1, LOCKED) if design == "response" else (4, SLIDING)
        words = write_study(files[:3], out / design, design, trial_s, np.random.default_rng(0))
        for model in models:
            name = f"{design}_{'_'.join(word.partition('=')[2] for word in model.split())}"
            explained(out / name, [*words, *windows, "split=loso", *model.split()])


def null(files: list[Path], out: Path, n_studies: int, seed: int) -> None:
    rng, found = np.random.default_rng(seed), []
    designs = ("random", "alternating", "clumped", "drifting rating", "events")
    plans = itertools.cycle(itertools.product((1, 2, 3, 6), designs))
    for number, (people, design) in zip(range(n_studies), plans, strict=False):
        trial_s, windows = (1, LOCKED) if design == "events" else (5, SLIDING)
        chosen = [files[index] for index in rng.permutation(len(files))[:people]]
        words = write_study(chosen, out / f"null{number}", design, trial_s, rng)
        split = rng.choice(["within_subject", "chronological", "loso"][: 2 + (people > 1)])
        model = rng.choice(["tangent_logreg", "bandpower_logreg", "csp_lda"])
        model = "tangent_ridge" if "rating" in design else model
        name = f"null{number}_{people}_{design.split()[0]}_{split}_{model}"
        found.append(explained(out / name, [*words, *windows, f"split={split}", f"model={model}"]))
    print(
        f"Of {len(found)} studies, {sum(one['explained'] for one in found)} seemed above chance, and "
        f"{sum(any(one['significant'].values()) for one in found)} had a significant part."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("what", choices=["planted", "null"])
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--designs", nargs="+", default=["rhythm", "rating", "response"])
    parser.add_argument("--studies", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    files = sorted(arguments.data.glob("eegmat/Subject*_1.edf"))
    files = [one for one in files if mne.io.read_raw_edf(one, verbose="error").duration >= LENGTH_S]
    if arguments.what == "planted":
        planted(files, arguments.out, arguments.models, arguments.designs)
    else:
        null(files, arguments.out, arguments.studies, arguments.seed)


if __name__ == "__main__":
    main()
