"""How often the listening analysis reports a cluster in real EEG that has nothing to do with the music.

    python scripts/listening_false_alarms.py OUT/untouched [--studies 100]
    python scripts/listening_false_alarms.py    simulated series: skewed, autocorrelated and unrelated

The folder comes from listening_recovery.py. Each study rotates every subject's power courses by a random
number of frames, which keeps their outliers and autocorrelation, and tests them against the real music.
"""

import argparse
import dataclasses
import itertools
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.stats import binomtest

from creativenet.analyses.listening.analysis import Listening
from creativenet.analyses.listening.components import (
    Components,
    decompose,
    describe_components,
    find_clusters,
)
from creativenet.analyses.listening.listeners import (
    MusicTest,
    SurrogateSettings,
    correlate,
    find_listeners,
    thresholds,
    with_surrogates,
)
from creativenet.analyses.listening.music import describe_file
from creativenet.config.compose import compose
from creativenet.engines.local import Local
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.steps import parse_steps
from creativenet.recordings.study import DataSettings


def rotated(components: Components, rng: np.random.Generator) -> Components:
    courses = {
        subject: dataclasses.replace(own, power=np.roll(own.power, rng.integers(len(own.frames)), axis=-1))
        for subject, own in components.courses.items()
    }
    return dataclasses.replace(components, courses=courses)


def real(folder: Path, studies: int) -> None:
    settings, steps = Listening(), parse_steps(compose("analyze", ["analysis=listening"])["preprocess"])
    study = load_study(DataSettings(root=str(folder)), steps)
    music = describe_file(folder / "music.flac", settings.frames)
    listeners, _ = find_listeners(study, music, settings.music)
    decompositions = decompose(listeners, study.sfreq, settings.ica, Local(), seed=0)
    components = describe_components(study, listeners, decompositions, settings.bands, settings.clusters)
    for keep_values in (True, False):
        alarms = of_interest = passed = tested = 0
        for seed in range(studies):
            test = MusicTest(
                music, list(settings.bands), SurrogateSettings(399, keep_values=keep_values), seed
            )
            clusters = find_clusters(
                rotated(components, np.random.default_rng([1, seed])), test, settings.clusters
            )
            alarms += any(cluster.significant for cluster in clusters)
            of_interest += any(cluster.of_interest for cluster in clusters)
            for cluster in clusters:
                pairs = cluster.links.groupby(["feature", "band"])["significant"].any()
                passed, tested = passed + pairs.sum(), tested + len(pairs)
        low, high = binomtest(alarms, studies).proportion_ci()
        print(
            f"keep_values={keep_values}: a significant cluster in {alarms} of {studies} studies "
            f"(95% interval {low:.1%} to {high:.1%}), a cluster of interest in {of_interest}; "
            f"{passed / tested:.1%} of the thresholds were crossed"
        )


def skewed(rng: np.random.Generator, count: int, frames: int) -> np.ndarray:
    """(count, frames): log-normal series whose logarithm has an autocorrelation of 0.7."""
    return np.exp(0.8 * lfilter([0.51**0.5], [1, -0.7], rng.normal(size=(count, frames + 30)))[:, 30:])


def simulated(studies: int = 1000) -> None:
    rng = np.random.default_rng(0)
    for frames, keep_values in itertools.product((52, 255), (True, False)):
        crossed = []
        for _ in range(studies):
            rows = with_surrogates(skewed(rng, 5, frames), 39, rng, keep_values)
            peaks = np.abs(correlate(rows, skewed(rng, 30, frames)[None])).max(axis=-1)
            crossed.append(peaks[0] > thresholds(peaks, 0.05))
        print(f"{frames} frames, keep_values={keep_values}: {np.mean(crossed):.1%} of thresholds crossed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path, nargs="?")
    parser.add_argument("--studies", type=int, default=100)
    arguments = parser.parse_args()
    if arguments.study:
        real(arguments.study, arguments.studies)
    else:
        simulated()
