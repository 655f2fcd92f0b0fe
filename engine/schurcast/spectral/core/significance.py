"""False-alarm probabilities of peaks in Gaussian white noise (Baluev 2008, 2009)."""

import math
from functools import cache

import numpy as np

from schurcast.types import Array, Floats

NULL_HYPOTHESIS = (
    "The data are the fitted model (the mean and whatever was given) plus independent Gaussian "
    "noise whose variance is proportional to dy squared. The probability is that of a peak this "
    "high anywhere in the scanned range. Correlated noise makes it too small."
)

_log_gamma = np.vectorize(math.lgamma, otypes=[float])


@cache
def _harmonic_factor(n: int) -> float:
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
    crossings = trials * _harmonic_factor(nterms) * shape
    return np.clip(single * np.exp(-crossings) - np.expm1(-crossings), 0, 1)
