"""The survey's screen on a GPU: lays out its tables, and launches its kernels over a batch.

A series' slice is cut into parts, each with tables of its own (kernels/tables.cu). A part is cut
into runs, each for one thread block (kernels/survey.cu). kernels/confirm.cu joins their survivors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

from schurcast.backend import nufft
from schurcast.backend.arrays import to_host
from schurcast.backend.batch import Batch, pieces, score_cost
from schurcast.backend.blockwise import fit_operations
from schurcast.backend.constants import (
    BLOCK,
    CELLS_PER_PEAK,
    LONGEST_RUN,
    MAX_SURVIVORS,
    SCREEN_WIDTH,
    SHARED_MESH,
    TRACK_BITS,
    WARP,
)
from schurcast.types import Array, Floats, Integers

_TILE = nufft.block_bins(SHARED_MESH)
# A little finer than the CPU's, so that with their windows the samples reach only half of the mesh.
_CELLS_PER_PEAK = CELLS_PER_PEAK / (1 - 2 * (SCREEN_WIDTH + 2) / SHARED_MESH)
_BYTES_PER_CELL = 8
# Of one launch's tables. Filling or screening them takes a T4 some tenths of a second at most.
_LARGEST_TABLES = 512 << 20
_BINS_PER_STEP = 4 * BLOCK - 2  # of a run
_LEAST_STEPS_PER_RUN = 32  # long runs keep the fewest survivors
_RUNS_PER_BLOCK = 4
_FITS_PER_PEAK = 40  # about ten for each survivor, and four survivors for each peak


class Gpu(Protocol):
    """What the screen needs of the CUDA back end."""

    xp: ModuleType
    most_blocks: int

    def to_device(self, values: Array) -> Array: ...
    def launch(self, kernel: str, tasks: int, *arguments: Array | float) -> None: ...
    def launches(self, items: int, cost: float) -> list[slice]: ...
    def workspace(self, tasks: int, doubles: int) -> tuple[int, Array]: ...
    def memory_budget(self) -> int: ...


class _Transform(NamedTuple):
    polynomial: Array
    twiddles: Array
    outputs: Array  # (tile,): the FFT's cell for each of a tile's, and the factor for it
    correction: Array


@lru_cache(maxsize=64)
def _transform(cupy: ModuleType, device: int) -> _Transform:
    tables = nufft.tables(SHARED_MESH, is_screen=True)
    order = np.argsort(tables.bins)
    transform = _Transform(
        polynomial=cupy.asarray(tables.polynomial),
        twiddles=cupy.asarray(tables.twiddles),
        outputs=cupy.asarray(tables.cells[order]),
        correction=cupy.asarray(tables.correction[order]),
    )
    to_host(transform.correction)  # other streams will read them, so the copies are waited for
    return transform


def _cut(first: Integers, stop: Integers, length: int) -> tuple[Integers, Integers, Integers]:
    """Cuts ranges into pieces of at most `length`: each piece's range, its first and its stop."""
    counts = pieces(stop - first, length)
    owner = np.repeat(np.arange(len(first)), counts)
    starts = first[owner] + length * (np.arange(len(owner)) - (counts.cumsum() - counts)[owner])
    return owner, starts, np.minimum(starts + length, stop[owner])


def _groups(sizes: Floats, limit: float) -> Iterator[slice]:
    """Neighbouring items whose sizes add up to at most the limit, or single ones."""
    ends = np.cumsum(sizes)
    first = 0
    while first < len(sizes):
        stop = int(np.searchsorted(ends, ends[first] - sizes[first] + limit, side="right"))
        yield slice(first, max(stop, first + 1))
        first = max(stop, first + 1)


@dataclass(frozen=True)
class _Parts:
    """The bins [first, stop) of some series' grids. The other arrays are (parts, 2 nterms).

    For each harmonic, `tiles` is the number that no lower harmonic has reached, and `first_cell`
    the first of those, from frequency 0. `position` is that of the bin before the part, in cells.
    """

    series: Integers
    first: Integers
    stop: Integers
    position: Floats
    step: Floats
    first_cell: Integers
    tiles: Integers

    @classmethod
    def of(cls, slices: Floats, spacing: Floats, nterms: int) -> "_Parts":
        ends = slices[:, 3:5].astype(np.int64)
        series, first, stop = _cut(ends[:, 0], ends[:, 1], LONGEST_RUN)
        fmin, df = slices[series, :2].T
        per_cell = np.arange(1, 2 * nterms + 1) / spacing[series, None]
        position = (fmin + (first - 1) * df)[:, None] * per_cell
        step = df[:, None] * per_cell
        begin = np.floor(position).astype(np.int64) - SCREEN_WIDTH
        end = np.floor(position + (stop - first + 1)[:, None] * step).astype(np.int64)
        origin = begin.min(axis=1, keepdims=True)
        low = (begin - origin) // _TILE
        high = pieces(end + SCREEN_WIDTH - origin, _TILE)
        low[:, 1:] = np.maximum(low[:, 1:], high[:, :-1])
        return cls(
            series=series,
            first=first,
            stop=stop,
            position=position,
            step=step,
            first_cell=origin + _TILE * low,
            tiles=high - low,
        )

    def __getitem__(self, chosen: slice) -> "_Parts":
        return _Parts(**{name: values[chosen] for name, values in vars(self).items()})

    @property
    def window_cells(self) -> Integers:
        return _TILE * self.tiles.sum(axis=1)

    @property
    def row_cells(self) -> Integers:
        """Of each other row, which needs only the lower half of the harmonics."""
        return _TILE * self.tiles[:, : self.tiles.shape[1] // 2].sum(axis=1)

    def cells(self, columns: int) -> Integers:
        return self.window_cells + columns * self.row_cells


class CudaScreen:
    """One call of `screened_maxima`."""

    def __init__(self, gpu: Gpu, batch: Batch, slices: Floats, nterms: int, top: int) -> None:
        xp = gpu.xp
        self._gpu = gpu
        self._batch = batch
        self._nterms = nterms
        self._top = top
        self._variant = nterms if nterms <= 4 else 0
        self._transform = _transform(xp, xp.cuda.runtime.getDevice())
        self._limit = min(_LARGEST_TABLES, gpu.memory_budget())

        spacing = 1 / (_CELLS_PER_PEAK * slices[:, 5])
        self._parts = _Parts.of(slices, spacing, nterms)
        self._offsets = gpu.to_device(batch.offsets)
        self._slices = gpu.to_device(np.ascontiguousarray(slices[:, :5]))
        self._spans, self._spacing = gpu.to_device(np.stack([slices[:, 5], spacing]))

        samples = len(batch.time)
        self._placed = (
            xp.empty((samples, SCREEN_WIDTH), np.float32),
            xp.empty((batch.columns + 1, samples), np.float32),
            xp.empty((batch.series, SHARED_MESH // 2 + 1), np.int32),
        )
        gpu.launch(
            "place_for_tables",
            batch.series,
            *(self._offsets, batch.time, batch.rows, samples, batch.columns, self._spacing),
            *(batch.series, self._transform.polynomial, xp.empty(samples, np.int32), *self._placed),
        )

    def maxima(self) -> Floats:
        maxima = self._gpu.xp.zeros((self._batch.series, self._top, 3))
        first_parts = np.searchsorted(self._parts.series, np.arange(self._batch.series + 1))
        sizes = np.add.reduceat(self._sizes(self._parts), first_parts[:-1])
        for series in _groups(sizes, self._limit):
            parts = self._parts[first_parts[series.start] : first_parts[series.stop]]
            owners, survivors, counts = self._screen(parts)
            first_runs = np.searchsorted(owners, np.arange(series.start, series.stop + 1))
            self._confirm(series.start, first_runs, survivors, counts, maxima)
        return to_host(maxima)

    def _sizes(self, parts: _Parts) -> Floats:
        """Their tables' bytes. A fine grid has few cells, so its bins count for their work too."""
        work = score_cost(self._nterms) * (parts.stop - parts.first)
        return np.add(_BYTES_PER_CELL * parts.cells(self._batch.columns), work, dtype=float)

    def _screen(self, parts: _Parts) -> tuple[Integers, Array, Array]:
        """Each run's series, its survivors and their number."""
        gpu = self._gpu
        groups = list(_groups(self._sizes(parts), self._limit))
        # Runs are as long as they can be while each launch has enough of them to fill the device.
        bins = parts.stop - parts.first
        steps = bins.sum() // (_BINS_PER_STEP * _RUNS_PER_BLOCK * gpu.most_blocks * len(groups))
        length = _BINS_PER_STEP * max(_LEAST_STEPS_PER_RUN, int(steps))
        runs = np.column_stack(_cut(np.ones_like(bins), bins + 1, length))
        survivors = gpu.xp.empty((len(runs), MAX_SURVIVORS, 3), np.int32)
        counts = gpu.xp.empty(len(runs), np.int32)
        for group in groups:
            some = parts[group]
            rows = slice(*np.searchsorted(runs[:, 0], [group.start, group.stop]).tolist())
            tables, tracks = self._tabulate(some)
            fields = np.column_stack([some.series, some.first, some.window_cells, some.row_cells])
            gpu.launch(
                f"screen_{self._variant}",
                rows.stop - rows.start,
                *(self._slices, self._spans, gpu.to_device(fields), gpu.to_device(tracks)),
                *(gpu.to_device(runs[rows] - [group.start, 0, 0]), rows.stop - rows.start),
                *(self._batch.columns, self._nterms, self._top),
                *(tables, survivors[rows], counts[rows]),
            )
            del tables  # so that the next group's can take their memory
        return parts.series[runs[:, 0]], survivors, counts

    def _tabulate(self, parts: _Parts) -> tuple[Array, Integers]:
        """The parts' tables end to end, each with its window first; and each harmonic's Track."""
        gpu = self._gpu
        batch = self._batch
        cells = parts.cells(batch.columns)
        stored = (cells.cumsum() - cells)[:, None] + _TILE * (parts.tiles.cumsum(1) - parts.tiles)
        has_rows = np.arange(2 * self._nterms) < self._nterms
        stretches = np.broadcast_arrays(  # the fields of Stretch
            parts.series[:, None],
            parts.first_cell,
            stored,
            parts.window_cells[:, None] * has_rows,
            parts.row_cells[:, None],
        )
        first_tiles = np.append(0, parts.tiles.cumsum())
        tables = gpu.xp.empty(int(cells.sum()), np.complex64)
        gpu.launch(
            "fill_tables",
            int(first_tiles[-1]),
            *(self._offsets, batch.time, len(batch.time), batch.columns, self._spacing),
            *(gpu.to_device(np.stack(stretches, axis=2)), gpu.to_device(first_tiles)),
            *(parts.tiles.size, *self._placed, *self._transform[1:], tables),
        )
        below = np.floor(parts.position)
        tracks = (
            below - parts.first_cell + stored,
            (parts.position - below) * 2.0**TRACK_BITS,
            np.rint(parts.step * 2.0**TRACK_BITS),
        )
        return tables, np.stack(tracks, axis=2).astype(np.int64)

    def _confirm(
        self, first: int, first_runs: Integers, survivors: Array, counts: Array, maxima: Array
    ) -> None:
        """Fills `maxima` from series `first` on."""
        gpu = self._gpu
        batch = self._batch
        stride = 2 * self._nterms * batch.longest
        fit = batch.longest * fit_operations(batch.columns, self._nterms)
        runs = gpu.to_device(first_runs)
        for some in gpu.launches(len(first_runs) - 1, _FITS_PER_PEAK * self._top * fit):
            count = some.stop - some.start
            at = first + some.start
            blocks, work = gpu.workspace(count, BLOCK // WARP * stride)
            gpu.launch(
                f"confirm_{self._variant}",
                blocks,
                *(self._offsets[at:], batch.time, batch.rows, len(batch.time), batch.columns),
                *(self._slices[at:], count, runs[some.start :], survivors, counts),
                *(self._nterms, self._top, work, stride, maxima[at:]),
            )
