"""The spectrum under a banded precision Q, exactly, at the cost of FFTs.

With e = exp(2 pi i f t), a candidate's products with the model and the residual are transforms of
Q times each of them. Its products with itself, e . Q e and conj(e) . Q e, are transforms over the
sums and the differences of the pairs of times that Q joins.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from schurcast.backend import Batch, Grid, ScanKernels, to_host
from schurcast.backend.constants import (
    ILL_CONDITIONED,
    LARGEST_POWER,
    LARGEST_SQUARED_COEFFICIENTS,
    SMALLEST_PIVOT,
)
from schurcast.backend.selection import cpu_backend
from schurcast.spectral.core.projection import Projection, project_out
from schurcast.spectral.correlated.whitening import Factor
from schurcast.types import Array, Floats

_EPSILON = float(np.finfo(float).eps)
_SUMS_AT_A_TIME = 1 << 22  # complex numbers: 64 MB
_BINS_PER_ITEM = 1024


@dataclass(frozen=True)
class Whitened:
    """A batch on the host in which W (y - model) = scale * residual, and trace(W' W) = 1."""

    time: Floats
    factor: Factor
    rows: Floats  # (columns + 1, samples): the orthonormal model, then the residual of length 1
    scale: Floats  # (series,), as is the next
    norm: Floats  # what the factor was divided by

    @classmethod
    def of(cls, projection: Projection, factor: Factor) -> "Whitened":
        segments = factor.segments
        factor, norm = factor.normalised()
        rows = factor.apply(cpu_backend(1), unweighted(projection))
        for count, row in enumerate(rows):
            project_out(segments, rows[:count], row)
            length = np.sqrt(segments.sum(row**2))
            row /= segments.expand(np.where(length > 0, length, 1.0))
        return cls(projection.curves.time, factor, rows, projection.scale * length, norm)

    @cached_property
    def pairs(self) -> "PairSums":
        """For a batch of one."""
        return PairSums(self.time, self.factor)

    def of_series(self, series: int) -> "Whitened":
        if len(self.scale) == 1:
            return self
        part = slice(*self.factor.segments.offsets[series : series + 2])
        return Whitened(
            time=self.time[part],
            factor=self.factor.of(series),
            rows=self.rows[:, part].copy(),
            scale=self.scale[series : series + 1],
            norm=self.norm[series : series + 1],
        )


def unweighted(projection: Projection) -> Floats:
    """The model's columns and the residual, in which the data are `scale` times the last."""
    rows = to_host(projection.rows)
    return rows / np.maximum(rows[0], 1e-150)


class PairSums:
    """The sums of Q[i, k] exp(2 pi i f (a t[i] + b t[k])) over the pairs of one series."""

    def __init__(self, time: Floats, factor: Factor) -> None:
        self.time = time
        band = factor.precision()
        self.later, distance = np.nonzero(band.T)
        self.earlier = self.later - distance
        # The sums run over i >= k and over i <= k, so each takes half of the diagonal.
        band[0] /= 2
        self.values = band[distance, self.later]
        self._merged: dict[tuple[int, int], tuple[Array, Array]] = {}

    def on_grid(self, backend: ScanKernels, a: int, b: int, grid: Grid) -> Array:
        """(1, bins). For b = -a only the real part holds, and the true sum has no other."""
        points, values = map(backend.to_device, self._points(a, b))
        return backend.grid_sums(points, values, backend.xp.ones((1, len(values))), grid)

    def power_gain(self, frequency: Floats) -> Floats:
        """|W e|^2 at any frequencies: how much of a wave the whitening lets through."""
        points, values = self._points(1, -1)
        ones = np.ones((1, len(values)))
        wanted = np.ascontiguousarray(frequency)
        return cpu_backend().direct_sums(points, values, ones, wanted)[0].real

    def _points(self, a: int, b: int) -> tuple[Floats, Floats]:
        """The ascending a t[i] + b t[k], and their weights."""
        if (a, b) not in self._merged:
            first: Array = self.later
            second: Array = self.earlier
            values: Array = 2 * self.values
            if a != abs(b):  # a pair's two orders give other points
                first = np.append(self.later, self.earlier)
                second = np.append(self.earlier, self.later)
                values = np.tile(self.values, 2)
            if self._lattice is None:
                points = a * self.time[first] + b * self.time[second]
                order = np.argsort(points)
                points = points[order]
                values = values[order]
            else:  # many pairs share a point
                cells, step = self._lattice
                places = a * cells[first] + b * cells[second]
                totals = np.bincount(places - places.min(), values)
                used = np.flatnonzero(totals)
                points = (used + places.min()) * step + (a + b) * self.time[0]
                values = totals[used]
            self._merged[a, b] = points, values
        return self._merged[a, b]

    @cached_property
    def _lattice(self) -> tuple[Array, float] | None:
        """Each time's cell, and the step, if they keep to a dense lattice within their rounding."""
        gaps = np.diff(self.time)
        span = self.time[-1] - self.time[0]
        steps = round(span / gaps[gaps > 0].min())
        if steps > len(self.values):
            return None
        position = (self.time - self.time[0]) * (steps / span)
        cells = np.rint(position)
        is_exact = np.abs(position - cells).max() <= 4 * _EPSILON * steps
        return (cells.astype(np.int64), span / steps) if is_exact else None


class Scorer:
    """The scores of a whitened batch on one back end: the standard power, or the amplitude."""

    def __init__(self, backend: ScanKernels, whitened: Whitened, nterms: int) -> None:
        self.backend = backend
        self.whitened = whitened
        self.nterms = nterms
        self.factor = whitened.factor.on(backend)
        self.batch = Batch(
            offsets=whitened.factor.segments.offsets,
            time=backend.to_device(whitened.time),
            rows=backend.to_device(whitened.rows),
            columns=len(whitened.rows) - 1,
        )

    def with_residual(self, residual: Array) -> "Scorer":
        """For another residual of unit length, on the device."""
        twin = copy.copy(self)
        vars(twin).pop("_precision_rows", None)
        rows = self.backend.xp.concatenate([self.batch.rows[:-1], residual[None]])
        twin.batch = replace(self.batch, rows=rows)
        return twin

    def power(self, frequency: Floats) -> Floats:
        """`listed`, from the host and to it."""
        return to_host(self.listed(self.backend.to_device(frequency)))

    def listed(self, frequency: Array, amplitude: bool = False) -> Array:
        """At `frequency`, (series, count), by explicit orthogonalisation; 0 at NaN."""
        backend = self.backend
        batch = self.batch
        scores = backend.xp.zeros(frequency.shape)
        if not backend.is_compiled:
            for series, wanted in enumerate(frequency):
                one = replace(self.whitened, rows=batch.rows).of_series(series)
                for part in _parts(np.flatnonzero(~np.isnan(wanted)), self.nterms * len(one.time)):
                    scores[series, part] = self._plain_listed(one, wanted[part], amplitude)
            return scores
        longest = int(self.factor.segments.lengths.max())
        passes = len(self.factor.weights) + 4 * (batch.columns + self.nterms)
        backend.run(
            "whitened_scores",
            frequency.size,
            backend.to_device(batch.offsets),
            batch.time,
            batch.rows,
            len(batch.time),
            batch.columns,
            self.factor.weights,
            backend.to_device(self.factor.memory),
            backend.xp.ascontiguousarray(frequency),
            frequency.shape[1],
            self.nterms,
            int(amplitude),
            scores,
            cost=4.0 * longest * self.nterms * (10 + passes),
            scratch=(2 * self.nterms + 2) * longest,
        )
        return scores

    def on_grid(self, grid: Grid, amplitude: bool = False) -> Array:
        """The spectrum, (bins,), of a batch of one."""
        parts = [
            self._on_part(
                Grid(grid.fmin + first * grid.df, grid.df, min(self.step, grid.bins - first)),
                amplitude,
            )
            for first in range(0, grid.bins, self.step)
        ]
        return parts[0] if len(parts) == 1 else self.backend.xp.concatenate(parts)

    @property
    def step(self) -> int:
        """The bins whose sums are held at once."""
        return _SUMS_AT_A_TIME // (self.nterms * (self.nterms + self.batch.columns + 2))

    @cached_property
    def _precision_rows(self) -> Array:
        return self.factor.apply(self.backend, self.batch.rows, transposed=True)

    def _on_part(self, grid: Grid, amplitude: bool) -> Array:
        backend, xp, time = self.backend, self.backend.xp, self.batch.time
        harmonics = range(1, self.nterms + 1)
        pairs = [(a, b) for a in harmonics for b in range(1, a + 1)]
        ones = xp.ones(len(time))
        columns, plus, minus = (
            sums[0] if len(sums) == 1 else xp.concatenate(sums)
            for sums in (
                [backend.grid_sums(time, ones, self._precision_rows, grid, a) for a in harmonics],
                [self.whitened.pairs.on_grid(backend, a, b, grid) for a, b in pairs],
                [self.whitened.pairs.on_grid(backend, a, -b, grid) for a, b in pairs],
            )
        )
        for place, (a, b) in enumerate(pairs):
            if a == b:
                minus[place].imag = 0.0
        if backend.is_compiled:
            scores = xp.empty(grid.bins)
            backend.run(
                "score_whitened_sums",
                -(-grid.bins // _BINS_PER_ITEM),
                *(columns, plus, minus),
                grid.bins,
                self.nterms,
                self.batch.columns,
                _BINS_PER_ITEM,
                int(amplitude),
                scores,
                cost=8.0 * _BINS_PER_ITEM * self.nterms**2 * (self.nterms + self.batch.columns),
            )
        else:
            scores = _plain_scores(columns, plus, minus, self.nterms, amplitude)
        unsure = xp.flatnonzero(scores < 0)
        if amplitude:
            scores = xp.sqrt(abs(scores))
        if len(unsure):
            scores[unsure] = self.listed(grid.at(unsure)[None], amplitude)[0]
        return scores

    def _plain_listed(self, one: Whitened, frequency: Floats, amplitude: bool) -> Floats:
        # cos - 1 keeps its digits near zero frequency, and the mean is in the model.
        turns = np.outer(frequency, one.time)
        harmonics = np.arange(1, self.nterms + 1)[:, None]
        half = np.pi * (turns - np.rint(turns))[:, None] * harmonics
        waves = np.stack([-2 * np.sin(half) ** 2, np.sin(2 * half)], axis=2)
        waves = one.factor.apply(self.backend, waves.reshape(len(frequency), -1, len(one.time)))
        # What the rounding of the columns and of their phases could leave behind is no direction.
        rounding = 1e-13 * np.linalg.norm(waves, axis=2).max(axis=1)
        rounding += 16 * np.pi * _EPSILON * self.nterms * np.abs(turns).max(axis=1)
        basis = one.rows[:-1]
        for _ in range(2):
            waves -= waves @ basis.T @ basis
        mix, sizes, directions = np.linalg.svd(waves, full_matrices=False)
        shares = directions @ one.rows[-1] * (sizes > rounding[:, None])
        if not amplitude:
            return np.minimum((shares**2).sum(axis=1), 1.0)
        coefficients = mix[:, :2] @ (shares / np.maximum(sizes, 1e-300))[..., None]
        return np.linalg.norm(coefficients[..., 0], axis=1)


def _parts(indices: Array, cost: int) -> Iterator[Array]:
    step = max(1, _SUMS_AT_A_TIME // (8 * cost))
    return (indices[first : first + step] for first in range(0, len(indices), step))


def _plain_scores(columns: Array, plus: Array, minus: Array, nterms: int, amplitude: bool) -> Array:
    """`score_whitened_sums` in NumPy."""
    bins = columns.shape[1]
    # (rows, cos 1, sin 1, cos 2, ..., bins)
    sums = columns.reshape(nterms, -1, bins).swapaxes(0, 1)
    sums = np.stack([sums.real, sums.imag], axis=2).reshape(len(sums), 2 * nterms, bins)
    matrix = np.empty((2 * nterms, 2 * nterms, bins))
    for place, (a, b) in enumerate(zip(*np.tril_indices(nterms), strict=True)):
        total, difference = (plus[place] + minus[place]) / 2, (plus[place] - minus[place]) / 2
        block = np.array([[total.real, difference.imag], [total.imag, -difference.real]])
        matrix[2 * a : 2 * a + 2, 2 * b : 2 * b + 2] = block
        matrix[2 * b : 2 * b + 2, 2 * a : 2 * a + 2] = block.swapaxes(0, 1)
    matrix -= np.einsum("cif,cjf->ijf", sums[:-1], sums[:-1])

    # Gauss-Jordan elimination leaves the coefficients in `solved`.
    solved = sums[-1].copy()
    is_sure = np.ones(bins, dtype=bool)
    for j in range(2 * nterms):
        is_sure &= matrix[j, j] > SMALLEST_PIVOT
        pivot = np.where(is_sure, matrix[j, j], np.inf)
        row, right = matrix[j] / pivot, solved[j] / pivot
        solved -= matrix[:, j] * right
        matrix -= matrix[:, j, None] * row
        matrix[j], solved[j] = row, right
    power = (solved * sums[-1]).sum(axis=0)
    is_sure &= (power < LARGEST_POWER) & ((solved**2).sum(axis=0) < LARGEST_SQUARED_COEFFICIENTS)
    return np.where(is_sure, (solved[:2] ** 2).sum(axis=0) if amplitude else power, ILL_CONDITIONED)
