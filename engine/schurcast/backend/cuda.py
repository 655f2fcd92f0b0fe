"""CuPy arrays with our RawKernels. Only a survey's final peaks are waited for."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np

from schurcast.backend import nufft
from schurcast.backend.arrays import on_device
from schurcast.backend.batch import Batch, pieces
from schurcast.backend.blockwise import PHASE_OPERATIONS, Blocks, BlockwiseBackend, Summands
from schurcast.backend.constants import BLOCK, LONGEST_SCREENED, ROWS, USUAL_MINOR, WARP
from schurcast.backend.cuda_screen import CudaScreen
from schurcast.backend.interface import GeneticSettings
from schurcast.backend.sources import COMPILE_OPTIONS, source_of, team_of
from schurcast.types import Array, Booleans, Floats, Integers

_WARPS = BLOCK // WARP
_TEAMS_PER_BLOCK = {"Thread": BLOCK, "Warp": _WARPS, "Block": 1}

_BLOCKS_PER_MULTIPROCESSOR = 16  # its most threads, 2,048; more blocks would only queue
_LARGEST_CHUNK = 2 << 30  # bytes; more hides no more latency, and starves other workers
_PLAN_CACHE_BYTES = 256 << 20


@cache
def _kernel(cupy: ModuleType, name: str) -> Callable[..., None]:
    return cupy.RawKernel(source_of(name), name, options=COMPILE_OPTIONS)


class CudaBackend(BlockwiseBackend):
    name = "cupy"
    kernels = "cuda"
    is_compiled = True
    # In float64. A T4 does about 1e11 a second, and a display's watchdog ends a launch after 2 s.
    _operations_per_launch = 2e10

    def __init__(
        self, cupy: ModuleType, threads: int = 1, check_screen: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(threads)
        self._check_screen = check_screen
        self.xp = cupy
        multiprocessors = cupy.cuda.Device().attributes["MultiProcessorCount"]
        self.most_blocks = _BLOCKS_PER_MULTIPROCESSOR * multiprocessors
        self._polynomial = self.to_device(nufft.window_polynomial())
        self._corrections: dict[int, Array] = {}

    def to_device(self, values: Array) -> Array:
        return self.xp.ascontiguousarray(self.xp.asarray(values))

    def run(
        self, kernel: str, items: int, *arguments: Array | float, cost: float, scratch: int = 0
    ) -> None:
        if items == 0:
            return
        teams = _TEAMS_PER_BLOCK[team_of(kernel)]
        parts = self.launches(items, cost)
        blocks = pieces(parts[0].stop, teams)
        if scratch:
            blocks, work = self.workspace(blocks, teams * scratch)
            arguments = (*arguments, work, scratch)
        for part in parts:
            self.launch(kernel, blocks, part.start, part.stop, *arguments)

    def can_screen(
        self, lengths: Integers, turns_per_bin: Floats, columns: int, nterms: int
    ) -> Booleans:
        # On a grid with under two bins to a peak, the tables would have far more cells than bins.
        return (2 * nterms * turns_per_bin < 1) & (lengths <= LONGEST_SCREENED)

    def screened_maxima(self, batch: Batch, slices: Floats, nterms: int, top: int) -> Floats:
        self._check_screen()
        return CudaScreen(self, batch, slices, nterms, top).maxima()

    def synthesize(self, time: Array, frequency: Array, coefficients: Array) -> Array:
        shape = coefficients.shape[:-1]
        rows = math.prod(shape)
        values = self.xp.empty((*shape, len(time)))
        for part in self.launches(len(time), PHASE_OPERATIONS * len(frequency)):
            count = part.stop - part.start
            piece = values if count == len(time) else self.xp.empty((*shape, count))
            arguments = time[part], count, frequency, coefficients, len(frequency), rows, piece
            self.launch("synthesize", pieces(count, BLOCK), *arguments)
            if piece is not values:
                values[..., part] = piece
        return values

    def update_and_score(
        self, state: Array, sums: Array, projections: Array, scale: float
    ) -> Array:
        bins = state.shape[1]
        power = self.xp.empty(bins)
        arguments = state, bins, sums, projections, len(projections), float(scale), power
        self.launch("update_and_score", pieces(bins, BLOCK), *arguments)
        return power

    def skeleton_fitness(
        self, sequences: Array, weights: Array, penalty: float, corrections: Array
    ) -> Array:
        series, count, genes = corrections.shape
        fitness = self.xp.empty((series, count))
        arguments = sequences, series, weights, genes, float(penalty), corrections, count, fitness
        self.launch(f"fitness_{_minor(genes)}", pieces(fitness.size, BLOCK), *arguments)
        return fitness

    def evolve(self, sequences: Array, weights: Array, rules: GeneticSettings) -> Array:
        series, genes = sequences.shape
        best = self.xp.empty((series, rules.trials, genes))
        blocks, work = self.workspace(series * rules.trials, 2 * genes * rules.population)
        # A determinant and a mating each take about genes^2 operations.
        cost = 2 * genes**2 * rules.trials * rules.population * (rules.generations + 1)
        for part in self.launches(series, cost):
            count = part.stop - part.start
            arguments = sequences[part], count, weights, genes, *rules, work, best[part]
            self.launch(f"evolve_{_minor(genes)}", blocks, *arguments)
        return best

    def launch(self, kernel: str, tasks: int, *arguments: Array | float) -> None:
        """A RawKernel checks nothing: it ignores strides, and runs a block for a grid of none."""
        if tasks == 0:
            return
        typed: list[Array | np.generic] = []
        for value in arguments:
            if not on_device(value):
                typed.append(np.float64(value) if isinstance(value, float) else np.int64(value))
            else:
                typed.append(
                    value if value.flags.c_contiguous else self.xp.ascontiguousarray(value)
                )
        _kernel(self.xp, kernel)((min(tasks, self.most_blocks),), (BLOCK,), tuple(typed))

    def workspace(self, tasks: int, doubles: int) -> tuple[int, Array]:
        """As many thread blocks as can each have this much scratch memory, and that memory."""
        blocks = min(tasks, self.most_blocks, max(1, self.memory_budget() // (16 * doubles)))
        return blocks, self.xp.empty((blocks, doubles))

    def memory_budget(self) -> int:
        # A limit on the cache itself would make CuPy refuse any larger plan, the user's too.
        if (plans := self.xp.fft.config.get_plan_cache()).get_curr_memsize() > _PLAN_CACHE_BYTES:
            plans.clear()
        free = self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()
        return int(min(free // 2, _LARGEST_CHUNK))

    def _release_memory(self) -> None:
        self.xp.fft.config.get_plan_cache().clear()
        self.xp.get_default_memory_pool().free_all_blocks()

    def _correction(self, mesh: int) -> Array:
        if mesh not in self._corrections:
            self._corrections[mesh] = self.to_device(nufft.correction(mesh))
        return self._corrections[mesh]

    def _summands(self, terms: Summands) -> tuple[Array | int, ...]:
        offsets = self.to_device(terms.offsets)
        return offsets, terms.time, terms.weight, terms.rows, len(terms.time), len(terms.rows)

    def _spread(self, terms: Summands, blocks: Blocks, harmonic: int, mesh: int) -> Array:
        count = len(blocks.series)
        rows = len(terms.rows)
        cells = self.xp.empty((count, rows, mesh), dtype=complex)
        summands = self._summands(terms)
        df = np.full(len(terms.offsets) - 1, np.nan)
        df[blocks.series] = blocks.df
        longest = int(np.diff(terms.offsets).max())
        places = self.xp.empty(len(terms.time), np.int64), self.xp.empty(len(terms.time))
        tasks = len(df) * pieces(longest, BLOCK)
        self.launch(
            "place_samples",
            tasks,
            *summands[:2],
            self.to_device(df),
            len(df),
            longest,
            harmonic,
            mesh,
            *places,
        )
        grids = map(self.to_device, (blocks.series, blocks.centre(mesh)))
        arguments = *summands, *grids, *places, count, harmonic, mesh, self._polynomial, cells
        self.launch("spread", count * pieces(rows, ROWS) * pieces(mesh, BLOCK), *arguments)
        return cells

    def _sum_directly(self, terms: Summands, frequency: Array, harmonic: int) -> Array:
        (series, count) = frequency.shape
        rows = len(terms.rows)
        sums = self.xp.empty((series, rows, count), dtype=complex)
        tasks = series * pieces(rows, ROWS) * pieces(count, _WARPS)
        arguments = *self._summands(terms), frequency, series, count, harmonic, sums
        self.launch("direct_sums", tasks, *arguments)
        return sums

    def _score(
        self, sums: Array, low: Array, high: Array, columns: int, nterms: int, amplitude: bool
    ) -> Array:
        blocks, _, bins = sums.shape
        scores = self.xp.empty((blocks, bins))
        arguments = sums, low, high, blocks, bins, nterms, columns, amplitude, scores
        kernel = f"score_{nterms if nterms <= 4 else 0}"
        self.launch(kernel, pieces(scores.size, BLOCK), *arguments)
        return scores

    def _refit(
        self,
        batch: Batch,
        series: Integers,
        frequency: Array,
        scores: Array,
        nterms: int,
        amplitude: bool,
    ) -> None:
        stride = 2 * nterms * batch.longest
        thread_blocks, work = self.workspace(scores.size, stride)
        span = min(BLOCK, pieces(scores.size, max(1, thread_blocks)))
        self.launch(
            "refit",
            thread_blocks,
            *(self.to_device(batch.offsets), batch.time, batch.rows, len(batch.time)),
            *(batch.columns, self.to_device(series), frequency),
            *(len(scores), scores.shape[1], nterms, amplitude, span, work, stride, scores),
        )

    def _select_peaks(self, scores: Array, stop: Array, keep: int) -> tuple[Array, Array]:
        blocks, bins = scores.shape
        power = self.xp.empty((blocks, keep))
        places = self.xp.empty(power.shape, dtype=np.int64)
        arguments = scores, stop, blocks, bins, keep, power, places
        self.launch("select_peaks", blocks, *arguments)
        return power, places


def _minor(genes: int) -> int:
    return USUAL_MINOR if genes == 2 * USUAL_MINOR - 1 else 0
