"""The bins of a very fine grid that could be its best, from a running state on a coarser one.

The state's fields are sums over the samples, so they are band-limited in frequency. They are kept
at four or more bins to a peak, and interpolated to the fine bins around every peak that could win.
"""

import math

import numpy as np

from schurcast.backend import Grid, ScanKernels
from schurcast.spectral.core.state import SchurState
from schurcast.types import Array

_BINS_PER_PEAK = 4
# A Kaiser-windowed sinc over this many bins on each side is good to 1e-11.
_REACH, _SHAPE = 16, 25.0
# Bernstein's inequality puts a peak's nearest bin above 0.85 of it. The rest is for the complement.
_COULD_WIN, _COULD_HIDE_PER_WINNER = 0.6, 0.25


class CoarseState:
    """`state` takes the model's columns. Times must be centred on zero."""

    def __init__(
        self, backend: ScanKernels, time: Array, weight: Array, span: float, grid: Grid
    ) -> None:
        self.backend, self.grid = backend, grid
        stride = math.floor(1 / (_BINS_PER_PEAK * span * grid.df))
        self.stride = stride if stride > 2 else 1
        coarse = grid
        if self.stride > 1:
            df = stride * grid.df
            coarse = Grid(grid.fmin - _REACH * df, df, grid.bins // stride + 2 * _REACH + 2)
            distance = (
                np.arange(-_REACH, _REACH + 1)[:, None] - (np.arange(stride) - stride // 2) / stride
            )
            window = np.i0(_SHAPE * np.sqrt(1 - (distance / (_REACH + 0.5)) ** 2)) / np.i0(_SHAPE)
            self._taps = backend.to_device(np.sinc(distance) * window)
        self.state = SchurState(backend, time, weight, coarse)

    def scores(self, residual_norm: float) -> tuple[Array, Array]:
        """Bins of the fine grid, ascending, and the power or ILL_CONDITIONED of each."""
        xp, power = self.backend.xp, self.state.power
        if self.stride == 1:
            return xp.arange(len(power)), power.copy()
        around = xp.stack([power[_REACH + k : len(power) - _REACH + k] for k in range(-3, 4)])
        own, beside = around[3], around.max(axis=0)
        best = own.max()
        is_hidden = (own < 0) & ((beside < 0) | (beside > _COULD_HIDE_PER_WINNER * best))
        centres = xp.flatnonzero((own >= _COULD_WIN * best) | is_hidden)
        fields = self.state.fields[:, centres[:, None] + xp.arange(2 * _REACH + 1)] @ self._taps
        fields = xp.ascontiguousarray(fields.reshape(5, -1))
        no_sums = xp.empty((0, fields.shape[1]), dtype=complex)
        power = self.backend.update_and_score(fields, no_sums, xp.empty(0), 1 / residual_norm)
        bins = (self.stride * centres[:, None] + xp.arange(self.stride) - self.stride // 2).ravel()
        inside = xp.flatnonzero((bins >= 0) & (bins < self.grid.bins))
        return bins[inside], power[inside]
