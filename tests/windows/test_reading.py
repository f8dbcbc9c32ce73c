"""Reading windows from the cache of cleaned signals."""

import gc
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from planted_studies import recording, study_of

from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import study_windows
from creativenet.windows.table import mapped

SIGNALS = np.random.default_rng(0).normal(size=(150, 5, 128)).astype(np.float32)
ORDERS = (0, 1, 2, 3), (1, 2, 3, 4), (4, 0, 2, 1)  # of the study's channels in a recording's file


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    recordings = [
        replace(recording(folder, signal, f"{index:03d}", label="ab"[index % 2]), rows=ORDERS[index % 3])
        for index, signal in enumerate(SIGNALS)
    ]
    return study_windows(study_of(recordings), DataSettings(windows=WindowSettings(length_s=0.5, step_s=0.5)))


@pytest.mark.parametrize("channels", [None, [1, 2], [3, 0]])
@pytest.mark.parametrize("platform", [sys.platform, "win32"])
def test_each_window_has_its_recording_s_samples(windows, channels, platform, monkeypatch):
    rows = np.random.default_rng(1).permutation(len(windows))[:30]
    expected = [
        SIGNALS[int(row.recording), ORDERS[int(row.recording) % 3], row.start : row.stop][channels or ...]
        for row in windows.table.iloc[rows].itertuples()
    ]
    mapped.cache_clear()
    monkeypatch.setattr(sys, "platform", platform)
    np.testing.assert_array_equal(windows.read(rows, channels), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no file descriptors to count")
def test_many_recordings_are_mapped_once_and_hold_no_file_open(windows):
    mapped.cache_clear()
    before = psutil.Process().num_fds()
    for _ in range(2):
        windows.read(np.arange(len(windows)))
    assert mapped.cache_info().misses == len(SIGNALS)
    assert psutil.Process().num_fds() <= before


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of maps")
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mapped files")
def test_a_map_is_read_only_and_lasts_as_long_as_any_view_of_it(tmp_path):
    np.save(path := tmp_path / "signal.npy", SIGNALS[0])
    view = mapped(path)[2, 5:]
    mapped.cache_clear()
    gc.collect()
    np.testing.assert_array_equal(view, SIGNALS[0, 2, 5:])
    with pytest.raises(ValueError, match="read-only"):
        view[0] = 0
    assert str(path) in Path("/proc/self/maps").read_text("utf-8")
    del view
    assert str(path) not in Path("/proc/self/maps").read_text("utf-8")
