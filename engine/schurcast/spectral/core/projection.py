"""Series with their model projected out, in the kernels' units: kernels/projection.cuh."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from schurcast.backend import Batch, ScanKernels, to_host
from schurcast.backend.selection import cpu_backend
from schurcast.backend.series_constants import RULES
from schurcast.data.curves import Curves, take_samples
from schurcast.data.segments import Segments
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.types import Booleans, Floats, Integers

_EPSILON = float(np.finfo(float).eps)
_CACHED = ("dof", "is_dominated", "effective_span")
SUMMARY_ROWS = 6  # of the kernels' Summary, before those that tell which columns are independent


@dataclass
class Projection:
    """weight * (y - model) = scale * residual, with sum(weight^2) = 1 and |residual| = 1 or 0.

    A column that adds no direction to a series is zero there. `rows` is where the curves' samples
    are, and what is per series is on the host.
    """

    curves: Curves
    rows: Floats  # (columns + 1, samples): the weights, the rest of the basis, then the residual
    is_independent: Booleans  # (given columns, series)
    scale: Floats  # (series,), as are the next two
    unit_error: Floats  # 1 / sqrt(sum(1 / dy^2))
    rounding: Floats  # of y, as a share of the residual's length

    @classmethod
    def from_summary(cls, curves: Curves, rows: Floats, summary: Floats) -> "Projection":
        """`summary`: the fields of Summary in kernels/projection.cuh, (fields, series)."""
        projection = cls(
            curves=curves,
            rows=rows,
            is_independent=summary[SUMMARY_ROWS:].astype(bool),
            scale=summary[0],
            unit_error=summary[1],
            rounding=summary[2],
        )
        return projection.knowing(
            dof=summary[3].astype(np.int64),
            is_dominated=summary[4].astype(bool),
            effective_span=summary[5],
        )

    @property
    def columns(self) -> int:
        return len(self.rows) - 1

    @cached_property
    def dof(self) -> Integers:
        return self.curves.segments.lengths - 1 - self.is_independent.sum(axis=0)

    @cached_property
    def effective_span(self) -> Floats:
        """sqrt(4 pi var(t)) under the weights: the independent trials per unit of bandwidth."""
        segments = self.curves.segments
        weight = self.rows[0]
        weighted = weight * self.curves.time / segments.expand(self.curves.span)
        variance = segments.sum(weighted**2) - segments.sum(weighted * weight) ** 2
        return self.curves.span * np.sqrt(4 * np.pi * np.maximum(variance, 0.0))

    @cached_property
    def is_dominated(self) -> Booleans:
        """Whether the far points carry much of each series' chi-square."""
        shares = self.curves.segments.sum(self.rows[-1] ** 2 * self.far_points())
        return shares > RULES.DOMINANT_SHARE

    def far_points(self) -> Booleans:
        """The samples far out in the tails."""
        segments = self.curves.segments
        return self.rows[-1] ** 2 > segments.expand(RULES.FAR_SQUARE / segments.lengths)

    def residual(self) -> Floats:
        """In the data's units, without the weights."""
        return self.rows[-1] * self.curves.segments.expand(self.scale) / self.rows[0]

    def batch(self, backend: ScanKernels) -> Batch:
        time = backend.to_device(self.curves.time)
        return Batch(self.curves.segments.offsets, time, backend.to_device(self.rows), self.columns)

    def select(self, chosen: Booleans) -> "Projection":
        if np.count_nonzero(chosen) == len(chosen):
            return self
        known = vars(self)
        return Projection(
            curves=self.curves.select(chosen),
            rows=take_samples(self.rows, np.repeat(chosen, self.curves.segments.lengths)),
            is_independent=self.is_independent[:, chosen],
            scale=self.scale[chosen],
            unit_error=self.unit_error[chosen],
            rounding=self.rounding[chosen],
        ).knowing(**{name: known[name][chosen] for name in _CACHED if name in known})

    def knowing(self, **per_series: Floats | Integers | Booleans) -> "Projection":
        """Itself, with cached properties that a kernel has found."""
        vars(self).update(per_series)
        return self

    def on_host(self) -> "Projection":
        return replace(self, curves=self.curves.on_host(), rows=to_host(self.rows))

    def too_short(self, nterms: int) -> dict[int, InputError]:
        if self.dof.item(self.dof.argmin()) > 2 * nterms:
            return {}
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
            for series in (self.dof <= 2 * nterms).nonzero()[0].tolist()
        }


def project_model(
    curves: Curves,
    columns: Sequence[Floats] = (),
    *,
    degree: int = 0,
    with_bands: bool = False,
    backend: ScanKernels | None = None,
) -> Projection:
    """The model is the mean, a trend of that degree, the columns, and the bands' offsets."""
    backend = backend or cpu_backend()
    bands = int(curves.bands.max()) if with_bands and curves.band is not None else 0
    if not backend.is_compiled:
        reach = curves.segments.expand(curves.span / 2)
        trend = [(curves.time / reach) ** power for power in range(1, degree + 1)]
        offsets = [np.asarray(curves.band == band, float) for band in range(1, bands)]
        return _project(curves, [*trend, *columns, *offsets])

    move = backend.to_device
    series = len(curves)
    samples = len(curves.time)
    added = degree + len(columns) + max(bands - 1, 0)
    rows = backend.xp.empty((added + 2, samples))
    summary = backend.xp.empty((SUMMARY_ROWS + added, series))
    # An array that the kernel does not read is stood in for by another of its type.
    starts = move(curves.segments.offsets)
    value = move(curves.value)
    error = value if curves.error is None else move(curves.error)
    given = move(np.array(columns, dtype=float)) if len(columns) else value
    band = move(curves.band) if bands else starts  # type: ignore[arg-type]
    backend.run(
        "project_series",
        series,
        *(series, starts, samples, move(curves.time), value, error, curves.error is not None),
        *(degree, given, len(columns), band, bands, rows, summary),
        cost=4 * (added + 2) ** 2 * curves.segments.longest,
    )
    projection = Projection.from_summary(curves, rows, to_host(summary))
    if added and not (is_used := projection.is_independent.any(axis=1)).all():
        projection.rows = rows[move(np.flatnonzero(np.r_[True, is_used, True]))]
    return projection


def project_out(segments: Segments, basis: Iterable[Floats], column: Floats) -> None:
    """Gram-Schmidt in place, twice so that the result is orthogonal to rounding."""
    for row in [*basis] * 2:
        column -= row * segments.expand(segments.sum(row * column))


def _project(curves: Curves, columns: Sequence[Floats]) -> Projection:
    segments = curves.segments
    error = np.ones(len(curves.time))
    if curves.error is not None:
        error = np.where(curves.error > 0, curves.error, 1.0)
    # Ratios to the least error are at most 1, so their squares cannot overflow.
    least = segments.min(error)
    weight = segments.expand(least) / error
    norm = np.sqrt(segments.sum(weight**2))
    weight /= segments.expand(norm)

    basis = [weight]
    is_independent = np.empty((len(columns), len(curves)), dtype=bool)
    for index, values in enumerate(columns):
        column, length, _ = _remainder(
            segments, basis, values, RULES.COLUMN_TOLERANCE, RULES.COLUMN_ULPS
        )
        is_independent[index] = length > 0
        if length.any():
            basis.append(column)
    residual, scale, rounding = _remainder(
        segments, basis, curves.value, RULES.VALUE_TOLERANCE, RULES.VALUE_ULPS
    )
    return Projection(
        curves=curves,
        rows=np.stack([*basis, residual]),
        is_independent=is_independent,
        scale=scale,
        unit_error=least / norm,
        rounding=rounding,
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
