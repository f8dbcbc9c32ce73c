"""A simulated study small enough to train on many times, and ways to run it."""

import mne
import numpy as np

from creativenet.experiment.launch import train

SUBJECTS = ("a", "b", "c")
LINEAR = ["model=tangent_logreg"]
NETWORK = [
    "model=eegnet",
    "baseline=null",
    "trainer.max_epochs=4",
    "trainer.draws_per_epoch=32",
    "trainer.batch_size=16",
    "trainer.accelerator=cpu",
]


def write_recording(root, subject, *, swap=False, seed=0):
    """Twelve blocks of 4 s. Alpha at C3 is a little stronger in `on`; `swap` exchanges the two labels."""
    rng, rate = np.random.default_rng([seed, ord(subject)]), 64
    on = rng.permutation(12) % 2 == 1
    signal = rng.normal(size=(4, 48 * rate))
    signal[0] += 0.7 * np.repeat(on, 4 * rate) * np.sin(2 * np.pi * 10 * np.arange(48 * rate) / rate)
    info = mne.create_info(["C3", "C4", "Fz", "Pz"], rate, "eeg")
    raw = mne.io.RawArray(1e-5 * signal, info, verbose="error")
    raw.set_annotations(mne.Annotations(4 * np.arange(12), 4, np.where(on != swap, "on", "off")))
    raw.save(root / f"{subject}_raw.fif", overwrite=True, verbose="error")


def write_study(root):
    """The words that train on it, leaving one subject out."""
    root.mkdir(parents=True)
    for subject in SUBJECTS:
        write_recording(root, subject)
    rows = "".join(f"{subject}_raw.fif,{subject}\n" for subject in SUBJECTS)
    (root / "manifest.csv").write_text(f"file,subject\n{rows}")
    windows = ["data.windows.length_s=1", "data.classes={off:[off],on:[on]}"]
    return ["data=folder", f"data.root={root}", "preprocess=none", "split=loso", *windows]


def run_into(folder, *words):
    return train([*words, f"output_dir={folder}"])


def predictions_in(folder):
    return (folder / "predictions.csv").read_text()


def skip_reports(patch):
    """Drawing a report takes longer than these runs do."""
    patch.setattr("creativenet.experiment.results.write_report", blank_report)


def blank_report(folder):
    (folder / "report.html").write_text("left out")
