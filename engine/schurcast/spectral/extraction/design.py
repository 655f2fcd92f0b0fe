"""What stays the same while components come and go: the times, the basis and their sums."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from schurcast.backend import Grid, ScanKernels, to_host
from schurcast.types import Array, Floats

WINDOW_STEP = 0.25  # in units of 1 / span

# Lagrange interpolation over this many steps of the window is good to 1e-7.
_NODES = np.arange(16) - 7
_BARYCENTRIC = np.array([(-1) ** k * math.comb(len(_NODES) - 1, k) for k in range(len(_NODES))])
_TABLE_THRESHOLD = 1 << 20
_LARGEST_TABLE = 1 << 21


@dataclass(frozen=True)
class Design:
    backend: ScanKernels
    time: Array
    basis: Array  # (columns, samples), orthonormal; row 0 is the weights
    span: float
    lowest: float
    highest: float

    def sums(self, rows: Array, frequency: Floats, moments: int) -> NDArray[np.complex128]:
        """sum(w rows u^p exp(2 pi i f t)) with u = 2 t / span: (moments, rows, frequencies)."""
        backend = self.backend
        wanted, powers = backend.to_device(frequency), self._weighted_powers[:moments]
        if len(rows) == 1:
            return to_host(backend.direct_sums(self.time, rows[0], powers, wanted))[:, None]
        sums = [backend.direct_sums(self.time, power, rows, wanted) for power in powers]
        return to_host(backend.xp.stack(sums))

    def waves(self, frequency: Array, coefficients: Array) -> Array:
        """The weighted sum of sinusoids, less its part in the basis; a row for each of several."""
        backend = self.backend
        waves = backend.synthesize(self.time, *map(backend.to_device, (frequency, coefficients)))
        waves *= self.basis[0]
        waves -= waves.dot(self.basis.T).dot(self.basis)
        return waves

    def window_sums(self, frequency: Floats) -> NDArray[np.complex128]:
        """The sums of the weights themselves, (3, frequencies); many come from a table."""
        grid = self._table_grid
        position = (np.abs(frequency) - grid.fmin) / grid.df
        is_worth_it = "_table" in vars(self) or len(frequency) * len(self.time) >= _TABLE_THRESHOLD
        if (
            not is_worth_it
            or grid.bins > _LARGEST_TABLE
            or position.max() >= grid.bins - len(_NODES)
        ):
            return self.sums(self.basis[:1], frequency, 3)[:, 0]
        nodes = position.astype(np.int64)[:, None] + _NODES
        distance = position[:, None] - nodes
        weights = _BARYCENTRIC / np.where(distance == 0, 1e-100, distance)
        values = to_host(self._table[:, self.backend.to_device(nodes)])
        sums = (values * weights).sum(axis=2) / weights.sum(axis=1)
        return np.where(frequency < 0, sums.conj(), sums)

    @cached_property
    def _weighted_powers(self) -> Array:
        scaled = self.time * (2 / self.span)
        return self.backend.xp.stack([scaled**0, scaled, scaled**2]) * self.basis[0]

    @cached_property
    def _table_grid(self) -> Grid:
        step = WINDOW_STEP / self.span
        return Grid(-len(_NODES) * step, step, int(2 * self.highest / step) + 3 * len(_NODES))

    @cached_property
    def _table(self) -> Array:
        rows = self._weighted_powers
        return self.backend.grid_sums(self.time, self.basis[0], rows, self._table_grid)
