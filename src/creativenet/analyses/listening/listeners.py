"""Each listener's band power, frame by frame of the music, and how closely it follows the music.

Correlations are judged against surrogate music, which nobody heard. Their arrays have the real music in row 0
and a surrogate in every other row. Under the null hypothesis the rows are exchangeable, so thresholds and
p-values count row 0 among them.

Warns
-----
music_not_covered
    The EEG starts late or ends early, so that subject's missing frames are left out. Check the music and its
    onset.
join_in_music
    A recording was paused or joined during the music. Later frames may be out of step, and are left out.
several_hearings
    A subject has several markers or files. Each is a hearing, and they share one ICA.
no_marker
    A file lacks the music's marker, and is not used.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft, signal

from creativenet.analyses.listening.music import MIN_FRAMES, Music, MusicSettings
from creativenet.caveats import Caveat
from creativenet.errors import UserError, nearest
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.events import Event
from creativenet.settings import Count, Fraction, Settings


@dataclass(frozen=True)
class Hearing:
    """The music, played once."""

    recording: CleanRecording
    onset_s: float
    frames: np.ndarray  # indices of the music's frames that were recorded whole and clean
    starts: np.ndarray  # the first sample of each of `frames`
    size: int  # samples in a frame
    missing: int  # frames that lie outside the recording
    bad: int  # frames that touch a bad span, or follow a join

    def clean_signal(self) -> np.ndarray:
        """(channels, samples): every sample that lies in a usable frame, once."""
        used = np.zeros(self.recording.n_samples, dtype=bool)
        for start in self.starts:
            used[start : start + self.size] = True
        return self.recording.signal()[:, used]


@dataclass(frozen=True)
class Listener:
    subject: str
    hearings: tuple[Hearing, ...]

    @property
    def frames(self) -> np.ndarray:
        return np.concatenate([hearing.frames for hearing in self.hearings])


def find_listeners(
    study: CleanStudy, music: Music, settings: MusicSettings
) -> tuple[list[Listener], list[Caveat]]:
    hearings: dict[str, list[Hearing]] = {recording.subject: [] for recording in study.recordings}
    unmarked = []
    for recording in study.recordings:
        onsets_s = _onsets_s(recording, music, settings)
        hearings[recording.subject] += [_hear(recording, onset_s, music, study.sfreq) for onset_s in onsets_s]
        if not onsets_s:
            unmarked.append(recording.name)
    listeners = [Listener(subject, tuple(heard)) for subject, heard in hearings.items()]
    for listener in listeners:
        if not listener.hearings:
            raise _no_marker(study, listener.subject, str(settings.marker))
        if len(np.unique(listener.frames)) < MIN_FRAMES:
            raise _too_little(listener, music, study.sfreq)
    return listeners, list(_caveats(listeners, unmarked, music))


def _onsets_s(recording: CleanRecording, music: Music, settings: MusicSettings) -> list[float]:
    if settings.marker is None:
        return [settings.offset_s]
    marks_s = sorted({event.onset_s for event in recording.events if event.name == settings.marker})
    if len(marks_s) > 1 and (gap_s := np.diff(marks_s).min()) < music.duration_s - music.frame_s:
        raise UserError(
            f"{recording.name} has the marker '{settings.marker}' {len(marks_s)} times, as little as "
            f"{gap_s:.1f} s apart, but the music lasts {music.duration_s:.0f} s. Set analysis.music.marker "
            "to one that marks only its start, or set it to null and give the start as "
            "analysis.music.offset_s."
        )
    return [mark_s + settings.offset_s for mark_s in marks_s]


def _hear(recording: CleanRecording, onset_s: float, music: Music, sfreq: float) -> Hearing:
    starts_s = onset_s + music.onsets_s
    starts, size = np.rint(starts_s * sfreq).astype(int), round(music.frame_s * sfreq)
    recorded = (starts >= 0) & (starts + size <= recording.n_samples)
    usable = recorded.copy()
    for span in recording.bad_spans:
        usable &= (starts_s >= span.onset_s + span.duration_s) | (starts_s + music.frame_s <= span.onset_s)
        if _is_join(span, onset_s, music):  # nothing says how much time was lost there
            usable &= starts_s < span.onset_s
    missing, bad = int((~recorded).sum()), int((recorded & ~usable).sum())
    return Hearing(recording, onset_s, np.flatnonzero(usable), starts[usable], size, missing, bad)


def _no_marker(study: CleanStudy, subject: str, marker: str) -> UserError:
    names = sorted(
        {event.name for item in study.recordings if item.subject == subject for event in item.events}
    )
    if any(event.name == marker for item in study.recordings for event in item.events):
        return UserError(
            f"No recording of {subject} has the marker '{marker}', which others have. "
            "Add it, or leave this subject out with data.subjects."
        )
    hint = nearest(marker, names[:20]) if names else "There are no markers at all."
    return UserError(
        f"analysis.music.marker: no recording has the marker '{marker}'. {hint} If the music starts at the "
        "same time in every file, use analysis.music.marker=null analysis.music.offset_s=SECONDS."
    )


def _too_little(listener: Listener, music: Music, sfreq: float) -> UserError:
    first = listener.hearings[0]
    return UserError(
        f"{first.recording.name} lasts {first.recording.n_samples / sfreq:.0f} s, and the music runs from "
        f"{first.onset_s:.0f} to {first.onset_s + music.duration_s:.0f} s: {first.missing} frames lie "
        f"outside the recording and {first.bad} touch bad spans or follow a join. That leaves "
        f"{len(first.frames)}, and a correlation needs {MIN_FRAMES}. Check analysis.music.marker and "
        f"analysis.music.offset_s, or leave {listener.subject} out with data.subjects."
    )


def _caveats(listeners: list[Listener], unmarked: list[str], music: Music) -> Iterator[Caveat]:
    hearings = [hearing for listener in listeners for hearing in listener.hearings]
    if short := [f"{item.recording.name} ({item.missing})" for item in hearings if item.missing]:
        yield Caveat(
            "music_not_covered",
            f"Some of the music's {len(music.onsets_s)} frames lie outside these recordings, and were left "
            f"out for them: {', '.join(short)}. Check that the music and its onset are the right ones.",
        )
    if joined := [
        item.recording.name
        for item in hearings
        if any(_is_join(span, item.onset_s, music) for span in item.recording.bad_spans)
    ]:
        yield Caveat(
            "join_in_music",
            f"These recordings were paused, cut or joined while the music played: {', '.join(joined)}. Later "
            "frames may be out of step with the music, and were left out. Use the uncut recordings.",
        )
    if repeated := [listener.subject for listener in listeners if len(listener.hearings) > 1]:
        yield Caveat(
            "several_hearings",
            f"The music is taken to have played more than once for {', '.join(repeated)}. Each subject's "
            "hearings share one ICA, which assumes that the cap did not move. List only the files that you "
            "mean in data.manifest.",
        )
    if unmarked:
        yield Caveat(
            "no_marker", f"These recordings lack the music's marker and were not used: {', '.join(unmarked)}."
        )


def _is_join(span: Event, onset_s: float, music: Music) -> bool:
    return span.duration_s == 0 and 0 < span.onset_s - onset_s < music.duration_s


Bands = Mapping[str, tuple[float, float]]


def frame_spectra(frames: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the Hamming-windowed transform of `frames` (..., samples).

    The squared magnitudes add up to the signal's variance. Frames are padded by a third, which gives the
    paper's 1,024 points for 3 s at 256 Hz and the same 0.25 Hz grid at any other rate.
    """
    window = signal.windows.hamming(frames.shape[-1], sym=False)
    size = round(frames.shape[-1] * 4 / 3)
    window *= np.sqrt(2 / size / np.sum(window**2))
    centred = frames - frames.mean(axis=-1, keepdims=True)
    return fft.rfftfreq(size, 1 / sfreq), fft.rfft(centred * window.astype(frames.dtype), size)


def listener_spectra(listener: Listener, sfreq: float, top_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies up to `top_hz`, and (frames, channels, frequencies) in µV.

    They are complex, so an unmixing matrix turns them into the spectra of components.
    """
    spectra = []
    for hearing in listener.hearings:
        signal_uv = 1e6 * hearing.recording.signal()
        for start in hearing.starts:
            hz, spectrum = frame_spectra(signal_uv[:, start : start + hearing.size], sfreq)
            spectra.append(spectrum[:, hz <= top_hz])
    return hz[hz <= top_hz], np.array(spectra)


def band_power(hz: np.ndarray, spectra: np.ndarray, bands: Bands) -> np.ndarray:
    """(bands, channels, frames). A band includes its lower edge and not its upper one."""
    power = np.abs(spectra).astype(float) ** 2
    return np.array([power[..., (hz >= low) & (hz < high)].sum(axis=-1).T for low, high in bands.values()])


def check_bands(bands: Bands, sfreq: float, frame_s: float) -> None:
    for name, (low_hz, high_hz) in bands.items():
        if high_hz > sfreq / 2:
            raise UserError(
                f"analysis.bands.{name} reaches {high_hz:g} Hz, but the cleaned EEG at {sfreq:g} Hz holds "
                f"nothing above {sfreq / 2:g} Hz. Lower the band."
            )
        if high_hz - low_hz < 1 / frame_s:
            raise UserError(
                f"analysis.bands.{name}=[{low_hz:g},{high_hz:g}] must be [low,high], and at least "
                f"{1 / frame_s:.2g} Hz wide for frames of {frame_s:g} s."
            )


_ADJUSTMENTS = 6


@dataclass(frozen=True)
class SurrogateSettings(Settings):
    count: Count = 2000
    """The number of phase-randomised copies of the features."""
    alpha: Fraction = 0.05
    """The significance level, for thresholds and for clusters."""
    keep_values: bool = True
    """Give each copy the feature's own values. With `false` the copies are Gaussian."""

    def __post_init__(self) -> None:
        if (self.count + 1) * self.alpha < 1:
            raise UserError(
                f"analysis.surrogates.count={self.count} is too few for anything to reach "
                f"p = {self.alpha:g}. Use at least {round(10 / self.alpha)}."
            )


def with_surrogates(
    values: np.ndarray, count: int, rng: np.random.Generator, keep_values: bool
) -> np.ndarray:
    """(1 + count, features, frames): `values`, then copies with random phases.

    All features turn by the same phases, which keeps their autocorrelations and their correlations with each
    other (Prichard and Theiler 1994). Random phases also make a series Gaussian, so no outlying frame can
    meet an EEG artefact by chance, as a real one can. `keep_values` restores the real values and the real
    spectrum in turn (Schreiber and Schmitz 1996). That loosens the features' ties a little, which gives the
    surrogates more separate chances than the music has, and so errs on the safe side.
    """
    frames = values.shape[-1]
    turns = np.exp(2j * np.pi * rng.random((count, 1, frames // 2 + 1)))
    turns[..., 0] = 1
    if frames % 2 == 0:
        turns[..., -1] = np.sign(turns[..., -1].real)
    spectrum = fft.rfft(values)
    surrogates = fft.irfft(spectrum * turns, frames)
    for adjustment in range(_ADJUSTMENTS if keep_values else 0):
        if adjustment:
            surrogates = fft.irfft(np.abs(spectrum) * np.exp(1j * np.angle(fft.rfft(surrogates))), frames)
        np.put_along_axis(surrogates, surrogates.argsort(axis=-1), np.sort(values)[None], axis=-1)
    return np.concatenate([values[None], surrogates])


def correlate(music: np.ndarray, courses: np.ndarray) -> np.ndarray:
    """Pearson's r, (rows, features, bands, courses), and 0 where either side is flat.

    `music` is (rows, features, frames) and `courses` (bands, courses, frames).
    """
    return np.tensordot(_unit(music), _unit(courses), axes=(-1, -1))


def thresholds(peaks: np.ndarray, alpha: float) -> np.ndarray:
    """The |r| that at most a share `alpha` of the rows exceed, from each row's highest |r| (rows, ...)."""
    return np.sort(peaks, axis=0)[-1 - int(alpha * len(peaks) + 1e-9)]


def p_value(observed: float, rows: np.ndarray) -> float:
    return float(np.mean(rows >= observed))


def count_contributors(peaks: Sequence[np.ndarray], alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds (features, bands), and for each row how many subjects pass any of them.

    `peaks` holds, for each subject, the highest |r| of that subject's courses: (rows, features, bands).
    """
    limits = thresholds(np.max(peaks, axis=0), alpha)
    return limits, (np.array(peaks) > limits).any(axis=(2, 3)).sum(axis=0)


def _unit(series: np.ndarray) -> np.ndarray:
    centred = series - series.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    varies = norms > 1e-9 * np.abs(series).max(axis=-1, keepdims=True)
    return (centred / np.where(varies, norms, np.inf)).astype(np.float32)


@dataclass(frozen=True)
class Courses:
    """One subject's electrodes or components."""

    subject: str
    names: Sequence[str] | Sequence[int]
    frames: np.ndarray  # which of the music's frames they cover
    power: np.ndarray  # (bands, courses, frames)


@dataclass(frozen=True)
class Links:
    table: pd.DataFrame  # subject, the course's name, feature, band, r, threshold, significant
    contributors: np.ndarray  # (1 + surrogates,): subjects with any significant r, for the real music first


class MusicTest:
    """Every family meets the same surrogates, as every subject heard the same music."""

    def __init__(self, music: Music, bands: Sequence[str], settings: SurrogateSettings, seed: int) -> None:
        self._features, self._bands, self.alpha = music.names, list(bands), settings.alpha
        rng = np.random.default_rng(seed)
        self._rows = with_surrogates(music.values, settings.count, rng, settings.keep_values)

    def link(self, family: Sequence[Courses], kind: str) -> Links:
        """Each feature and band has one threshold for all of `family`. `kind` heads the courses' names."""
        peaks, tables = [], []
        for courses in family:
            r = correlate(self._rows[..., courses.frames], courses.power)
            peaks.append(np.abs(r).max(axis=-1))
            levels = {
                "subject": [courses.subject],
                kind: courses.names,
                "feature": self._features,
                "band": self._bands,
            }
            table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(
                index=False
            )
            tables.append(table.assign(r=r[0].transpose(2, 0, 1).ravel()))
        limits, contributors = count_contributors(peaks, self.alpha)
        table = pd.concat(tables, ignore_index=True)
        table["threshold"] = np.resize(limits, len(table))
        table["significant"] = table["r"].abs() > table["threshold"]
        return Links(table.astype({"r": float, "threshold": float}).round(5), contributors)

    def between_features(self) -> pd.DataFrame:
        """The r of each pair of features, and how often a surrogate of the first reaches it."""
        r = correlate(self._rows, self._rows[:1])[:, :, 0]
        p = (np.abs(r) >= np.abs(r[0])).mean(axis=0)
        pairs = zip(*np.triu_indices(len(self._features), 1), strict=True)
        rows = [(self._features[a], self._features[b], float(r[0, a, b]), p[a, b]) for a, b in pairs]
        return pd.DataFrame(rows, columns=["feature", "other", "r", "p"])


@dataclass(frozen=True)
class Electrodes:
    links: Links
    hz: np.ndarray
    # (frames, channels, frequencies): mean power in µV², NaN where nobody has the frame
    spectrogram: np.ndarray


def link_electrodes(
    study: CleanStudy, listeners: Sequence[Listener], bands: Bands, test: MusicTest, n_frames: int
) -> Electrodes:
    family, total = [], None
    for listener in listeners:
        hz, spectra = listener_spectra(listener, study.sfreq, max(high for _, high in bands.values()) + 2)
        family.append(
            Courses(listener.subject, study.channels, listener.frames, band_power(hz, spectra, bands))
        )
        if total is None:
            total = np.zeros((n_frames, *spectra.shape[1:]))
        np.add.at(total, listener.frames, np.abs(spectra) ** 2)
    heard = np.bincount(np.concatenate([listener.frames for listener in listeners]), minlength=n_frames)
    return Electrodes(test.link(family, "channel"), hz, total / np.where(heard, heard, np.nan)[:, None, None])
