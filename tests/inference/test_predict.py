import shutil

import mne
import numpy as np
import pandas as pd
import pytest
from alpha_study import CHANNELS, ONSETS_S, planted_raw, shares, truth

import creativenet
from creativenet import UserError
from creativenet.inference.timeline import predicted_spans


@pytest.fixture(scope="module")
def plain(decoder):
    return decoder.predict(planted_raw())


def test_an_unlabelled_recording_gets_its_planted_states(decoder, plain):
    table = decoder.predict(planted_raw().set_annotations(None))
    assert list(table["onset_s"]) == list(range(67))
    assert list(table.columns[:5]) == ["onset_s", "duration_s", "predicted", "p_busy", "p_calm"]
    assert (table["predicted"] == truth(table))[truth(table) != ""].all()
    assert shares(table) == pytest.approx(shares(plain))


def test_channel_order_spelling_and_spare_channels_change_nothing(decoder, plain):
    raw = (
        planted_raw().reorder_channels(CHANNELS[::-1]).rename_channels(lambda name: f"EEG {name.upper()}-REF")
    )
    raw.add_channels([planted_raw(5).pick("C3").rename_channels({"C3": "T7"})])
    assert shares(decoder.predict(raw)) == pytest.approx(shares(plain), abs=1e-6)


def test_another_rate_and_format_give_nearly_the_same(decoder, plain, tmp_path):
    planted_raw(sfreq=250).export(tmp_path / "fast.edf", verbose="error")
    table = decoder.predict(tmp_path / "fast.edf")
    assert list(table["onset_s"]) == list(plain["onset_s"])
    assert np.abs(shares(table) - shares(plain)).mean() < 0.02


def test_a_missing_channel_is_named_and_can_be_supplied_by_renaming(decoder, plain):
    raw = planted_raw().rename_channels({"Cz": "vertex"})
    with pytest.raises(UserError, match="lacks 1 of the 9 EEG channels used in training: Cz"):
        decoder.predict(raw)
    assert shares(decoder.predict(raw, read={"rename": {"vertex": "Cz"}})) == pytest.approx(shares(plain))


def test_windows_on_a_bad_span_keep_their_row_and_get_no_prediction(decoder, plain):
    raw = planted_raw()
    raw.annotations.append(10.5, 1, "BAD_cough")
    table = decoder.predict(raw)
    bad = table["onset_s"].isin([9, 10, 11])
    assert list(table["status"]) == list(np.where(bad, "BAD_cough", "ok"))
    assert np.isnan(shares(table[bad])).all() and set(table["predicted"][bad]) == {""}
    assert shares(table[~bad]) == pytest.approx(shares(plain[~bad]))


def test_markers_come_from_the_file_a_list_or_a_table(decoder, tmp_path):
    raw = planted_raw()
    own = decoder.predict(raw, markers=True)
    assert own["onset_s"].to_numpy() == pytest.approx((ONSETS_S[:, None] + np.arange(5)).ravel(), abs=1 / 256)
    assert set(decoder.predict(raw, markers=["busy"])["marker"]) == {"busy"}
    (tmp_path / "events.csv").write_text("onset,duration,label\n20,3,calm\n")
    assert list(decoder.predict(raw, events=tmp_path / "events.csv")["onset_s"]) == [20, 21]
    with pytest.raises(UserError, match="none of the markers T1; it has busy, calm"):
        decoder.predict(raw, markers=["T1"])
    with pytest.raises(UserError, match="no room"):
        decoder.predict(raw.crop(0, 1.5))


def test_smoothing_is_an_exponential_average_of_the_past(decoder, plain):
    expected = plain["p_calm"].ewm(alpha=1 - np.exp(-1 / 3), adjust=False).mean()
    assert decoder.predict(planted_raw(), smooth_s=3)["p_calm"].to_numpy() == pytest.approx(expected)


def test_warnings_about_a_recording_reach_its_table(command, decoder_file, study, tmp_path):
    words = "predict", decoder_file, study / "p0_raw.fif", "data.read.scale=1000", "--out", tmp_path / "p.csv"
    status, text = command(*words)
    assert (status, "(other_amplitude)" in text, "100% without a prediction" in text) == (0, True, True)
    table = pd.read_csv(tmp_path / "p.csv")
    assert {"other_amplitude", "trained_on"} < set(table["warnings"][0].split())
    assert table["predicted"].isna().all()


def test_an_aligned_fold_gives_its_probabilities_again(aligned_run, aligned_decoder, study):
    fold = aligned_run.predictions.query("fold == 2")
    table = aligned_decoder.predict(study / "p2_raw.fif", markers=True).set_index("onset_s")
    assert shares(table.loc[fold["onset_s"]]) == pytest.approx(shares(fold), abs=1e-6)


def test_a_new_person_is_calibrated_on_their_opening_stretch(aligned_decoder):
    raw = planted_raw(9)
    table = aligned_decoder.predict(raw)
    assert list(table["status"]) == ["calibration"] * 10 + ["ok"] * 57
    louder = raw.copy().apply_function(lambda signal: 3 * signal, verbose="error")
    assert shares(aligned_decoder.predict(louder))[10:] == pytest.approx(shares(table)[10:], abs=1e-4)
    borrowed = [shares(aligned_decoder.predict(one, subject="P2")) for one in (raw, louder)]
    assert np.abs(borrowed[0] - borrowed[1]).max() > 0.01
    separate = aligned_decoder.predict(raw, calibration=raw.copy().crop(0, 10, include_tmax=False))
    assert set(separate["status"]) == {"ok"}
    assert shares(separate)[10:] == pytest.approx(shares(table)[10:], abs=1e-6)


def test_options_that_cannot_work_are_refused(decoder, aligned_decoder):
    for model, options, words in [
        (decoder, {"calibrate_s": 10}, "align=none"),
        (decoder, {"step_s": 0}, "step of 0 s"),
        (decoder, {"smooth_s": -1}, "not a time"),
        (decoder, {"read": {"scael": 2}}, "Did you mean 'scale'"),
        (aligned_decoder, {"calibrate_s": 1}, "holds no window"),
        (aligned_decoder, {"calibrate_s": 100}, "Shorten --calibrate"),
        (aligned_decoder, {"subject": "P0"}, "no alignment for --subject P0"),
    ]:
        with pytest.raises(UserError, match=words):
            model.predict(planted_raw(), **options)


def test_overlapping_windows_share_out_their_time():
    table = pd.DataFrame({"onset_s": [0, 1, 2, 3, 4, 20], "duration_s": 4, "predicted": [*"aab", "", *"bb"]})
    assert predicted_spans(table).to_numpy().tolist() == [
        [0, 3.5, "a"],
        [3.5, 1, "b"],
        [5.5, 2.5, "b"],
        [20, 4, "b"],
    ]


@pytest.mark.parametrize("notes", ["states.txt", "states-annot.fif"])
def test_the_command_writes_a_table_a_picture_and_annotations(command, decoder_file, study, tmp_path, notes):
    words = "predict", decoder_file, study / "p0_raw.fif", "--out", tmp_path / "p.csv", "--step", 0.5
    status, text = command(*words, "--annotations", tmp_path / notes)
    table = pd.read_csv(tmp_path / "p.csv")
    assert (status, len(table), "Warning (simulated)" in text) == (0, 133, True)
    assert table["warnings"].str.contains("simulated").all()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    found = planted_raw().set_annotations(mne.read_annotations(tmp_path / notes)).annotations
    assert list(found.description[-9:]) == ["busy", "calm"] * 4 + ["busy"]
    assert found.onset[-8::2] == pytest.approx(ONSETS_S[2::2], abs=1)
    assert command(*words, "--annotations", tmp_path / notes)[0] == (0 if notes.endswith("txt") else 2)


def test_the_command_overwrites_nothing_of_the_users(command, decoder_file, study, tmp_path):
    recording = shutil.copy(study / "p0_raw.fif", tmp_path / "p0_raw.fif")
    own = {
        "notes.csv": "onset_s,duration_s,predicted,p_a,my_remark\n",
        "photo.png": "a photo",
        "marks.txt": "0,1,a",
    }
    for name, text in own.items():
        (tmp_path / name).write_text(text)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for outputs in (
        ["--out", recording],
        ["--out", tmp_path / "notes.csv"],
        ["--out", tmp_path / "photo.csv"],
        ["--out", tmp_path / "new.csv", "--annotations", tmp_path / "marks.txt"],
    ):
        status, text = command("predict", decoder_file, recording, *outputs)
        assert (status, "not overwritten" in text) == (2, True)
    assert "folder" in command("predict", decoder_file, recording, "--out", tmp_path)[1]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_loading_in_python_repeats_the_runs_warnings(decoder_file, said):
    assert "calm" in repr(creativenet.load_decoder(decoder_file))
    assert "Warning (simulated)" in said.text
