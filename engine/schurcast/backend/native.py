"""NumPy arrays with the compiled CPU kernels."""

import importlib
import math
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.util import find_spec
from types import ModuleType

import numpy as np

from schurcast.backend import nufft
from schurcast.backend.batch import Batch, Grid, GridSlice, cut, merge_pieces, score_cost
from schurcast.backend.constants import LONGEST_RUN, LONGEST_SCREENED
from schurcast.backend.interface import Backend, GeneticSettings
from schurcast.types import Array, Booleans, Floats, Integers

_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")

# A call cannot be interrupted, so each is cut to a few tenths of a second a thread.
_BINS_PER_CALL = 1 << 23
_PAIRS_PER_CALL = 1 << 26
_OPERATIONS_PER_CALL = 1e9
_OPERATIONS_PER_THREAD = 2e5  # starting one costs about as much
_SEQUENCES_PER_CALL = 16
_BINS_PER_PIECE = 1 << 15  # a thread's task: long enough to pay for taking it
_TABLE_MESHES = tuple(1 << power for power in range(7, 16))
_NO_PEAKS = np.empty(0, dtype=np.int64)
_SCRATCH_BYTES = 64 << 20  # for the meshes of one thread, unless the series is longer

# Cycles for one row of one tile, from timing meshes for 30 to 10^5 samples on a Xeon and an EPYC.
_SPREAD_CYCLES = 70
_FFT_CYCLES = 3.0
# The factor on the FFT for a mesh of up to so many bytes.
_CACHE_PENALTIES = ((1 << 18, 1.0), (1 << 20, 1.5), (1 << 21, 2.2), (1 << 23, 3.3), (math.inf, 6.0))


@cache
def load_kernels(instruction_set: str) -> ModuleType:
    return importlib.import_module(f"{__package__}._cpu_{instruction_set}")


@cache
def instruction_sets() -> tuple[str, ...]:
    """Those that were built and that this processor runs, best last. ImportError if none."""
    supported = _INSTRUCTION_SETS[: load_kernels("baseline").supported_sets()]
    return tuple(name for name in supported if find_spec(f"{__package__}._cpu_{name}"))


def _tile_cycles(samples: int, mesh: int, cell_bytes: int) -> float:
    penalty = next(value for size, value in _CACHE_PENALTIES if mesh * cell_bytes <= size)
    return _SPREAD_CYCLES * samples + _FFT_CYCLES * mesh * math.log2(mesh) * penalty


@lru_cache(maxsize=1024)
def _choose_mesh(samples: int, bins: int, rows: int, lanes: int) -> int:
    """The cheapest mesh size. It must not depend on the threads, or rounding would."""
    cell_bytes = 16 * lanes
    budget = max(_SCRATCH_BYTES, 256 * samples)
    costs: dict[int, float] = {}
    mesh = nufft.SMALLEST_MESH
    while not costs or mesh * cell_bytes * rows <= budget:
        tiles = math.ceil(bins / (lanes * (nufft.block_bins(mesh) - 2)))
        tile_cost = _tile_cycles(samples, mesh, cell_bytes)
        # An odd tile leaves one of two threads idle; a single tile is shared by its transforms.
        costs[mesh] = (1.4 if tiles == 1 else tiles + tiles % 2) * tile_cost
        if tiles == 1:
            break
        mesh *= 2
    return min(costs, key=costs.__getitem__)


def _rounded(size: int) -> int:
    """Up to four binary digits, so that batches of like sizes share their cached plans."""
    unit = 1 << max(0, size.bit_length() - 4)
    return -(-size // unit) * unit


@lru_cache(maxsize=1024)
def _choose_table_mesh(samples: int, bins: int, lanes: int) -> int:
    """The cheapest for the tables of a default grid: 0.4 cells a bin, and 0.8 for the window."""

    def cost(mesh: int) -> float:
        tiles = sum(math.ceil(x * bins / (lanes * nufft.block_bins(mesh))) for x in (0.4, 0.8))
        return tiles * _tile_cycles(samples, mesh, 8 * lanes)

    return min(_TABLE_MESHES, key=cost)


@lru_cache(maxsize=32)
def _tables(kernels: ModuleType, mesh: int, is_screen: bool = False) -> object:
    tables = nufft.tables(mesh, is_screen)
    tables = tables._replace(twiddles=tables.twiddles.view(tables.polynomial.dtype))
    return (kernels.ScreenTables if is_screen else kernels.Tables)(*tables)


@lru_cache(maxsize=256)
def _whole_grid(
    kernels: ModuleType, samples: int, bins: int, rows: int
) -> tuple[object, Integers, Integers]:
    """The tables, the bins and the one piece of a small scan."""
    tables = _tables(kernels, _choose_mesh(samples, bins, rows, kernels.LANES))
    return tables, np.array([bins], np.int64), np.array([[0, 0, bins]], np.int64)


class NativeBackend(Backend):
    is_compiled = True
    # A series whose typical_leakage (kernels/cpu/tables.hpp) is higher takes the direct screen.
    # Beyond this, a guess, the ceiling would prune too few bins to pay for the tables.
    most_leakage = 0.4

    def __init__(self, threads: int = 1, instruction_set: str | None = None) -> None:
        super().__init__(threads)
        self.kernels = instruction_set or instruction_sets()[-1]
        self._module = load_kernels(self.kernels)

    def run(
        self, kernel: str, items: int, *arguments: Array | float, cost: float, scratch: int = 0
    ) -> None:
        if 0 < items * cost < _OPERATIONS_PER_THREAD:
            self._module.run(kernel, 0, items, arguments, scratch, 1)
            return
        threads = max(1, min(self.threads, int(items * cost / _OPERATIONS_PER_THREAD)))
        step = threads * max(1, int(_OPERATIONS_PER_CALL / max(cost, 1)))
        for first in range(0, items, step):
            self._module.run(kernel, first, min(first + step, items), arguments, scratch, threads)

    def grid_scores(self, batch: Batch, grid: Grid, nterms: int, amplitude: bool) -> Array:
        scores = np.empty(grid.bins)
        if grid.bins * nterms <= _BINS_PER_PIECE // 2:
            # One piece and one call, since planning them would cost half as much as the scan.
            rows = (batch.columns + 2) * nterms
            tables, bins, piece = _whole_grid(self._module, len(batch.time), grid.bins, rows)
            grids = np.array([grid.fmin], float), np.array([grid.df], float), bins
            outputs = scores, _NO_PEAKS, self.threads
            self._module.scan(*_fields(batch), tables, *grids, piece, nterms, amplitude, *outputs)
            return scores
        slices = [GridSlice(grid, 0, grid.bins)]
        mesh, pieces = self._plan(batch, slices, nterms)
        for part in self._calls(pieces, nterms):
            self._scan(batch, slices, mesh, pieces[part], nterms, amplitude, scores, _NO_PEAKS)
        return scores

    def grid_peaks(
        self, batch: Batch, slices: Sequence[GridSlice], nterms: int, keep: int
    ) -> tuple[Floats, Integers]:
        mesh, pieces = self._plan(batch, slices, nterms)
        power = np.empty((len(pieces), keep))
        bins = np.empty(power.shape, dtype=np.int64)
        for part in self._calls(pieces, nterms):
            self._scan(batch, slices, mesh, pieces[part], nterms, False, power[part], bins[part])
        return merge_pieces(pieces, power, bins)

    def screened_maxima(self, batch: Batch, slices: Floats, nterms: int, top: int) -> Floats:
        slices = np.ascontiguousarray(slices[:, :5])
        maxima = np.empty((batch.series, top, 3))
        lengths = (slices[:, 4] - slices[:, 3]).tolist()
        plans = self._screen_plans(batch, int(sum(lengths) / len(lengths)), nterms)
        step = max(1, int(4 * self.threads * _BINS_PER_CALL / (score_cost(nterms) * max(lengths))))
        for first in range(0, batch.series, step):
            part = slice(first, first + step)
            samples = batch.offsets[first : first + step + 1], *_fields(batch)[1:]
            self._module.screen_and_confirm(
                *samples, *plans, slices[part], nterms, maxima[part], self.threads
            )
        return maxima

    def can_screen(
        self, lengths: Integers, turns_per_bin: Floats, columns: int, nterms: int
    ) -> Booleans:
        return lengths <= LONGEST_SCREENED

    def screen_bounds(self, batch: Batch, grid: Grid, nterms: int) -> Array:
        """For the screen's tests, (3, bins): each power's two bounds, and its pruning ceiling."""
        bounds = np.empty((grid.bins, 3), np.float32)
        slices = np.array([[*grid, 0, grid.bins]], float)
        plans = self._screen_plans(batch, grid.bins, nterms)
        self._module.screen_bounds(*_fields(batch), *plans, slices, nterms, bounds)
        return bounds.T

    def _screen_plans(self, batch: Batch, bins: int, nterms: int) -> tuple[object, object, float]:
        """The transforms of the direct screen and of the tables, and which series take which."""
        lanes = self._module.LANES
        samples = _rounded(batch.mean_length)
        bins = _rounded(bins)
        # A cell has the same bytes as in float64, and twice the lanes.
        direct = _choose_mesh(samples, max(1, bins // 2), (batch.columns + 2) * nterms, lanes)
        tables = _choose_table_mesh(samples, min(bins, LONGEST_RUN), 2 * lanes)
        plans = (_tables(self._module, mesh, True) for mesh in (direct, tables))
        return next(plans), next(plans), self.most_leakage

    def listed_scores(self, batch: Batch, frequency: Array, nterms: int, amplitude: bool) -> Array:
        cost = len(batch.time) * nterms * (nterms + batch.columns)
        step = self.threads * max(1, _PAIRS_PER_CALL // cost)
        parts = [
            self.exact_scores(batch, frequency[None, first : first + step], nterms, amplitude)[0]
            for first in range(0, len(frequency), step)
        ]
        return np.concatenate([np.empty(0), *parts])

    def exact_scores(self, batch: Batch, frequency: Array, nterms: int, amplitude: bool) -> Array:
        scores = np.empty(frequency.shape)
        self._module.exact_scores(
            *_fields(batch), frequency, nterms, amplitude, scores, self.threads
        )
        return scores

    def grid_sums(
        self, time: Array, weight: Array, rows: Array, grid: Grid, harmonic: int = 1
    ) -> Array:
        sums = np.empty((len(rows), grid.bins), dtype=complex)
        tables = _tables(self._module, _choose_mesh(len(time), grid.bins, 2, self._module.LANES))
        self._module.grid_sums(
            tables, time, weight, rows, grid.fmin, grid.df, harmonic, sums.view(float), self.threads
        )
        return sums

    def direct_sums(self, time: Array, weight: Array, rows: Array, frequency: Array) -> Array:
        sums = np.empty((len(rows), len(frequency)), dtype=complex)
        self._module.direct_sums(time, weight, rows, frequency, sums.view(float), self.threads)
        return sums

    def synthesize(self, time: Array, frequency: Array, coefficients: Array) -> Array:
        values = np.empty((*coefficients.shape[:-1], len(time)))
        self._module.synthesize(time, frequency, coefficients.view(float), values, self.threads)
        return values

    def update_and_score(
        self, state: Array, sums: Array, projections: Array, scale: float
    ) -> Array:
        power = np.empty(state.shape[1])
        self._module.update_and_score(
            state, sums.view(float), projections, scale, power, self.threads
        )
        return power

    def skeleton_fitness(
        self, sequences: Array, weights: Array, penalty: float, corrections: Array
    ) -> Array:
        fitness = np.empty(corrections.shape[:2])
        self._module.fitness(sequences, weights, penalty, corrections, fitness, self.threads)
        return fitness

    def evolve(self, sequences: Array, weights: Array, rules: GeneticSettings) -> Array:
        best = np.empty((len(sequences), rules.trials, len(weights)))
        for first in range(0, len(sequences), _SEQUENCES_PER_CALL):
            part = slice(first, first + _SEQUENCES_PER_CALL)
            self._module.evolve(sequences[part], weights, *rules, best[part], self.threads)
        return best

    def _plan(self, batch: Batch, slices: Sequence[GridSlice], nterms: int) -> tuple[int, Integers]:
        lanes = self._module.LANES
        mean_bins = sum(part.stop - part.first for part in slices) // len(slices)
        mesh = _choose_mesh(batch.mean_length, mean_bins, (batch.columns + 2) * nterms, lanes)
        tile = lanes * (nufft.block_bins(mesh) - 2)
        return mesh, cut(slices, tile * max(1, _BINS_PER_PIECE // (tile * (1 + nterms // 4))))

    def _calls(self, pieces: Integers, nterms: int) -> list[slice]:
        span = max(_BINS_PER_PIECE, int(pieces[0, 2] - pieces[0, 1]))
        step = self.threads * max(1, int(_BINS_PER_CALL / (span * score_cost(nterms))))
        return [slice(first, first + step) for first in range(0, len(pieces), step)]

    def _scan(
        self,
        batch: Batch,
        slices: Sequence[GridSlice],
        mesh: int,
        pieces: Integers,
        nterms: int,
        amplitude: bool,
        scores: Floats,
        peak_bins: Integers,
    ) -> None:
        fmin, df, bins = zip(*(part.grid for part in slices), strict=True)
        grids = np.array(fmin, float), np.array(df, float), np.array(bins, np.int64)
        tables = _tables(self._module, mesh)
        self._module.scan(
            *_fields(batch),
            tables,
            *grids,
            pieces,
            nterms,
            amplitude,
            scores,
            peak_bins,
            self.threads,
        )


def _fields(batch: Batch) -> tuple[Integers, Array, Array, int]:
    return batch.offsets, batch.time, batch.rows, batch.columns
