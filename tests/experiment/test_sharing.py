"""What a run writes can be handed on: it holds no folder of the user's, and no column that it did not use."""

import numpy as np
import pandas as pd
import pytest
from tiny_study import LINEAR, SUBJECTS, run_into, write_study

import creativenet
from creativenet.cli.main import main
from creativenet.config.stored import shareable
from creativenet.files import without_folders


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("cannot read /home/jane/study/a.edf: it is cut", "cannot read …/a.edf: it is cut"),
        ("root: /mnt/Doe, Jane/my study (2)/eeg", "root: …/eeg"),
        (r"in 'C:\Users\Jane Doe\OneDrive - The Lab\a.edf'", "in '…/a.edf'"),
        (r"data.root=\\server\jane\study", "data.root=…/study"),
        ("/data/jane/a.fif and P1/b.fif differ", "…/a.fif and P1/b.fif differ"),
        *(
            (text, text)
            for text in ("µV / cm² and/or P1/eeg/a.fif", "see https://example.org/a/b", "n/a, 1/f")
        ),
    ],
)
def test_only_the_last_name_of_an_absolute_path_is_shown(text, shown):
    assert without_folders(text) == shown


def study_with_diagnoses(root):
    """A person has a group and a diagnosis; a trial has a song, a rating that goes with it, and a remark."""
    words = [word for word in write_study(root) if not word.startswith("data.classes")]
    rows = ["file,subject,events,group,diagnosis"]
    for number, subject in enumerate(SUBJECTS):
        rows.append(f"{subject}_raw.fif,{subject},{subject}.csv,GROUP{number % 2},DIAGNOSIS{number}")
        rng = np.random.default_rng(number)
        songs = rng.permutation(12) % 6
        trials = {"onset": 4 * np.arange(12), "duration": 4, "trial_type": np.where(songs % 2, "on", "off")}
        more = {
            "song": [f"SONG{n}" for n in songs],
            "liking": songs + rng.normal(0, 0.2, 12),
            "remark": "REMARK",
        }
        pd.DataFrame(trials | more).to_csv(root / f"{subject}.csv", index=False)
    (root / "manifest.csv").write_text("\n".join(rows))
    return [*words, "data.windows.step_s=null"]


BY_SONG = [*LINEAR, "split=group_kfold", "split.by=song", "split.n_folds=2"]
RATING = ["model=tangent_ridge", "data.target=liking", "data.regression=true"]


@pytest.mark.parametrize(
    ("words", "written"),
    [
        (LINEAR, {"GROUP"}),
        (BY_SONG, {"GROUP", "SONG"}),
        ([*LINEAR, "data.where={diagnosis:[DIAGNOSIS0,DIAGNOSIS1]}"], {"GROUP", "DIAGNOSIS"}),
        ([*LINEAR, "data.write_facts=true"], {"GROUP", "DIAGNOSIS", "SONG", "REMARK"}),
        ([*LINEAR, "data.write_facts=false"], set()),
        (RATING, {"GROUP", "SONG"}),
        ([*RATING, "data.write_facts=false"], {"SONG"}),
    ],
)
def test_a_run_and_its_decoder_hold_only_the_columns_that_were_used(words, written, tmp_path):
    run = run_into(tmp_path / "run", *study_with_diagnoses(tmp_path / "study"), *words)
    creativenet.export(run, run.path / "a.decoder", fold=0)
    if words in (LINEAR, RATING):
        assert main(["audit", str(run.path), "--permutations", "0"]) == 0
    content = b"".join(path.read_bytes() for path in run.path.rglob("*") if path.is_file())
    assert {word for word in ("GROUP", "DIAGNOSIS", "SONG", "REMARK") if word.encode() in content} == written


def test_a_report_and_a_loggers_config_name_no_folder(tmp_path):
    home = tmp_path / "Jane Doe"
    words = write_study(home / "study")
    (home / "study" / "d_raw.fif").write_text("no recording")
    with (home / "study" / "manifest.csv").open("a") as manifest:
        manifest.write("d_raw.fif,d\n")
    run = run_into(home / "run", *words, *LINEAR, "data.skip_bad_files=true")
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert "d_raw.fif was left out" in page and "--config run/config.yaml" in page
    for text in (page, str(run.metrics), str(shareable(run.config))):
        assert "Jane" not in text and tmp_path.name not in text
