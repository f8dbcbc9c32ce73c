import os
from pathlib import Path

import pytest
import toy_tasks
from tiny_study import NETWORK, predictions_in, run_into, skip_reports, write_study


@pytest.fixture(scope="session")
def same_as_here(tmp_path_factory):
    """Runs a network with the given engine, and compares its predictions with those of this process."""
    root = tmp_path_factory.mktemp("engines")
    # For EEGNet, each worker would also have to import braindecode.
    words = [*write_study(root / "study"), *NETWORK, "model=lstm", "engine.threads=1"]

    def predictions(folder, *engine):
        with pytest.MonkeyPatch.context() as patch:
            skip_reports(patch)
            run_into(folder, *words, *engine)
        return predictions_in(folder)

    expected = predictions(root / "here")
    assert len({line.rpartition(",")[2] for line in expected.splitlines()}) > 100  # no constant answer
    return lambda folder, *engine: predictions(folder, *engine) == expected


@pytest.fixture(scope="module", autouse=True)
def workers_find_the_tasks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(toy_tasks.__file__).parent), prepend=os.pathsep)
        yield
