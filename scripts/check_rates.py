"""How often each check finds a planted flaw, and how often it warns of a sound study.

    python scripts/check_rates.py DATA

DATA holds the real recordings that CONTRIBUTING.md lists. Flaws are planted in those; the sound studies are
simulated. It prints the figures of docs/checks.md.
"""

import argparse
import os
import tempfile
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from creativenet.checks import Check, check_study, with_start_order
from creativenet.checks.copies import check_copies
from creativenet.checks.identity import check_identity
from creativenet.config.compose import compose
from creativenet.experiment.audit.controls import FollowUp
from creativenet.experiment.audit.refits import Refitter, outcome
from creativenet.experiment.crossvalidation import cross_validate
from creativenet.experiment.plan import Plan, Recipe, make_folds, parse_recipe
from creativenet.files import cache_root
from creativenet.preprocessing.cache import CleanRecording, CleanStudy, Event
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.provenance import provenance
from creativenet.preprocessing.step import Raw
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows, study_windows

SFREQ, HOUR = 128.0, 3600
CHANNELS = ("Fp1", "Fp2", "T7", "T8", "C3", "C4", "O1", "O2")
PUBLIC = ("eegmat", "mumtaz", "sam40", "ssvep_exo")

People = dict[str, Any]  # each public set's cleaned recordings, and under "rest" some signals


def raw_of(signal: np.ndarray, sfreq: float = SFREQ) -> Raw:
    return mne.io.RawArray(signal, mne.create_info(len(signal), sfreq, "eeg"))


def stored(
    signal: np.ndarray,
    subject: str,
    label: str | None = None,
    events: Sequence[Event] = (),
    bad_spans: Sequence[Event] = (),
    interpolated: Sequence[str] = (),
    **stated: Any,
) -> CleanRecording:
    """A recording as cleaning leaves it, without a file to read."""
    key = uuid.uuid4().hex
    np.save(path := cache_root() / f"{key}.npy", signal.astype(np.float32))
    about = provenance(raw_of(signal), Path("a.edf")) | stated
    log = {"interpolate": {"interpolated": list(interpolated)}}
    shape = tuple(range(len(signal))), signal.shape[1]
    spans = tuple(events), tuple(bad_spans)
    return CleanRecording(
        key, subject, "1", label, None, key, key, path, *shape, *spans, log, provenance=about
    )


def study_of(recordings: Sequence[CleanRecording]) -> CleanStudy:
    channels = CHANNELS if len(recordings[0].rows) == len(CHANNELS) else map(str, recordings[0].rows)
    return CleanStudy(tuple(recordings), SFREQ, tuple(channels), (None,) * len(recordings[0].rows))


@cache
def recipe_of(split: str) -> Recipe:
    return parse_recipe(compose("train", ["model=tangent_logreg", f"split={split}"]))


def plan_of(
    recordings: Sequence[CleanRecording],
    split: str,
    classes: dict[str, list[str]] | None = None,
    settings: WindowSettings | None = None,
) -> Plan:
    recipe = recipe_of(split)
    windows = with_start_order(
        study_windows(
            study_of(recordings), DataSettings(classes=classes, windows=settings or WindowSettings(0, 2, 2))
        )
    )
    folds = make_folds(recipe, windows)
    return Plan(recipe, windows, folds, [], check_study(windows, folds, recipe.split, recipe.steps))


def found(checks: Sequence[Check]) -> set[str]:
    return {check.code for check in checks if check.status == "found"}


def audited(plan: Plan) -> list[Check]:
    """The checks as the audit leaves them."""

    def predict(split: Split, windows: Windows, folds: Sequence[Fold]) -> pd.DataFrame:
        return cross_validate(replace(plan.recipe, split=split), windows, folds)

    predictions = predict(plan.recipe.split, plan.windows, plan.folds)
    run = outcome(plan.windows, plan.recipe.split, plan.folds, predictions)
    refitter = Refitter(
        lambda split, windows: make_folds(replace(plan.recipe, split=split), windows), predict
    )

    def read(recording: CleanRecording, names: Sequence[str]) -> tuple[np.ndarray, float]:
        return recording.signal()[[int(name) for name in names]].astype(float), SFREQ

    return FollowUp(plan, predictions, run, refitter, read=read).checks()


def trials(rng: Generator, markers: Sequence[str], times: int, jitter: float = 0.0) -> list[Event]:
    order = rng.permutation(list(markers) * times)
    return [Event(2 + 3.5 * at, 2 + rng.uniform(0, jitter), str(name)) for at, name in enumerate(order)]


def add(
    signal: np.ndarray,
    events: Sequence[Event],
    label: str | None,
    pattern: ArrayLike,
    wave: Callable[[], np.ndarray],
) -> None:
    for event in events:
        if event.name == label:
            start, course = round(event.onset_s * SFREQ), wave()
            signal[:, start : start + course.shape[-1]] += np.array(pattern)[:, None] * course


def rhythm(rng: Generator, size_v: float) -> np.ndarray:
    return size_v * np.sin(2 * np.pi * 10 * np.arange(2 * SFREQ) / SFREQ + rng.uniform(0, 7))


def sound(rng: Generator, design: str) -> Plan:
    """A simulated study with an alpha effect. Bad channels, rejections, dates and lengths vary by luck."""
    recordings, spread = [], rng.choice([0, 0.1, 0.25])
    for subject in range(
        {"trials": rng.integers(1, 5), "files": rng.integers(2, 6)}.get(design, rng.integers(8, 21))
    ):
        head = np.eye(8) + 0.25 + spread * rng.standard_normal((8, 8))
        day = 1.7e9 + 24 * HOUR * rng.integers(300)
        labels = {"trials": [None], "files": rng.permutation(list("ab") * 4), "groups": ["ab"[subject % 2]]}[
            design
        ]
        for index, label in enumerate(labels):
            events = [] if label else trials(rng, "ab", 15, jitter=1.0)
            seconds = rng.integers(12, 20) if label else 110
            signal = 3e-6 * head @ lfilter([1], [1, -0.9], rng.standard_normal((8, int(seconds * SFREQ))))
            blocks = events or [Event(start, 2, label) for start in range(0, seconds - 2, 2)]
            add(signal, blocks, "b", head[:, 6], partial(rhythm, rng, 6e-6))
            bad = [
                Event(rng.uniform(0, seconds), 0.5, "BAD_amplitude") for _ in range(rng.poisson(seconds / 20))
            ]
            repaired = [name for name in CHANNELS if rng.random() < 0.05]
            started = day + index * HOUR / 10
            recordings.append(stored(signal, f"p{subject}", label, events, bad, repaired, started=started))
    return plan_of(recordings, "loso" if design == "groups" else "within_subject")


def epoched(raw: Raw) -> Raw:
    events = mne.make_fixed_length_events(raw, start=1, duration=2.3)
    epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.8, preload=True)
    return raw_of(np.hstack(list(epochs.get_data())), raw.info["sfreq"])


CHANGES = (
    lambda raw: raw.filter(8, 30),
    lambda raw: raw.filter(None, 10),
    lambda raw: raw.filter(4, 8),
    lambda raw: raw.filter(1, 4),
    lambda raw: raw.filter(1, 30, method="iir", phase="forward"),
    lambda raw: raw.crop(7.3, 17.3),
    lambda raw: raw.set_eeg_reference([raw.ch_names[2]]),
    lambda raw: raw.resample(100).resample(SFREQ),
    epoched,
)


def copy(rng: Generator, people: People) -> set[str]:
    """One or two changes to a recording, beside it and another of the same set."""
    own = people[rng.choice(PUBLIC)]
    one, other = (own[at].signal(0, 3200).astype(float) for at in rng.choice(len(own), 2, replace=False))
    raw = raw_of(one.copy())
    # The first five are filters, of which two could leave nothing.
    for at in sorted({rng.integers(len(CHANGES)), rng.integers(5, len(CHANGES))}):
        raw = CHANGES[at](raw)
    return found([check_copies(study_of([stored(x, "p") for x in (one, other, raw.get_data())]))])


def cleaned_copy(rng: Generator, people: People) -> set[str]:
    """A recording without its one to three strongest sources, as after ICA, beside the original."""
    own = people[rng.choice(PUBLIC)]
    one, other = (own[at].signal(0, 3200).astype(float) for at in rng.choice(len(own), 2, replace=False))
    axes = np.linalg.svd(np.cov(one))[0][:, : rng.integers(1, 4)]
    return found([check_copies(study_of([stored(x, "p") for x in (one, other, one - axes @ axes.T @ one)]))])


def two_names(
    rng: Generator, people: People, everyone: bool | None, sizes: tuple[int, int] = (6, 13)
) -> set[str]:
    """By default six to twelve people. One or all of them have a second recording under an unrelated name."""
    own = people[rng.choice(PUBLIC)]
    names = rng.permutation(sorted({one.subject for one in own}))[: rng.integers(*sizes)]
    recordings = []
    for index, name in enumerate(names):
        files = [one for one in own if one.subject == name]
        recordings.append(replace(files[0], subject=f"a{index}"))
        if everyone or (everyone is not None and not index):
            recordings.append(replace(files[-1], subject=f"b{index}"))
    return found([check_identity(study_of(recordings))])


def rest(rng: Generator, people: People) -> np.ndarray:
    """Three minutes of one person's real rest, on CHANNELS."""
    return people["rest"][rng.integers(len(people["rest"]))].copy()


def songs(rng: Generator, people: People) -> set[str]:
    names = [f"song{index}" for index in range(2 * rng.integers(2, 7))]
    events = trials(rng, names, 48 // len(names))
    recordings = [stored(rest(rng, people), "p", events=events)]
    return found(plan_of(recordings, "within_subject", {"a": names[::2], "b": names[1::2]}).checks)


def telling_fact(rng: Generator, people: People, share: float) -> set[str]:
    """Sixteen people in two groups. The fact holds for `share` of one group, and for nobody in the other."""
    kind, recordings = rng.integers(5), []
    for index, signal in enumerate(people["rest"]):
        signal, stated = signal[:, : 20 * int(SFREQ)], {}
        if index % 2 and index < share * len(people["rest"]):
            signal = signal * (1000 if kind == 0 else 1)
            spans = [Event(start, 0.1, "BAD_amplitude") for start in (1, 7, 13)]
            stated = [{}, {"interpolated": ["C3"]}, {"rate_hz": 500}, {"device": "B"}, {"bad_spans": spans}][
                kind
            ]
        recordings.append(stored(signal, f"p{index}", "ab"[index % 2], **stated))
    return found(plan_of(recordings, "loso").checks)


def wrong_order(rng: Generator, people: People) -> set[str]:
    signal, count = rest(rng, people), 2 * rng.integers(3, 7)
    pieces = np.array_split(signal, count, axis=1)
    recordings = [
        stored(pieces[at], "p", "ab"[int(at >= count / 2)], started=1.7e9 + 60 * at)
        for at in np.arange(count).reshape(2, -1).T.ravel()
    ]
    return found(plan_of(recordings, "within_subject").checks)


def before_event(rng: Generator, people: People) -> set[str]:
    settings = WindowSettings(-rng.uniform(0.5, 1.5), 0.5, None)
    recordings = [stored(rest(rng, people), "p", events=trials(rng, "ab", 20))]
    return found(plan_of(recordings, "within_subject", settings=settings).checks)


def carried_by(rng: Generator, people: People, source: str) -> set[str]:
    """In one class: a blink of 50 to 150 µV, muscle noise of 4 to 12 µV, or alpha of 10 to 20 µV."""
    signal, events, size = rest(rng, people), trials(rng, "ab", 24), rng.uniform(1, 3)
    if source == "eyes":
        pattern = [1, 1, 0.15, 0.15, 0.2, 0.2, 0.05, 0.05]
        add(
            signal,
            events,
            "b",
            pattern,
            lambda: np.r_[np.zeros(rng.integers(200)), size * 5e-5 * np.hanning(51)],
        )
    elif source == "muscles":
        pattern = [0.3, 0.3, 1, 1, 0.2, 0.2, 0.3, 0.3]
        add(signal, events, "b", pattern, lambda: size * 4e-6 * rng.standard_normal((8, 256)))
    else:
        pattern = [0.1, 0.1, 0.2, 0.2, 0.4, 0.4, 1, 1]
        add(signal, events, "b", pattern, partial(rhythm, rng, (size + 1) * 5e-6))
    return found(audited(plan_of([stored(signal, "p", events=events)], "within_subject")))


def pulses(rng: Generator, people: People) -> set[str]:
    """A trigger of 150 to 400 µV leaks into every channel in one class."""
    signal, events, size = rest(rng, people), trials(rng, "ab", 24), rng.uniform(1.5e-4, 4e-4)
    add(signal, events, "b", rng.uniform(0.5, 1.5, 8), lambda: np.full(3, size))
    return found(audited(plan_of([stored(signal, "p", events=events)], "within_subject")))


def carry_over(rng: Generator, people: People) -> set[str]:
    """Classes repeat four times in five, and the alpha rhythm follows the previous trial's."""
    signal, order = rest(rng, people), np.cumsum(rng.random(80) < 0.2) % 2
    own, before = (
        [Event(2 + 2.1 * at, 2, "ab"[one]) for at, one in enumerate(x)] for x in (order, np.roll(order, 1))
    )
    add(signal, before, "b", [0.1, 0.1, 0.2, 0.2, 0.4, 0.4, 1, 1], partial(rhythm, rng, 3e-5))
    return found(audited(plan_of([stored(signal, "p", events=own)], "within_subject")))


def batches(rng: Generator, people: People) -> set[str]:
    """Twelve people in four batches, two to a class. Each batch has a rhythm on a channel of its own."""
    recordings, rows = [], rng.permutation(8)
    for index, person in enumerate(rng.permutation(len(people["rest"]))[:12]):
        signal, batch = people["rest"][person][:, : 10 * int(SFREQ)].copy(), index // 3
        signal[rows[batch]] += np.tile(rhythm(rng, 1e-4), 5)
        recordings.append(stored(signal, f"wave{batch}_{index}", "ab"[batch % 2]))
    return found(audited(plan_of(recordings, "loso")))


def real_people(folder: Path) -> People:
    people = {}
    for name in PUBLIC:
        words = [f"data={name if name == 'eegmat' else 'folder'}", f"data.root={folder / name}"]
        recipe = parse_recipe(compose("train", [*words, f"preprocess.resample.rate_hz={SFREQ}"]))
        if name == "sam40":
            recipe = replace(
                recipe, data=replace(recipe.data, subjects=tuple(f"S{n:02}" for n in range(1, 9)))
            )
        study = load_study(recipe.data, recipe.steps)
        people[name] = study.recordings
        if name == "eegmat":
            rows = [study.channels.index(channel) for channel in CHANNELS]
            people["rest"] = [
                one.signal()[rows].astype(float) for one in study.recordings if one.label == "rest"
            ]
            people["rest"] = [signal for signal in people["rest"] if signal.shape[1] > 172 * SFREQ]
    return people


ROWS = (
    ("near_duplicate", "a copy with one or two changes", copy),
    ("same_person", "everyone under two names", partial(two_names, everyone=True)),
    ("same_person", "one person under two names", partial(two_names, everyone=False)),
    ("same_person", "nothing: real strangers", partial(two_names, everyone=None)),
    ("stimulus_confound", "two to six songs in each class", songs),
    ("recording_confound", "a fact of all of one group", partial(telling_fact, share=1)),
    ("recording_confound", "a fact of three quarters of one group", partial(telling_fact, share=0.75)),
    ("order_conflict", "files named in turn, recorded class by class", wrong_order),
    ("filter_reach", "windows that end up to 1 s before the event", before_event),
    ("eyes", "blinks in one class", partial(carried_by, source="eyes")),
    ("muscles", "muscle noise in one class", partial(carried_by, source="muscles")),
    (
        "eyes muscles crosstalk rival_cause",
        "nothing but alpha in one class",
        partial(carried_by, source="alpha"),
    ),
    ("near_duplicate", "a copy without its strongest sources", cleaned_copy),
    ("same_person", "nothing: four or five strangers", partial(two_names, everyone=None, sizes=(4, 6))),
    ("crosstalk", "a trigger's pulse in one class", pulses),
    ("rival_cause", "alpha that follows the previous trial", carry_over),
    ("cluster_confound", "four batches, each with a rhythm of its own", batches),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--studies", type=int, default=20, help="for each planted flaw")
    parser.add_argument("--sound", type=int, default=120, help="sound simulated studies")
    parser.add_argument("--audited", type=int, default=30, help="how many of those are also audited")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a check's code")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    people = real_people(arguments.data) if arguments.studies else {}
    with tempfile.TemporaryDirectory() as folder:
        os.environ["CREATIVENET_CACHE"] = folder
        print("| Check | Planted | Found |\n|---|---|---|")
        for index, (codes, planted, make) in enumerate(ROWS * bool(arguments.studies)):
            if arguments.only in codes:
                rng = np.random.default_rng([arguments.seed, index])
                hits = sum(bool(make(rng, people) & set(codes.split())) for _ in range(arguments.studies))
                print(f"| {codes} | {planted} | {hits} of {arguments.studies} |", flush=True)
        rng, alarms, doubts = np.random.default_rng(arguments.seed), Counter(), Counter()
        for index in range(arguments.sound):
            plan = sound(rng, ("trials", "files", "groups")[index % 3])
            for counts, checks in (
                (alarms, plan.checks),
                (doubts, audited(plan) if index < arguments.audited else []),
            ):
                counts.update([*found(checks), *["any"] * bool(found(checks))])
        print(f"Warnings in {arguments.sound} sound simulated studies: {dict(alarms)}")
        print(f"Findings of the audit in {min(arguments.audited, arguments.sound)} of them: {dict(doubts)}")


if __name__ == "__main__":
    main()
