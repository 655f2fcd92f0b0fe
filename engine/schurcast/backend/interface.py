"""The two interfaces of a back end: scan kernels and forecast kernels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.batch import Batch, Grid, GridSlice
from schurcast.types import Array, Booleans, Floats, Integers


class GeneticSettings(NamedTuple):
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


class Device:
    """An array module, and the threads that may work on its arrays.

    Arrays are contiguous, float64 or complex128, and on the device unless they are annotated as
    NumPy arrays.
    """

    name: Literal["numpy", "cupy"] = "numpy"
    kernels: str
    xp: ModuleType = np
    is_compiled = False  # whether `run` works; if not, a family of kernels takes its NumPy form

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads

    def to_device(self, values: Array) -> Array:
        return np.ascontiguousarray(values if type(values) is np.ndarray else to_host(values))

    def run(
        self, kernel: str, items: int, *arguments: Array | float, cost: float, scratch: int = 0
    ) -> None:
        """Runs a kernel of kernels/teams.cuh's form, `kernel(first, stop, *arguments)`.

        cost: roughly the float64 operations of one item. It bounds the items of one launch, and
        spares a small job its threads. With `scratch`, the kernel has two further parameters: rows
        of that many doubles, one for each team, and their length.
        """
        raise NotImplementedError


class ScanKernels(Device, ABC):
    """A score is the standard power or, with `amplitude`, the amplitude of the fundamental."""

    @abstractmethod
    def grid_scores(self, batch: Batch, grid: Grid, nterms: int, amplitude: bool) -> Array:
        """The spectrum, (bins,), of a batch of one series."""

    @abstractmethod
    def grid_peaks(
        self, batch: Batch, slices: Sequence[GridSlice], nterms: int, keep: int
    ) -> tuple[Floats, Integers]:
        """The power and bin, (series, keep), of the highest local maxima; 0 and -1 for none."""

    def can_screen(
        self, lengths: Integers, turns_per_bin: Floats, columns: int, nterms: int
    ) -> Booleans:
        """Which series `screened_maxima` takes. `turns_per_bin` is df times the span."""
        return np.zeros(len(lengths), dtype=bool)

    def screened_maxima(self, batch: Batch, slices: Floats, nterms: int, top: int) -> Floats:
        """The highest maxima, screened in float32 and then confirmed and refined in float64.

        slices: (series, 6), each one's fmin, df, bins, first, stop and span of time. Returns
        (series, top, 3): the frequency, power and curvature. The power is 0 for none, and the first
        is ILL_CONDITIONED for a series with too many survivors. Only called where `can_screen`
        holds.
        """
        raise NotImplementedError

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
        """Adds columns to a running state in place. Returns each bin's power or ILL_CONDITIONED.

        state (5, bins): the complement's cc, cs, ss, and the residual's cosine and sine sums.
        sums (columns, bins); projections (columns,): q . r; scale: 1 / |r| after the update.
        """


class ForecastKernels(Device, ABC):
    """What only the forecasting methods need."""

    @abstractmethod
    def skeleton_fitness(
        self, sequences: Array, weights: Array, penalty: float, corrections: Array
    ) -> Array:
        """1 / (penalty |det Hankel(sequence - e)| + weights . |e|), (series, count).

        sequences (series, genes); weights (genes,); corrections e (series, count, genes).
        """

    @abstractmethod
    def evolve(self, sequences: Array, weights: Array, rules: GeneticSettings) -> Array:
        """The fittest corrections that each trial of the genetic algorithm met.

        (series, trials, genes). Every series gets the same random numbers.
        """


class Backend(ScanKernels, ForecastKernels):
    """Both sets of kernels on one device."""
