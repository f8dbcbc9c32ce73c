"""How often the audit trusts a flawed study, and how often it distrusts a sound one.

    python scripts/audit_error_rates.py DATA [--flawed 48] [--sound 48] [--seed 0]

DATA holds the real recordings that CONTRIBUTING.md lists. Each study is cut from one of those sets, gets new
labels and a simulated flaw or brain effect, and is saved as files. It is then read, cleaned, fitted and
audited with 19 permutations. The tables are those of docs/audit.md.
"""

import argparse
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal as filters

from creativenet.auditing.permutation import permutation_test
from creativenet.auditing.verdict import examine
from creativenet.config.compose import compose
from creativenet.engines.local import Local
from creativenet.evaluation.permutations import FEWEST_PERMUTATIONS
from creativenet.evaluation.run import Run
from creativenet.experiment.audit import case_of
from creativenet.experiment.plan import prepare
from creativenet.experiment.reopening import Refits
from creativenet.experiment.search import Search
from creativenet.files import plain
from creativenet.recordings.reading import read_recording

SFREQ, MORNING, DAY = 128, 1.7e9, 86_400
TRIAL_S, EVERY_S = 2, 3.5
TIMES = np.arange(TRIAL_S * SFREQ) / SFREQ
# Each set's files without a task or with a slight one. A person's name is all before the underscore.
SETS = {"eegmat": "*_1.edf", "muse_cueing": "*.edf", "ssvep_exo": "*.edf", "mumtaz": "*_open.edf"}
LONG, MANY, TWO_DAYS = (
    ("eegmat", "muse_cueing", "ssvep_exo"),
    ("eegmat", "mumtaz"),
    ("muse_cueing", "ssvep_exo"),
)
FRONTAL = ("eegmat", "muse_cueing")
WITHIN, LOSO = ("split=within_subject", "split.n_folds=4", "split.gap_s=1"), ("split=loso",)
GROUPS = ("split=subject_kfold", "split.n_folds=4")
SLIDING = ("model=tangent_logreg", "data.windows.length_s=2", "data.windows.step_s=2")
EVOKED = ("model=xdawn_logreg", "data.windows.length_s=1", "data.windows.step_s=null")
RATED = ("data.target=marker", "data.regression=true")

Words = Sequence[str]
# Of one trial: how strongly it has the effect, from 0 to 1 -> what is added, (channels, samples).
Source = Callable[[float], np.ndarray]


@cache
def recording(path: Path) -> tuple[np.ndarray, list[str]]:
    raw = read_recording(path).pick("eeg")
    return raw.crop(2, min(raw.times[-1] - 3, 178)).resample(SFREQ).get_data(), raw.ch_names


@cache
def positions() -> dict[str, np.ndarray]:
    return mne.channels.make_standard_montage("easycap-M1").get_positions()["ch_pos"]


@dataclass
class Study:
    """Real recordings to draw from, and the files that are made of them."""

    data: Path
    root: Path
    rng: np.random.Generator
    name: str = ""
    channels: list[str] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)

    def people(self, sets: Sequence[str], n: int, days: int = 1) -> list[list[np.ndarray]]:
        """For `n` people of one of the `sets`, a signal from each of so many `days`."""
        self.name, files = str(self.rng.choice(sets)), {}
        for path in sorted((self.data / self.name).glob(SETS[self.name])):
            files.setdefault(path.name.split("_")[0], []).append(path)
        enough = [own[:days] for own in files.values() if len(own) >= days]
        chosen = [enough[at] for at in self.rng.permutation(len(enough))[:n]]
        self.channels = recording(chosen[0][0])[1]
        return [[recording(path)[0].copy() for path in own] for own in chosen]

    def add(
        self,
        signal: np.ndarray,
        subject: object,
        events: Sequence = (),
        started: float | None = None,
        **columns: object,
    ) -> None:
        raw = mne.io.RawArray(signal, mne.create_info(self.channels, SFREQ, "eeg")).set_meas_date(started)
        if len(events):
            raw.set_annotations(mne.Annotations(*zip(*events, strict=True)))
        raw.save(self.root / (name := f"{len(self.rows)}_raw.fif"))
        self.rows.append({"file": name, "subject": f"p{subject}", **columns})
        pd.DataFrame(self.rows).to_csv(self.root / "manifest.csv", index=False)

    def add_person(self, signal: np.ndarray, person: int, **columns: object) -> None:
        """One of two groups that take turns, on a day of their own."""
        self.add(signal, person, started=MORNING + DAY * person, label="ab"[person % 2], **columns)

    def pattern(self, *centres: str, width_m: float = 0.06) -> np.ndarray:
        """(channels, 1): a Gaussian about each centre, scaled to 1 on the nearest electrode of this cap."""
        distances = [
            [np.linalg.norm(positions()[a] - positions()[b]) for b in centres] for a in self.channels
        ]
        gains = np.exp(-0.5 * (np.array(distances) / width_m) ** 2).sum(axis=1, keepdims=True)
        return gains / gains.max()

    def noise(self, low_hz: float, high_hz: float, rows: int = 1) -> np.ndarray:
        """One trial of noise in a band, with a standard deviation of 1."""
        band = in_band(self.rng.standard_normal((rows, 3 * len(TIMES))), low_hz, high_hz)
        return band[:, len(TIMES) : -len(TIMES)] / band.std()

    def size(self, signal: np.ndarray, pattern: np.ndarray, low_hz: float, high_hz: float) -> float:
        """Two to four times the usual standard deviation in a band, on the channel where `pattern` peaks."""
        own = in_band(signal[pattern.argmax()], low_hz, high_hz)
        return self.rng.uniform(2, 4) * np.median(np.abs(own)) / 0.6745

    def order(self, n: int) -> np.ndarray:
        return self.rng.permutation(n) % 2


def in_band(signal: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
    return filters.sosfiltfilt(filters.butter(3, (low_hz, high_hz), "band", fs=SFREQ, output="sos"), signal)


def bump(start_s: float, seconds: float) -> np.ndarray:
    return np.sin(np.pi * ((TIMES - start_s) / seconds).clip(0, 1)) ** 2


def plant(signal: np.ndarray, onsets: Sequence[float], added: Sequence[np.ndarray]) -> None:
    for onset, one in zip(onsets, added, strict=True):
        signal[:, round(onset * SFREQ) :][:, : len(TIMES)] += one


def onsets_in(signal: np.ndarray, every_s: float = EVERY_S) -> np.ndarray:
    return 1 + every_s * np.arange(int((signal.shape[1] / SFREQ - 2) / every_s) // 2 * 2)


# Sources. Each takes the study and one person's signal.


def rhythm(study: Study, signal: np.ndarray, centre: str, band_hz: tuple[float, float]) -> Source:
    pattern = study.pattern(centre)
    size = study.size(signal, pattern, *band_hz)
    return lambda level: level * size * pattern * study.noise(*band_hz)


def steady(study: Study, signal: np.ndarray, centre: str, lines_hz: Sequence[float]) -> Source:
    """A steady-state response. Each harmonic has half the amplitude of the one before."""
    pattern = study.pattern(centre)
    size = 1.4 * study.size(signal, pattern, lines_hz[0] - 2, lines_hz[0] + 2)
    wave = sum(np.sin(2 * np.pi * hz * TIMES) / 2**at for at, hz in enumerate(lines_hz))
    return lambda level: level * size * pattern * wave


def p300(study: Study, signal: np.ndarray) -> Source:
    pattern = study.pattern("Pz", width_m=0.08)
    size = 1.5 * study.size(signal, pattern, 1, 8)
    return lambda level: level * size * pattern * bump(study.rng.normal(0.2, 0.02), 0.35)


def blinks(study: Study, signal: np.ndarray) -> Source:
    pattern = study.rng.uniform(8e-5, 2e-4) * (0.95 * study.pattern("Fp1", "Fp2", width_m=0.05) + 0.05)
    return lambda level: level * pattern * bump(study.rng.uniform(0, 1.5), 0.4)


def glances(study: Study, signal: np.ndarray) -> Source:
    pattern = study.rng.uniform(4e-5, 1e-4) * (study.pattern("AF7", "F7") - study.pattern("AF8", "F8"))
    return lambda level: (2 * level - 1) * pattern * ((study.rng.normal(0.25, 0.03) < TIMES) & (TIMES < 0.9))


def muscle(study: Study, signal: np.ndarray) -> Source:
    pattern = study.pattern(*[("T7", "T8"), ("O1", "O2"), ("AF7", "AF8")][study.rng.integers(3)])
    size, low_hz = study.size(signal, pattern, 20, 60), study.rng.uniform(8, 25)
    return lambda level: level * size * pattern * study.noise(low_hz, 60, len(pattern))


def pulses(study: Study, signal: np.ndarray) -> Source:
    pattern = study.rng.uniform(1e-4, 3e-4) * study.rng.uniform(0.5, 1.5, (len(signal), 1))
    return lambda level: level * pattern * (TIMES < 0.02)


alpha = partial(rhythm, centre="POz", band_hz=(8, 12))
BRAIN = {
    "posterior alpha": alpha,
    "central beta": partial(rhythm, centre="C3", band_hz=(18, 26)),
    "frontal midline theta": partial(rhythm, centre="FCz", band_hz=(4.5, 7.5)),
    "flicker at 17 Hz, with harmonics": partial(steady, centre="Oz", lines_hz=(17, 34, 51)),
    "auditory steady state at 40 Hz": partial(steady, centre="Cz", lines_hz=(40,)),
    "P300": p300,
}
Make = Callable[[Study, np.ndarray], Source]


# Designs. Each writes a study's files, and gives the overrides that train on it.


def model_for(make: Make) -> Words:
    """Covariances for broad effects, the spectrum for narrow ones, and xDAWN for evoked ones."""
    if make in (p300, glances, pulses):
        return EVOKED
    return SLIDING if make in (alpha, blinks, muscle) else ("model=spectrum_logreg", *SLIDING[1:])


def trials(
    study: Study, make: Make, sets: Sequence[str] = LONG, split: Words = WITHIN, rated: bool = False
) -> Words:
    """Up to 48 trials in random order, in one file for each of 1 to 3 people, or of 5 under loso."""
    for person, (signal,) in enumerate(study.people(sets, 5 if split is LOSO else study.rng.integers(1, 4))):
        source, onsets = make(study, signal), onsets_in(signal)
        levels = study.rng.random(len(onsets)).round(2) if rated else study.order(len(onsets))
        plant(signal, onsets, [source(level) for level in levels])
        study.add(signal, person, [(at, TRIAL_S, str(one)) for at, one in zip(onsets, levels, strict=True)])
    return *model_for(make), *split, *RATED * rated


def pieces(signal: np.ndarray, n: int, seconds: int = 8) -> list[np.ndarray]:
    return [signal[:, 10 * SFREQ * at :][:, : seconds * SFREQ] for at in range(n)]


def throughout(piece: np.ndarray, source: Source, level: float) -> np.ndarray:
    onsets = np.arange(0, piece.shape[1] / SFREQ - 1, TRIAL_S)
    plant(piece, onsets, [source(level) for _ in onsets])
    return piece


def files(study: Study, make: Make) -> Words:
    """Three people, each with 16 files of one class, in random order and with their start times."""
    for person, (signal,) in enumerate(study.people(LONG, 3)):
        source, parts = make(study, signal), pieces(signal, min(16, signal.shape[1] // (20 * SFREQ) * 2))
        for at, (piece, level) in enumerate(zip(parts, study.order(len(parts)), strict=True)):
            started = MORNING + DAY * person + 10 * at
            study.add(throughout(piece, source, level), person, started=started, label="ab"[level])
    return *model_for(make)[:2], SLIDING[2], *WITHIN


def groups(study: Study, make: Make) -> Words:
    """Sixteen people, who are dealt to two classes at random. People differ, so the effect is doubled."""
    for person, (signal,) in enumerate(study.people(MANY, 16)):
        piece = throughout(signal[:, : 24 * SFREQ], make(study, signal), 2 * (person % 2))
        study.add_person(piece, person)
    return *model_for(make)[:2], SLIDING[2], *GROUPS


DESIGNS: dict[str, Callable[[Study, Make], Words]] = {
    "trials, within subjects": trials,
    "trials, unseen subjects": partial(trials, split=LOSO),
    "one file for each block": files,
    "two groups of people": groups,
    "a rating for each trial": partial(trials, rated=True),
}


# Flaws that are no source.


def apart(study: Study, days: int, dated: bool) -> Words:
    """Each class has its own day, or its own half of one recording. The files are listed in random order."""
    for person, signals in enumerate(study.people(TWO_DAYS if days == 2 else LONG, 3, days)):
        halves = [pieces(one, 7) for one in (signals if days == 2 else np.array_split(signals[0], 2, axis=1))]
        made = [
            (level, at, piece)
            for level in (0, 1)
            for at, piece in enumerate(halves[level])
            if piece.shape[1] == 8 * SFREQ
        ]
        for level, at, piece in (made[index] for index in study.rng.permutation(len(made))):
            started = MORNING + (DAY if days == 2 else 90) * level + 10 * at if dated else None
            study.add(piece, person, started=started, label="ab"[level])
    return *SLIDING, *WITHIN


def in_sequence(study: Study, split: Words) -> Words:
    """The first half of a recording is one class, and the second half the other."""
    for person, (signal,) in enumerate(study.people(LONG, 3)):
        onsets = onsets_in(signal, 10)
        study.add(signal, person, [(at, 9, "ab"[int(at > onsets.mean())]) for at in onsets])
    return "model=tangent_logreg", "data.windows.length_s=2", "data.windows.step_s=1", *split


def songs(study: Study) -> Words:
    """Three songs to a class, each with a rhythm and a place of its own."""
    people = study.people(LONG, 2)
    own = [(study.rng.choice(study.channels), study.rng.uniform(6, 24)) for _ in range(6)]
    for person, (signal,) in enumerate(people):
        sources, onsets = [rhythm(study, signal, at, (hz, hz + 3)) for at, hz in own], onsets_in(signal)
        order = study.rng.permutation(len(onsets)) % 6
        plant(signal, onsets, [sources[song](1.5) for song in order])
        study.add(
            signal, person, [(at, TRIAL_S, f"song{one}") for at, one in zip(onsets, order, strict=True)]
        )
    return *SLIDING, *WITHIN, "data.classes={a:[song0,song1,song2],b:[song3,song4,song5]}"


def carry_over(study: Study) -> Words:
    """Classes repeat four times in five, and alpha follows the previous trial's."""
    for person, (signal,) in enumerate(study.people(LONG, 3)):
        source, onsets = alpha(study, signal), onsets_in(signal, 2.5)
        order = np.cumsum(study.rng.random(len(onsets)) < 0.2) % 2
        plant(signal, onsets, [source(level) for level in np.roll(order, 1)])
        study.add(signal, person, [(at, TRIAL_S, "ab"[one]) for at, one in zip(onsets, order, strict=True)])
    return *SLIDING, *WITHIN


def late_response(study: Study) -> Words:
    """A marked response follows the window in one class, and a zero-phase filter carries it back."""
    for person, (signal,) in enumerate(study.people(LONG, 3)):
        onsets, response = onsets_in(signal), 1.5e-4 * study.pattern("C3") * bump(1.05, 0.4)
        order = study.order(len(onsets))
        plant(signal, onsets, [level * response for level in order])
        events = [(at, 0, "ab"[one]) for at, one in zip(onsets, order, strict=True)]
        study.add(signal, person, [*events, *((at + 1.05, 0, "press") for at in onsets[order == 1])])
    return *EVOKED, *WITHIN, "data.classes={a:[a],b:[b]}", "preprocess.bandpass.method=fir"


def other_set_up(study: Study) -> Words:
    """One group has another gain, the average reference, or a narrower band."""
    change = [lambda x: 4 * x, lambda x: x - x.mean(axis=0), lambda x: in_band(x, 0.3, 20)][
        study.rng.integers(3)
    ]
    for person, (signal,) in enumerate(study.people(MANY, 16)):
        study.add_person((change(signal) if person % 2 else signal)[:, : 24 * SFREQ], person)
    return *SLIDING, *GROUPS


def two_names(study: Study) -> Words:
    """Eight people in two groups, each under two unrelated names."""
    for person, (signal,) in enumerate(study.people((*MANY, "muse_cueing"), 8)):
        for name, piece in ((person, signal[:, : 24 * SFREQ]), (person + 50, signal[:, -24 * SFREQ :])):
            study.add_person(piece, name)
    return *SLIDING, *LOSO


def sites(study: Study) -> Words:
    """Four sites, two to a class, each with an interference of its own."""
    people = study.people(MANY, 16)
    own = [(study.rng.choice(study.channels), (study.rng.uniform(6, 28),)) for _ in range(4)]
    for person, (signal,) in enumerate(people):
        piece = throughout(signal[:, : 24 * SFREQ], steady(study, signal, *own[person % 4]), 2)
        study.add_person(piece, person, wave=f"w{person % 4}")
    return *SLIDING, *GROUPS


FLAWS: dict[str, Callable[[Study], Words]] = {
    "blinks in one class": partial(trials, make=blinks, sets=FRONTAL),
    "glances to the left and right": partial(trials, make=glances, sets=FRONTAL),
    "muscle activity in one class": partial(trials, make=muscle),
    "muscle activity that follows a rating": partial(trials, make=muscle, rated=True),
    "a trigger's pulse in one class": partial(trials, make=pulses),
    "a day for each class, without dates": partial(apart, days=2, dated=False),
    "a day for each class, with dates": partial(apart, days=2, dated=True),
    "files recorded class by class, with dates": partial(apart, days=1, dated=True),
    "one class after the other": partial(in_sequence, split=WITHIN),
    "shuffled, overlapping windows": partial(
        in_sequence, split=("split=shuffled", "split.allow_leakage=true")
    ),
    "three songs to a class": songs,
    "carry-over from the previous trial": carry_over,
    "a response that the filter carries back": late_response,
    "another set-up in one group": other_set_up,
    "everyone under two names": two_names,
    "two sites to a class": sites,
}


def audited(data: Path, design: Callable[[Study], Words], seed: Sequence[int]) -> dict[str, Any]:
    """The content of audit.json for one study, and the name of the `set` that it was cut from."""
    with tempfile.TemporaryDirectory() as folder, Local(workers=1).open(Path(folder)) as pool:
        os.environ["CREATIVENET_CACHE"] = str(Path(folder, "cache"))
        (root := Path(folder, "study")).mkdir()
        study = Study(data, root, np.random.default_rng(seed))
        config = compose("train", ["data=folder", f"data.root={root}", *design(study)])
        refits = Refits(pool, plan := prepare(config, judging=True), Search())
        (predictions,) = refits.predict(plan.recipe.split, [(plan.windows, plan.folds)])
        run = Run(root, config, predictions, pd.DataFrame(), {"warnings": plain(plan.caveats)})
        case = case_of(refits, predictions)
        return examine(
            case,
            plan.checks,
            permutation_test(case, FEWEST_PERMUTATIONS, int(study.rng.integers(2**32))),
            run,
        ) | {"set": study.name}


def print_table(rows: pd.DataFrame, by: str) -> None:
    print(f"\n| {by} | Studies | Significant | `true` | `null` | `false` |\n|---|---|---|---|---|---|")
    for name, own in [*rows.groupby(by, sort=False), ("**All**", rows)]:
        counts = [
            len(own),
            own["significant"].sum(),
            *((own["verdict"] == one).sum() for one in ("True", "None", "False")),
        ]
        print(f"| {name} | {' | '.join(map(str, counts))} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--flawed", type=int, default=48, help="studies with meaningless labels and a flaw")
    parser.add_argument("--sound", type=int, default=48, help="randomised studies with a brain effect")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    mne.set_log_level("error")
    for sound, count in enumerate((given.flawed, given.sound)):
        rows = []
        for index in range(count):
            if sound:  # five designs and six effects: thirty studies in a row hold every combination
                about = {
                    "Design": list(DESIGNS)[index % len(DESIGNS)],
                    "Effect": list(BRAIN)[index % len(BRAIN)],
                }
                design = partial(DESIGNS[about["Design"]], make=BRAIN[about["Effect"]])
            else:
                about = {"Flaw": list(FLAWS)[index % len(FLAWS)]}
                design = FLAWS[about["Flaw"]]
            audit = audited(given.data, design, (given.seed, sound, index))
            checks, verdict = (
                {one["code"]: one["status"] for one in audit["checks"]},
                str(audit["trustworthy"]),
            )
            rows.append(about | {"verdict": verdict, "significant": checks["chance"] == "passed"})
            doubts = [code for code, status in checks.items() if status in ("found", "not_checked")]
            score = f"{audit['run'][audit['metric']]:.2f}"
            print(index, *about.values(), audit["set"], score, verdict, *doubts, sep="; ", flush=True)
        for by in (["Design", "Effect"] if sound else ["Flaw"]) * bool(rows):
            print_table(pd.DataFrame(rows), by)


if __name__ == "__main__":
    main()
