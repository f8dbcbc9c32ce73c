"""Finding nearly equal vectors without comparing every pair."""

from collections.abc import Sequence

import numpy as np

# Two vectors with a cosine of 0.999 share one of these hashes all but once in a million times.
_HASHES, _BITS = 12, 24


def earlier_twins(vectors: Sequence[np.ndarray], cosine: float) -> list[int | None]:
    """For each of these unit vectors, of one length, the first before it that is closer than `cosine`."""
    if not len(vectors):
        return []
    stacked = np.asarray(vectors, np.float32)
    planes = np.random.default_rng(0).standard_normal((stacked.shape[1], _HASHES * _BITS), np.float32)
    hashes = np.packbits((stacked @ planes > 0).reshape(len(stacked), _HASHES, _BITS), axis=2)
    buckets: dict[tuple[int, bytes], list[int]] = {}
    twins: list[int | None] = []
    for index, own in enumerate(hashes):
        shared = [buckets.setdefault((table, key.tobytes()), []) for table, key in enumerate(own)]
        candidates = sorted({other for bucket in shared for other in bucket})
        twins.append(next((other for other in candidates if stacked[other] @ stacked[index] > cosine), None))
        if twins[-1] is None and stacked[index].any():
            for bucket in shared:
                bucket.append(index)
    return twins
