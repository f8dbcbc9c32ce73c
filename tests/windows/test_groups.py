import numpy as np
import pytest

from creativenet.windows.groups import rows_by


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("count", [0, 1, 200])
def test_rows_are_grouped_as_a_scan_for_each_key_would_group_them(kind, count):
    rng = np.random.default_rng(0)
    keys, rows = rng.integers(12, size=300).astype(kind), rng.permutation(300)[:count]
    expected = [(key, rows[keys[rows] == key].tolist()) for key in dict.fromkeys(keys[rows].tolist())]
    assert [(key, own.tolist()) for key, own in rows_by(keys, rows).items()] == expected
