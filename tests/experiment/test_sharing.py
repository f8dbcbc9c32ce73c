"""What a run writes can be handed on: it holds no folder of the user's, and no column that it did not use."""

import pytest
from tiny_study import LINEAR, run_into, write_study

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
