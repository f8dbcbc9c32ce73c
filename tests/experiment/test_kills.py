import re
import subprocess
import sys
from pathlib import Path

import pytest
from tiny_study import LINEAR, NETWORK, write_study

SCRIPT = Path(__file__).parents[2] / "scripts" / "kill_trials.py"
SEARCHED = [*LINEAR, "search=optuna", "search.n_trials=4", "search.parallel_trials=2"]
WATCHED = [
    *NETWORK,
    "callbacks=[early_stopping,model_checkpoint]",
    "trainer.loader_workers=1",
    "trainer.augment=[noise]",
]


@pytest.mark.parametrize("model", [SEARCHED, WATCHED], ids=["baseline", "network"])
def test_a_run_killed_at_random_moments_ends_as_an_undisturbed_one(tmp_path, model):
    command = [sys.executable, SCRIPT, "--trials=1", "--kills=4", *write_study(tmp_path / "study"), *model]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert re.fullmatch(r"trial 0: [1-4] kills, [1-9]\d* files identical\n", result.stdout), result
