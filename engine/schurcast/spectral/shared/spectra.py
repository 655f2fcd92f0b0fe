"""The whole spectra of a batch."""

import numpy as np

from schurcast.backend import Grid, ScanKernels, to_host
from schurcast.spectral.core.projection import Projection
from schurcast.types import Floats


def batch_spectra(
    backend: ScanKernels, projection: Projection, grid: Grid, nterms: int, amplitude: bool
) -> Floats:
    """(series, bins), on the host."""
    batch = projection.batch(backend)
    scores = np.empty((batch.series, grid.bins))
    for series in range(batch.series):
        part = batch.samples(series)
        rows = backend.xp.ascontiguousarray(batch.rows[:, part])
        one = type(batch)(np.array([0, rows.shape[1]]), batch.time[part], rows, batch.columns)
        scores[series] = to_host(backend.grid_scores(one, grid, nterms, amplitude))
    return scores
