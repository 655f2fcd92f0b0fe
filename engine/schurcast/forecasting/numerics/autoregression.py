"""Lagged products of a series, and the autoregression that follows from them."""

import numpy as np

from schurcast.backend import namespace
from schurcast.forecasting.numerics.predictors import Recurrence
from schurcast.types import Array


def windows(values: Array, width: int) -> Array:
    """A view of every run of `width` samples: (..., runs, width). The Hankel matrix, transposed."""
    xp = namespace(values)
    return xp.lib.stride_tricks.sliding_window_view(values, width, axis=-1)


def lagged_products(values: Array, lags: int) -> Array:
    """sum over t of values[t] * values[t + lag] for lag < lags: (series, lags)."""
    fft, size = namespace(values).fft, 1 << (values.shape[1] + lags).bit_length()
    return fft.irfft(abs(fft.rfft(values, size)) ** 2, size)[:, :lags]


def hankel_gram(values: Array, width: int) -> Array:
    """H H' for the Hankel matrix H, (series, width, width), in O(N log N + width^2).

    Along a diagonal, each entry is the last less one product at the start and plus one at the end.
    """
    xp = namespace(values)
    series, runs = len(values), values.shape[1] - width + 1
    # The first row is the correlation of the series with its first `runs` samples.
    size = 1 << (values.shape[1] - 1).bit_length()
    spectrum = xp.fft.rfft(values, size) * xp.fft.rfft(values[:, :runs], size).conj()
    first_row = xp.fft.irfft(spectrum, size)[:, :width]
    ends = xp.stack([values[:, runs:], values[:, : width - 1]], axis=2)
    gram = xp.empty((series, width, width))
    gram[:, 0], gram[:, :, 0] = first_row, first_row
    # Each other entry starts as its change along the diagonal, and the loop adds those up.
    gram[:, 1:, 1:] = (ends * xp.asarray(np.array([1.0, -1.0]))) @ ends.transpose(0, 2, 1)
    for row in range(1, width):
        gram[:, row, 1:] += gram[:, row - 1, :-1]
    return gram


def fit_autoregression(values: Array, order: int, shrinkage: float) -> Recurrence:
    """The Yule-Walker fit, which is always stable, with a ridge that grows with the lag."""
    xp = namespace(values)
    products = lagged_products(values, order + 1)
    products = products / (products[:, :1] + 1e-300)
    lag = np.arange(order)
    toeplitz = products[:, xp.asarray(np.abs(lag[:, None] - lag))]
    # The ridge is a prior on each coefficient, in units of the noise that order 1 leaves.
    innovation = xp.maximum(1 - products[:, 1:2, None] ** 2, 1e-9)
    ridge = xp.asarray(np.diag(shrinkage * (lag + 0.2) / values.shape[1] + 1e-6)) * innovation
    coefficients = xp.linalg.solve(toeplitz + ridge, products[:, 1:, None])[:, ::-1, 0]
    return Recurrence(coefficients, values[:, -order:])
