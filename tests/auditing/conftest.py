import mne
import numpy as np
import pandas as pd
import pytest

from creativenet.config.compose import compose
from creativenet.experiment.plan import prepare
from creativenet.recordings.reading import read_recording

CHANNELS = ["Fp1", "Fp2", "T7", "T8", "C3", "C4", "O1", "O2"]


@pytest.fixture(scope="session")
def real(real_data):
    """A copy of part of a real eegmat recording, on eight channels at 125 Hz. Part 1 is 3 minutes of rest."""
    read = {}

    def cut(person, start=0, stop=20, part=1):
        if (person, part) not in read:
            raw = read_recording(real_data / "eegmat" / f"Subject{person:02}_{part}.edf")
            read[person, part] = raw.get_data(CHANNELS)[:, ::4]  # the publisher's low-pass is at 45 Hz
        signal = read[person, part][:, round(start * 125) : round(stop * 125)].copy()
        return mne.io.RawArray(signal, mne.create_info(CHANNELS, 125, "eeg"), verbose="error")

    return cut


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("error"):
        yield


class Study:
    """Files and their manifest."""

    def __init__(self, root):
        self.root, self.rows = root, []
        root.mkdir()

    def add(self, signal, subject, label=None, name=None, **columns):
        ending = "_raw.fif" if isinstance(signal, mne.io.BaseRaw) else "-epo.fif"
        path = self.root / f"{name or len(self.rows)}{ending}"
        path.parent.mkdir(exist_ok=True)
        signal.save(path)
        self.rows.append({"file": path.relative_to(self.root), "subject": subject, "label": label, **columns})
        pd.DataFrame(self.rows).to_csv(self.root / "manifest.csv", index=False)

    def words(self, *more):
        usual = ["model=tangent_logreg", "split=within_subject"]
        usual += ["data.windows.length_s=2", "data.windows.step_s=2"]
        given = {word.partition("=")[0] for word in more}
        usual = [word for word in usual if word.partition("=")[0] not in given]
        return ["data=folder", f"data.root={self.root}", *usual, *more]

    def plan(self, *more):
        return prepare(compose("train", self.words(*more)))

    def found(self, *more):
        """The message of each check that warns, by its code."""
        plan = self.plan(*more)
        codes = {check.code for check in plan.checks}
        return {caveat.code: caveat.message for caveat in plan.caveats if caveat.code in codes}


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path / "study")


@pytest.fixture
def trials(real):
    """Real rest with a trial every 3.5 s, in random order. `plant(marker, rng)` gives what each adds."""

    def make(markers, times, plant=None, person=0, seconds=lambda marker: 2):
        rng = np.random.default_rng(0)
        order = rng.permutation(list(markers) * times)
        raw, onsets = real(person, 0, 4 + 3.5 * len(order)), 2 + 3.5 * np.arange(len(order))
        for onset, marker in zip(onsets, order, strict=True):
            if plant and (added := plant(marker, rng)) is not None:
                raw._data[:, round(onset * 125) :][:, : added.shape[1]] += added
        return raw.set_annotations(mne.Annotations(onsets, [seconds(marker) for marker in order], order))

    return make
