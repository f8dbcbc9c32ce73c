import compileall
import gc
import os
from pathlib import Path

import pytest

# Tests run side by side. A library's threads would fight over the cores, and their number can change results.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"


def pytest_configure(config):
    """With PYTHONDONTWRITEBYTECODE set, each process that a test starts would compile the package anew."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(config.rootpath / "src", quiet=2)


def pytest_collection():
    gc.disable()  # it would search the libraries again and again while they load


def pytest_collection_modifyitems(items):
    """The files with the longest tests start first, or one of those would end the run on a single core."""
    longest = ("test_docs.py", "test_new_process.py", "test_shemyakina.py")
    items.sort(key=lambda item: item.path.name not in longest)


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """No test reads or fills the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CREATIVENET_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def no_reports(monkeypatch):
    """For a test that trains often and reads no report."""
    from tiny_study import skip_reports

    skip_reports(monkeypatch)


@pytest.fixture
def no_figures(monkeypatch):
    """For a test that looks at no picture: pages keep their text, and their figures are not drawn."""
    monkeypatch.setattr("creativenet.report.page.to_svg", lambda figure: "<svg/>")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("CREATIVENET_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real recordings: point CREATIVENET_TEST_DATA at them")
    return Path(folder).absolute()
