"""Plant a dipole that follows real music in real EEG, and see whether the listening analysis finds it.

    python scripts/listening_recovery.py DATA eegmat OUT [KEY=VALUE...]
    python scripts/listening_recovery.py DATA eegmmidb OUT [KEY=VALUE...]

DATA holds eegmat/, eegmmidb/ and music/, whose pieces are played one after the other. Nobody heard them, so
the same EEG with nothing planted must give nothing. OUT, a new folder, gets both studies and their reports.
"""

import argparse
import json
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import soundfile

from creativenet.analyses.listening.music import RATE_HZ, FrameSettings, describe_file, read_audio
from creativenet.analyses.listening.simulation import following
from creativenet.cli.main import main
from creativenet.recordings.reading import read_recording
from creativenet.recordings.simulation.person import Noise, Person
from creativenet.recordings.simulation.planting import Rhythm

PLANTED = Rhythm("planted alpha", (8.5, 12.0), (35, -40, 45), 5.0, {"key_clarity": 3.0})
ONSET_S = 5.0
RECORDINGS = {"eegmat": ["Subject*_1.edf"], "eegmmidb": [f"S*/S*R{run}.edf" for run in ("04", "08", "12")]}


def by_subject(data: Path, name: str) -> dict[str, list[Path]]:
    subjects: dict[str, list[Path]] = {}
    for path in sorted(path for pattern in RECORDINGS[name] for path in (data / name).glob(pattern)):
        subjects.setdefault(path.stem.split("_")[0].split("R")[0], []).append(path)
    return subjects


def write_study(data: Path, subjects: dict[str, list[Path]], folder: Path, plant: bool) -> pd.Series:
    """Write each recording as one hearing, and return the dipole's map, averaged over the subjects' heads."""
    folder.mkdir(parents=True)
    audio = np.concatenate([read_audio(path) for path in sorted((data / "music").glob("*.ogg"))])
    soundfile.write(folder / "music.flac", 0.9 * audio / np.abs(audio).max(), RATE_HZ)
    music = describe_file(folder / "music.flac", FrameSettings())
    manifest, maps = [], []
    for index, (subject, paths) in enumerate(subjects.items()):
        raws = [read_recording(path).pick("eeg").crop(0, music.duration_s + 2 * ONSET_S) for path in paths]
        person = Person(raws[0].ch_names, raws[0].info["sfreq"], seed=[index])
        maps.append(person.topographies([PLANTED.mni_mm]))
        for path, raw in zip(paths, raws, strict=True):
            signal = raw.get_data()
            if plant:
                noise = Noise(raw.n_times, person.sfreq, person.rng)
                signal += 1e-6 * maps[-1] @ following(music, ONSET_S, PLANTED, noise, effect=1)
            heard = mne.io.RawArray(signal, raw.info, verbose="error")
            heard.set_annotations(mne.Annotations(ONSET_S, 0, "music"))
            heard.save(folder / f"{path.stem}_raw.fif", verbose="error")
            manifest.append({"file": f"{path.stem}_raw.fif", "subject": subject})
    pd.DataFrame(manifest).to_csv(folder / "manifest.csv", index=False)
    return pd.Series(np.mean(maps, axis=0)[:, 0], raws[0].ch_names)


def analyse(study: Path, out: Path, overrides: list[str]) -> dict:
    if status := main(
        ["analyze", "analysis=listening", f"data.root={study}", f"output_dir={out}", *overrides]
    ):
        raise SystemExit(status)
    return json.loads((out / "results.json").read_text(encoding="utf-8"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("name", choices=RECORDINGS)
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    arguments = parser.parse_args()
    people = by_subject(arguments.data, arguments.name)
    for condition in ("planted", "untouched"):
        print(f"\n== {condition}")
        root = arguments.out / condition
        truth = write_study(arguments.data, people, root, plant=condition == "planted")
        results = analyse(root, arguments.out / f"{condition}_result", arguments.overrides)
        clusters = pd.DataFrame(results["clusters"])
        clusters["r_with_planted_map"] = [pd.Series(found).corr(truth) for found in clusters["map"]]
        shown = ["cluster", "maps", "contributors", "p_corrected", "band", "feature", "r_with_planted_map"]
        print(clusters[shown].round(4).to_string(index=False))
        print(f"electrodes: {results['electrodes']}\ncomponents: {results['components']}")
