"""A tiny job that holds a back end's kernels to a plain least-squares fit."""

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.batch import Batch, Grid, GridSlice
from schurcast.backend.interface import Backend
from schurcast.types import Floats

TOLERANCE = 1e-9


def largest_error(backend: Backend) -> float:
    """Of the power on a grid, at listed frequencies and at the best peak; NaN if any is NaN."""
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(-10, 10, 150))
    weight = np.full(len(time), len(time) ** -0.5)
    residual = np.cos(2 * np.pi * 1.3 * time) + rng.normal(size=len(time))
    residual -= residual.mean()
    residual /= np.linalg.norm(residual)
    grid = Grid(0.01, 0.01, 200)
    frequency = grid.at(np.arange(grid.bins))
    expected = _plain_power(time, residual, frequency)

    rows = backend.to_device(np.stack([weight, residual]))
    batch = Batch(np.array([0, len(time)], dtype=np.int64), backend.to_device(time), rows, 1)
    on_grid = to_host(backend.grid_scores(batch, grid, 1, False))
    listed = to_host(backend.listed_scores(batch, backend.to_device(frequency[:9]), 1, False))
    exact = to_host(backend.exact_scores(batch, backend.to_device(frequency[None, :2]), 1, False))
    power, bins = backend.grid_peaks(batch, [GridSlice(grid, 0, grid.bins)], 1, 1)
    errors = on_grid - expected, listed - expected[:9], exact[0] - expected[:2]
    peak = power[0] - expected.max(), bins[0] - expected.argmax()
    screened = np.zeros(1)
    if backend.can_screen(np.array([len(time)]), np.array([grid.df * np.ptp(time)]), 1, 1)[0]:
        best, height, _ = backend.screened_maxima(
            batch, np.array([[*grid, 0, grid.bins]], float), 1, 1
        )[0, 0]
        screened = np.array(
            [
                height - _plain_power(time, residual, np.array([best]))[0],
                min(height - expected.max(), 0),
            ]
        )
    return float(np.abs(np.concatenate([*errors, *peak, screened])).max())


def _plain_power(time: Floats, residual: Floats, frequency: Floats) -> Floats:
    angle = 2 * np.pi * np.outer(frequency, time)
    design = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=2)
    return ((residual @ np.linalg.qr(design).Q) ** 2).sum(axis=1)
