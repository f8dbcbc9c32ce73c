"""The commands as functions, for notebooks and scripts. Import them from `creativenet` itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from creativenet.config.compose import Config, compose
from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run
from creativenet.experiment import launch
from creativenet.experiment.launch import key_of, object_overrides, words_of
from creativenet.settings import instantiate, parse

if TYPE_CHECKING:
    from creativenet.experiment.own_loop import DataModules
    from creativenet.inference.decoder import Decoder
    from creativenet.recordings.from_mne import Recording, Signal
    from creativenet.report.comparison import Comparison
    from creativenet.splits.sklearn import Splitter

Recordings: TypeAlias = "Signal | Recording | Sequence[Signal | Recording]"


@dataclass(frozen=True, eq=False)
class WindowData:
    """The cleaned, labelled windows of a study, as `load_windows` returns them.

    Attributes
    ----------
    X : ndarray, shape (windows, channels, samples)
        The cleaned EEG in volts, as float32.
    y : ndarray, shape (windows,)
        Each window's class name or, with `data.regression=true`, its value.
    table : DataFrame
        One row for each window: `subject`, `session`, `recording`, `block`, `onset_s`, `duration_s`,
        `label`, and any further columns of its trial. Give it to a `splitter` as `groups`.
    sfreq : float
        The sampling rate after cleaning, in Hz.
    channels : tuple of str
        The channels' names, in the order of `X`.
    """

    X: np.ndarray
    y: np.ndarray
    table: pd.DataFrame
    sfreq: float
    channels: tuple[str, ...]


def train(
    *overrides: str,
    recordings: "Recordings | None" = None,
    network: Callable[..., Any] | None = None,
    classifier: Any = None,
    callbacks: Any = None,
) -> Run:
    """Cross-validate a model, write the run's folder and return it, as `creativenet train` does.

    Parameters
    ----------
    *overrides : str
        Settings as on the command line, such as `"model=eegnet"` or `"data.root=my_study"`. With the
        `output_dir` of an unfinished run, that run continues.
    recordings : Raw, Epochs, Recording or list of Recording, optional
        MNE objects to use in place of files. They are copied into the cache, and not changed. List each
        subject's recordings in the order in which they were made. With Epochs, each epoch is one window
        and `preprocess=none` is the default.
    network : type, optional
        Your own `torch.nn.Module` class, defined at the top level of a module or notebook. It is called
        with `shape` (of one input), `n_classes` and `model.options`, and must map batches
        (windows, ...) to logits (windows, classes). A `LightningModule` is trained by its own steps.
    classifier : scikit-learn estimator, optional
        An estimator or pipeline that replaces the model's classifier, and gets its features as
        (windows, features). The model is then `tangent_logreg` unless you choose another. One of
        pyRiemann's or MNE's gets the windows themselves, through `model=pipeline`.
    callbacks : list or dict of lightning.Callback, optional
        They join those of the overrides. Each fit gets a copy, so that no fold inherits another's state.
        The copies of the folds that ran in this process are added to each object's list `copies_`.

    Returns
    -------
    Run
        The finished run, with its predictions, scores and warnings.

    Raises
    ------
    UserError
        If a setting or a recording cannot be used.

    Examples
    --------
    >>> run = train("data=folder", "data.root=my_study", "model=tangent_logreg", "split=loso")
    >>> scores(run)["balanced_accuracy"].mean()
    """
    before, values = _data_overrides(overrides, recordings)
    model, objects = object_overrides(network, classifier, callbacks)
    return launch.train([*before, *model, *overrides], values=values | objects)


def datamodules(
    *overrides: str, recordings: "Recordings | None" = None, network: Callable[..., Any] | None = None
) -> "DataModules":
    """Make a LightningDataModule for each fold of a run, for a Trainer or a loop of your own.

    Parameters
    ----------
    *overrides : str
        Settings as for `train`. A `model` brings its datamodule and its `trainer` settings. Without one,
        they are the defaults, and `datamodule=` chooses the inputs.
    recordings : Raw, Epochs, Recording or list of Recording, optional
        MNE objects to use in place of files, as for `train`.
    network : type, optional
        Your own network's class, as for `train`, for `DataModules.module` to build.

    Returns
    -------
    DataModules
        A list of `WindowDataModule`. Its method `to_run` scores the predictions that you make.

    Examples
    --------
    >>> folds, predictions = datamodules("data=eegmat", "model=eegnet", "split=loso"), []
    >>> for data in folds:
    ...     module, trainer = folds.module(data), lightning.Trainer(**folds.trainer_arguments())
    ...     trainer.fit(module, data)
    ...     predictions.append(trainer.predict(module, data))
    >>> run = folds.to_run(predictions, name="my_method")
    """
    from creativenet.experiment.own_loop import DataModules

    before, values = _data_overrides(overrides, recordings)
    keys = {key_of(word).partition(".")[0]: word for word in overrides}
    if unused := [word for key, word in keys.items() if key in ("search", "engine", "logger", "groupings")]:
        raise UserError(f"datamodules() trains nothing, so it cannot use {unused[0]}. Leave it out.")
    model, objects = object_overrides(network)
    has_model = model or keys.keys() & {"model", "experiment"}
    config = compose(
        "train", [*before, *(model if has_model else ["model=custom"]), *overrides], values=values | objects
    )
    return DataModules(
        config if has_model else config | {"model": {"_target_": "creativenet.Elsewhere", "name": "own"}}
    )


def audit(run: Run | Path | str, *overrides: str, permutations: int | None = None) -> dict[str, Any]:
    """Ask what a run's score is made of, as `creativenet audit` does, and add the verdict to its report.

    Parameters
    ----------
    run : Run, Path or str
        A finished run, or its folder.
    *overrides : str
        Where the refits run, and where the recordings are now, as in `"engine.workers=2"` or
        `"data.root=my_study"`.
    permutations : int, optional
        Refits on permuted labels: 0, or 19 and more. By default 99, but 0 for networks and searches.

    Returns
    -------
    dict
        The content of `audit.json`: among others `trustworthy` (True, False or None), the `verdict` and its
        `reasons`.
    """
    from creativenet.experiment.audit import audit_run

    return audit_run(_run(run).path, permutations, overrides=words_of(overrides))


def explain(
    run: Run | Path | str, *overrides: str, bands: Sequence[float] | None = None, windows: int | None = None
) -> dict[str, Any]:
    """Find which channels, bands and times carry a run's score, as `creativenet explain` does.

    Parameters
    ----------
    run : Run, Path or str
        A finished run, or its folder. Its report gets a section.
    *overrides : str
        Where the models run, and where the recordings are now, as in `"data.root=my_study"`.
    bands : sequence of float, optional
        The edges between the bands, in Hz. By default every 4 Hz up to 32, and 40.
    windows : int, optional
        The most test windows of each subject. By default 2000 in all (400 images), but 64 of each.

    Returns
    -------
    dict
        The content of `explain.json`. `significant` lists the `channels`, `regions`, `bands` and `times`
        that pass, strongest first.
    """
    from creativenet.experiment.explanation.run import explain_run

    return explain_run(_run(run), words_of(overrides), None if bands is None else list(bands), windows)


def compare(*runs: Any, out: Path | str | None = None, **options: Any) -> "Comparison":
    """Rank finished runs and test their differences, as `creativenet compare` does.

    Parameters
    ----------
    *runs : Run, Path, str or list of these
        The runs, their folders, or folders that hold runs.
    out : Path or str, optional
        The folder for the report and its tables. By default a new one below `outputs/`.
    **options
        The command's other options, such as `metric="macro_f1"` or `pair_by_subject=True`.

    Returns
    -------
    Comparison
        With the `verdict` in words, the `table` of settings and scores, each run's `ranking`, the tested
        `pairs`, the `caveats`, and as `result` the content of `compare.json`.
    """
    from creativenet.outputs import output_folder
    from creativenet.report.comparison import compare_runs

    listed = [run for item in runs for run in (item if isinstance(item, list | tuple) else [item])]
    with output_folder(out, "comparison") as folder:
        return compare_runs([run.path if isinstance(run, Run) else run for run in listed], folder, **options)


def scores(run: Run | Path | str) -> pd.DataFrame:
    """Tabulate a run's test scores by subject.

    Parameters
    ----------
    run : Run, Path or str
        A finished run, or its folder.

    Returns
    -------
    DataFrame
        Indexed by subject, with a column for each score (such as `balanced_accuracy`, or `pearson_r` in a
        regression) and `n_windows`. A score that is undefined for a subject is NaN.
    """
    return _run(run).scores


def export(
    run: Run | Path | str,
    out: Path | str | None = None,
    *,
    subject: str | None = None,
    fold: int | None = None,
    root: Path | str | None = None,
) -> "Decoder":
    """Make a decoder for new recordings from a run, as `creativenet export` does.

    By default the run's model is fitted again on all of its windows. The run's recordings must still
    exist, unchanged.

    Parameters
    ----------
    run : Run, Path or str
        A finished run, or its folder.
    out : Path or str, optional
        The file to write. It may replace an earlier decoder, and nothing else. By default the decoder is
        only returned.
    subject : str, optional
        Fit on this subject's windows only.
    fold : int, optional
        Take this fold's model (counted from 0) as it was scored, and fit nothing. Not with `subject`.
    root : Path or str, optional
        Where the run's recordings are now, if they have moved.

    Returns
    -------
    Decoder
        The model with its cleaning steps, channels and window length.
    """
    from creativenet.inference.export import export_decoder
    from creativenet.inference.storage import is_container
    from creativenet.outputs import claim

    if out is not None:
        claim(out, "a decoder", is_container, quietly=True)
    decoder = export_decoder(
        _run(run), subject=None if subject is None else str(subject), fold=fold, root=root
    )
    if out is not None:
        decoder.save(out)
    return decoder


def load_windows(*overrides: str, recordings: "Recordings | None" = None) -> WindowData:
    """Load the cleaned, labelled windows that `train` would see, for code of your own.

    Parameters
    ----------
    *overrides : str
        Settings as for `train`. Those of `data` and `preprocess` take effect.
    recordings : Raw, Epochs, Recording or list of Recording, optional
        MNE objects to use in place of files, as for `train`.

    Returns
    -------
    WindowData
        The signals (windows, channels, samples), their labels, and a table that describes each window.

    Notes
    -----
    Windows may overlap, so a random split of them leaks: use `splitter`. With `data.thresholds=median`,
    `y` is split at the median of all trials, whereas `train` takes that of each fold's training trials.
    """
    from creativenet.models.cache import require_memory
    from creativenet.preprocessing.load import load_study
    from creativenet.preprocessing.steps import parse_steps
    from creativenet.recordings.study import DataSettings
    from creativenet.windows import study_windows

    before, values = _data_overrides(overrides, recordings)
    config = compose("train", [*before, *overrides], values=values)
    data = parse(DataSettings, config["data"], "data")
    study = load_study(data, parse_steps(config["preprocess"]))
    windows = study_windows(study, data)
    table, n_samples = windows.table, windows.geometry.n_samples
    require_memory(4 * len(table) * len(study.channels) * n_samples, "These windows")
    about = table[["subject", "session", "recording", "block"]].assign(
        onset_s=(table["start"] - table["repeated"]) / study.sfreq,
        duration_s=n_samples / study.sfreq,
        label=table["label"],
    )
    signals = windows.read(np.arange(len(table)))
    y = table["label"].to_numpy(str) if windows.targets is None else windows.targets
    return WindowData(signals, y, about.join(table[list(windows.facts)]), study.sfreq, study.channels)


def splitter(*overrides: str) -> "Splitter":
    """Make a scikit-learn cross-validator that gives the folds of a run.

    Parameters
    ----------
    *overrides : str
        The split and its settings, such as `"split=within_subject", "split.n_folds=4"`, and `seed`. A bare
        name such as `"loso"` chooses that split.

    Returns
    -------
    Splitter
        An object for `cv=`. As `groups` it takes each row's subject, or `WindowData.table`.

    Examples
    --------
    >>> windows = load_windows("data=folder", "data.root=my_study")
    >>> cross_val_score(model, windows.X, windows.y, groups=windows.table, cv=splitter("loso"))
    """
    from creativenet.splits.sklearn import Splitter

    config = compose("train", [word if "=" in word else f"split={word}" for word in words_of(overrides)])
    return Splitter(instantiate(config["split"], "split"), config["seed"])


def _run(run: Run | Path | str) -> Run:
    return run if isinstance(run, Run) else load_run(run)


def _data_overrides(overrides: Sequence[str], recordings: "Recordings | None") -> tuple[list[str], Config]:
    """What stands for `recordings`: overrides to go before the user's own, and values by key."""
    words = words_of(overrides)
    if recordings is None:
        return [], {}
    import mne

    from creativenet.recordings.from_mne import Recording, study_folder

    for word in words:
        if word.partition("=")[0] in ("data", "data.root", "data.manifest"):
            raise UserError(f"{word} names other data than recordings= does. Leave one of them out.")
    given = recordings if isinstance(recordings, list | tuple) else [recordings]
    if len(given) > 1 and not all(isinstance(item, Recording) for item in given):
        raise UserError(
            "Say whose each recording is, as in Recording(raw, subject='S01'): splits rely on it."
        )
    items = [item if isinstance(item, Recording) else Recording(item) for item in given]
    words = ["data=folder"]
    if all(isinstance(item.signal, mne.BaseEpochs) for item in items):
        length_s = min(len(item.signal.times) / item.signal.info["sfreq"] for item in items)
        words += ["preprocess=none", f"data.windows.length_s={length_s!r}", "data.windows.step_s=null"]
    return words, {"data.root": study_folder(items).as_posix()}
