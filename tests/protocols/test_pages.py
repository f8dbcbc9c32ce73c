import json
import shlex
from pathlib import Path

from creativenet.cli.main import main

PAGE = Path(__file__).parents[2] / "docs" / "shemyakina.md"
TINY = "preprocess=none baseline=null data.simulation={subjects:2,sfreq_hz:125,block_s:6}"


def test_shemyakinas_commands_end_in_wilcoxons_test(tmp_path, monkeypatch):
    """With quick models, which leave the splits as they are."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "creativenet.experiment.results.write_report", lambda run: (run / "report.html").write_text("-")
    )
    lines = PAGE.read_text(encoding="utf-8").split("```bash\n")[1].splitlines()
    for line, model in zip(lines, ("bandpower_logreg", "tangent_logreg"), strict=False):
        words = [word for word in shlex.split(line)[2:] if not word.startswith(("data.root=", "model="))]
        assert main(["train", *words, *TINY.split(), "data.windows.length_s=1", f"model={model}"]) == 0
    assert main(shlex.split(lines[2])[1:]) == 0
    result = json.loads(Path("story/table1/compare.json").read_text(encoding="utf-8"))
    assert "not_paired" not in [warning["code"] for warning in result["warnings"]]
    assert (result["pairs"][0]["n_subjects"], "z" in result["pairs"][0]) == (2, True)
