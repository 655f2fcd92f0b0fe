"""The linear part of a fit (the mean, the trend, the offsets, given columns), and its errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from schurcast.backend.selection import cpu_backend
from schurcast.data.observations import Observations
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.core.regressors import Regressors
from schurcast.spectral.correlated.binning import TimeBins
from schurcast.spectral.correlated.likelihood import fit_models
from schurcast.spectral.correlated.noise import Noise
from schurcast.spectral.extraction.weighting import Weighting
from schurcast.types import Booleans, Complexes, Floats, Integers

MAX_SLOW_LINES = 24  # that an error allows for, since each costs a pass over the bins
_POWERS = ("slope", "quadratic", "cubic")
_SEEN_IN_BINS = 0.3  # the share of a column's power, below which it has no part in the noise's fit
_FEWEST_BINS = 4  # beyond the columns, to tell red noise from white
_RIDGE = 1e-12  # keeps a matrix of unit columns invertible


class LinearFit(NamedTuple):
    """The constant's entry comes first, then the columns'. A redundant column has zeros."""

    coefficients: Floats
    unit_covariance: Floats  # for a whitened noise of the variance 1


def fit_linear(weighting: Weighting, columns: list[Floats], rest: Floats) -> LinearFit:
    """`rest` is the data less the lines."""
    basis = weighting.rows[:-1]
    used = np.flatnonzero(weighting.projection.is_independent[:, 0])
    # Taking off a sample's own value is exact, so a small effect survives on a huge offset.
    centred = (columns[k] - columns[k][0] for k in used)
    shares = [basis @ weighting.whiten(column) for column in (np.ones(len(rest)), *centred)]
    # Rows: each coefficient as a combination of the orthonormal basis's.
    mix = np.zeros((1 + len(columns), len(basis)))
    mix[np.append(0, 1 + used)] = np.linalg.inv(np.triu(np.column_stack(shares)))
    coefficients = mix @ (basis @ weighting.whiten(rest - rest[0]))
    origins = np.array([column[0] for column in columns])
    coefficients[0] += rest[0] - coefficients[1:] @ origins
    mix[0] -= origins @ mix[1:]
    with np.errstate(over="ignore", invalid="ignore"):  # a given column may have any unit
        return LinearFit(coefficients, mix @ mix.T)


def line_columns(
    bins: TimeBins, frequency: Floats, coefficients: Complexes, free: Booleans
) -> Floats:
    """The bins' means of each line's derivatives by amplitude, phase and any free frequency."""
    waves, sloped = bins.waves(frequency) * np.exp(-1j * np.angle(coefficients))[:, None]
    columns = np.stack([waves.real, waves.imag, sloped.imag], axis=1)
    return columns[np.column_stack([np.ones((len(free), 2), dtype=bool), free])]


def weighted_covariance(
    bins: TimeBins, basis: Floats, lines: Floats, residual: Floats, dof: int
) -> tuple[Floats, bool]:
    """That of coefficients which were fitted with weights alone, and whether the noise is red.

    basis: weighted and orthonormal, with the weights first. lines: `line_columns`. The residual is
    weighted too. With the Gram matrix G and the noise's covariance C it is G^-1 X' C X G^-1.
    """
    weight = basis[0]
    means = np.vstack([*(bins.means(row / weight) for row in basis), lines])
    in_bins = means * bins.mass @ means.T
    gram = in_bins + _RIDGE * np.eye(len(means))
    gram[: len(basis), : len(basis)] = np.eye(len(basis))
    inverse = np.linalg.inv(gram)
    chi_square = float(residual @ residual)
    white = chi_square / dof * inverse

    model = means[np.diag(in_bins) > _SEEN_IN_BINS * np.diag(gram)]
    left = min(dof, len(bins) - len(model))
    if left < _FEWEST_BINS or chi_square == 0:
        return white, False
    samples = bins.samples
    binned = bins.means(residual / weight)
    rows = np.vstack([model, binned])
    noise = fit_models(cpu_backend(), samples, rows, len(model), np.array([left])).models
    if not noise.is_red[0]:
        return white, False
    lag = samples.time[:, None] - samples.time
    terms = [term for term in noise.terms(samples.span, samples.shortest) if np.any(term.variance)]
    covariance = np.diag(samples.white(noise)) + sum(term.covariance(lag) for term in terms)
    sums = means * bins.mass
    # What varies only within the bins meets only the noise within them.
    within = (chi_square - binned**2 @ bins.mass) / max(len(weight) - len(bins), 1)
    middle = noise.chi_square / left * sums @ covariance @ sums.T + within * (gram - in_bins)
    return inverse @ middle @ inverse, True


class FittedLines(NamedTuple):
    frequency: Floats
    coefficients: Complexes
    free: Booleans

    def select(self, chosen: Integers | Booleans) -> "FittedLines":
        return FittedLines(self.frequency[chosen], self.coefficients[chosen], self.free[chosen])


def linear_errors(
    data: Observations,
    columns: list[Floats],
    error: Floats | None,
    noise: Noise | None,
    lines: FittedLines,
    residual: Floats,
) -> Floats:
    """The constant's, then the columns'; NaN for a redundant one.

    The fit was weighted with `noise`, or else with `error`.
    """
    projection = project_model(replace(data.curves, error=error), columns)
    basis = projection.rows[:-1]
    weight = basis[0]
    bins = TimeBins(data.time, weight)
    slowest = np.argsort(-bins.overlap(lines.frequency))[:MAX_SLOW_LINES]
    slow = lines.select(slowest)
    # Each coefficient is a combination of the orthonormal basis's.
    is_used = np.append(True, projection.is_independent[:, 0])
    design = np.stack([np.ones(len(weight)), *columns])[is_used] * weight
    mix = np.linalg.inv(np.triu(basis @ design.T))
    errors = np.full(len(is_used), np.nan)

    if noise is not None:
        waves = line_columns(TimeBins(data.time, weight, len(weight)), *slow)
        whitened = noise._factor().apply(cpu_backend(), np.vstack([basis / weight, waves]))
        gram = whitened @ whitened.T
        inverse = np.linalg.inv(gram + _RIDGE * np.diag(gram).min(initial=1) * np.eye(len(gram)))
        covariance = inverse[: len(basis), : len(basis)]
        errors[is_used] = noise._sigma * np.sqrt(np.abs(np.vecdot(mix @ covariance, mix)))
        return errors

    unit = np.abs(residual).max() or 1.0
    weighted = weight * residual / unit
    dof = max(1, len(weight) - len(basis) - 2 * len(lines.free) - int(lines.free.sum()))
    waves = line_columns(bins, *slow.select(bins.is_slow(slow.frequency)))
    covariance = weighted_covariance(bins, basis, waves, weighted, dof)[0]
    variance = np.vecdot(mix @ covariance[: len(basis), : len(basis)], mix)
    if bins.is_binned:  # correlations within a bin show in the scatter of the bins' own estimates
        variance = np.maximum(variance, (bins.bins.sum(mix @ basis * weighted) ** 2).sum(axis=1))
    errors[is_used] = unit * np.sqrt(variance)
    return errors


def named_terms(
    data: Observations, regressors: Regressors, values: Floats, errors: Floats
) -> tuple[list[str], Floats, Floats]:
    """Their names, and the values and errors per unit of time, with the first band's offset."""
    names = ["mean", *_POWERS[: regressors.degree]]
    scale = np.ones(len(values))
    scale[: len(names)] = (data.span / 2) ** -np.arange(len(names), dtype=float)
    waves = [f"{frequency:.8g}" for frequency in regressors.frequencies]
    if regressors.constituents is not None:
        waves += regressors.constituents.names
    waves += [f"{f:.8g} in {band}" for f in regressors.band_frequencies for band in data.bands]
    names += [f"{part} {wave}" for wave in waves for part in ("cos", "sin")]
    names += regressors.covariate_names()
    first_band = [len(names)] * bool(data.bands)
    names += [f"offset {band}" for band in data.bands]
    return names, np.insert(values * scale, first_band, 0), np.insert(errors * scale, first_band, 0)
