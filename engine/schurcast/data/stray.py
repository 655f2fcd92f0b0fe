"""Finds a time that lies far from all the others, as one with a mistyped year does."""

from typing import NamedTuple

import numpy as np

from schurcast.types import Array

LEAST_SAMPLES = 12
_MAX_STRAYS = 3
ISOLATION = 8  # times the longest other gap


class Stray(NamedTuple):
    position: int
    is_certain: bool  # the others are evenly spaced, so it cannot be a lone early or late visit

    def message(self, row: str, shown: object, first: object, last: object) -> str:
        return (
            f"The time of {row} is {shown}, far from the others, which run from {first} to {last}. "
            + (
                "Correct it, or drop that row."
                if self.is_certain
                else "If it is a mistake, correct it or drop that row."
            )
        )


def find_stray(time: Array, ordered: Array) -> tuple[Stray, Array] | None:
    """`time` is in the caller's order. Also returns the first and the last of the other times."""
    count = len(ordered)
    most = min(_MAX_STRAYS, count // LEAST_SAMPLES)
    if most == 0:
        return None
    ends = np.diff(ordered[: most + 1]), np.diff(ordered[-most - 1 :])
    inner = ordered[most:-most]
    if max(ends[0].max(), ends[1].max()) <= ISOLATION * (inner[-1] - inner[0]) / len(inner):
        return None
    gaps = np.diff(inner)
    early, late = (np.flatnonzero(own > ISOLATION * gaps.max()) for own in ends)
    if len(early) + len(late) == 0 or gaps.max() == 0:
        return None
    rest = ordered[early.max(initial=-1) + 1 : count - most + late.min(initial=most)]
    value = ordered[-1] if len(late) else ordered[0]
    position, steps = (
        int(np.argmax(time == value)),
        np.diff(time[(time >= rest[0]) & (time <= rest[-1])]),
    )
    is_misplaced = most <= position < len(time) - most and (
        (steps >= 0).all() or (steps <= 0).all()
    )
    if not is_misplaced and max(value - rest[-1], rest[0] - value) < rest[-1] - rest[0]:
        return None
    gaps = gaps[gaps > 0]
    is_even = np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.12) > 0.7
    return Stray(position, bool(is_even or is_misplaced)), rest[[0, -1]]
