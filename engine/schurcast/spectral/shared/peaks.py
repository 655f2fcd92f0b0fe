"""The best peaks of series that share their samples: kernels/shared_times.cu.

1. One float32 product or FFT gives all the residuals' sums on a coarse mesh.
2. `screen_shared` interpolates them to the grid, scores them with the shared complements, and keeps
   the bins that could be among the best peaks.
3. `refine_shared` confirms and climbs each of those in float64, on a Taylor series in frequency.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from schurcast.backend import Grid, ScanKernels, to_host
from schurcast.spectral.core.cadence import Cadence
from schurcast.spectral.core.grids import Grids, GridSlices
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.refinement import Maxima, best_maxima, least_share
from schurcast.spectral.shared.mesh import MESH_ERROR, Mesh
from schurcast.spectral.shared.window import SharedWindow
from schurcast.types import Complexes, Floats, Integers

_WINDOW_MOMENTS = 18  # as in the kernels
_WIDEST_SPACING = 0.22  # in peak widths: a Taylor series then reaches its neighbours
_WIDEST_STEP = 0.45  # in peak widths; on a coarser grid, no bin bounds the peak beside it
_MOST_TOP = 32
_MOST_MOMENTS = 1 << 21  # 32 MB
_MOST_UNSTABLE = 64  # bins
_SPARE_SURVIVORS = 16  # beyond three for each peak that is wanted; a series with more is redone


class _Tables(NamedTuple):
    """The arguments of the two kernels, on the host."""

    mesh: Mesh
    operator: Floats
    sources: Integers
    stops: Integers
    table: Floats
    direct: Integers
    waves: Floats  # (N, 2 unstable bins)
    moments: Complexes
    spacing: float


@lru_cache(maxsize=2)
def _tables(window: SharedWindow, rate: float) -> _Tables | None:
    """Every batch of a cube finds them here. None if the usual screen is the better one."""
    grid = window.grid
    if grid.bins < 2 or grid.df * window.span > _WIDEST_STEP:
        return None
    parts = math.ceil(grid.df * window.span / _WIDEST_SPACING)
    centres = Grid(grid.fmin, grid.df / parts, (grid.bins - 1) * parts + 1)
    is_small = centres.bins * (len(window.basis) + 1) * _WINDOW_MOMENTS <= _MOST_MOMENTS
    if not is_small or (mesh := Mesh.cheapest(window, rate or math.nan)) is None:
        return None
    factor, gain, unstable = window.complements(mesh.origin)
    if len(unstable) > _MOST_UNSTABLE:
        return None
    stops, weights = mesh.interpolation()
    # The root of the power, which is at most 1, is off by at most `slack`.
    slack = MESH_ERROR * gain
    direct = np.full(grid.bins, -1)
    direct[unstable] = np.arange(len(unstable))
    # With a spare pair, so that the product is never empty.
    waves = window.orthonormal_waves(grid.at(np.append(unstable, 0)))
    return _Tables(
        mesh=mesh,
        operator=mesh.operator(),
        sources=mesh.sources(),
        stops=stops,
        table=np.column_stack([weights, *factor, slack * (2 + slack)]).astype(np.float32, "C"),
        direct=direct,
        waves=waves.reshape(-1, len(window.time)).T.astype(np.float32, "C"),
        moments=window.moments(centres, _WINDOW_MOMENTS),
        spacing=centres.df,
    )


def shared_maxima(
    backend: ScanKernels,
    projection: Projection,
    grids: Grids,
    cadence: Cadence,
    shared_samples: int,
    nterms: int,
    top: int,
) -> Maxima:
    """The same as `best_maxima`. The series with `shared_samples` samples all have the same ones.

    A series with gaps of its own has a window of its own, which the usual screen finds fastest.
    """
    is_shared = projection.curves.segments.lengths == shared_samples
    maxima = np.full((len(is_shared), top, 3), -1.0)
    if backend.is_compiled and nterms == 1 and top <= _MOST_TOP and is_shared.any():
        first = int(is_shared.argmax())
        shared = projection.select(is_shared)
        rate = float(np.nan_to_num(cadence.lattice[first]))
        if tables := _tables(SharedWindow.of(shared, grids.of(first)), rate):
            maxima[is_shared] = _screen_and_refine(backend, shared, tables, top)
    is_left = maxima[:, 0, 1] < 0
    maxima[maxima[..., 1] <= 0] = np.nan
    if is_left.any():
        left = projection.select(is_left), GridSlices.whole(grids.select(is_left))
        maxima[is_left] = np.stack(best_maxima(backend, *left, nterms, top), axis=2)
    return Maxima(frequency=maxima[..., 0], power=maxima[..., 1], curvature=maxima[..., 2])


def _screen_and_refine(
    backend: ScanKernels, projection: Projection, tables: _Tables, top: int
) -> Floats:
    """(series, top, 3), as from `screened_maxima`."""
    move = backend.to_device
    window = tables.mesh.window
    grid = window.grid
    batch = projection.batch(backend)
    series = batch.series
    residuals = batch.rows[-1].reshape(series, -1).astype(np.float32)
    sums = tables.mesh.transform(backend, move(tables.operator), residuals)
    exact = (residuals @ move(tables.waves)).view(np.complex64)
    keep = 3 * top + _SPARE_SURVIVORS
    survivors = backend.xp.zeros((series, keep, 3), np.float32)
    backend.run(
        "screen_shared",
        series,
        *(series, sums, sums.shape[1], move(tables.sources), move(tables.stops)),
        *(move(tables.table), move(tables.direct), exact, exact.shape[1], grid.bins),
        *(float(least_share(grid.df, 1 / window.span)), top, keep, survivors),
        cost=10.0 * grid.bins,
    )
    maxima = backend.xp.zeros((series, top, 3))
    backend.run(
        "refine_shared",
        series,
        *(move(batch.offsets), batch.time, batch.rows, len(batch.time), batch.columns, *grid),
        *(move(tables.moments), len(tables.moments), tables.spacing, survivors, keep, top, maxima),
        cost=200.0 * top * len(window.time),
        scratch=2 * len(window.time),
    )
    return to_host(maxima)
