"""False-alarm probabilities of peaks in uncorrelated noise (Baluev 2008, 2009).

kernels/significance.cuh is the compiled form.
"""

import math
from functools import cache

import numpy as np

from schurcast.backend.series_constants import RULES
from schurcast.spectral.core.projection import Projection
from schurcast.types import Array, Floats

NULL_HYPOTHESIS = (
    "The data are the fitted model (the mean and whatever was given) plus independent Gaussian "
    "noise whose variance is proportional to dy squared, with fewer degrees of freedom where the "
    "residuals contradict dy. The probability is that of a peak this high anywhere in the scanned "
    'range. Correlated noise makes it too small. With noise="correlated", the noise is Gaussian '
    "with a fitted covariance instead."
)


def _log_gamma(x: Floats) -> Floats:
    """Stirling's series at x + 8, which spares the import of SciPy."""
    z = x + 8
    series = (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z
    shift = np.log(np.prod(np.add.outer(x, np.arange(8)), axis=-1))
    return (z - 0.5) * np.log(z) - z + 0.5 * math.log(2 * math.pi) + series - shift


@cache
def harmonic_factor(n: int) -> float:
    """How much faster than a single sinusoid a fit of n harmonics varies with frequency."""
    terms = ((-1) ** (n - k) * k ** (2 * n + 1) * math.comb(2 * n, n - k) for k in range(1, n + 1))
    return 2**n * sum(terms) / (math.factorial(2 * n) * math.prod(range(1, 2 * n, 2)))


def false_alarm(power: Floats, dof: Array | float, trials: Array | float, nterms: int) -> Floats:
    """`dof`: samples less the model's columns. `trials`: bandwidth * sqrt(4 pi var(t))."""
    power = np.clip(power, 1e-300, 1 - 1e-16)
    half_left = np.asarray(dof) / 2 - nterms
    log_power, log_rest = np.log(power), np.log1p(-power)
    # The tail of Beta(nterms, half_left) at one frequency.
    term = np.exp(half_left * log_rest)
    single = term.copy()
    for j in range(1, nterms):
        term = term * power * (half_left + j - 1) / j
        single += term
    # Rice's expected number of upward crossings of this level.
    log_gammas = _log_gamma(half_left + nterms) - _log_gamma(half_left + 0.5)
    shape = np.exp(log_gammas + (nterms - 0.5) * log_power + (half_left - 0.5) * log_rest)
    crossings = trials * harmonic_factor(nterms) * shape
    return np.clip(single * np.exp(-crossings) - np.expm1(-crossings), 0, 1)


def power_at(probability: Floats, dof: float, trials: float, nterms: int) -> Floats:
    """The inverse of `false_alarm`, by bisection."""
    power = np.full(probability.shape, 0.5)
    for halving in range(2, 55):
        is_low = false_alarm(power, dof, trials, nterms) > probability
        power += np.where(is_low, 1, -1) * 0.5**halving
    return power


def variance_inflation(projection: Projection) -> Floats:
    """How much larger a noise peak is than the stated errors imply; 1 unless the data show it.

    The sum of weight * residual * wave has the variance sum(weight^2 residual^2). That exceeds
    1 / N when the samples of most weight also have the largest residuals, as they do when errors
    are understated or an outlier claims a small one. The power then behaves as if there were
    fewer samples, by this factor.
    """
    if projection.curves.error is None:
        return np.ones(len(projection.curves))
    segments, rows = projection.curves.segments, projection.rows
    leverage = np.minimum((rows[:-1] ** 2).sum(axis=0), RULES.MAX_LEVERAGE)
    squares, shares, samples = rows[-1] ** 2 / (1 - leverage), rows[0] ** 2, segments.lengths
    inflation = samples * segments.sum(shares * squares) / (segments.sum(squares) + 1e-300)
    scatter = np.sqrt(2 * np.maximum(segments.sum(shares**2) - 1 / samples, 0) + 1e-12)
    return np.where(inflation > 1 + RULES.INFLATION_SIGMAS * scatter, inflation, 1.0)


def effective_dof(projection: Projection, inflation: Floats, nterms: int) -> Floats:
    return np.maximum(projection.dof / inflation, np.minimum(projection.dof, 2 * nterms + 0.5))
