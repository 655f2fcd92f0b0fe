"""Series with their model projected out, in the units that the kernels expect."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schurcast.backend import Batch, ScanKernels
from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.types import Booleans, Floats, Integers

_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Projection:
    """weight * (y - model) = scale * residual, with sum(weight^2) = 1 and |residual| = 1 or 0.

    A column that adds no direction to a series is zero there.
    """

    curves: Curves
    rows: Floats  # (columns + 1, samples): the weights, the rest of the basis, then the residual
    is_independent: Booleans  # (given columns, series)
    scale: Floats  # (series,), as are the next two
    unit_error: Floats  # 1 / sqrt(sum(1 / dy^2))
    rounding: Floats  # of y, as a share of the residual's length

    @property
    def columns(self) -> int:
        return len(self.rows) - 1

    @cached_property
    def dof(self) -> Integers:
        return self.curves.segments.lengths - 1 - self.is_independent.sum(axis=0)

    @cached_property
    def effective_span(self) -> Floats:
        """sqrt(4 pi var(t)) under the weights: the independent trials per unit of bandwidth."""
        segments, weight = self.curves.segments, self.rows[0]
        weighted = weight * self.curves.time / segments.expand(self.curves.span)
        variance = segments.sum(weighted**2) - segments.sum(weighted * weight) ** 2
        return self.curves.span * np.sqrt(4 * np.pi * np.maximum(variance, 0.0))

    def residual(self) -> Floats:
        """In the data's units, without the weights."""
        return self.rows[-1] * self.curves.segments.expand(self.scale) / self.rows[0]

    def batch(self, backend: ScanKernels) -> Batch:
        time, rows = map(backend.to_device, (self.curves.time, self.rows))
        return Batch(self.curves.segments.offsets, time, rows, self.columns)

    def select(self, chosen: Booleans) -> "Projection":
        if chosen.all():
            return self
        rows = np.compress(np.repeat(chosen, self.curves.segments.lengths), self.rows, axis=1)
        per_series = self.scale[chosen], self.unit_error[chosen], self.rounding[chosen]
        return Projection(
            self.curves.select(chosen), rows, self.is_independent[:, chosen], *per_series
        )

    def too_short(self, nterms: int) -> dict[int, InputError]:
        samples = self.curves.segments.lengths
        return {
            series: InputError(
                Note(
                    "The series has {samples} usable samples, and the model with its {nterms} "
                    "harmonic(s) has {columns} columns. Give more samples, or fewer harmonics, "
                    "bands or regressors.",
                    samples=int(samples[series]),
                    nterms=nterms,
                    columns=int(samples[series] - self.dof[series]) + 2 * nterms,
                )
            )
            for series in np.flatnonzero(self.dof <= 2 * nterms).tolist()
        }


def project_out(segments: Segments, basis: Iterable[Floats], column: Floats) -> None:
    """Gram-Schmidt in place, twice so that the result is orthogonal to rounding."""
    for row in [*basis] * 2:
        column -= row * segments.expand(segments.sum(row * column))


def project_model(curves: Curves, columns: Iterable[Floats] = ()) -> Projection:
    """The model is the mean and the columns."""
    segments = curves.segments
    if curves.error is None:
        unit_error = segments.lengths**-0.5
        weight = np.repeat(unit_error, segments.lengths)
    else:
        error = np.where(curves.error > 0, curves.error, 1.0)
        least = segments.min(error)
        weight = segments.expand(least) / error
        norm = np.sqrt(segments.sum(weight**2))
        weight /= segments.expand(norm)
        unit_error = least / norm

    basis, is_independent = [weight], []
    for values in columns:
        column, length, _ = _remainder(segments, basis, values, 1e-12, 4.0)
        is_independent.append(length > 0)
        basis += [column] * bool(length.any())
    residual, scale, rounding = _remainder(segments, basis, curves.value, 50 * _EPSILON, 0.5)
    independent = np.array(is_independent, dtype=bool).reshape(-1, len(curves))
    return Projection(
        curves, np.stack([*basis, residual]), independent, scale, unit_error, rounding
    )


def _remainder(
    segments: Segments, basis: list[Floats], values: Floats, tolerance: float, ulps: float
) -> tuple[Floats, Floats, Floats]:
    """What the basis leaves of the weighted values, at unit length; that length; its rounding.

    What is shorter than `tolerance` of the whole, plus `ulps` of the values' offset, is zero.
    """
    # Taking off a sample's own value is exact, so a tiny signal survives on a huge offset.
    offset = segments.middle(values)
    column = values - segments.expand(offset)
    size = np.maximum(segments.max(column), -segments.min(column))
    size[size == 0] = 1.0
    column /= segments.expand(size)
    column *= basis[0]
    floor = tolerance * np.sqrt(segments.sum(column**2)) + ulps * _EPSILON * np.abs(offset) / size
    project_out(segments, basis, column)
    length = np.sqrt(segments.sum(column**2))
    length[length <= floor] = np.inf
    column /= segments.expand(length)
    is_zero = np.isinf(length)
    return column, np.where(is_zero, 0.0, length) * size, np.where(is_zero, 1.0, floor / length)
