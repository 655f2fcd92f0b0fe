"""What stays the same while lines come and go: the times, the basis and their window."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schurcast.backend import Batch, Grid, ScanKernels, to_host
from schurcast.spectral.core.refinement import Maxima, highest_bins, refine_maxima, refine_scored
from schurcast.spectral.correlated.spectrum import Scorer
from schurcast.types import Array, Complexes, Floats

WINDOW_STEP = 0.25  # in units of 1 / span

# Lagrange interpolation over this many steps of the window is good to 1e-7.
_NODES = np.arange(16) - 7
_BARYCENTRIC = np.array([(-1) ** k * math.comb(len(_NODES) - 1, k) for k in range(len(_NODES))])
_TABLE_THRESHOLD = 1 << 20  # terms of direct sums, from which a table of the window is cheaper
_LARGEST_TABLE = 1 << 21
_DIRICHLET_LAGS = 1 << 15  # as far as any level's window reaches
_STRONG_ALIAS = 0.4  # of the window's height
_MAX_ALIASES = 48
_NEAREST_ALIASES = 4
# Samples from which a line takes a negligible share of the data's freedom, and a pass over them
# costs more than Python's part of a step.
LONG_SERIES = 4096


@dataclass(frozen=True)
class Design:
    """Columns and data are whitened: by the weights, or by the factor W of correlated noise."""

    backend: ScanKernels
    time: Array
    weight: Array  # of unit length; under correlated noise, those of its white part
    basis: Array  # (columns, samples), orthonormal; row 0 is the whitened mean
    span: float
    lowest: float  # the frequencies between which lines may move
    highest: float
    is_uniform: bool  # evenly spaced, without gaps, and of equal weights
    scorer: Scorer | None = None  # under correlated noise

    @property
    def is_whitened(self) -> bool:
        return self.scorer is not None

    @property
    def is_long(self) -> bool:
        """Whether the short cuts for long series apply. They rest on the window of the weights."""
        return len(self.time) > LONG_SERIES and not self.is_whitened

    @property
    def has_quick_window(self) -> bool:
        return self.is_uniform or not self.is_long or self._table_grid.bins <= _LARGEST_TABLE

    def sums(self, rows: Array, frequency: Floats, moments: int) -> Complexes:
        """rows . W u^p exp(2 pi i f t) with u = 2 t / span: (moments, rows, frequencies)."""
        backend = self.backend
        wanted = backend.to_device(frequency)
        powers = self._weighted_powers[:moments]
        rows = self._summands(rows)[1]
        if len(rows) == 1:
            return to_host(backend.direct_sums(self.time, rows[0], powers, wanted))[:, None]
        sums = [backend.direct_sums(self.time, power, rows, wanted) for power in powers]
        return to_host(backend.xp.stack(sums))

    def grid_sums(self, rows: Array, grid: Grid) -> Array:
        """rows . W exp(2 pi i f t) on a grid: (rows, bins), on the device."""
        return self.backend.grid_sums(self.time, *self._summands(rows), grid)

    def device_sums(self, rows: Array, frequency: Array) -> Array:
        """The same at any frequencies."""
        return self.backend.direct_sums(self.time, *self._summands(rows), frequency)

    def _summands(self, rows: Array) -> tuple[Array, Array]:
        """W' rows, as the two factors that the kernels take."""
        if self.scorer is None:
            return self.weight, rows
        return self._weighted_powers[0], self.scorer.factor.apply(self.backend, rows, True)

    def waves(self, frequency: Array, coefficients: Array) -> Array:
        """The whitened sum of sinusoids, less its part in the basis; a row for each of several."""
        backend = self.backend
        waves = backend.synthesize(self.time, *map(backend.to_device, (frequency, coefficients)))
        if self.scorer is None:
            waves *= self.weight
        else:
            waves = self.scorer.factor.apply(backend, waves)
        waves -= waves.dot(self.basis.T).dot(self.basis)
        return waves

    def whitened_gram(self, frequency: Floats, coefficients: Complexes) -> Floats:
        """The Gram matrix of a fit's step under correlated noise, less the basis's part."""
        assert self.scorer is not None
        backend, xp = self.backend, self.backend.xp
        turns = backend.to_device(frequency)[:, None] * self.time
        phase = backend.to_device(np.angle(coefficients))
        angle = 2 * np.pi * (turns - xp.rint(turns)) - phase[:, None]
        across = -xp.sin(angle)
        columns = xp.concatenate([xp.cos(angle), across, across * self._weighted_powers[1]])
        columns = self.scorer.factor.apply(backend, columns)
        columns -= columns @ self.basis.T @ self.basis
        return to_host(columns @ columns.T)

    def power_gain(self, frequency: Floats) -> Floats:
        """|W exp(2 pi i f t)|^2, which is 1 for plain weights."""
        if self.scorer is None:
            return np.ones(len(frequency))
        return np.maximum(self.scorer.whitened.pairs.power_gain(frequency), 1e-30)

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
        # Lagrange interpolation, in its barycentric form.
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
            return np.abs(self._dirichlet(grid.df * np.arange(min(grid.bins, _DIRICHLET_LAGS)))[0])
        if self.is_long and grid.bins <= _LARGEST_TABLE:
            return to_host(abs(self._table[0, len(_NODES) :]))
        lags = Grid(0.0, grid.df, min(grid.bins, 8 * _LARGEST_TABLE))
        sums = self.backend.grid_sums(self.time, self.weight, self.weight[None], lags)
        return to_host(abs(sums[0]))

    @cached_property
    def alias_lags(self) -> Floats:
        """The window's strong peaks: the nearest few, and the highest."""
        if self.is_uniform:  # the multiples of the sampling rate
            rate = (len(self.time) - 1) / self.span
            return rate * np.arange(1, min(2 * self.highest / rate, _MAX_ALIASES))
        lags = highest_bins(self.window, len(self.window), 1, _STRONG_ALIAS)[0]
        lags = lags[lags > 0]
        lags = np.union1d(np.sort(lags)[:_NEAREST_ALIASES], lags[:_MAX_ALIASES])
        return lags * WINDOW_STEP / self.span

    def best_peaks(self, target: Array, frequency: Floats, step: float, top: int) -> Maxima:
        """The highest maxima of the target's spectrum within a step of these frequencies."""
        backend, xp = self.backend, self.backend.xp
        target = target / xp.sqrt(target @ target)
        frequency = np.append(frequency, np.full(max(0, top - len(frequency)), np.nan))
        if self.scorer is None:
            rows = xp.concatenate([self.basis, target[None]])
            batch = Batch(np.array([0, len(target)]), self.time, rows, len(self.basis))
            wanted = backend.to_device(frequency[None])
            power = to_host(backend.exact_scores(batch, wanted, 1, False))
        else:
            score = self.scorer.with_residual(target).power
            power = score(frequency[None])
        order = np.argsort(-power[0])
        around = frequency[order] + step * np.array([[[-1]], [[0]], [[1]]])
        around = np.clip(around, self.lowest, self.highest)
        width = np.array([[1 / self.span]])
        if self.scorer is None:
            return refine_maxima(backend, batch, around, power[:, order], width, 1, top)
        return refine_scored(score, around, power[:, order], width, top)

    def _dirichlet(self, frequency: Floats) -> tuple[Floats, Floats, Floats]:
        """D(x) = sin(N x) / (N sin x) at x = pi f step; then sin x, and x."""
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
        # D' and D'' by x, of which the second follows from (D sin x)'' = -N^2 D sin x.
        slope = (np.cos(count * x) - kernel * np.cos(x)) / sine
        bend = (1 - count**2) * kernel - 2 * slope * np.cos(x) / sine
        sums = np.stack([kernel, -1j * slope / (count - 1), -bend / (count - 1) ** 2])
        sums[:, frequency == 0] = [[1], [0], [(count + 1) / (3 * (count - 1))]]
        if (is_near := is_near & (frequency != 0)).any():
            sums[:, is_near] = self.sums(self.basis[:1], frequency[is_near], 3)[:, 0]
        return sums

    @cached_property
    def _weighted_powers(self) -> Array:
        """1, u and u^2; times the weights, unless a factor whitens."""
        powers = self.backend.xp.empty((3, len(self.time)))
        powers[0] = 1.0 if self.is_whitened else self.weight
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
        return self.backend.grid_sums(self.time, self.weight, rows, self._table_grid)
