import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from alpha_study import CHANNELS, planted_raw, shares, truth

import creativenet
from creativenet import UserError
from creativenet.evaluation.standing import standing_of
from creativenet.inference.export import favourite_overrides
from creativenet.inference.feedback import checked_goal
from creativenet.models.calibration import ProbabilityCalibration

pytestmark = pytest.mark.usefixtures("no_reports")


def codes(decoder):
    return {caveat.code for caveat in decoder.card.warnings}


def test_a_refit_is_the_model_of_all_the_subjects_windows(decoder, words, study):
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    data = creativenet.load_windows(*words, "preprocess=causal", "data.subjects=[P0]")
    covariances = np.array([np.cov(window * 1e6) for window in data.X])
    theirs = make_pipeline(TangentSpace(), LogisticRegression()).fit(covariances, data.y)
    raw = replace(decoder, card=replace(decoder.card, probability_calibration=None))
    ours = raw.predict(study / "p0_raw.fif", markers=True)
    assert ours["p_calm"].to_numpy() == pytest.approx(theirs.predict_proba(covariances)[:, 1], abs=0.03)
    assert decoder.card.origin.subjects == ("P0",)


def test_the_decoder_carries_the_runs_score_and_warnings(run, decoder):
    assert decoder.card.score.balanced_accuracy == run.metrics["mean"]["balanced_accuracy"]
    assert decoder.card.score.subjects == {"P0": run.metrics["subjects"]["P0"]["balanced_accuracy"]}
    assert decoder.card.score.split == "chronological"
    assert codes(decoder) >= {caveat.code for caveat in run.caveats} >= {"simulated"}
    assert decoder.card.score.clock == max(run.metrics["design"]["clocks"].values())
    assert "Time alone" in repr(decoder) and "not been audited" in repr(decoder)


def test_a_failed_audit_reaches_all_that_a_decoder_gives(run, study, command, tmp_path, monkeypatch):
    failed = standing_of(run.metrics, {"trustworthy": False, "reasons": ["Muscles explain it."]})
    with monkeypatch.context() as patch:
        patch.setattr(type(run), "standing", failed)
        assert "not trustworthy. Muscles" in command("export", run.path, "--out", tmp_path / "d")[1]
    text = command("predict", tmp_path / "d", study / "p2_raw.fif", "--out", tmp_path / "p.csv")[1]
    assert "not trustworthy" in text and "failed_audit" in (tmp_path / "p.csv").read_text()
    command("score", tmp_path / "d", f"data.root={study}", "data.subjects=[P2]", f"output_dir={tmp_path}/s")
    assert "failed_audit" in {caveat.code for caveat in creativenet.load_run(tmp_path / "s").caveats}


def test_a_network_that_keeps_no_validation_set_is_refitted_without_one(train, monkeypatch):
    run = train("model=logpower_net", "data.subjects=[P0]", "trainer.max_epochs=1", "trainer.validate=false")
    monkeypatch.setattr("creativenet.splits.split.Split.inner_folds", lambda *_: iter(()))
    assert creativenet.export(run).card.origin.subjects == ("P0",)


def test_a_score_of_another_way_of_training_is_flagged(run, aligned_run):
    assert "other_training" in codes(creativenet.export(run))
    assert "other_training" in codes(creativenet.export(aligned_run, subject="P1"))
    assert "other_training" not in codes(creativenet.export(aligned_run))


def test_a_network_is_refitted_with_validation_and_needs_no_earlier_weights(train, study, tmp_path):
    settings = "model=lstm", "data.subjects=[P0]", "trainer.max_epochs=1", "trainer.draws_per_epoch=32"
    first = train(*settings)
    second = train(*settings, f"model.weights={first.path}", "split.allow_leakage=true")
    decoder = creativenet.export(second, tmp_path / "net.decoder")
    assert decoder.card.origin.subjects == ("P0",)
    shutil.rmtree(first.path)
    assert str(first.path).encode() not in (tmp_path / "net.decoder").read_bytes()
    loaded = creativenet.load_decoder(tmp_path / "net.decoder")
    assert shares(loaded.predict(study / "p0_raw.fif")) == pytest.approx(
        shares(decoder.predict(study / "p0_raw.fif"))
    )


def test_feedback_says_when_a_decoder_cannot_reach_its_threshold(decoder, said):
    card = replace(decoder.card, probability_calibration=ProbabilityCalibration(1, 0.8))
    checked_goal(card, "calm", 0.55)
    assert "at most 0.60" in card.describe() and not said.text
    checked_goal(card, "calm")
    assert "No window can reach the threshold of 0.7" in said.text


def test_a_searchs_choice_is_made_by_votes_and_then_by_validation():
    def fold(c, score):
        return {"overrides": {"C": c}, "validation_balanced_accuracy": score}

    assert favourite_overrides([fold(1, 0.9), fold(2, 0.6), fold(2, 0.5)]) == {"C": 2}
    assert favourite_overrides([fold(1, 0.6), fold(2, 0.9), fold(3, None)]) == {"C": 2}
    assert favourite_overrides([{}]) == {}


def test_a_searchs_choice_reaches_the_refit(run, tmp_path):
    summary = shutil.copytree(run.path, tmp_path / "run") / "folds/000/fold.json"
    summary.write_text(
        json.dumps(json.loads(summary.read_text()) | {"overrides": {"model.classifier.C": 1e-9}})
    )
    timid = creativenet.export(tmp_path / "run", subject="P0")
    assert np.abs(timid.arrays["model.classifier.coef"]).max() < 1e-6


def test_moved_and_added_recordings_are_fine_and_changed_ones_are_not(run, decoder, study, tmp_path):
    moved = shutil.copytree(study, tmp_path / "moved")
    planted_raw(7).save(moved / "late_raw.fif", verbose="error")
    manifest = (moved / "manifest.csv").read_text()
    (moved / "manifest.csv").write_text(manifest + "late_raw.fif,P0\n")
    again = creativenet.export(run, subject="P0", root=moved)
    assert all(np.array_equal(array, decoder.arrays[name]) for name, array in again.arrays.items())
    (moved / "manifest.csv").write_text("file,subject\np0_raw.fif,P1\np1_raw.fif,P0\n")
    with pytest.raises(UserError, match="manifest"):
        creativenet.export(run, root=moved)
    planted_raw(8).save(moved / "p1_raw.fif", overwrite=True, verbose="error")
    with pytest.raises(UserError, match=r"p1_raw.fif .* has changed since the run"):
        creativenet.export(run, root=moved)
    with pytest.raises(UserError, match="--root FOLDER"):
        creativenet.export(run, root=tmp_path / "nowhere")


def test_weights_of_another_fold_are_noticed(run, tmp_path):
    folds = shutil.copytree(run.path, tmp_path / "run") / "folds"
    shutil.copy(folds / "001/weights.safetensors", folds / "000")
    with pytest.raises(UserError, match="no longer gives the predictions of fold 0"):
        creativenet.export(tmp_path / "run", fold=0)


def test_a_montage_file_travels_inside_the_decoder(train, study, tmp_path):
    places = planted_raw().set_montage("easycap-M1").get_montage().get_positions()["ch_pos"]
    rows = "".join(f"{name},{','.join(map(str, places[name]))}\n" for name in CHANNELS)
    (tmp_path / "cap.csv").write_text(f"name,x,y,z\n{rows}")
    run = train(
        "model=tangent_logreg",
        "data.subjects=[P0]",
        "datamodule.csd=true",
        f"data.read.montage={tmp_path}/cap.csv",
    )
    creativenet.export(run, tmp_path / "cap.decoder", fold=0)
    (tmp_path / "cap.csv").unlink()
    table = creativenet.load_decoder(tmp_path / "cap.decoder").predict(study / "p0_raw.fif", markers=True)
    again = table.set_index("onset_s").loc[run.predictions["onset_s"]]
    assert shares(again) == pytest.approx(shares(run.predictions), abs=1e-6)
    assert (table["predicted"] == truth(table)).mean() > 0.9


def test_the_command_replaces_a_decoder_and_nothing_else(command, run, study, tmp_path):
    recording = shutil.copy(study / "p0_raw.fif", tmp_path / "mine.fif")
    status, text = command("export", run.path, "--out", recording)
    assert (status, "not overwritten" in text) == (2, True)
    assert recording.read_bytes() == (study / "p0_raw.fif").read_bytes()
    status, text = command("export", run.path, "--out", tmp_path / "d", "--fold", 0)
    assert (status, "Warning (simulated)" in text, "Replacing" in text) == (0, True, False)
    assert "Replacing" in command("export", run.path, "--out", tmp_path / "d", "--fold", 1)[1]
    assert "Did you mean 'P1'" in command("export", run.path, "--out", tmp_path / "e", "--subject", "P11")[1]
    assert "from 0 to 1" in command("export", run.path, "--out", tmp_path / "e", "--fold", -1)[1]
    assert not (tmp_path / "e").exists()
