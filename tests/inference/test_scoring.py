"""`creativenet score`, on simulated people whom the decoder has and has not seen."""

import mne
import numpy as np
import pandas as pd
import pytest
from alpha_study import BLOCK_S, LABELS, ONSETS_S, WINDOWS, planted_raw, shares, write_study
from tiny_study import blank_report, skip_reports

import creativenet
from creativenet.cli.main import main


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Decoders of P0 and P1, and another site with another rate and other names for the classes."""
    folder = tmp_path_factory.mktemp("scoring")
    words = [*write_study(folder / "study"), "model=tangent_logreg", "split=loso"]
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        for name, more in [("plain", []), ("aligned", ["align=transductive"])]:
            run = creativenet.train(*words, *more, f"output_dir={folder / name}")
            creativenet.export(run, folder / f"{name}.decoder")
    for person in (7, 8):
        (folder / "site" / f"Q{person}").mkdir(parents=True)
        names = [{"calm": "eyes", "busy": "sums"}[label] for label in LABELS]
        raw = planted_raw(person, 200).set_annotations(mne.Annotations(ONSETS_S, BLOCK_S, names))
        raw.save(folder / "site" / f"Q{person}" / "a_raw.fif", verbose="error")
    return folder


def score(lab, out, decoder, *words):
    return main(["score", str(lab / f"{decoder}.decoder"), *words, f"output_dir={out}"])


def site(lab):
    return f"data.root={lab / 'site'}", "data.classes={calm:[eyes],busy:[sums]}"


def test_another_site_is_scored_with_the_probabilities_of_predict(lab, tmp_path):
    assert score(lab, tmp_path, "plain", *site(lab)) == 0
    run, decoder = creativenet.load_run(tmp_path), creativenet.load_decoder(lab / "plain.decoder")
    table = run.predictions
    alone = decoder.predict(lab / "site" / "Q8" / "a_raw.fif", markers=["eyes", "sums"])
    assert shares(table[table["subject"] == "Q8"]) == pytest.approx(shares(alone), abs=1e-6)
    recalls = (table["label"] == table["predicted"]).groupby([table["subject"], table["label"]]).mean()
    assert run.metrics["mean"]["balanced_accuracy"] == pytest.approx(recalls.mean())
    assert "applied unchanged" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not {"trained_on", "known_subjects"} & {caveat.code for caveat in run.caveats}
    assert main(["audit", str(tmp_path)]) == main(["curve", "time", str(tmp_path)]) == 2


def test_a_scored_study_gets_the_checks_of_a_run(lab, tmp_path, monkeypatch):
    monkeypatch.setattr("creativenet.inference.scoring.write_report", blank_report)
    raw = mne.io.read_raw(lab / "site" / "Q7" / "a_raw.fif", preload=True, verbose="error")
    for name, high_hz in (("Q7", 40), ("Q9", 20)):
        (tmp_path / name).mkdir()
        raw.filter(1, high_hz, verbose="error").save(tmp_path / name / "a_raw.fif", verbose="error")
    assert score(lab, tmp_path / "out", "plain", f"data.root={tmp_path}", site(lab)[1]) == 0
    assert "near_duplicate" in [caveat.code for caveat in creativenet.load_run(tmp_path / "out").caveats]


def test_calibration_windows_are_not_scored(lab, tmp_path, monkeypatch):
    monkeypatch.setattr("creativenet.inference.scoring.write_report", blank_report)
    assert score(lab, tmp_path, "aligned", *site(lab), "--calibrate", "12") == 0
    run = creativenet.load_run(tmp_path)
    assert run.predictions["onset_s"].min() == pytest.approx(ONSETS_S[2], abs=0.01)
    assert run.metrics["mean"]["balanced_accuracy"] > 0.9


def test_the_training_recordings_are_recognised_and_get_no_test(lab, tmp_path, monkeypatch):
    monkeypatch.setattr("creativenet.inference.scoring.write_report", blank_report)
    words = write_moods(tmp_path / "again", [0], [0, 0]), "data.classes={calm:[2],busy:[1]}"  # with a table
    assert score(lab, tmp_path / "out", "plain", *words) == 0
    run = creativenet.load_run(tmp_path / "out")
    assert "trained_on" in [caveat.code for caveat in run.caveats] and run.metrics["design"]["overlap"]


def write_moods(folder, people, values, gain=1):
    """Marker 2 comes first and is `calm`; `values` are the column `mood` in calm and in busy blocks."""
    for person in people:
        (folder / f"P{person}").mkdir(parents=True)
        raw = planted_raw(person).apply_function(lambda signal: gain * signal, verbose="error")
        raw.save(folder / f"P{person}" / "a_raw.fif", verbose="error")
        events = {"onset": ONSETS_S, "duration": BLOCK_S, "label": [2, 1] * 5, "mood": values * 5}
        pd.DataFrame(events).to_csv(folder / f"P{person}" / "a_raw_events.csv", index=False)
    return f"data.root={folder}"


@pytest.mark.parametrize(
    ("words", "values", "later"),
    [
        (["data.target=mood"], ["sad", "happy"], ["sad", "happy"]),
        (["data.target=mood", "data.thresholds=[3]"], [5, 1], [4, 2]),
        (["data.target=mood", "data.thresholds=pooled_median"], [5, 1], [4, 2]),
        (["data.classes={a:[1],b:[2,3]}"], [0, 0], [0, 0]),
    ],
)
def test_labels_are_made_as_in_training(tmp_path, monkeypatch, words, values, later):
    skip_reports(monkeypatch)
    first = write_moods(tmp_path / "first", [0], values)
    run = creativenet.train(
        "data=folder", first, *WINDOWS, *words, "model=tangent_logreg", f"output_dir={tmp_path / 'run'}"
    )
    creativenet.export(run, tmp_path / "mood.decoder")
    assert score(tmp_path, tmp_path / "out", "mood", write_moods(tmp_path / "second", [1], later)) == 0
    scored = creativenet.load_run(tmp_path / "out").predictions
    assert (scored["label"] == scored["predicted"]).mean() > 0.9
    last = [table["label"].iloc[-1] for table in (run.predictions.sort_values("onset_s"), scored)]
    assert last[0] == last[1]


def test_a_recording_far_outside_the_training_data_is_not_scored(lab, tmp_path, monkeypatch, capsys):
    skip_reports(monkeypatch)
    words = write_moods(tmp_path / "site", [5], [0, 0], gain=10), "data.classes={calm:[2],busy:[1]}"
    assert score(lab, tmp_path / "out", "plain", *words) == 2
    assert "data.read.scale" in capsys.readouterr().err
    write_moods(tmp_path / "site", [6], [0, 0])
    assert score(lab, tmp_path / "out", "plain", *words) == 0
    run = creativenet.load_run(tmp_path / "out")
    assert set(run.predictions["subject"]) == {"P6"}
    assert "other_amplitude" in [caveat.code for caveat in run.caveats]


def test_a_decoder_of_ratings_is_scored_against_its_training_mean(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    ratings = np.where(np.array(LABELS) == "calm", 5.0, 1.0)
    for name, person in (("first", 0), ("second", 1)):
        (folder := tmp_path / name / f"P{person}").mkdir(parents=True)
        planted_raw(person).save(folder / "a_raw.fif", verbose="error")
        events = pd.DataFrame(
            {"onset": ONSETS_S, "duration": BLOCK_S, "label": "t", "calm": ratings + person}
        )
        events.to_csv(folder / "events.csv", index=False)
        (tmp_path / name / "manifest.csv").write_text(
            f"file,subject,events\nP{person}/a_raw.fif,P{person},P{person}/events.csv\n"
        )
    words = "data=folder", f"data.root={tmp_path / 'first'}", "data.target=calm", "data.regression=true"
    run = creativenet.train(
        *words, "model=tangent_ridge", "split=within_subject", f"output_dir={tmp_path / 'run'}"
    )
    creativenet.export(run, tmp_path / "rating.decoder")
    assert score(tmp_path, tmp_path / "out", "rating", f"data.root={tmp_path / 'second'}") == 0
    metrics = creativenet.load_run(tmp_path / "out").metrics
    assert metrics["mean"]["pearson_r"] > 0.9 and metrics["training_mean"]["mae"] == pytest.approx(
        2, abs=0.01
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=eegnet"], "fixed in training"),
        (["data.windows.length_s=3"], "fixed in training"),
        (["data.classes={a:[eyes],b:[sums]}"], "has no class 'a'"),
        (["--calibrate", "10"], "takes no --calibrate"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(lab, tmp_path, capsys, words, message):
    assert score(lab, tmp_path / "out", "plain", *site(lab), *words) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
