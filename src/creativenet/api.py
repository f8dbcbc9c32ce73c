"""The commands as functions, for notebooks and scripts. Import them from `creativenet` itself."""

import json
import pkgutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from creativenet.cli.compose import compose
from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run
from creativenet.settings import instantiate, parse

if TYPE_CHECKING:
    from creativenet.inference.decoder import Decoder
    from creativenet.inference.in_memory import Recording, Signal
    from creativenet.splits.sklearn import Splitter

Recordings: TypeAlias = "Signal | Recording | Sequence[Signal | Recording]"


@dataclass(frozen=True, eq=False)
class WindowData:
    X: np.ndarray  # cleaned (windows, channels, samples), float32 volts
    y: np.ndarray  # each window's class name
    table: pd.DataFrame  # subject, session, recording, block, onset_s, duration_s, label
    sfreq: float
    channels: tuple[str, ...]


def train(
    *overrides: str,
    recordings: "Recordings | None" = None,
    network: Callable[..., Any] | None = None,
    classifier: Any = None,
) -> Run:
    """`creativenet train`, with the same KEY=VALUE words.

    `recordings` are MNE objects to use in place of files. `network` is your own module's class, and
    `classifier` a scikit-learn estimator that replaces the model's own.
    """
    from creativenet.cli.train import train as run_words

    before, after = _data_words(overrides, recordings), []
    if network is not None:
        before.append("model=custom")
        after.append(f"model.network={_name(network, 'network')}")
    if classifier is not None:
        before += ["model=tangent_logreg"] if network is None else []
        after.append(f"model.classifier={_estimator_config(classifier)}")
    return run_words([*before, *overrides, *after])


def scores(run: Run | Path | str) -> pd.DataFrame:
    """One row for each subject, and one column for each score."""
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
    """`creativenet export`. Without `out`, the decoder is only returned."""
    from creativenet.inference.container import is_container
    from creativenet.inference.export import export_decoder
    from creativenet.inference.outputs import claim

    if out is not None:
        claim(out, "a decoder", is_container, quietly=True)
    decoder = export_decoder(
        _run(run), subject=None if subject is None else str(subject), fold=fold, root=root
    )
    if out is not None:
        decoder.save(out)
    return decoder


def load_windows(*overrides: str, recordings: "Recordings | None" = None) -> WindowData:
    """The cleaned, labelled windows that `train` would see, in memory."""
    from creativenet.models.cache import require_memory
    from creativenet.preprocessing.steps import parse_steps
    from creativenet.preprocessing.study import load_study
    from creativenet.recordings.study import DataSettings
    from creativenet.windows import cut_windows

    config = compose("train", [*_data_words(overrides, recordings), *overrides])
    data = parse(DataSettings, config["data"], "data")
    study = load_study(data, parse_steps(config["preprocess"]))
    windows = cut_windows(study, data.classes, data.windows)
    table, n_samples = windows.table, windows.geometry.n_samples
    require_memory(4 * len(table) * len(study.channels) * n_samples, "These windows")
    about = table[["subject", "session", "recording", "block"]].assign(
        onset_s=(table["start"] - table["repeated"]) / study.sfreq,
        duration_s=n_samples / study.sfreq,
        label=table["label"],
    )
    signals = windows.read(np.arange(len(table)))
    return WindowData(signals, table["label"].to_numpy(str), about, study.sfreq, study.channels)


def splitter(*overrides: str) -> "Splitter":
    """A split for scikit-learn's `cv=`, as in `splitter("split=within_subject", "split.n_folds=4")`."""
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


def _data_words(overrides: Sequence[str], recordings: "Recordings | None") -> list[str]:
    """What stands for `recordings`, to go before the user's own words."""
    words = _words(overrides)
    if recordings is None:
        return []
    import mne

    from creativenet.inference.in_memory import Recording, study_folder

    for word in words:
        if word.partition("=")[0] in ("data", "data.root", "data.manifest"):
            raise UserError(f"{word} names other data than recordings= does. Leave one of them out.")
    given = recordings if isinstance(recordings, list | tuple) else [recordings]
    if len(given) > 1 and not all(isinstance(item, Recording) for item in given):
        raise UserError(
            "Say whose each recording is, as in Recording(raw, subject='S01'): splits rely on it."
        )
    items = [item if isinstance(item, Recording) else Recording(item) for item in given]
    words = ["data=folder", f"data.root={_quoted(study_folder(items))}"]
    if all(isinstance(item.signal, mne.BaseEpochs) for item in items):
        length_s = min(len(item.signal.times) / item.signal.info["sfreq"] for item in items)
        words += ["preprocess=none", f"data.windows.length_s={length_s!r}", "data.windows.step_s=null"]
    return words


def _quoted(path: Path) -> str:
    """For Hydra's grammar, in which a comma would start a sweep."""
    return "'" + path.as_posix().replace("'", "\\'") + "'"


def _name(code: Any, argument: str) -> str:
    """A run stores names, not objects, so `code` must be found again under its name."""
    from creativenet.inference.allowed import dotted_name

    with suppress(AttributeError, ImportError, ValueError):
        if pkgutil.resolve_name(name := dotted_name(code)) is code:
            return name
    raise UserError(
        f"{argument}= needs a class that is defined at the top level of a module or a notebook"
        f"{', not an instance of it' if argument == 'network' else ''}."
    )


def _estimator_config(estimator: Any) -> str:
    if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
        raise UserError("classifier= needs a scikit-learn estimator, as in classifier=SVC(C=2).")
    config = {"_target_": _name(type(estimator), "classifier")}
    for key, value in estimator.get_params(deep=False).items():
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and np.isnan(value):  # XGBoost's default for `missing`
            continue
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise UserError(
                f"classifier= has {key}={value!r:.60}, which a config cannot hold. Wrap the estimator in a "
                "class of your own whose settings are numbers and text."
            ) from None
        config[key] = value
    return _flow(config)


def _flow(config: dict[str, Any]) -> str:
    """As YAML on one line, which unlike JSON keeps the numbers of `class_weight` as numbers."""
    import yaml

    plain = {key: list(value) if isinstance(value, tuple) else value for key, value in config.items()}
    return yaml.safe_dump(plain, default_flow_style=True, sort_keys=False, width=10**6).strip()
