"""Tiny jobs that hold a back end's kernels to a plain least-squares fit.

Each returns its largest error, or NaN if any result is NaN.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.batch import Batch, Grid, GridSlice
from schurcast.backend.interface import Backend
from schurcast.types import Floats

Check: TypeAlias = Callable[[Backend], float]

TOLERANCE = 1e-9
_GRID = Grid(fmin=0.01, df=0.01, bins=200)
_FREQUENCY = _GRID.at(np.arange(_GRID.bins))


def _series() -> tuple[Floats, Floats]:
    """The times and the unit residual of a sinusoid in noise, longer than a CUDA block."""
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(-10, 10, 150))
    residual = np.cos(2 * np.pi * 1.3 * time) + rng.normal(size=len(time))
    residual -= residual.mean()
    return time, residual / np.linalg.norm(residual)


def _batch(backend: Backend) -> Batch:
    time, residual = _series()
    weight = np.full(len(time), len(time) ** -0.5)
    return Batch(
        offsets=np.array([0, len(time)], dtype=np.int64),
        time=backend.to_device(time),
        rows=backend.to_device(np.stack([weight, residual])),
        columns=1,
    )


def _plain_power(frequency: Floats) -> Floats:
    time, residual = _series()
    angle = 2 * np.pi * np.outer(frequency, time)
    design = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=2)
    return ((residual @ np.linalg.qr(design).Q) ** 2).sum(axis=1)


def spectrum_error(backend: Backend) -> float:
    power = to_host(backend.grid_scores(_batch(backend), _GRID, 1, False))
    return float(np.abs(power - _plain_power(_FREQUENCY)).max())


def screen_error(backend: Backend) -> float:
    """The refined peak must have the power of its frequency, and no bin may be higher."""
    span = np.ptp(_series()[0], keepdims=True)
    batch = _batch(backend)
    if not backend.can_screen(np.diff(batch.offsets), _GRID.df * span, 1, 1)[0]:
        return 0.0
    slices = np.array([[*_GRID, 0, _GRID.bins, *span]])
    frequency, power, _ = backend.screened_maxima(batch, slices, 1, 1)[0].T
    shortfall = np.maximum(_plain_power(_FREQUENCY).max() - power, 0)
    return float(np.abs([power - _plain_power(frequency), shortfall]).max())


def _listed_error(backend: Backend) -> float:
    """By direct sums, and by orthogonalisation."""
    batch = _batch(backend)
    frequency = backend.to_device(_FREQUENCY[:9])
    listed = to_host(backend.listed_scores(batch, frequency, 1, False))
    exact = to_host(backend.exact_scores(batch, frequency[None], 1, False))[0]
    return float(np.abs([listed, exact] - _plain_power(_FREQUENCY[:9])).max())


def _peak_error(backend: Backend) -> float:
    expected = _plain_power(_FREQUENCY)
    power, bins = backend.grid_peaks(_batch(backend), [GridSlice(_GRID, 0, _GRID.bins)], 1, 1)
    return float(np.abs([power - expected.max(), bins - expected.argmax()]).max())


def largest_error(backend: Backend) -> float:
    checks = spectrum_error, screen_error, _listed_error, _peak_error
    return float(np.max([check(backend) for check in checks]))
