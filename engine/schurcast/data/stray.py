"""Finds a time that lies far from all the others, as one with a mistyped year does."""

from typing import NamedTuple

import numpy as np

from schurcast.backend.series_constants import RULES
from schurcast.notes import Note
from schurcast.types import Array


class Stray(NamedTuple):
    position: int
    is_certain: bool  # it cannot be a lone early or late visit

    def message(self, row: object, shown: object, first: object, last: object) -> Note:
        return Note(
            "The time of {row} is {shown}, far from the others, which run from {first} to {last}. "
            + (
                "Correct it, or drop that row."
                if self.is_certain
                else "If it is a mistake, correct it or drop that row."
            ),
            warns=not self.is_certain,
            row=row,
            shown=shown,
            first=first,
            last=last,
        )


def find_stray(time: Array, ordered: Array) -> tuple[Stray, Array] | None:
    """`time` is in the caller's order. Also returns the first and the last of the other times."""
    count = len(ordered)
    most = min(RULES.MAX_STRAYS, count // RULES.SAMPLES_PER_STRAY)
    if most == 0:
        return None
    ends = np.diff(ordered[: most + 1]), np.diff(ordered[-most - 1 :])
    inner = ordered[most:-most]
    # The widest inner gap is at least their mean, which settles nearly every series.
    mean_gap = (inner[-1] - inner[0]) / len(inner)
    if max(ends[0].max(), ends[1].max()) <= RULES.STRAY_ISOLATION * mean_gap:
        return None
    gaps = np.diff(inner)
    early, late = (np.flatnonzero(end > RULES.STRAY_ISOLATION * gaps.max()) for end in ends)
    if len(early) + len(late) == 0 or gaps.max() == 0:
        return None
    others = ordered[early.max(initial=-1) + 1 : count - most + late.min(initial=most)]
    value = ordered[-1] if len(late) else ordered[0]

    # Amid rows whose times run one way, it is a mistake however near it lies.
    position = int(np.argmax(time == value))
    steps = np.diff(time[(time >= others[0]) & (time <= others[-1])])
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    is_misplaced = most <= position < len(time) - most and is_monotonic
    if not is_misplaced and max(value - others[-1], others[0] - value) < others[-1] - others[0]:
        return None
    gaps = gaps[gaps > 0]
    is_even = np.mean(np.abs(gaps / np.median(gaps) - 1) < RULES.EVEN_GAP) > RULES.EVEN_SHARE
    return Stray(position, is_certain=bool(is_even or is_misplaced)), others[[0, -1]]
