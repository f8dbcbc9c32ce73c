"""What a set of folds can and cannot show.

Warns
-----
overlap
    Training and test sets share samples, so a model can score from memory. Use `split=chronological` or
    `within_subject`.
shared_blocks
    Shuffled windows of one block are in both training and test sets, though they share no samples. Use
    `split=chronological` or `within_subject`.
single_block
    A class comes from one block, so state and time cannot be told apart. Record several blocks in random
    order.
transductive
    Unlabelled test data set the alignment. For live use, choose `align=calibration`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.splits.fold import Fold, Timeline
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.split import Split


def check_folds(table: pd.DataFrame, folds: Sequence[Fold], split: Split) -> list[Caveat]:
    """Refuse folds whose parts share samples, unless the split allows it; warn of weaker confounds."""
    found = _overlap(table, folds, split), _single_block(table, folds), _transductive(folds)
    caveats = [caveat for caveat in found if caveat]
    if isinstance(split, Shuffled) and not found[0] and table["block"].duplicated().any():
        caveats.append(
            Caveat(
                "shared_blocks",
                "Windows of one block were assigned to both training and test. They share no samples, but "
                "neighbours resemble each other whatever the state, so the score is likely too high. "
                "Use split=chronological or split=within_subject.",
            )
        )
    return caveats


def _overlap(table: pd.DataFrame, folds: Sequence[Fold], split: Split) -> Caveat | None:
    timeline = Timeline(table)
    if not any(timeline.leaks(fold) for fold in folds):
        return None
    share = np.concatenate([timeline.touches(fold.test, fold.development) for fold in folds]).mean()
    found = (
        f"With split={split.name}, {share:.0%} of the test windows share samples with training windows."
        if share
        else f"With split={split.name}, validation windows share samples with training windows."
    )
    if not split.allow_leakage:
        raise UserError(
            f"{found} The score would measure memory, not decoding. Use split=chronological, or set "
            "split.allow_leakage=true to follow a published protocol, with a warning on every output."
        )
    return Caveat(
        "overlap",
        f"{found} A model can score well by recognising signal that it has already seen, even when the "
        "labels mean nothing, so this score does not show that the states can be decoded. For one that "
        "does, add split=chronological.",
    )


def _single_block(table: pd.DataFrame, folds: Sequence[Fold]) -> Caveat | None:
    """It matters only where a model sees some of the tested subject's data."""
    codes, names = pd.factorize(table["subject"])
    seen: set[int] = set()
    for fold in folds:
        seen.update(np.intersect1d(codes[fold.test], codes[np.r_[fold.development, fold.calibration]]))
    blocks = table[np.isin(codes, list(seen))].groupby(["subject", "label"], sort=False)["block"].nunique()
    single = blocks[blocks == 1].index
    if single.empty:
        return None
    labels = ", ".join(f"'{label}'" for label in single.unique("label"))
    return Caveat(
        "single_block",
        f"For {len(single.unique('subject'))} of the subjects ({len(names)} in all), a class ({labels}) "
        "comes from one unbroken block. Whatever else changed between the blocks, such as electrode "
        "contact, posture or fatigue, separates the classes too, so state and time cannot be told apart. "
        "Record each state in five or more blocks in random order. split=loso removes each person's own "
        "drift, but not what a fixed order does to everyone.",
    )


def _transductive(folds: Sequence[Fold]) -> Caveat | None:
    if not any(np.isin(fold.test, fold.reference).any() for fold in folds):
        return None
    return Caveat(
        "transductive",
        "Each subject was aligned on all their data, test windows included (their labels were not used). "
        "The score holds for a finished recording with a like mix of classes, not for live use, and cannot "
        "be set beside scores that use no test data. For live use, choose align=calibration.",
    )
