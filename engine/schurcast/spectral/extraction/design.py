"""What stays the same while lines come and go: the times, the basis and their window."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schurcast.backend import Batch, Grid, ScanKernels, to_host
from schurcast.spectral.core.refinement import Maxima, highest_bins, refine_maxima
from schurcast.types import Array, Complexes, Floats

WINDOW_STEP = 0.25  # in units of 1 / span

# Lagrange interpolation over this many steps of the window is good to 1e-7.
_NODES = np.arange(16) - 7
_BARYCENTRIC = np.array([(-1) ** k * math.comb(len(_NODES) - 1, k) for k in range(len(_NODES))])
_TABLE_THRESHOLD = 1 << 20
_LARGEST_TABLE = 1 << 21
_STRONG_ALIAS, _MAX_ALIASES = 0.4, 48
LONG_SERIES = 4096  # samples


@dataclass(frozen=True)
class Design:
    backend: ScanKernels
    time: Array
    basis: Array  # (columns, samples), orthonormal; row 0 is the weights
    span: float
    lowest: float  # the frequencies between which lines may move
    highest: float
    is_uniform: bool  # evenly spaced, without gaps, and of equal weights

    @property
    def is_long(self) -> bool:
        return len(self.time) > LONG_SERIES

    @property
    def has_quick_window(self) -> bool:
        return self.is_uniform or not self.is_long or self._table_grid.bins <= _LARGEST_TABLE

    def sums(self, rows: Array, frequency: Floats, moments: int) -> Complexes:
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

    def window_sums(self, frequency: Floats) -> Complexes:
        """The sums of the weights themselves, (3, frequencies); many come from a table."""
        if self.is_uniform and self.is_long:
            return self._dirichlet_sums(frequency)
        grid = self._table_grid
        position = (np.abs(frequency) - grid.fmin) / grid.df
        is_worth_it = "_table" in vars(self) or len(frequency) * len(self.time) >= _TABLE_THRESHOLD
        is_inside = grid.bins <= _LARGEST_TABLE and position.max() < grid.bins - len(_NODES)
        if not (is_worth_it and is_inside and self.is_long):
            return self.sums(self.basis[:1], frequency, 3)[:, 0]
        nodes = position.astype(np.int64)[:, None] + _NODES
        distance = position[:, None] - nodes
        weights = _BARYCENTRIC / np.where(distance == 0, 1e-100, distance)
        values = to_host(self._table[:, self.backend.to_device(nodes)])
        sums = np.vecdot(weights, values) / weights.sum(axis=1)
        return np.where(frequency < 0, sums.conj(), sums)

    def coupling(self, lag: Floats) -> Floats:
        """About |W(lag)|: how much a line disturbs another at this distance."""
        if self.is_uniform:
            count = len(self.time)
            return 1 / np.maximum(count * np.abs(np.sin(np.pi * lag * self.span / (count - 1))), 1)
        steps = np.rint(np.abs(lag) * (self.span / WINDOW_STEP)).astype(np.int64)
        return self.window[np.minimum(steps, len(self.window) - 1)]

    @cached_property
    def window(self) -> Floats:
        """|W| in steps of WINDOW_STEP, up to twice the highest frequency or for near lags only."""
        grid = self._table_grid
        if self.is_uniform:
            return np.abs(self._dirichlet(grid.df * np.arange(min(grid.bins, 1 << 15)))[0])
        if self.is_long and grid.bins <= _LARGEST_TABLE:
            return to_host(abs(self._table[0, len(_NODES) :]))
        lags = Grid(0.0, grid.df, min(grid.bins, 8 * _LARGEST_TABLE))
        return to_host(
            abs(self.backend.grid_sums(self.time, self.basis[0], self.basis[:1], lags)[0])
        )

    @cached_property
    def alias_lags(self) -> Floats:
        """The window's strong peaks: the nearest few, and the highest."""
        step, count = WINDOW_STEP / self.span, len(self.time)
        if self.is_uniform:
            return (
                np.arange(1, min(2 * self.highest * self.span / (count - 1), _MAX_ALIASES))
                * (count - 1)
                / self.span
            )
        lags = highest_bins(self.window, len(self.window), 1, _STRONG_ALIAS)[0]
        lags = lags[lags > 0]
        return step * np.union1d(np.sort(lags)[:4], lags[:_MAX_ALIASES])

    def best_peaks(self, target: Array, frequency: Floats, step: float, top: int) -> Maxima:
        """The highest maxima of the target's spectrum within a step of these frequencies."""
        backend, xp = self.backend, self.backend.xp
        rows = xp.concatenate([self.basis, (target / xp.sqrt(target @ target))[None]])
        batch = Batch(np.array([0, len(target)]), self.time, rows, len(self.basis))
        frequency = np.append(frequency, np.full(max(0, top - len(frequency)), np.nan))
        power = to_host(backend.exact_scores(batch, backend.to_device(frequency[None]), 1, False))
        order = np.argsort(-power[0])
        around = np.clip(
            frequency[order] + step * np.array([[[-1]], [[0]], [[1]]]), self.lowest, self.highest
        )
        return refine_maxima(
            backend, batch, around, power[:, order], np.array([[1 / self.span]]), 1, top
        )

    def _dirichlet(self, frequency: Floats) -> tuple[Floats, Floats, Floats]:
        """D(x) = sin(N x) / (N sin x) at x = pi f step; then sin x, and N x."""
        count = len(self.time)
        x = np.pi * frequency * self.span / (count - 1)
        sine = np.where(np.sin(x) == 0, 1e-300, np.sin(x))
        return np.where(x == 0, 1.0, np.sin(count * x) / (count * sine)), sine, x

    def _dirichlet_sums(self, frequency: Floats) -> Complexes:
        """Each power of u is a derivative of D. Where they cancel, the sums are taken directly."""
        count = len(self.time)
        kernel, sine, x = self._dirichlet(frequency)
        is_near = count * np.abs(sine) < 0.01
        sine[is_near] = 1.0
        slope = (np.cos(count * x) - kernel * np.cos(x)) / sine
        bend = (1 - count**2) * kernel - 2 * slope * np.cos(x) / sine
        sums = np.stack([kernel, -1j * slope / (count - 1), -bend / (count - 1) ** 2])
        sums[:, frequency == 0] = [[1], [0], [(count + 1) / (3 * (count - 1))]]
        if (is_near := is_near & (frequency != 0)).any():
            sums[:, is_near] = self.sums(self.basis[:1], frequency[is_near], 3)[:, 0]
        return sums

    @cached_property
    def _weighted_powers(self) -> Array:
        powers = self.backend.xp.empty((3, len(self.time)))
        powers[0] = self.basis[0]
        for power in (1, 2):
            powers[power] = powers[power - 1] * self.time * (2 / self.span)
        return powers

    @cached_property
    def _table_grid(self) -> Grid:
        step = WINDOW_STEP / self.span
        return Grid(-len(_NODES) * step, step, int(2 * self.highest / step) + 3 * len(_NODES))

    @cached_property
    def _table(self) -> Array:
        rows = self._weighted_powers
        return self.backend.grid_sums(self.time, self.basis[0], rows, self._table_grid)
