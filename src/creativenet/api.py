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
from creativenet.settings import importable_name, instantiate, parse

if TYPE_CHECKING:
    from creativenet.inference.decoder import Decoder
    from creativenet.recordings.from_mne import Recording, Signal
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
        (windows, ...) to logits (windows, classes).
    classifier : scikit-learn estimator, optional
        An estimator or pipeline that replaces the model's classifier, and gets its features as
        (windows, features). The model is then `tangent_logreg` unless you choose another.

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
    if network is not None:
        before.append("model=custom")
        if (name := importable_name(network)) is None:
            raise UserError(
                "network= needs a class that is defined at the top level of a module or a notebook, not an "
                "instance of it."
            )
        values["model.network"] = name
    if classifier is not None:
        from creativenet.models.classical.classifier import estimator_config

        before += ["model=tangent_logreg"] if network is None else []
        values["model.classifier"] = estimator_config(classifier)
    return launch.train([*before, *overrides], values=values)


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
    metrics = _run(run).metrics
    table = pd.DataFrame.from_dict(metrics["subjects"], orient="index")
    return table[[*metrics["mean"], "n_windows"]].apply(pd.to_numeric).rename_axis("subject")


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

    config = compose("train", [word if "=" in word else f"split={word}" for word in _words(overrides)])
    return Splitter(instantiate(config["split"], "split"), config["seed"])


def _run(run: Run | Path | str) -> Run:
    return run if isinstance(run, Run) else load_run(run)


def _words(overrides: Sequence[object]) -> list[str]:
    if odd := [word for word in overrides if not isinstance(word, str)]:
        raise UserError(
            f"Overrides are separate strings, as in train('model=eegnet', 'seed=1'), not a "
            f"{type(odd[0]).__name__}. Unpack a list with *, and give MNE objects as recordings=."
        )
    return [str(word) for word in overrides]


def _data_overrides(overrides: Sequence[str], recordings: "Recordings | None") -> tuple[list[str], Config]:
    """What stands for `recordings`: overrides to go before the user's own, and values by key."""
    words = _words(overrides)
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
