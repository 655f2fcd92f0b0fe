"""CuPy arrays with our RawKernels. Nothing here waits for the device."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np

from schurcast.backend import nufft
from schurcast.backend.arrays import on_device
from schurcast.backend.batch import Batch
from schurcast.backend.blockwise import Blocks, BlockwiseBackend, Summands
from schurcast.backend.constants import BLOCK, ROWS, USUAL_MINOR, WARP
from schurcast.backend.interface import GeneticSettings
from schurcast.backend.sources import COMPILE_OPTIONS, source_of
from schurcast.types import Array, Integers

_WARPS = BLOCK // WARP

_BLOCKS_PER_MULTIPROCESSOR = 16
_LARGEST_CHUNK = 2 << 30  # bytes; more hides no more latency, and starves other workers
_PLAN_CACHE_BYTES = 256 << 20


@cache
def _kernel(cupy: ModuleType, name: str) -> Callable[..., None]:
    return cupy.RawKernel(source_of(name), name, options=COMPILE_OPTIONS)


def _pieces(count: int, size: int) -> int:
    return -(-count // size)


class CudaBackend(BlockwiseBackend):
    name = "cupy"
    kernels = "cuda"

    def __init__(self, cupy: ModuleType, threads: int = 1) -> None:
        super().__init__(threads)
        self.xp = cupy
        multiprocessors = cupy.cuda.Device().attributes["MultiProcessorCount"]
        self._most_blocks = _BLOCKS_PER_MULTIPROCESSOR * multiprocessors
        self._polynomial = self.to_device(nufft.window_polynomial())
        self._corrections: dict[int, Array] = {}

    def to_device(self, values: Array) -> Array:
        return self.xp.ascontiguousarray(self.xp.asarray(values))

    def synthesize(self, time: Array, frequency: Array, coefficients: Array) -> Array:
        rows = coefficients.shape[:-1]
        values = self.xp.empty((*rows, len(time)))
        arguments = (
            time,
            len(time),
            frequency,
            coefficients,
            len(frequency),
            math.prod(rows),
            values,
        )
        self._launch("synthesize", _pieces(len(time), BLOCK), *arguments)
        return values

    def update_and_score(
        self, state: Array, sums: Array, projections: Array, scale: float
    ) -> Array:
        bins = state.shape[1]
        power = self.xp.empty(bins)
        arguments = state, bins, sums, projections, len(projections), float(scale), power
        self._launch("update_and_score", _pieces(bins, BLOCK), *arguments)
        return power

    def skeleton_fitness(
        self, sequences: Array, weights: Array, penalty: float, corrections: Array
    ) -> Array:
        series, count, genes = corrections.shape
        fitness = self.xp.empty((series, count))
        arguments = sequences, series, weights, genes, float(penalty), corrections, count, fitness
        self._launch(f"fitness_{_minor(genes)}", _pieces(fitness.size, BLOCK), *arguments)
        return fitness

    def evolve(self, sequences: Array, weights: Array, rules: GeneticSettings) -> Array:
        series, genes = sequences.shape
        best = self.xp.empty((series, rules.trials, genes))
        blocks, work = self._workspace(series * rules.trials, 2 * genes * rules.population)
        arguments = sequences, series, weights, genes, *rules, work, best
        self._launch(f"evolve_{_minor(genes)}", blocks, *arguments)
        return best

    def _launch(self, kernel: str, tasks: int, *arguments: Array | float) -> None:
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
        _kernel(self.xp, kernel)((min(tasks, self._most_blocks),), (BLOCK,), tuple(typed))

    def _workspace(self, tasks: int, doubles: int) -> tuple[int, Array]:
        """As many thread blocks as can each have this much scratch memory, and that memory."""
        blocks = min(tasks, self._most_blocks, max(1, self._memory_budget() // (16 * doubles)))
        return blocks, self.xp.empty((blocks, doubles))

    def _memory_budget(self) -> int:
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
        count, rows = len(blocks.sampling), len(terms.rows)
        cells = self.xp.empty((count, rows, mesh), dtype=complex)
        grids = map(self.to_device, (blocks.sampling, blocks.centre(mesh), blocks.df))
        arguments = *self._summands(terms), *grids, count, harmonic, mesh, self._polynomial, cells
        self._launch("spread", count * _pieces(rows, ROWS) * _pieces(mesh, BLOCK), *arguments)
        return cells

    def _sum_directly(self, terms: Summands, frequency: Array, harmonic: int) -> Array:
        (samplings, count), rows = frequency.shape, len(terms.rows)
        sums = self.xp.empty((samplings, rows, count), dtype=complex)
        tasks = samplings * _pieces(rows, ROWS) * _pieces(count, _WARPS)
        arguments = *self._summands(terms), frequency, samplings, count, harmonic, sums
        self._launch("direct_sums", tasks, *arguments)
        return sums

    def _score(
        self, sums: Array, low: Array, high: Array, columns: int, nterms: int, amplitude: bool
    ) -> Array:
        blocks, rows, bins = sums.shape
        copies = rows // nterms - 1 - columns
        scores = self.xp.empty((blocks, copies, bins))
        arguments = sums, low, high, blocks, bins, nterms, columns, copies, amplitude, scores
        kernel = f"score_{nterms if nterms <= 4 else 0}"
        self._launch(kernel, _pieces(scores.size, BLOCK), *arguments)
        return scores

    def _refit(
        self,
        batch: Batch,
        sampling: Integers,
        frequency: Array,
        scores: Array,
        nterms: int,
        amplitude: bool,
    ) -> None:
        stride = 2 * nterms * int(np.diff(batch.offsets).max())
        thread_blocks, work = self._workspace(scores.size, stride)
        span = min(BLOCK, _pieces(scores.size, max(1, thread_blocks)))
        self._launch(
            "refit",
            thread_blocks,
            *(self.to_device(batch.offsets), batch.time, batch.rows, len(batch.time)),
            *(batch.columns, batch.copies, self.to_device(sampling), frequency, frequency.shape[1]),
            *(len(scores), scores.shape[2], nterms, amplitude, span, work, stride, scores),
        )

    def _select_peaks(self, scores: Array, stop: Array, keep: int) -> tuple[Array, Array]:
        blocks, copies, bins = scores.shape
        power = self.xp.empty((blocks, copies, keep))
        places = self.xp.empty(power.shape, dtype=np.int64)
        arguments = scores, stop, blocks, copies, bins, keep, power, places
        self._launch("select_peaks", blocks * copies, *arguments)
        return power, places


def _minor(genes: int) -> int:
    return USUAL_MINOR if genes == 2 * USUAL_MINOR - 1 else 0
