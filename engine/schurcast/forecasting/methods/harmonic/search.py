"""The frequency of the paper's grid that takes most off each residual, for a batch of series.

Every candidate's Schur complement is kept up to date by one transform of each new column, as in
docs/mathematics.md. Those sums over the samples are band-limited in frequency. So on a very fine
grid they are kept at a few bins to a peak, and interpolated around every peak that could win.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from schurcast.backend import Grid, to_host
from schurcast.forecasting.methods.harmonic.pseudoinverse import Pseudoinverse
from schurcast.types import Array, Integers

NO_BIN = -1

_BINS_PER_PEAK = 4
# A Kaiser-windowed sinc over this many bins on each side, and of this shape, is good to 1e-11.
_REACH = 16
_KAISER_SHAPE = 25.0
# Bernstein's inequality puts a peak's nearest bin above 0.85 of it. The rest is for the complement.
_COULD_WIN = 0.6
# A bin that has lost its digits may hide a winner if one this near has this share of the best.
_NEIGHBOURS = 3
_COULD_HIDE = 0.25
# The running sums rank the grid. The paper's formulas settle scores that lie this close.
_TIE_TOLERANCE = 1e-6
_MAX_TIES = 8
_ELEMENTS_PER_CHUNK = 1 << 21
_COLUMNS_PER_TRANSFORM = 4


class _Runs(NamedTuple):
    """Runs of consecutive bins of the paper's grid, ordered by series and then by bin."""

    series: Integers  # (runs,)
    first_bin: Integers  # (runs,); it may lie before the grid
    power: (
        Array  # (runs, bins): the share of rho, or negative where the sums have lost their digits
    )


class FrequencySearch:
    """Bin k is the frequency (k + 1) step, in radians a sample. The series are those of `model`."""

    def __init__(self, model: Pseudoinverse, step: float) -> None:
        backend, xp, samples = model.backend, model.backend.xp, model.samples
        self.model = model
        self.step = step
        self.bins = grid_size(step)
        self.chosen = np.empty((len(model.y), 0), dtype=np.int64)
        df = step / (2 * np.pi)
        stride = math.floor(1 / (_BINS_PER_PEAK * samples * df))
        self._stride = stride if stride > 2 else 1
        self._grid = Grid(df, df, self.bins)
        if self._stride > 1:
            coarse = stride * df
            self._grid = Grid(df - _REACH * coarse, coarse, self.bins // stride + 2 * _REACH + 2)
            self._taps = backend.to_device(_interpolation_taps(stride))
        # Phases count from the middle, which turns a pair but keeps the plane that it spans.
        self._time = xp.arange(1.0, samples + 1) - (samples + 1) / 2
        self._weight = xp.full(samples, samples**-0.5)
        # The fields, (5, series, bins): the complement's cc, cs and ss, and the cosine and sine
        # sums of the residual over its norm. With no columns, cos^2 = (1 + cos 2x) / 2 and so on.
        doubled = backend.grid_sums(self._time, self._weight, self._weight[None], self._grid, 2) / 2
        self._fields = xp.empty((5, len(model.y), self._grid.bins))
        self._fields[0] = 0.5 + doubled.real
        self._fields[1] = doubled.imag
        self._fields[2] = 0.5 - doubled.real
        sums = self._sums(model.y[None])[0]
        self._fields[3] = sums.real
        self._fields[4] = sums.imag
        self._norm = np.ones(len(model.y))
        self._entered = 0  # of the model's columns

    def keep(self, series: Integers) -> None:
        """Goes on with these series alone, in the model too."""
        self.model.keep(series)
        kept = self._fields[:, self.model.backend.to_device(series)]
        self._fields = self.model.backend.xp.ascontiguousarray(kept)
        self._norm = self._norm[series]
        self.chosen = self.chosen[series]

    def choose(self) -> Integers:
        """Each series' best bin that it has not chosen before, or NO_BIN if none would help."""
        self._enter_new_columns()
        series, bins = self._rivals(self._runs())
        counts = np.bincount(series, minlength=len(self.chosen))
        # A row of rivals for each series, with their exact reductions where there are several.
        rivals = np.full((len(counts), max(1, counts.max())), NO_BIN)
        rivals[series, _rank_within(series)] = bins
        gains = np.zeros(rivals.shape)
        first = 0
        while len(contested := np.flatnonzero(counts > max(first, 1))):
            most = max(1, _ELEMENTS_PER_CHUNK // (len(contested) * self.model.samples))
            # No further than most of them reach, since the others' rows are padding.
            part = slice(first, min(first + most, math.ceil(np.median(counts[contested]))))
            omega = self.step * (rivals[contested, part] + 1.0)
            gains[contested, part] = self.model.reductions(contested, omega)
            first = part.stop
        gains[rivals == NO_BIN] = -1.0
        best = rivals[np.arange(len(rivals)), gains.argmax(axis=1)]
        self.chosen = np.column_stack([self.chosen, best])
        return best

    def _sums(self, rows: Array) -> Array:
        """From (count, series, samples) to their transforms, (count, series, bins)."""
        backend = self.model.backend
        flat = backend.xp.ascontiguousarray(rows).reshape(-1, rows.shape[2])
        sums = backend.grid_sums(self._time, self._weight, flat, self._grid)
        return sums.reshape(*rows.shape[:2], -1)

    def _enter_new_columns(self) -> None:
        model = self.model
        backend = model.backend
        # rho is above zero for every series that is still searched.
        norm = np.sqrt(model.rho)
        self._fields[3:] *= backend.to_device((self._norm / norm)[:, None])
        self._norm = norm
        if model.columns == 0:
            self._power = self._score(self._fields)
        for first in range(self._entered, model.columns, _COLUMNS_PER_TRANSFORM):
            part = slice(first, first + _COLUMNS_PER_TRANSFORM)
            q = model.orthogonal[:, part] / backend.to_device(np.sqrt(model.d[:, part, None]))
            sums = self._sums(q.transpose(1, 0, 2))
            # An orthonormal column q with the transform Z takes (q . y) Z off the residual's sums.
            shares = (q @ model.y[:, :, None])[:, :, 0] / backend.to_device(norm[:, None])
            for k, transform in enumerate(sums):
                self._fields[3] -= shares[:, k : k + 1] * transform.real
                self._fields[4] -= shares[:, k : k + 1] * transform.imag
            self._power = self._score(self._fields, sums)
        self._entered = model.columns

    def _score(self, fields: Array, sums: Array | None = None) -> Array:
        """Takes the columns with these transforms off the complements, and scores every bin."""
        xp, flat = self.model.backend.xp, fields.reshape(5, -1)
        if sums is None:
            sums = xp.empty((0, flat.shape[1]), dtype=complex)
        sums = sums.reshape(len(sums), flat.shape[1])
        power = self.model.backend.update_and_score(flat, sums, xp.zeros(len(sums)), 1.0)
        return power.reshape(fields.shape[1:])

    def _runs(self) -> _Runs:
        xp, power, stride = self.model.backend.xp, self._power, self._stride
        if stride == 1:
            return _Runs(np.arange(len(power)), np.zeros(len(power), np.int64), power)
        inner = power[:, _REACH:-_REACH]
        width = inner.shape[1]
        shifts = range(_REACH - _NEIGHBOURS, _REACH + _NEIGHBOURS + 1)
        beside = reduce(xp.maximum, (power[:, shift : shift + width] for shift in shifts))
        best = inner.max(axis=1, keepdims=True)
        is_hidden = (inner < 0) & ((beside < 0) | (beside > _COULD_HIDE * best))
        found = to_host(xp.flatnonzero((inner >= _COULD_WIN * best) | is_hidden))
        series, centre = np.divmod(found, width)
        around = (series * power.shape[1] + centre)[:, None] + np.arange(2 * _REACH + 1)
        fine = self._fields.reshape(5, -1)[:, self.model.backend.to_device(around)] @ self._taps
        return _Runs(series, stride * centre - stride // 2, self._score(xp.ascontiguousarray(fine)))

    def _rivals(self, runs: _Runs) -> tuple[Integers, Integers]:
        """The series and bins, ordered by series, that only the exact formulas can tell apart."""
        backend, xp = self.model.backend, self.model.backend.xp
        power, width = runs.power, runs.power.shape[1]
        # Bins beyond the grid's ends, and those chosen before, are out.
        offset = xp.arange(width)
        first_bin = backend.to_device(runs.first_bin[:, None])
        power = xp.where((offset >= -first_bin) & (offset < self.bins - first_bin), power, 0.0)
        earlier = self.chosen[runs.series] - runs.first_bin[:, None]
        run, step = np.nonzero((earlier >= 0) & (earlier < width))
        power[backend.to_device(run), backend.to_device(earlier[run, step])] = 0.0

        best = np.zeros(len(self.chosen))
        np.maximum.at(best, runs.series, to_host(power.max(axis=1)))
        threshold = backend.to_device(best[runs.series, None] * (1 - _TIE_TOLERANCE))
        close = to_host(xp.flatnonzero(power > threshold))
        close = close[_rank_within(runs.series[close // width]) < _MAX_TIES]
        run, place = np.divmod(np.append(close, to_host(xp.flatnonzero(power < 0))), width)
        order = np.argsort(runs.series[run], kind="stable")
        return runs.series[run][order], (runs.first_bin[run] + place)[order]


def grid_size(step: float) -> int:
    """How many of step, 2 step, ... are at most pi, with an allowance for rounding."""
    return math.floor(np.pi / step + 1e-9)


def _rank_within(series: Integers) -> Integers:
    """0, 1, ... along each run of equal entries, which ascend."""
    return np.arange(len(series)) - np.searchsorted(series, series)


def _interpolation_taps(stride: int) -> Array:
    """(coarse bins around a centre, the `stride` fine bins that are nearest to it)."""
    fine = (np.arange(stride) - stride // 2) / stride
    distance = np.arange(-_REACH, _REACH + 1)[:, None] - fine
    window = np.i0(_KAISER_SHAPE * np.sqrt(1 - (distance / (_REACH + 0.5)) ** 2))
    return np.sinc(distance) * window / np.i0(_KAISER_SHAPE)
