"""The linear part of a fit: the mean, the trend, the offsets and the caller's own columns."""

from dataclasses import replace

import numpy as np

from schurcast.data.observations import Observations
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.regressors import Regressors
from schurcast.spectral.extraction.red_noise import LineColumns, RedNoise
from schurcast.types import Floats

_POWERS = ("slope", "quadratic", "cubic")
_MAX_LINES = 24


def linear_coefficients(projection: Projection, columns: list[Floats], rest: Floats) -> Floats:
    """The constant's, then the columns'; 0 for a redundant one.

    `rest` is the data less the lines.
    """
    basis, used = projection.rows[:-1], np.flatnonzero(projection.is_independent[:, 0])
    # Taking off a sample's own value is exact, so a small effect survives on a huge offset.
    shares = np.column_stack(
        [basis @ basis[0], *(basis @ (basis[0] * (columns[k] - columns[k][0])) for k in used)]
    )
    solution = np.linalg.solve(np.triu(shares), basis @ (basis[0] * (rest - rest[0])))
    linear = np.zeros(1 + len(columns))
    linear[1 + used] = solution[1:]
    linear[0] = solution[0] + rest[0] - linear[1:] @ np.array([column[0] for column in columns])
    return linear


def linear_terms(
    data: Observations,
    regressors: Regressors,
    linear: Floats,
    error: Floats | None,
    lines: LineColumns,
    residual: Floats,
) -> tuple[list[str], Floats, Floats]:
    """Names, values and standard errors. `error` is what the fit was weighted with."""
    reach = data.span / 2
    columns = regressors.columns(data.time, reach, data.band)
    projection = project_model(replace(data.curves, error=error), columns)
    weight, is_used = projection.rows[0], np.append(True, projection.is_independent[:, 0])
    red, unit = RedNoise(data.time, weight), np.abs(residual).max() or 1.0
    overlap = red.overlap(lines.frequency)
    slowest = np.argsort(-overlap)[:_MAX_LINES]
    basis, weighted = projection.rows[:-1], weight * residual / unit
    dof = max(1, len(weight) - len(basis) - 2 * len(overlap) - int(lines.free.sum()))
    model = LineColumns(
        basis, lines.frequency[slowest], lines.coefficients[slowest], lines.free[slowest]
    )
    covariance = red.covariance(model, weighted, dof)[0][: len(basis), : len(basis)]

    # Each coefficient is a combination of the orthonormal basis's.
    design = np.stack([np.ones(len(weight)), *columns])[is_used] * weight
    mix = np.linalg.inv(np.triu(basis @ design.T))
    variance = np.vecdot(mix @ covariance, mix)
    if red.is_binned:  # correlations within a bin show in the scatter of the bins' own estimates
        variance = np.maximum(variance, (red.bins.sum(mix @ basis * weighted) ** 2).sum(axis=1))
    errors = np.full(len(linear), np.nan)
    errors[is_used] = unit * np.sqrt(variance)

    names = ["mean", *_POWERS[: regressors.degree]]
    scale = np.append(
        reach ** -np.arange(regressors.degree + 1.0), np.ones(len(linear) - len(names))
    )
    names += [
        f"{wave} {frequency:.8g}" for frequency in regressors.frequencies for wave in ("cos", "sin")
    ]
    if regressors.constituents is not None:
        names += [
            f"{wave} {name}" for name in regressors.constituents.names for wave in ("cos", "sin")
        ]
    names += regressors.covariate_names()
    first_band = [len(names)] * bool(data.bands)
    names += [f"offset {band}" for band in data.bands]
    return (
        names,
        np.insert(linear * scale, first_band, 0.0),
        np.insert(errors * scale, first_band, 0.0),
    )
