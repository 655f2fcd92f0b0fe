"""The shapes in which work reaches a kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from schurcast.types import Array, Floats, Integers

_Count = TypeVar("_Count", int, Integers)


class Grid(NamedTuple):
    """The frequencies fmin + k * df for k < bins."""

    fmin: float
    df: float
    bins: int

    @property
    def fmax(self) -> float:
        return self.fmin + (self.bins - 1) * self.df

    def at(self, index: Array) -> Array:
        return self.fmin + index * self.df


class GridSlice(NamedTuple):
    """The bins [first, stop) of a grid. Its neighbours outside still decide what is a peak."""

    grid: Grid
    first: int
    stop: int


@dataclass(frozen=True)
class Batch:
    """Series laid end to end.

    Within a series, times ascend, the first `columns` rows are the orthonormal model (row 0 is the
    weights) and the last is the residual, of unit length or zero.
    """

    offsets: Integers  # (series + 1,), on the host
    time: Array  # (samples,)
    rows: Array  # (columns + 1, samples)
    columns: int

    @property
    def series(self) -> int:
        return len(self.offsets) - 1

    @property
    def mean_length(self) -> int:
        return len(self.time) // self.series

    @property
    def longest(self) -> int:
        return int(np.diff(self.offsets).max())

    def samples(self, series: int) -> slice:
        return slice(int(self.offsets[series]), int(self.offsets[series + 1]))


def pieces(count: _Count, size: int) -> _Count:
    """How many pieces of this size cover the count."""
    return -(-count // size)


def score_cost(nterms: int) -> float:
    """Of one candidate, against one harmonic's: the transforms, and the factorisation."""
    return nterms + (nterms**3 - 1) / 20


def cut(slices: Sequence[GridSlice], span: int) -> Integers:
    """Rows of (series, first bin, stop) that cover each slice in pieces of at most `span`."""
    pieces = [
        (series, first, min(first + span, part.stop))
        for series, part in enumerate(slices)
        for first in range(part.first, part.stop, span)
    ]
    return np.array(pieces, dtype=np.int64).reshape(-1, 3)


def best_peaks(power: Floats, bins: Integers, keep: int) -> tuple[Floats, Integers]:
    """The `keep` best along the last axis; of equal peaks, the lowest bin."""
    order = np.lexsort((bins, -power))[..., :keep]
    return np.take_along_axis(power, order, -1), np.take_along_axis(bins, order, -1)


def merge_pieces(pieces: Integers, power: Floats, bins: Integers) -> tuple[Floats, Integers]:
    """From the peaks of each piece, (pieces, keep), to those of each series."""
    series = pieces[:, 0]
    keep = power.shape[1]
    # Each piece's number within its series, which lays the pieces out as (series, pieces, keep).
    place = np.arange(len(pieces)) - np.searchsorted(series, series)
    shape = (int(series[-1]) + 1, int(place.max()) + 1, keep)
    all_power = np.zeros(shape)
    all_bins = np.full(shape, -1, dtype=np.int64)
    all_power[series, place] = power
    all_bins[series, place] = bins
    return best_peaks(all_power.reshape(shape[0], -1), all_bins.reshape(shape[0], -1), keep)
