"""The `data` settings, and a study as a list of files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.settings import Count, Positive, Settings

# Names a join between two epochs that overlapped in the original recording; the seconds they share follow.
REPEATS = "BAD_join_repeats_"
# The marker of every row of an events table that has no column of names.
TRIAL = "trial"


@dataclass(frozen=True)
class WindowOptions(Settings):
    """Windows start `start_s` after a block's onset and repeat every `step_s` (None: one per event)."""

    start_s: float = 0.0
    """Where a block's first window starts, from the block's onset. It may be negative. In an epoched file it
    counts from the epoch's first sample.
    """
    length_s: Positive | None = 4.0
    """The length of a window. `null` reaches from `start_s` to the end of a trial of median length."""
    step_s: Positive | None = 1.0
    """Windows repeat at this step while they fit in the block. `null` cuts one for each event."""
    equalise: bool = False
    """Thin each subject's classes to as many windows as the rarest has."""

    def lasting(self, length_s: float) -> "WindowSettings":
        """These options, with `length_s` if they leave the length open."""
        return WindowSettings(self.start_s, self.length_s or length_s, self.step_s, self.equalise)


@dataclass(frozen=True)
class WindowSettings(WindowOptions):
    """The windows that were cut."""

    length_s: Positive = 4.0


@dataclass(frozen=True)
class ReadSettings(Settings):
    """What a file may leave unsaid, or say wrongly."""

    montage: str | None = None
    """One of MNE's montages, a table with the columns `name`, `x`, `y` and `z`, or a file that MNE's
    `read_custom_montage` reads. `null` takes the file's own positions, or else the 10-05 template.
    """
    prefix: str | None = None
    """One cap of a file that holds several: `P2-` keeps `P2-Fz` as `Fz`, along with trigger and sound
    channels.
    """
    rename: dict[str, str] | None = None
    """New names of channels, as in `{EXG1:M1,EXG2:M2}`. Here and in the other keys, a name may be spelled in
    any way that the reader accepts (`t3`, `T7`).
    """
    eeg: tuple[str, ...] | None = None
    """The channels that are EEG; no others then are. `null` decides by name and signal."""
    eog: tuple[str, ...] = ()
    """Channels that record the eyes."""
    ecg: tuple[str, ...] = ()
    """Channels that record the heart."""
    emg: tuple[str, ...] = ()
    """Channels that record muscles."""
    misc: tuple[str, ...] = ()
    """Other channels to leave out of the EEG."""
    trigger: str | None = None
    """The channel or text column that holds the markers."""
    event_column: str | None = None
    """The column of an events table, or of epochs' metadata, that names the events."""
    unit: Literal["V", "mV", "uV", "µV", "nV"] | None = None
    """The unit of a file that states none, or a wrong one. For the makers' own formats, use `scale`."""
    scale: Positive = 1.0
    """Multiplies the voltages, for a file that states the wrong unit or holds raw counts."""
    rate_hz: Positive | None = None
    """The sampling rate of text, XDF or an array. `null` takes it from the header, a time column, or an array
    such as `fs`, `srate` or `sfreq`.
    """
    channels: tuple[str, ...] | None = None
    """Names in order, for text, XDF or an array: one for each EEG column, or one for each column with `-` to
    skip one. Without them, a file of arrays takes an array such as `ch_names` or `clab`, or else `Ch1`, `Ch2`
    and so on.
    """
    stream: str | None = None
    """An XDF stream's name, source id or host, where a file has several."""
    cnt_format: Literal["int16", "int32"] | None = None
    """The type of a Neuroscan file's samples, if they do not show which."""
    encoding: str | None = None
    """The code page of text that is not Unicode, such as `cp1250`."""
    trigger_mask: Count | None = None
    """The bits of a trigger code that count: 255 ignores a voice key or button on the higher ones."""
    keep_zero: bool = False
    """Make 0 a class, on a trigger channel that holds states."""
    variable: str | None = None
    """In a file of arrays: the signal, or a FieldTrip structure. Fields and cells have dotted names, counted
    from 1: `data.3.X`. `null` takes the one large array.
    """
    axes: tuple[Literal["trials", "channels", "samples"], ...] | None = None
    """The signal array's axes, in order. `null` goes by the lengths of the names and labels; of two axes, the
    far longer is samples.
    """
    label_variable: str | None = None
    """The array with a label for each trial, onset or sample. `null` takes one such as `y`, `labels` or
    `trigger`, or the first column of FieldTrip's `trialinfo`.
    """
    onset_variable: str | None = None
    """The array with the sample of each label, counted from 1 in `.mat` and from 0 otherwise. `null` takes
    `pos`, `latency` or `trial`.
    """
    flat_s: Positive | None = 0.25
    """Where over half of the EEG channels hold one value for this long (and for 16 samples at least), the
    span becomes `BAD_flat`, whatever the cleaning. `null` turns this off.
    """


@dataclass(frozen=True)
class DataSettings(Settings):
    """A study: its files, its classes and its windows."""

    name: str = "folder"
    """Names the study in outputs."""
    root: str | None = None
    """A folder, or one file. If it is wrong, the run stops; it never simulates or downloads instead."""
    manifest: str | None = None
    """A CSV, TSV or xlsx table of the files, with the columns `file` and `subject`, and any of `session`,
    `label`, `group` and `events`. Its paths count from `data.root`, or else from its own folder.
    """
    subjects: tuple[str, ...] | None = None
    """The subjects to use, as in `[007,012]`. An unknown one is an error, and `null` takes all."""
    classes: dict[str, tuple[str, ...]] | None = None
    """Each class with the markers or file labels that mean it, as in `{house:[1],face:[2]}`. Other labels are
    unused. As in MNE, `a` also matches `a/x` and `x/a`. `null` makes each label a class.
    """
    ordered: bool = False
    """The classes lie on a scale, in the order given."""
    windows: WindowOptions = field(default_factory=WindowOptions)
    """How windows are cut from each block."""
    read: ReadSettings = field(default_factory=ReadSettings)
    """What a file leaves unsaid, or says wrongly."""
    skip_bad_files: bool = False
    """Go on without the files that cannot be read or cleaned, with a warning."""
    simulation: dict[str, Any] | None = None
    """The `_target_` and keys of the paradigm that is simulated when `data.root` is unset."""
    dataset: dict[str, Any] | None = None
    """The `_target_` and keys of a public data set, which knows its own files and labels."""
    where: dict[str, Any] | None = None
    """Keep the trials that meet every condition on a column: one value (`{task:imagine}`), any of several
    (`{run:[1,2]}`), a range with its ends (`{rating:{min:2,max:4}}`; `above` and `below` leave an end out),
    or all but some (`{song:{not:[practice,n/a]}}`, where `n/a` is a missing value). It also takes `subject`,
    `session`, `recording` and `label`.
    """
    target: str | None = None
    """The column to decode in place of the markers. Each value is a class, unless `data.classes`,
    `data.thresholds` or `data.regression` says otherwise.
    """
    thresholds: Any = None
    """Cuts a numeric target into classes. `[3]` gives `low` (up to 3) and `high`; two rising numbers add
    `middle`, and more give classes such as `2 to 4`. `median` cuts at each subject's median, and
    `pooled_median` at one for everyone, both from each fold's training trials.
    """
    regression: bool = False
    """Predict the value of `data.target` itself."""
    write_facts: bool | Literal["used"] = "used"
    """Which metadata a run's files hold. `used`: the markers, the subjects' groups, and the columns of
    `data.target`, `data.where`, `split.by` and a rating's stimulus. `true`: all. `false`: no group, and only
    the stimulus, which a rating's scores need.
    """
    trial_table: str | None = None
    """A CSV, TSV or xlsx table for the whole study, such as everyone's ratings; or the logs of PsychoPy,
    E-Prime, Presentation or OpenSesame, as in `logs/*.csv`. The columns `subject`, `session`, `file`,
    `marker` and `trial` say which trials a row describes, and rows that agree in these follow the order of
    the trials. `duration` sets a trial's length, `onset` replaces the recordings' own events, and the other
    columns become metadata.
    """
    trial_table_marker: str | None = None
    """The column of `data.trial_table` that holds each trial's marker, where its values do not show it."""
    trial_table_rows: dict[str, Any] | None = None
    """The rows of `data.trial_table` that are trials, where a log leaves that open, as in
    `{Procedure:[Major,Minor]}` or `{Code:{not:tone}}`. Unlike `data.where`, it acts before the rows are
    matched to trials.
    """
    missing_values: tuple[str, ...] | None = None
    """The codes that stand for a missing value, as in `[-999,99]`, in `data.target` and in the columns for
    which `data.where` gives a range. An empty cell and `n/a` always do.
    """

    def __post_init__(self) -> None:
        for key in ("trial_table_marker", "trial_table_rows"):
            if getattr(self, key) and not self.trial_table:
                raise UserError(f"data.{key} names a column of data.trial_table. Set that too.")
        if self.target is None and (self.regression or self.thresholds is not None):
            key = "data.regression" if self.regression else "data.thresholds"
            raise UserError(
                f"{key} needs a column of numbers. Name it, as in data.target=rating, or use "
                "data.target=marker if the markers are the numbers."
            )
        if self.regression and self.thresholds is not None:
            raise UserError(
                "data.thresholds makes classes of the target, and data.regression=true predicts its value. "
                "Choose one."
            )


@dataclass(frozen=True)
class StudyFile:
    path: Path
    name: str  # the path below the study's root, with forward slashes
    subject: str
    session: str = "1"
    label: str | None = None  # labels the whole file
    group: str | None = None  # the subject's group, for comparisons between groups
    events: Path | None = None  # a table that replaces the file's own events
    markers: tuple[tuple[str, str], ...] = ()  # (old, new) names of events
    facts: tuple[tuple[str, str], ...] = ()  # (column, text): what else is known of the file or its subject
    needs_events: bool = True  # if not, an events table that cannot be used is passed over, with a warning


@dataclass(frozen=True)
class Study:
    """`files` are in the order in which each subject's recordings were made, as far as that is known."""

    root: Path
    files: tuple[StudyFile, ...]
    simulated: bool = False
    caveats: tuple[Caveat, ...] = ()
    skipped: tuple[tuple[str, str], ...] = ()  # (name, reason) of each file in its folder that is not used
