"""The orders are those that pandas gives, to the last bit: stored configs must get their folds again."""

import numpy as np
import pandas as pd
import pytest

from creativenet.splits.split import by_block, by_chance, by_time


def in_time(table):
    groups = table.groupby(["subject", "label"], sort=False)
    return ((groups.cumcount() + 1) / groups["block"].transform("size")).to_numpy()


@pytest.mark.parametrize("length", [0, 1, 9, 400])
def test_rows_get_their_place_within_each_subject_and_class(length):
    rng = np.random.default_rng(length)
    columns = {"subject": list("qpr"), "label": list("ba"), "block": [40, 3, 17, 5, 8]}
    table = pd.DataFrame({name: rng.choice(values, length) for name, values in columns.items()})
    np.testing.assert_array_equal(by_time(table), in_time(table))

    order = np.random.default_rng(1).permutation(length)
    np.testing.assert_array_equal(
        by_chance(table, np.random.default_rng(1))[order], in_time(table.iloc[order])
    )

    blocks = table.assign(block=pd.factorize(table["block"])[0]).groupby(["subject", "label"])["block"]
    count = blocks.transform("nunique")
    expected = np.where(count >= 2, blocks.rank(method="dense") / count, in_time(table))
    np.testing.assert_array_equal(by_block(table, 2), expected)
