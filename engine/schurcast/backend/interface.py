"""What the methods may ask of a back end."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, Floats, to_host
from .batch import Batch, Evolution, Grid, Slice


class Backend(ABC):
    """An array module and the kernels that run on its arrays.

    Arrays are contiguous, float64 or complex128, and on the back end's device unless they are
    annotated as NumPy arrays. A score is the standard power or, with `amplitude`, the amplitude
    of the fundamental.
    """

    name = "numpy"
    kernels: str
    xp: Any = np

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads

    def to_device(self, values: Array) -> Array:
        return np.ascontiguousarray(to_host(values))

    @abstractmethod
    def grid_scores(self, batch: Batch, grid: Grid, nterms: int, amplitude: bool) -> Array:
        """The spectrum, (bins,), of a batch of one series."""

    @abstractmethod
    def grid_peaks(
        self, batch: Batch, slices: Sequence[Slice], nterms: int, keep: int
    ) -> tuple[Floats, NDArray[np.int64]]:
        """The power and bin, (series, keep), of the highest local maxima; 0 and -1 for none."""

    @abstractmethod
    def listed_scores(self, batch: Batch, frequency: Array, nterms: int, amplitude: bool) -> Array:
        """The scores of a batch of one series at any frequencies, (count,)."""

    @abstractmethod
    def exact_scores(self, batch: Batch, frequency: Array, nterms: int, amplitude: bool) -> Array:
        """The scores at `frequency`, (series, count), by explicit orthogonalisation; 0 at NaN."""

    @abstractmethod
    def grid_sums(
        self, time: Array, weight: Array, rows: Array, grid: Grid, harmonic: int = 1
    ) -> Array:
        """sum(weight * rows * exp(2 pi i harmonic f time)) for f on the grid, (rows, bins)."""

    @abstractmethod
    def direct_sums(self, time: Array, weight: Array, rows: Array, frequency: Array) -> Array:
        """sum(weight * rows * exp(2 pi i f time)) at any frequencies, (rows, count)."""

    @abstractmethod
    def synthesize(self, time: Array, frequency: Array, coefficients: Array) -> Array:
        """The sum over f of re * cos(2 pi f time) + im * sin(2 pi f time).

        coefficients: (frequencies,), which gives (samples,), or two rows, which give two.
        """

    @abstractmethod
    def update_and_score(
        self, state: Array, sums: Array, projections: Array, scale: float
    ) -> Array:
        """Adds columns to a running state in place, and returns each bin's power or UNSURE.

        state (5, bins): the complement's cc, cs, ss, and the residual's cosine and sine sums.
        sums (columns, bins); projections (columns,): q . r; scale: 1 / |r| after the update.
        """

    @abstractmethod
    def skeleton_fitness(
        self, sequences: Array, weights: Array, penalty: float, corrections: Array
    ) -> Array:
        """1 / (penalty |det Hankel(sequence - e)| + weights . |e|), (series, count).

        sequences (series, genes); weights (genes,); corrections e (series, count, genes).
        """

    @abstractmethod
    def evolve(self, sequences: Array, weights: Array, rules: Evolution) -> Array:
        """The fittest corrections that each trial of the genetic algorithm met.

        (series, trials, genes). Every series gets the same random numbers.
        """
