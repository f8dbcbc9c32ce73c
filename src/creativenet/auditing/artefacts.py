"""What eyes, muscles and the trigger have in common: each is scored alone, and then removed for a refit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import fft, special

from creativenet.auditing.case import Case, Outcome, outcome
from creativenet.auditing.check import Check
from creativenet.auditing.metadata import classes_or_halves, codes_of, joint_codes, one_label_each
from creativenet.caveats import Caveat
from creativenet.engines.threads import map_threads
from creativenet.errors import UserError
from creativenet.evaluation.standing import MOST
from creativenet.evaluation.verdict import number
from creativenet.preprocessing.cache import CleanRecording, Facts, cached
from creativenet.recordings.layouts import find_study
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import DataSettings
from creativenet.windows import Windows
from creativenet.windows.accounting import LOPSIDED

SIGNS = {
    "eog": "the EOG",
    "frontal_slow_waves": "the frontal slow waves",
    "slow_waves": "the slow waves",
    "emg": "the EMG",
    "high_frequencies": "the power at high frequencies",
    "onset": "the first 30 ms after the marker",
}
LEVEL = 0.01  # of a difference between the classes, shared among the channels and frequencies
_WORTH_A_REFIT = 0.25  # of the run's margin. A model may read an artefact better than our features do
_BATCH = 128


# Windows -> the same windows without an artefact, and what was removed.
Removal = Callable[[Windows], tuple[Windows, str]]


@dataclass(frozen=True, eq=False)
class Artefact:
    code: str
    name: str
    signs: dict[str, list[np.ndarray]]  # for each sign, sets of features (windows, n). The best set counts
    without: Removal
    advice: str
    specific: bool = True  # false if the signs may just as well be the brain's
    milder: Removal | None = None  # is enough where the signs are slight, and spares other signals


def control(case: Case, artefacts: Iterable[Artefact | Check], tested: bool = True) -> list[Check]:
    """The check of each artefact; one that has no signs comes as its check already.

    Those that were explained one by one are then removed all at once: where blinks and a clenched jaw both
    follow the class, the score holds without either one. Without `tested`, the score is not significant, and
    only an artefact that is clearly there gets a refit.
    """
    pairs = [(one, one if isinstance(one, Check) else _weigh(case, one, tested)) for one in artefacts]
    cleared = [one for one, check in pairs if isinstance(one, Artefact) and check.status == "explained"]
    if len(cleared) < 2:
        return [check for _, check in pairs]
    windows = case.windows
    for one in cleared:
        windows = one.without(windows)[0]
    found = case.refit("without_artefacts", windows, case.folds)
    how = f"Without {' and '.join(one.name for one in cleared)} at once"
    return [
        case.weighed(replace(check, status="found"), found, how) if one in cleared else check
        for one, check in pairs
    ]


def _weigh(case: Case, artefact: Artefact, tested: bool) -> Check:
    """Passed if the signs surely give less than half of the margin. Otherwise the score must hold without.

    A control may remove some of the brain's signal too. So its fall counts against the score only where
    the artefact alone is enough to explain that score.
    """
    run, code = case.run, artefact.code
    scores = {
        name: max((_alone(case, features) for features in sets), key=lambda one: one.score)
        for name, sets in artefact.signs.items()
        if sets
    }
    case.alone |= scores
    listed = " and ".join(f"{one} from {SIGNS[name]}" for name, one in scores.items())
    message = f"A linear model gets {listed} alone (chance {number(run.task.chance, run.task.metric)})."
    present = max((one.margin() for one in scores.values() if one.above_chance), default=0)
    if run.margin() <= 0 or not (tested or present):
        return Check(code, "not_applicable", message)
    best, highest = np.max([(one.score, one.rough_interval[1]) for one in scores.values()], axis=0)
    if run.margin(best) < _WORTH_A_REFIT * run.margin() and run.margin(highest) < MOST * run.margin():
        return Check(code, "passed", f"{message} So {artefact.name} cannot explain the run's {run}.")
    if present:
        advice = f"So {artefact.name} may carry the {case.task.noun}. {artefact.advice}"
        check = Check(code, "found", message, advice)
    else:
        advice = f"These data cannot tell how much {artefact.name} may contribute: record more trials."
        check = Check(code, "not_checked", message, advice)
    slight = run.margin(best) < MOST * run.margin()
    for remove in filter(None, [artefact.without, artefact.milder if slight and not present else None]):
        try:
            cleaned, removed = remove(case.windows)
            found = case.controls[f"without_{code}"] = case.refit(f"without_{code}", cleaned, case.folds)
        except UserError as error:
            return check.adding(f"The audit cannot refit without {artefact.name}. {error}")
        check = check.adding(f"Without {removed}, the run's model scores {found}.")
        if case.holds(found) and (slight or found.above_chance):
            check = check.adding(f"So the run's {run} does not rest on {artefact.name}.")
            return replace(check, status="explained" if present else "passed", advice="")
    enough = artefact.specific and present >= MOST * run.margin()
    return check.as_decisive() if enough and case.falls(found) else check


def check_rejection(windows: Windows, warnings: Sequence[Caveat]) -> Check:
    """Found if the run warned of `lopsided_rejection`, and that holds for the average subject."""
    if warned := [warning for warning in warnings if warning.code == "lopsided_rejection"]:
        counts = windows.counts.groupby(["subject", "label"])[["kept", "rejected"]].sum()
        shares = (counts["rejected"] / counts.sum(axis=1)).groupby("subject")
        if (shares.max() - shares.min()).mean() >= LOPSIDED:
            return Check("lopsided_rejection", "found", warned[0].message)
    return Check("lopsided_rejection", "passed")


def _alone(case: Case, features: np.ndarray) -> Outcome:
    """What a linear model scores on `features`, (windows, n).

    Subjects who have several labels are centred first, on all their windows. That favours the artefact,
    and so errs on the side of doubt.
    """
    windows, task, features = case.windows, case.task, features.astype(float)
    truth = task.truth(windows).copy()
    for rows in windows.by_subject(np.arange(len(windows))).values():
        if np.ptp(truth[rows]):
            features[rows] -= features[rows].mean(axis=0)
            if task.regression:
                truth[rows] -= truth[rows].mean()
    parts = []
    for fold in case.folds:
        x = features[fold.taught]
        x, asked = ((one - x.mean(axis=0)) / (x.std(axis=0) + 1e-30) for one in (x, features[fold.test]))
        ridge = (0.02 * len(x) + x.shape[1]) * np.eye(x.shape[1])
        if task.regression:
            parts.append(asked @ np.linalg.solve(x.T @ x + ridge, x.T @ truth[fold.taught, None]))
        else:
            parts.append(_discriminant(x, truth[fold.taught], asked, ridge, len(task.names)))
    outputs = np.concatenate(parts)
    if task.regression:
        outputs += case.predictions[["predicted_by_mean"]].to_numpy(float)
    return outcome(case.split.name, task, case.design, case.predictions.assign(**task.answers(outputs)))


def _discriminant(
    x: np.ndarray, y: np.ndarray, asked: np.ndarray, ridge: np.ndarray, n_classes: int
) -> np.ndarray:
    """The probabilities of a linear discriminant with equal priors, (asked, classes)."""
    present, places = np.unique(y, return_inverse=True)
    means = np.array([x[y == label].mean(axis=0) for label in present])
    residuals = x - means[places]
    weights = len(x) * np.linalg.solve(residuals.T @ residuals + ridge, means.T)
    probabilities = np.zeros((len(asked), n_classes))
    probabilities[:, present] = special.softmax(asked @ weights - 0.5 * np.diag(means @ weights), axis=1)
    return probabilities


def class_effects(
    values: np.ndarray, windows: Windows, beyond: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """How far the classes' means of `values`, (windows, ...), lie apart; and the p-value of that.

    The effect is their standard deviation within a subject, less what noise adds to it. The units of the
    F-test are people if each has one label, and else trials; or windows, where those are too few. What goes
    with the classes' means of `beyond`, at up to twice their size, is no effect.
    """
    between, labels = one_label_each(windows), classes_or_halves(windows)
    owners = codes_of(windows, "subject") * (not between)
    cells = joint_codes(owners, labels)
    units = joint_codes(cells, codes_of(windows, "subject" if between else "block"))
    if units.max() < 2 * cells.max() + 1:
        units = np.arange(len(windows))
    first = np.unique(units, return_index=True)[1]
    owner = owners[np.unique(cells, return_index=True)[1]]

    def of_cells(of_windows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """Each cell's mean less its subject's, and the sum of squares within the cells."""
        flat = np.broadcast_to(of_windows, values.shape).reshape(len(values), -1)
        by_unit = pd.DataFrame(flat).groupby(units).mean().astype(float)
        means = by_unit.groupby(cells[first]).mean()
        squares = np.square(by_unit.to_numpy() - means.to_numpy()[cells[first]]).sum(axis=0)
        return means - means.groupby(owner).transform("mean"), squares

    apart, squares = of_cells(values)
    if beyond is not None:
        known = of_cells(beyond)[0]
        product, size = (one.groupby(owner).transform("sum") for one in (apart * known, known * known))
        apart -= (product / (size + 1e-60)).clip(0, 2) * known
    within, among = max(len(first) - len(apart), 1), max(len(apart) - len(np.unique(owner)), 1)
    noise = squares / within * np.mean(1 / np.bincount(cells[first]))
    variance = np.square(apart.to_numpy()).sum(axis=0) / among
    effect, p = np.sqrt((variance - noise).clip(0)), special.fdtrc(among, within, variance / (noise + 1e-60))
    return effect.reshape(values.shape[1:]), p.reshape(values.shape[1:])


def over_windows(windows: Windows, describe: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`describe` of every window's signal. It takes and gives a batch of them."""
    batches = np.array_split(np.arange(len(windows)), -(-len(windows) // _BATCH))
    return np.concatenate(list(map_threads(lambda rows: describe(windows.read(rows)), batches)))


def shared_channels(windows: Windows, kind: str) -> list[str]:
    """The channels of one `kind`, such as eog, that the files of all windows have."""
    used = set(windows.table["recording"])
    lists = [set(one.provenance.get(kind, ())) for one in windows.study.recordings if one.name in used]
    return sorted(set.intersection(*lists))


def over_files(
    windows: Windows,
    data: DataSettings | None,
    names: Sequence[str],
    describe: Callable[[np.ndarray], np.ndarray],
    baseline_s: float = 1.0,
) -> np.ndarray:
    """As `over_windows`, on the uncleaned channels `names`, each file at its own rate.

    The time before a window is its baseline, so that a steady gaze counts and drift does not.
    """
    assert data is not None
    files, study = {file.name: file for file in find_study(data).files}, windows.study

    def of_files() -> Iterator[np.ndarray]:
        for name, rows in places.items():
            raw = read_study_file(files[str(name)], data.read)
            signal, sfreq = raw.get_data([raw.ch_names.index(one) for one in names]), raw.info["sfreq"]
            starts = (windows.table["start"].to_numpy()[rows, None] * sfreq / study.sfreq).round().astype(int)
            during = starts + np.arange(round(windows.settings.length_s * sfreq))
            before = starts - np.arange(max(round(baseline_s * sfreq), 1))
            pieces, baseline = (
                signal.take(at, axis=1, mode="clip").transpose(1, 0, 2) for at in (during, before)
            )
            yield describe(pieces - np.median(baseline, axis=2, keepdims=True))

    places = windows.table.groupby("recording").indices
    return np.asarray(np.concatenate(list(of_files()))[np.argsort(np.concatenate(list(places.values())))])


def slow_waves(signals: np.ndarray, seconds: float) -> np.ndarray:
    """`signals`, whose last axis spans `seconds`, with all above 4 Hz removed: eight samples a second."""
    cosines = fft.dct(signals, norm="forward")[..., : max(round(8 * seconds), 1)]
    return np.asarray(fft.idct(cosines, norm="forward"), np.float32)


def filtered(
    windows: Windows,
    kept: np.ndarray,
    first: Callable[[CleanRecording, np.ndarray], np.ndarray] = lambda recording, signal: signal,
    key: object = None,
) -> Windows:
    """The windows of a second, cached study. It has every channel, so that any model takes it.

    `kept`, (channels, n), says which of 0, 1, 2... Hz remain; its last column holds for all above. `first`
    changes each recording's signal before that, and `key` names it in the cache.
    """
    study = windows.study
    # Faint noise covers what is left of the removed parts, which a model would otherwise scale up again.
    noise_v = 0.02 * float(np.median(study.recordings[0].signal().std(axis=1))) or 1e-7

    def build(recording: CleanRecording) -> tuple[np.ndarray, Facts]:
        signal = recording.signal()
        signal = first(recording, signal - signal.mean(axis=1, keepdims=True))
        length = fft.next_fast_len(recording.n_samples + round(study.sfreq), real=True)
        hz = fft.rfftfreq(length, 1 / study.sfreq)
        gains = np.array([np.interp(hz, np.arange(len(own)), own) for own in kept], np.float32)
        signal = fft.irfft(fft.rfft(signal, length) * gains, length)[:, : recording.n_samples]
        rng = np.random.default_rng(list(recording.key.encode()))
        return signal + noise_v * rng.standard_normal(signal.shape, np.float32), {}

    recordings = []
    for one in study.recordings:
        entry = cached(["control", one.key, one.rows, kept.tolist(), key, noise_v], partial(build, one))
        recordings.append(replace(one, key=entry.key, path=entry.path, rows=tuple(range(len(one.rows)))))
    return replace(windows, study=replace(study, recordings=tuple(recordings)))
