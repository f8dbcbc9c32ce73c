"""Plant a rating in real EEG, recover it on unseen stimuli, and check the result with plain scikit-learn.

python scripts/planted_rating.py DATA/eegmat OUT [--subjects 6] [--models tangent_ridge spoc_ridge eegnet]

Each subject's resting recording is cut into 40 trials of 4 s, two for each of 20 made-up songs. A song's
rating sets the amplitude of a 10 Hz source over the right parietal lobe. The column `control` holds ratings
that only drift.
"""

import argparse
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline

import creativenet

SONGS, TRIAL_S, RATE_HZ = 20, 4, 128
PATTERN = {"P4": 1.0, "Pz": 0.6, "C4": 0.5, "O2": 0.4, "T6": 0.4}
AMPLITUDE_V = 8e-6  # at the middle of the scale


def plant(source: Path, root: Path, subjects: int) -> list[str]:
    """Write the study into `root`, and return the overrides that decode its ratings on unseen songs."""
    root.mkdir(parents=True, exist_ok=True)
    rng, manifest = np.random.default_rng(0), []
    of_song = rng.uniform(1, 7, SONGS)
    for path in sorted(source.glob("Subject*_1.edf"))[:subjects]:
        raw = mne.io.read_raw_edf(path, exclude=["EEG A2-A1", "ECG ECG"], preload=True, verbose="error")
        raw.rename_channels(lambda name: name.removeprefix("EEG ")).resample(RATE_HZ, verbose="error")
        songs = rng.permutation(np.arange(2 * SONGS) % SONGS)
        liking = of_song[songs] + rng.normal(0, 0.5, len(songs))
        signal, time_s = raw.get_data(), np.arange(TRIAL_S * RATE_HZ) / RATE_HZ
        weights = np.array([PATTERN.get(name, 0) for name in raw.ch_names])[:, None]
        for trial, value in enumerate(liking):
            wave = np.sin(2 * np.pi * 10 * time_s + rng.uniform(0, 7)) * np.exp((value - 4) / 4)
            signal[:, trial * len(time_s) : (trial + 1) * len(time_s)] += AMPLITUDE_V * weights * wave
        subject, onsets = path.stem.removesuffix("_1"), TRIAL_S * np.arange(len(songs))
        mne.io.RawArray(signal, raw.info, verbose="error").save(
            root / f"{subject}_raw.fif", overwrite=True, verbose="error"
        )
        events = {
            "onset": onsets,
            "duration": TRIAL_S,
            "trial_type": "listen",
            "song": [f"song{n}" for n in songs],
        }
        ratings = {"liking": liking + rng.normal(), "control": rng.normal(size=len(songs)).cumsum()}
        pd.DataFrame(events | ratings).round(3).to_csv(root / f"{subject}_events.csv", index=False)
        manifest.append({"file": f"{subject}_raw.fif", "subject": subject, "events": f"{subject}_events.csv"})
    pd.DataFrame(manifest).to_csv(root / "manifest.csv", index=False)
    data = ["data=folder", f"data.root={root}", "data.target=liking", "data.regression=true"]
    windows = ["data.windows.length_s=2", "data.windows.step_s=2"]
    return [*data, *windows, "split=group_kfold", "split.by=song", "split.gap_s=0"]


def plain_scikit_learn(overrides: list[str]) -> float:
    """The mean r over subjects, from pyRiemann and scikit-learn alone, on their own folds."""
    data = creativenet.load_windows(*overrides)
    ridge = RidgeCV(np.logspace(-2, 5, 8), cv=5, scoring="neg_mean_squared_error")
    model, scores = make_pipeline(Covariances("oas"), TangentSpace(), ridge), []
    for rows in data.table.groupby("subject").indices.values():
        true, songs = (data.table[name].to_numpy()[rows] for name in ("liking", "song"))
        predicted = cross_val_predict(
            model, 1e6 * data.X[rows].astype(float), true, groups=songs, cv=GroupKFold(5)
        )
        scores.append(np.corrcoef(true, predicted)[0, 1])
    return float(np.mean(scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("eegmat", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--subjects", type=int, default=6)
    parser.add_argument("--models", nargs="+", default=["tangent_ridge", "spoc_ridge", "eegnet"])
    given = parser.parse_args()
    overrides = plant(given.eegmat, given.out / "study", given.subjects)
    print(f"Plain scikit-learn: r = {plain_scikit_learn(overrides):.3f}")
    for model, target in [*((name, "liking") for name in given.models), (given.models[0], "control")]:
        own = [f"model={model}", f"data.target={target}", f"output_dir={given.out / f'{model}_{target}'}"]
        metrics = creativenet.train(*(word for word in overrides if "data.target" not in word), *own).metrics
        scores = ", ".join(f"{name} {value:.3f}" for name, value in metrics["mean"].items())
        about = f"mae of the training mean {metrics['training_mean']['mae']:.3f}, p = {metrics['test']['p']}"
        print(f"{model}, {target}: {scores}, {about}", flush=True)


if __name__ == "__main__":
    main()
