"""A series with its starting model projected out, in the units that the kernels expect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schurcast.backend import Batch, ScanKernels, namespace
from schurcast.data.observations import Observations
from schurcast.errors import InputError
from schurcast.spectral.core.grids import Cadence, find_cadence
from schurcast.spectral.core.regressors import Regressors
from schurcast.types import Array

_EPSILON = float(np.finfo(float).eps)


def project_out(basis: Array, column: Array) -> Array:
    """Gram-Schmidt in place, twice so that the result is orthogonal to rounding. The shares."""
    shares = basis @ column
    column -= shares @ basis
    again = basis @ column
    column -= again @ basis
    return shares + again


def _length(vector: Array) -> float:
    return math.sqrt(float(vector @ vector))


@dataclass(frozen=True)
class Projection:
    """weight * (y - model) = scale * residual, with sum(weight^2) = 1 and |residual| = 1 or 0."""

    data: Observations
    regressors: Regressors
    rows: Array  # (columns + 1, samples): the orthonormal basis, then the residual
    mix: Array | None  # basis = weight * (mix @ [1, regressor columns]); None for the mean alone
    scale: float
    unit_error: float  # 1 / sqrt(sum(1 / dy^2))
    rounding: float  # of y, as a share of the residual's length

    @property
    def columns(self) -> int:
        return len(self.rows) - 1

    @property
    def reach(self) -> float:
        return self.data.span / 2

    @property
    def dof(self) -> int:
        return len(self.data.time) - self.columns

    @cached_property
    def cadence(self) -> Cadence:
        return find_cadence(self.data.time)

    @cached_property
    def effective_span(self) -> float:
        """sqrt(4 pi var(t)) under the weights: the trials in a unit of bandwidth."""
        weighted = self.rows[0] * (self.data.time / self.reach)
        variance = float(weighted @ weighted) - float(weighted @ self.rows[0]) ** 2
        return self.reach * math.sqrt(4 * math.pi * max(variance, 0.0))

    def shares_model_with(self, other: "Projection") -> bool:
        return (
            self.rows.shape == other.rows.shape
            and type(self.rows) is type(other.rows)
            and bool((self.data.time == other.data.time).all())
            and bool((self.rows[:-1] == other.rows[:-1]).all())
        )


def project_model(data: Observations, regressors: Regressors, nterms: int = 1) -> Projection:
    xp = namespace(data.time)
    samples = len(data.time)
    columns, noise = regressors.columns(data.time, data.span / 2)
    rows = xp.empty((len(columns) + 2, samples))
    weight = rows[0]
    if data.error is None:
        unit_error = 1 / math.sqrt(samples)
        weight[...] = unit_error
    else:
        least = float(data.error.min())
        xp.divide(least, data.error, out=weight)
        norm = _length(weight)
        weight /= norm
        unit_error = least / norm
    rank, mix = _orthonormalise(rows, columns, noise) if columns else (1, None)
    if samples <= rank + 2 * nterms:
        raise InputError(
            f"The series has {samples} usable samples, and the model with its {nterms} harmonic(s) "
            f"has {rank + 2 * nterms} columns. Give more samples, or fewer harmonics or regressors."
        )

    # Taking off a sample's own value is exact, so a tiny signal survives on a huge offset.
    residual, offset = rows[rank], float(data.value[samples // 2])
    xp.subtract(data.value, offset, out=residual)
    size = max(float(residual.max()), -float(residual.min())) or 1.0
    residual /= size
    residual *= weight
    before = _length(residual)
    project_out(rows[:rank], residual)
    after = _length(residual)
    rounding = _EPSILON * (0.5 * abs(offset) / size + 50 * before)
    if after <= rounding:
        residual[...] = 0
        return Projection(data, regressors, rows[: rank + 1], mix, 0.0, unit_error, 1.0)
    residual /= after
    return Projection(
        data, regressors, rows[: rank + 1], mix, after * size, unit_error, rounding / after
    )


def _orthonormalise(rows: Array, columns: list[Array], noise: list[float]) -> tuple[int, Array]:
    """Fills rows[1:] with the columns that add a direction. Returns the rank and the mix."""
    xp = namespace(rows)
    mix = xp.eye(len(columns) + 1)
    rank = 1
    for index, (values, rounding) in enumerate(zip(columns, noise, strict=True), start=1):
        offset = float(values[len(values) // 2])
        column = values - offset
        size = float(abs(column).max()) or 1.0
        column *= rows[0] / size
        floor = 1e-12 * _length(column) + 4 * rounding / size
        shares = project_out(rows[:rank], column)
        if (norm := _length(column)) > floor:
            expansion = xp.zeros(len(mix))
            expansion[0], expansion[index] = -offset / size, 1 / size
            rows[rank], mix[rank] = column / norm, (expansion - shares @ mix[:rank]) / norm
            rank += 1
    return rank, mix[:rank]


def ragged_batch(projections: Sequence[Projection], backend: ScanKernels) -> Batch:
    """Series with the same number of model columns, each with its own sampling."""
    offsets = np.cumsum(
        [0] + [len(projection.data.time) for projection in projections], dtype=np.int64
    )
    time = _join([projection.data.time for projection in projections], 0, backend)
    rows = _join([projection.rows for projection in projections], 1, backend)
    return Batch(offsets, time, rows, projections[0].columns)


def shared_batch(projections: Sequence[Projection], backend: ScanKernels) -> Batch:
    """Series that differ only in their values."""
    first = projections[0]
    rows = _join(
        [first.rows, *(projection.rows[-1:] for projection in projections[1:])], 0, backend
    )
    offsets = np.array([0, len(first.data.time)], dtype=np.int64)
    return Batch(offsets, backend.to_device(first.data.time), rows, first.columns)


def _join(arrays: list[Array], axis: int, backend: ScanKernels) -> Array:
    if len(arrays) == 1:
        return backend.to_device(arrays[0])
    if namespace(*arrays) is np:
        return backend.to_device(np.concatenate(arrays, axis))
    return backend.xp.concatenate([backend.to_device(array) for array in arrays], axis)
