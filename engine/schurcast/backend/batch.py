"""The shapes in which work reaches a kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.types import Array, Floats, Integers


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
    """Samplings laid end to end, each shared by `copies` consecutive series.

    Within a sampling, times ascend, the first `columns` rows are the orthonormal model (row 0 is
    the weights) and the other rows are residuals of unit length, or zero.
    """

    offsets: Integers  # (samplings + 1,), on the host
    time: Array  # (samples,)
    rows: Array  # (columns + copies, samples)
    columns: int

    @property
    def samplings(self) -> int:
        return len(self.offsets) - 1

    @property
    def copies(self) -> int:
        return len(self.rows) - self.columns

    @property
    def mean_length(self) -> int:
        return len(self.time) // self.samplings

    def samples(self, sampling: int) -> slice:
        return slice(int(self.offsets[sampling]), int(self.offsets[sampling + 1]))


def cut(slices: Sequence[GridSlice], span: int) -> Integers:
    """Rows of (sampling, first bin, stop) that cover each slice in pieces of at most `span`."""
    pieces = [
        (sampling, first, min(first + span, part.stop))
        for sampling, part in enumerate(slices)
        for first in range(part.first, part.stop, span)
    ]
    return np.array(pieces, dtype=np.int64).reshape(-1, 3)


def best_peaks(power: Floats, bins: Integers, keep: int) -> tuple[Floats, Integers]:
    """The `keep` best along the last axis; of equal peaks, the lowest bin."""
    order = np.lexsort((bins, -power))[..., :keep]
    return np.take_along_axis(power, order, -1), np.take_along_axis(bins, order, -1)


def merge_pieces(pieces: Integers, power: Floats, bins: Integers) -> tuple[Floats, Integers]:
    """From the peaks of each piece, (pieces, copies, keep), to those of each series."""
    _, copies, keep = power.shape
    sampling = pieces[:, 0]
    place = np.arange(len(pieces)) - np.searchsorted(sampling, sampling)
    shape = (int(sampling[-1]) + 1, copies, int(place.max()) + 1, keep)
    all_power, all_bins = np.zeros(shape), np.full(shape, -1, dtype=np.int64)
    all_power[sampling, :, place], all_bins[sampling, :, place] = power, bins
    series = shape[0] * copies
    return best_peaks(all_power.reshape(series, -1), all_bins.reshape(series, -1), keep)
