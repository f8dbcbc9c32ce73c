"""Which channels mirror each other across the midline."""

import re
from collections.abc import Sequence

import numpy as np

from creativenet.preprocessing.cleaned import Position
from creativenet.recordings.channels import is_numbered, is_site, standard_name

TOLERANCE_M = 0.02  # between one electrode and the other's mirror image


def mirrored_pairs(channels: Sequence[str], positions: Sequence[Position | None]) -> list[tuple[int, int]]:
    """(left, right) indices, in the order of the left channels.

    10-05 sites pair by name: an odd number with the next even one. Other channels pair by position.
    """
    names = [] if is_numbered(channels) else [standard_name(name) for name in channels]
    sites = {name: index for index, name in enumerate(names) if is_site(name)}
    pairs = []
    for name, left in sites.items():
        if match := re.fullmatch(r"(\D+)([13579])(h?)", name):
            row, number, half = match.groups()
            if (right := sites.get(f"{row}{int(number) + 1}{half}")) is not None:
                pairs.append((left, right))
    return sorted(pairs + _by_position(positions, set(sites.values())))


def _by_position(positions: Sequence[Position | None], named: set[int]) -> list[tuple[int, int]]:
    """Each is nearest to the other's mirror image. A midline channel is nearest to its own."""
    placed = [index for index, place in enumerate(positions) if place is not None and index not in named]
    if not placed:
        return []
    places_m = np.array([positions[index] for index in placed])
    distances_m = np.linalg.norm(places_m[:, None] * [-1, 1, 1] - places_m, axis=-1)
    partner = distances_m.argmin(1)
    return [
        (placed[left], placed[right])
        for left, right in enumerate(partner)
        if partner[right] == left
        and places_m[left, 0] < 0 < places_m[right, 0]
        and distances_m[left, right] < TOLERANCE_M
    ]
