"""The shapes in which work reaches a kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, Floats

# As in kernels/schur.cuh.
MAX_TERMS = 16
UNSURE = -1.0
# As in kernels/skeleton.cuh.
MAX_MINOR = 33
MAX_POPULATION = 1024


class Evolution(NamedTuple):
    """The genetic algorithm's settings, in the kernels' order. The population is even."""

    trials: int
    population: int
    generations: int
    seed: int
    penalty: float
    bound: float
    crossover: float
    mutation: float
    beta: float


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


class Slice(NamedTuple):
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

    offsets: NDArray[np.int64]  # (samplings + 1,), on the host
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


def cut(slices: Sequence[Slice], span: int) -> NDArray[np.int64]:
    """Rows of (sampling, first bin, stop) that cover each slice in pieces of at most `span`."""
    pieces = [
        (sampling, first, min(first + span, part.stop))
        for sampling, part in enumerate(slices)
        for first in range(part.first, part.stop, span)
    ]
    return np.array(pieces, dtype=np.int64).reshape(-1, 3)


def best_peaks(
    power: Floats, bins: NDArray[np.int64], keep: int
) -> tuple[Floats, NDArray[np.int64]]:
    """The `keep` best along the last axis; of equal peaks, the lowest bin."""
    order = np.lexsort((bins, -power))[..., :keep]
    return np.take_along_axis(power, order, -1), np.take_along_axis(bins, order, -1)


def merge_pieces(
    pieces: NDArray[np.int64], power: Floats, bins: NDArray[np.int64]
) -> tuple[Floats, NDArray[np.int64]]:
    """From the peaks of each piece, (pieces, copies, keep), to those of each series."""
    _, copies, keep = power.shape
    sampling = pieces[:, 0]
    place = np.arange(len(pieces)) - np.searchsorted(sampling, sampling)
    shape = (int(sampling[-1]) + 1, copies, int(place.max()) + 1, keep)
    all_power, all_bins = np.zeros(shape), np.full(shape, -1, dtype=np.int64)
    all_power[sampling, :, place], all_bins[sampling, :, place] = power, bins
    series = shape[0] * copies
    return best_peaks(all_power.reshape(series, -1), all_bins.reshape(series, -1), keep)
