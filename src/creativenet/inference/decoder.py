"""A trained model with everything that it needs to read a new recording."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from creativenet.datamodules.inputs import Inputs
from creativenet.errors import UserError
from creativenet.files import cache_folder, plain, whole_file
from creativenet.inference.card import Card
from creativenet.inference.prediction import Calibration, predict_recording
from creativenet.inference.storage import (
    Trust,
    damaged,
    is_container,
    outside_code,
    parameters_limited,
    read_container,
    vetted,
    write_container,
)
from creativenet.inference.training_data import rereferenced
from creativenet.models.contract import Arrays, Fitted, Model, Setup, part
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.outputs import claim
from creativenet.preprocessing.steps import Step, restore_steps
from creativenet.recordings.study import ReadSettings
from creativenet.settings import instantiate, parse
from creativenet.windows import Signals

if TYPE_CHECKING:
    from creativenet.recordings.from_mne import Recorded

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Decoder:
    """A trained model with its cleaning, ready for new recordings. `export` and `load_decoder` make one.

    Attributes
    ----------
    card : Card
        What it expects (`channels`, `sfreq`, `windows`), where it came from (`origin`), and its run's
        `score` and `warnings`.
    arrays : dict of ndarray
        What its file stores beside the card: the weights, landmarks of the training recordings, any
        alignments, and perhaps a montage.
    steps : dict of Step
        The cleaning steps, in order.
    fitted : Fitted
        The model.
    """

    card: Card
    arrays: Arrays
    steps: dict[str, Step]
    fitted: Fitted

    def __repr__(self) -> str:
        return self.card.describe()

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes, in the order of the probabilities. In a regression, the name of the target."""
        return self.card.classes

    @property
    def outside_code(self) -> list[str]:
        """The dotted names of the classes from outside CreativeNet that `load_decoder` must `trust`."""
        return outside_code([self.card.model, self.card.datamodule])

    @property
    def holds_training_data(self) -> bool:
        """Whether the file holds the training windows' features, to fit its classifier from when loaded."""
        return any(name.endswith("classifier.vectors") for name in self.arrays)

    def predict(
        self,
        recording: "Recorded",
        *,
        step_s: float | None = None,
        markers: bool | Sequence[str] = False,
        events: Path | str | None = None,
        smooth_s: float | None = None,
        subject: str | None = None,
        calibrate_s: float | None = None,
        calibration: "Recorded | None" = None,
        read: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Clean a recording as in training and predict its windows, as `creativenet predict` does.

        Parameters
        ----------
        recording : Path, str, mne.io.Raw or mne.Epochs
            One recording, not yet cleaned. Epochs are cut into windows as in training.
        step_s : float, optional
            Seconds between windows. By default, as in training.
        markers : bool or list of str
            Cut windows at events, and not throughout: True for the events of training, or their names.
        events : Path or str, optional
            An events table to use in place of the recording's own markers.
        smooth_s : float, optional
            The time constant, in seconds, of a moving average over the predictions.
        subject : str, optional
            For a decoder trained with `align`: use the alignment that it holds for this subject.
        calibrate_s : float, optional
            For such a decoder: align on this many seconds at the start, which get no prediction unless they
            come from `calibration`.
        calibration : Path, str, mne.io.Raw or mne.Epochs, optional
            For such a decoder: align on this other recording of the same person.
        read : mapping, optional
            Changes to the keys of `data.read`, such as `{"rename": {"vertex": "Cz"}}`.

        Returns
        -------
        DataFrame
            One row for each window: `onset_s`, `duration_s`, `predicted`, a probability `p_<class>` for each
            class (none in a regression), `status`, and where they apply `marker` and `warnings`. A window
            whose `status` is not `ok`, as on a bad span or far outside the training data, keeps its row and
            has no prediction.
        """
        result = predict_recording(
            self,
            recording,
            self.read_settings(read),
            Calibration(subject, calibrate_s, calibration),
            step_s=step_s,
            markers=markers,
            events=events,
            smooth_s=smooth_s,
        )
        return result.table

    def probabilities(self, signals: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        """Predict windows that are already cleaned and cut as in training.

        Parameters
        ----------
        signals : ndarray, shape (windows, channels, samples)
            In volts, with the channels of `card.channels`, at the rate `card.sfreq`.
        reference : dict of ndarray, optional
            For a decoder trained with `align`: the subject's alignment, as from `stored_reference`.

        Returns
        -------
        ndarray, shape (windows, classes)
            Probabilities in the order of `classes`. In a regression, the values, as (windows, 1).
        """
        source = Signals(rereferenced(self.card, signals))
        outputs = self.fitted.predict(source, np.arange(len(signals)), reference)
        calibration = self.card.probability_calibration
        return calibration(outputs) if calibration else outputs

    def stored_reference(self, subject: str) -> Arrays:
        """Get the alignment that a decoder trained with `align` holds for a subject.

        Parameters
        ----------
        subject : str
            One of `card.aligned.subjects`.

        Returns
        -------
        dict of ndarray
            The `reference` for `probabilities`.
        """
        assert self.card.aligned
        return part(f"references.{list(self.card.aligned.subjects).index(subject)}", self.arrays)

    def read_settings(self, changes: Mapping[str, Any] | None = None) -> ReadSettings:
        """Get the settings by which recordings are read. A stored montage is unpacked into the cache.

        Parameters
        ----------
        changes : mapping, optional
            Keys of `data.read` to set otherwise than in training.

        Returns
        -------
        ReadSettings
        """
        read = self.card.read
        if self.card.montage_suffix:
            content = self.arrays["montage"].tobytes()
            path = cache_folder("montages") / (hashlib.sha256(content).hexdigest() + self.card.montage_suffix)
            if not path.is_file():
                with whole_file(path) as partial:
                    partial.write_bytes(content)
            read = replace(read, montage=str(path))
        return parse(ReadSettings, {**plain(read), **(changes or {})}, "data.read")

    def save(self, path: Path | str) -> Path:
        """Write the decoder as one file, which holds no code and no pickle.

        Parameters
        ----------
        path : Path or str
            It may replace an earlier decoder, and nothing else.

        Returns
        -------
        Path
            The file that was written.
        """
        target = claim(path, "a decoder", is_container)
        write_container(target, self.card, self.arrays)
        return target


def load_decoder(path: Path | str, trust: Trust = ()) -> Decoder:
    """Read a decoder file, and log the warnings of the run that it came from.

    Parameters
    ----------
    path : Path or str
        A file from `export` or `Decoder.save`, of this version or an earlier one.
    trust : str, type or list of them
        Classes from outside CreativeNet that the decoder may import and run, such as `"mylab.TinyNet"`.

    Returns
    -------
    Decoder

    Raises
    ------
    UserError
        If the file is damaged, or names code that is not trusted.
    """
    decoder = read_decoder(path, trust)
    for caveat in decoder.card.describe().splitlines()[2:]:
        logger.warning("%s", caveat)
    return decoder


def read_decoder(path: Path | str, trust: Trust = ()) -> Decoder:
    """`load_decoder`, for a caller that shows the card itself."""
    file = Path(path).expanduser()
    decoder = assemble(*read_container(file), trust, str(file))
    then, now = decoder.card.origin.versions.get("scikit-learn"), metadata.version("scikit-learn")
    if decoder.holds_training_data and then != now:
        logger.warning(
            "%s was made with scikit-learn %r, and its classifier is fitted again here with %r. Its "
            "probabilities may differ a little.",
            *(file, then, now),
        )
    return decoder


def assemble(saved: Mapping[str, Any], arrays: Arrays, trust: Trust, owner: str) -> Decoder:
    """Build a decoder from plain data that may come from anyone. `owner` names them in messages."""
    try:
        card = parse(Card, saved, "")
        steps = restore_steps(card.steps)
    except UserError as error:
        raise damaged(owner, str(error)[:300].rstrip(".")) from None
    try:
        if card.montage_suffix and "montage" not in arrays:
            raise ValueError("its montage is missing")
        fitted = _restore(card, part("model", arrays), trust, owner)
        decoder = Decoder(card, arrays, steps, fitted)
        _try_out(decoder)
    except UserError as error:
        raise (error if owner in str(error) else UserError(f"{owner} cannot be loaded. {error}")) from None
    except Exception as error:  # arrays that do not fit their model fail in any way
        cause = " ".join(str(error).split())[:200]
        raise UserError(
            f"{owner} holds weights that do not fit its model ({type(error).__name__}: {cause}). Export it "
            "again; if it uses your own code, use the version that was trained."
        ) from error
    return decoder


def _restore(card: Card, state: Arrays, trust: Trust, owner: str) -> Fitted:
    config = vetted({"model": card.model, "datamodule": card.datamodule}, trust, owner)
    model, inputs = (instantiate(config[group], group) for group in ("model", "datamodule"))
    if not isinstance(model, Model) or not isinstance(inputs, Inputs):
        raise damaged(owner, "it names no model, or no datamodule")
    method = card.aligned.method if card.aligned else "whiten"
    setup = Setup(card.geometry, card.classes, inputs, method, card.target is not None)
    most = 4 * sum(array.size for array in state.values()) + 10**7
    # Building a network draws random weights; the caller's own random numbers must not shift.
    with parameters_limited(most), torch.random.fork_rng(devices=[]):
        fitted = model.restore(state, setup)
    if isinstance(fitted, FittedNetwork):
        fitted.place(torch.device("cpu"))  # also lays a ResNet out for speed
    return fitted


def _try_out(decoder: Decoder) -> None:
    """One window of noise: faults show now, and a stream's first prediction is not its slowest."""
    geometry, aligned = decoder.card.geometry, decoder.card.aligned
    noise = np.random.default_rng(0).normal(0, 1e-5, (1, len(geometry.channels), geometry.n_samples))
    subjects = list(aligned.subjects) if aligned else []
    references = [decoder.stored_reference(subject) for subject in subjects]
    if not all(references):
        raise ValueError("an alignment is missing")
    result = decoder.probabilities(noise, references[0] if references else None)
    if result.shape != (1, len(decoder.classes)) or not np.isfinite(result).all():
        raise ValueError("it gives no probability for each class")
