"""Recordings in another reference or gain, and copies of the training recordings. All are simulated."""

import mne
import numpy as np
import pytest
from alpha_study import CHANNELS, ONSETS_S, SFREQ, planted_raw, shares, write_study

import creativenet
from creativenet import UserError
from creativenet.inference.live import LiveWindows
from creativenet.inference.prediction import Smoother
from creativenet.inference.streaming import Replay, Streaming
from creativenet.recordings.study import ReadSettings

pytestmark = pytest.mark.usefixtures("no_reports")


def changed(raw, change):
    return raw.copy().apply_function(change, channel_wise=False, verbose="error")


def referenced(raw, names):
    return changed(raw, lambda signal: signal - signal[np.isin(CHANNELS, names)].mean(0))


def streamed(decoder, raw):
    live = LiveWindows(decoder)
    live.connect(SFREQ, raw.ch_names)
    return list(live.push(raw.get_data(), raw.times))


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda raw: changed(raw, lambda signal: 10 * signal), "other_amplitude"),
        (lambda raw: changed(raw, lambda signal: signal / 10), "other_amplitude"),
        (lambda raw: changed(raw, lambda signal: 2 * signal), "ok"),
        (lambda raw: referenced(raw, CHANNELS), "other_reference"),
        (lambda raw: referenced(raw, ["Cz"]), "other_reference"),
        (lambda raw: referenced(raw, ["C3", "C4"]), "other_reference"),
    ],
)
def test_a_signal_far_outside_the_training_data_gets_no_prediction(decoder, change, status):
    raw = change(planted_raw(5).crop(0, 20))
    table = decoder.predict(raw)
    assert set(table["status"]) == {status}
    assert {window.bad or "ok" for window in streamed(decoder, raw)} == {status}
    assert np.isnan(shares(table)).all() == (status in table["warnings"][0].split()) == (status != "ok")


def test_a_gain_that_changes_is_noticed_where_it_does_and_an_artefact_is_not(decoder):
    raw = planted_raw(5)
    raw[:, 5 * SFREQ : 7 * SFREQ] = 30 * raw.get_data()[:, 5 * SFREQ : 7 * SFREQ]
    raw[:, 45 * SFREQ :] = 10 * raw.get_data()[:, 45 * SFREQ :]
    status = decoder.predict(raw)["status"]
    assert (set(status[:38]), set(status[47:])) == ({"ok"}, {"other_amplitude"})
    assert [streamed(decoder, raw)[at].bad for at in (5, 40, 66)] == ["", "", "other_amplitude"]


def test_a_calibration_recording_in_another_gain_is_refused(aligned_decoder):
    with pytest.raises(UserError, match="calibration recording"):
        aligned_decoder.predict(planted_raw(9), calibration=changed(planted_raw(9), lambda x: 10 * x))


@pytest.mark.parametrize("names", [CHANNELS, ["Cz"], ["Fz", "Pz"]])
def test_a_recording_is_brought_to_the_reference_of_training(tmp_path, names):
    words = write_study(tmp_path / "study", people=1)
    referenced(planted_raw(), names).save(tmp_path / "study/p0_raw.fif", overwrite=True, verbose="error")
    run = creativenet.train(*words, "model=tangent_logreg", "preprocess=causal", f"output_dir={tmp_path}/run")
    decoder, new = creativenet.export(run), planted_raw(5).crop(0, 20)
    right = shares(decoder.predict(referenced(new, names)))
    for other in (new, referenced(new, ["O1"])):
        assert shares(decoder.predict(other)) == pytest.approx(right, abs=1e-4)
        signals = np.stack([window.signal for window in streamed(decoder, other) if not window.bad])
        assert decoder.probabilities(signals) == pytest.approx(right, abs=1e-4)


def test_a_stated_reference_that_contradicts_training_gets_no_prediction(tmp_path):
    def write(person, suffix, name):
        raw = planted_raw(person).rename_channels(lambda channel: channel + suffix)
        raw.save(tmp_path / name, overwrite=True, verbose="error")
        return tmp_path / name

    words = write_study(tmp_path / "study", people=1)
    write(0, "-LE", "study/p0_raw.fif")
    run = creativenet.train(*words, "model=tangent_logreg", "preprocess=causal", f"output_dir={tmp_path}/run")
    decoder = creativenet.export(run)
    for suffix, status in (("-A1A2", "ok"), ("", "ok"), ("-REF", "other_reference")):
        path = write(5, suffix, "new_raw.fif")
        assert set(decoder.predict(path)["status"]) == {status}
        live = Streaming(Replay(path, ReadSettings(), speed=1e6), LiveWindows(decoder), Smoother(None))
        assert (next(filter(None, live)).bad or "ok") == status


def test_a_decoder_that_takes_the_average_reads_any_reference(train):
    run = train("model=tangent_logreg", "data.subjects=[P0]", "preprocess.reference.to=average")
    decoder, new = creativenet.export(run), planted_raw(5).crop(0, 20)
    assert shares(decoder.predict(referenced(new, ["Cz"]))) == pytest.approx(
        shares(decoder.predict(new)), abs=1e-4
    )


def epoched(raw):
    events = np.column_stack([np.round(ONSETS_S * SFREQ), np.zeros(10), np.ones(10)]).astype(int)
    return mne.Epochs(raw, events, {"calm": 1}, 0, 3, None, preload=True, verbose="error")


@pytest.mark.parametrize(
    "copy",
    [
        lambda raw: raw.filter(4, 25, verbose="error"),
        lambda raw: raw.crop(21.3, 36).resample(200, verbose="error"),
        lambda raw: referenced(raw, CHANNELS),
        epoched,
    ],
)
def test_a_processed_copy_of_a_training_recording_is_recognised(decoder, copy):
    trained, other = (decoder.predict(copy(planted_raw(person)))["warnings"][0] for person in (0, 1))
    assert ("trained_on" in trained, "trained_on" in other) == (True, False)
