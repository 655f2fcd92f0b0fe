"""Scans as whole-array stages: spread, FFT, score, refit, select.

The NumPy fallback and the CUDA kernels share this driver and supply the stages. The unit of work is
a block: a run of bins of one series' grid that a single FFT yields.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from schurcast.backend import nufft
from schurcast.backend.arrays import is_out_of_memory, to_host
from schurcast.backend.batch import Batch, Grid, GridSlice, cut, merge_pieces
from schurcast.backend.constants import ILL_CONDITIONED, SPREAD_WIDTH
from schurcast.backend.interface import Backend
from schurcast.errors import TooLargeError
from schurcast.types import Array, Floats, Integers

_BYTES_PER_CELL = 64  # a complex cell of one row, with the FFT's output, work area and cropped copy
_LEAST_WANTED_MESH = 4096  # a guess at where an FFT's fixed cost no longer counts
# All the rows of one block may take 32 MB of cells, or 128 bytes for each sample of a long series.
_CELLS_PER_BLOCK = 1 << 21
_CELLS_PER_SAMPLE = 8
# Float64 operations for one sample and one row: a phase and its wave; those and the window's cells.
PHASE_OPERATIONS = 40
_SPREAD_OPERATIONS = 500


class Summands(NamedTuple):
    """What a transform sums: weight * rows, for series laid end to end."""

    offsets: Integers  # (series + 1,), on the host
    time: Array  # (samples,), ascending within a series
    weight: Array  # (samples,)
    rows: Array  # (rows, samples)

    @classmethod
    def single(cls, time: Array, weight: Array, rows: Array) -> "Summands":
        return cls(np.array([0, len(time)], dtype=np.int64), time, weight, rows)


class Blocks(NamedTuple):
    """Host arrays with one entry a block. Only its places [low, high) lie inside the grid."""

    series: Integers
    fmin: Floats
    df: Floats
    first_bin: Integers
    low: Integers
    high: Integers

    def part(self, chunk: slice) -> "Blocks":
        return Blocks._make(field[chunk] for field in self)

    def centre(self, mesh: int) -> Floats:
        return self.fmin + (self.first_bin + nufft.block_bins(mesh) // 2) * self.df


def _blocks(slices: Sequence[GridSlice], pieces: Integers) -> Blocks:
    """Each piece with one more bin on either side, so that a peak can be told at its ends."""
    series, first, stop = np.ascontiguousarray(pieces.T)
    fmin, df, bins = np.array([part.grid for part in slices], dtype=float)[series].T
    high = np.minimum(stop + 1, bins.astype(np.int64)) - (first - 1)
    low = (first == 0).astype(np.int64)
    return Blocks(series=series, fmin=fmin, df=df, first_bin=first - 1, low=low, high=high)


class BlockwiseBackend(Backend):
    _operations_per_launch = math.inf

    @abstractmethod
    def memory_budget(self) -> int:
        """The bytes that one chunk of work may take."""

    def _release_memory(self) -> None:
        """Frees whatever is cached, after an allocation has failed."""

    @abstractmethod
    def _spread(self, terms: Summands, blocks: Blocks, harmonic: int, mesh: int) -> Array:
        """The summands on the mesh, shifted to each block's centre: (blocks, rows, mesh).

        Odd cells are negated, which puts the centre frequency in the middle of the FFT's output.
        """

    @abstractmethod
    def _sum_directly(self, terms: Summands, frequency: Array, harmonic: int) -> Array:
        """The sums, (series, rows, count), at `frequency`, (series, count)."""

    @abstractmethod
    def _score(
        self, sums: Array, low: Array, high: Array, columns: int, nterms: int, amplitude: bool
    ) -> Array:
        """Scores or ILL_CONDITIONED, (blocks, bins), and 0 outside [low, high).

        The rows of `sums`, (blocks, rows, bins), are ordered by sum_row in kernels/schur.cuh.
        """

    @abstractmethod
    def _refit(
        self,
        batch: Batch,
        series: Integers,
        frequency: Array,
        scores: Array,
        nterms: int,
        amplitude: bool,
    ) -> None:
        """Refits each ILL_CONDITIONED score exactly. `frequency`: (blocks, bins)."""

    @abstractmethod
    def _select_peaks(self, scores: Array, stop: Array, keep: int) -> tuple[Array, Array]:
        """The power and place, (blocks, keep), of the best peaks at places [1, stop)."""

    def grid_scores(self, batch: Batch, grid: Grid, nterms: int, amplitude: bool) -> Array:
        slices = [GridSlice(grid, 0, grid.bins)]
        rows = _sum_rows(batch, nterms)
        mesh, pieces = self._plan(batch.mean_length, slices, rows)
        blocks = _blocks(slices, pieces)
        spectrum = self.xp.empty((len(pieces), nufft.block_bins(mesh) - 2))

        def run(chunk: slice) -> None:
            scores = self._block_scores(batch, blocks.part(chunk), mesh, nterms, amplitude)
            spectrum[chunk] = scores[:, 1:-1]

        self._in_chunks(run, len(pieces), rows * mesh, _spread_cost(batch.longest, len(batch.rows)))
        return spectrum.reshape(-1)[: grid.bins]

    def grid_peaks(
        self, batch: Batch, slices: Sequence[GridSlice], nterms: int, keep: int
    ) -> tuple[Floats, Integers]:
        rows = _sum_rows(batch, nterms)
        mesh, pieces = self._plan(batch.mean_length, slices, rows)
        blocks = _blocks(slices, pieces)
        power = np.empty((len(pieces), keep))
        places = np.empty(power.shape, dtype=np.int64)

        def run(chunk: slice) -> None:
            scores = self._block_scores(batch, blocks.part(chunk), mesh, nterms, False)
            stop = self.to_device(pieces[chunk, 2] - blocks.first_bin[chunk])
            power[chunk], places[chunk] = map(to_host, self._select_peaks(scores, stop, keep))

        self._in_chunks(run, len(pieces), rows * mesh, _spread_cost(batch.longest, len(batch.rows)))
        bins = np.where(places < 0, -1, places + blocks.first_bin[:, None])
        return merge_pieces(pieces, power, bins)

    def listed_scores(self, batch: Batch, frequency: Array, nterms: int, amplitude: bool) -> Array:
        spectrum = self.xp.empty(len(frequency))

        def run(chunk: slice) -> None:
            part = frequency[None, chunk]
            sums = self._all_sums(
                batch, nterms, lambda terms, harmonic: self._sum_directly(terms, part, harmonic)
            )
            low, high = self.to_device(np.array([[0], [part.size]], dtype=np.int64))
            scores = self._score(sums, low, high, batch.columns, nterms, amplitude)
            self._refit(batch, np.zeros(1, np.int64), part, scores, nterms, amplitude)
            spectrum[chunk] = scores[0]

        cost = PHASE_OPERATIONS * len(batch.time) * len(batch.rows)
        self._in_chunks(run, len(frequency), _sum_rows(batch, nterms), cost)
        return spectrum

    def exact_scores(self, batch: Batch, frequency: Array, nterms: int, amplitude: bool) -> Array:
        scores = self.xp.where(self.xp.isnan(frequency), 0.0, ILL_CONDITIONED)
        series = np.arange(batch.series, dtype=np.int64)
        cost = batch.longest * fit_operations(batch.columns, nterms)
        # Whole series at a time, unless one alone is too much for a launch.
        for rows in self.launches(batch.series, cost * frequency.shape[1]):
            for columns in self.launches(frequency.shape[1], cost):
                part = rows, columns
                self._refit(batch, series[rows], frequency[part], scores[part], nterms, amplitude)
        return scores

    def grid_sums(
        self, time: Array, weight: Array, rows: Array, grid: Grid, harmonic: int = 1
    ) -> Array:
        terms = Summands.single(time, weight, rows)
        slices = [GridSlice(grid, 0, grid.bins)]
        mesh, pieces = self._plan(len(time), slices, 3)
        blocks = _blocks(slices, pieces)
        sums = self.xp.empty((len(rows), len(pieces), nufft.block_bins(mesh) - 2), dtype=complex)

        def run(chunk: slice) -> None:
            block_sums = self._transform(terms, blocks.part(chunk), harmonic, mesh)
            sums[:, chunk] = block_sums[..., 1:-1].transpose(1, 0, 2)

        self._in_chunks(run, len(pieces), len(rows) * mesh, _spread_cost(len(time), len(rows)))
        return self.xp.ascontiguousarray(sums.reshape(len(rows), -1)[:, : grid.bins])

    def direct_sums(self, time: Array, weight: Array, rows: Array, frequency: Array) -> Array:
        terms = Summands.single(time, weight, rows)
        sums = self.xp.empty((len(rows), len(frequency)), dtype=complex)
        for part in self.launches(len(frequency), PHASE_OPERATIONS * rows.size):
            sums[:, part] = self._sum_directly(terms, frequency[None, part], 1)[0]
        return sums

    def launches(self, items: int, cost: float) -> list[slice]:
        """Cuts items of `cost` float64 operations each into parts that one launch may take."""
        step = max(1, int(min(items, self._operations_per_launch / max(cost, 1))))
        return [slice(first, min(first + step, items)) for first in range(0, items, step)]

    def _plan(self, samples: int, slices: Sequence[GridSlice], rows: int) -> tuple[int, Integers]:
        """A mesh on which spreading costs no more than the FFT, within a fixed size in memory."""
        bins = max(part.stop - part.first for part in slices)
        wanted = max(_LEAST_WANTED_MESH, SPREAD_WIDTH * samples)
        largest = max(_CELLS_PER_BLOCK, _CELLS_PER_SAMPLE * samples) // rows
        mesh = nufft.SMALLEST_MESH
        while nufft.block_bins(mesh) - 2 < bins and 2 * mesh <= min(wanted, largest):
            mesh *= 2
        return mesh, cut(slices, nufft.block_bins(mesh) - 2)

    def _in_chunks(self, run: Callable[[slice], None], items: int, cells: int, cost: float) -> None:
        """Runs over all items in chunks that fit; where one does not after all, halves it.

        An item has this many complex cells, and float64 operations in its longest kernel.
        """
        bytes_per_item = cells * _BYTES_PER_CELL
        fitting = self.memory_budget() // bytes_per_item
        size = max(1, int(min(items, fitting, self._operations_per_launch / cost)))
        first = 0
        while first < items:
            try:
                run(slice(first, min(first + size, items)))
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    raise TooLargeError(
                        f"The {self.name} back end ran out of memory on its smallest chunk of work "
                        f"({bytes_per_item / 1e6:.0f} MB). Free some memory, or use fewer samples, "
                        "given columns or harmonics."
                    ) from error
                size //= 2
            else:
                first += size
                continue
            # Outside the handler, whose traceback keeps the failed chunk's arrays alive.
            self._release_memory()

    def _transform(self, terms: Summands, blocks: Blocks, harmonic: int, mesh: int) -> Array:
        cells = self._spread(terms, blocks, harmonic, mesh)
        # Only the middle of the output is accurate. The correction undoes the window there.
        margin = (mesh - nufft.block_bins(mesh)) // 2
        spectrum = self.xp.fft.ifft(cells, norm="forward")
        return spectrum[..., margin:-margin] * self._correction(mesh)

    def _correction(self, mesh: int) -> Array:
        return nufft.correction(mesh)

    def _all_sums(
        self, batch: Batch, nterms: int, transform: Callable[[Summands, int], Array]
    ) -> Array:
        """Every row that a score needs, from transform(summands, harmonic)."""
        sums = None
        for harmonic in range(1, 2 * nterms + 1):
            rows = batch.rows if harmonic <= nterms else batch.rows[:1]
            part = transform(Summands(batch.offsets, batch.time, batch.rows[0], rows), harmonic)
            if sums is None:
                shape = (len(part), _sum_rows(batch, nterms), part.shape[2])
                sums = self.xp.empty(shape, dtype=complex)
            # The window has 2 nterms rows, and then each other column has nterms.
            sums[:, harmonic - 1] = part[:, 0]
            if harmonic <= nterms:
                sums[:, 2 * nterms + harmonic - 1 :: nterms] = part[:, 1:]
        assert sums is not None
        return sums

    def _block_scores(
        self, batch: Batch, blocks: Blocks, mesh: int, nterms: int, amplitude: bool
    ) -> Array:
        sums = self._all_sums(
            batch, nterms, lambda terms, harmonic: self._transform(terms, blocks, harmonic, mesh)
        )
        low = self.to_device(blocks.low)
        high = self.to_device(blocks.high)
        scores = self._score(sums, low, high, batch.columns, nterms, amplitude)
        first = self.to_device(blocks.fmin + blocks.first_bin * blocks.df)[:, None]
        frequency = first + self.xp.arange(scores.shape[1]) * self.to_device(blocks.df)[:, None]
        self._refit(batch, blocks.series, frequency, scores, nterms, amplitude)
        return scores


def _spread_cost(samples: int, rows: int) -> int:
    return _SPREAD_OPERATIONS * samples * rows


def fit_operations(columns: int, nterms: int) -> int:
    """For one sample of an exact fit: the waves, and two rounds of Gram-Schmidt."""
    return nterms * (PHASE_OPERATIONS + 16 * (columns + nterms))


def _sum_rows(batch: Batch, nterms: int) -> int:
    return (len(batch.rows) + 1) * nterms
