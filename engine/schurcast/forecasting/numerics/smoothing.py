"""The level and damped trend of a series without its seasons.

Exponential smoothing is a linear filter once its constants are fixed. So a whole grid of
constants is run as one convolution, with no loop over time, and the results are averaged by their
likelihoods instead of being optimised.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from schurcast.backend import namespace
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.autoregression import windows
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Filter, Trend, damped_growth
from schurcast.types import Array, Floats

_LONGEST = 256  # samples
_LONGEST_DIRECT = 180  # samples
_GAINS = (0.02, 0.07, 0.15, 0.25, 0.4, 0.6, 0.8, 1.0)
# The slope's gain over the level's, its damping, and the first slope's spread over the noise's.
_TRENDS = ((0.0, 0.995, 0.05), (0.0, 0.995, 0.2), (0.0, 0.995, 5.0), (0.05, 0.9, 0.3))
_TEMPERATURE = 2.0  # above 1, the average is broader than the likelihood alone would make it


class _Filters(NamedTuple):
    """For each of G models with the state (level, slope), state' = D state + gain * y."""

    powers: Floats  # (G, LONGEST + 1, 2, 2): D^k
    gains: Floats  # (G, LONGEST, 2): D^k gain
    reading: Floats  # (G, 2): the forecast is reading . state
    prior: Floats  # (G, 2, 2): the precision of the first state
    damping: Floats  # (G,)


@cache
def _filters() -> _Filters:
    alpha, ratio, damping, spread = np.array([(a, *t) for a, t in product(_GAINS, _TRENDS)]).T
    one, zero = np.ones_like(alpha), np.zeros_like(alpha)
    gain, reading = np.stack([alpha, alpha * ratio], 1), np.stack([one, damping], 1)
    # Holt's update, level' = level + d slope + gain error, as one matrix D on the state.
    step = (
        np.stack([reading, np.stack([zero, damping], 1)], 1) - gain[:, :, None] * reading[:, None]
    )
    powers = [np.broadcast_to(np.eye(2), step.shape)]
    for _ in range(_LONGEST):
        powers.append(step @ powers[-1])
    stacked = np.stack(powers, axis=1)
    prior = np.zeros_like(step)
    prior[:, 1, 1] = spread**-2
    return _Filters(
        stacked, np.einsum("gkij,gj->gki", stacked[:, :-1], gain), reading, prior, damping
    )


class _Responses(NamedTuple):
    """Of the G models on a series of one length: errors = impulse * y - start . first state."""

    impulse: Floats  # (G, length)
    start: Floats  # (G, length, 2)
    covariance: Floats  # (G, 2, 2), of the first state
    volume: Floats  # (G, 1)
    taps: Floats  # (G, length, 1 + dampings): from the series to the last level and slopes
    dampings: tuple[float, ...]


@lru_cache(maxsize=128)
def _responses(length: int) -> _Responses:
    filters, size = _filters(), 1 << (2 * length - 1).bit_length()
    # A sample's share of each later forecast; the error is the sample less those shares.
    echo = np.einsum("gki,gi->gk", filters.gains[:, : length - 1], filters.reading)
    impulse = np.concatenate([np.ones((len(echo), 1)), -echo], axis=1)
    start = np.einsum("gkij,gi->gkj", filters.powers[:, :length], filters.reading)
    # The first state is integrated out: its posterior precision, and the Occam factor.
    precision = start.transpose(0, 2, 1) @ start + filters.prior
    covariance = np.linalg.inv(precision)
    volume = np.log(np.linalg.det(precision) / filters.prior[:, 1, 1])[:, None]
    # The last state is what the samples add, plus the fitted first state carried to the end.
    correlated = np.fft.irfft(
        np.fft.rfft(start, size, 1) * np.fft.rfft(impulse, size).conj()[:, :, None], size, 1
    )
    state = correlated[:, :length] @ covariance @ filters.powers[:, length].transpose(0, 2, 1)
    state += filters.gains[:, :length][:, ::-1]
    dampings = np.unique(filters.damping)
    slopes = state[:, :, 1:] * (filters.damping[:, None, None] == dampings)
    taps = np.concatenate([state[:, :, :1], slopes], axis=2)
    return _Responses(impulse, start, covariance, volume, taps, tuple(dampings.tolist()))


@saved("Smoother")
@dataclass(frozen=True)
class Smoother(Filter):
    """A damped trend whose level and slopes are weighted sums of the tail."""

    taps: Array  # (series, samples, 1 + dampings)
    dampings: tuple[float, ...]
    tail: Array

    def _states(self, tails: Array) -> Array:
        states = (tails - tails[:, :, -1:]) @ self.taps
        states[:, :, 0] += tails[:, :, -1]
        return states

    @property
    def trend(self) -> Trend:
        state = self._states(self.tail[:, None])[:, 0]
        return Trend(state[:, :1], state[:, 1:], self.dampings)

    def continued(self, tails: Array, future: Horizon) -> Array:
        states = self._states(tails)
        return states[:, :, :1] + states[:, :, 1:] @ damped_growth(self.dampings, future)


def _convolved(values: Array, impulse: Floats) -> Array:
    """(G, series, length). For a short series, a product of matrices is cheaper than FFTs."""
    xp, length = namespace(values), values.shape[1]
    if length <= _LONGEST_DIRECT:
        delayed = windows(xp.concatenate([0 * values[:, 1:], values], axis=1), length)
        errors = xp.asarray(impulse[:, ::-1].copy()) @ delayed.reshape(-1, length).T
        return errors.reshape(len(impulse), len(values), length)
    size = 1 << (2 * length - 1).bit_length()
    spectra = xp.fft.rfft(values, size) * xp.asarray(np.fft.rfft(impulse, size))[:, None]
    return xp.fft.irfft(spectra, size)[..., :length]


def fit_trend(values: Array) -> Smoother:
    xp, tail = namespace(values), values[:, -_LONGEST:]
    length = tail.shape[1]
    responses = _responses(length)
    errors = _convolved(tail - tail[:, -1:], responses.impulse)
    # The first state that fits best is taken out of each model's sum of squares.
    products = errors @ xp.asarray(responses.start)
    first = products @ xp.asarray(responses.covariance)
    squares = xp.einsum("gsk,gsk->gs", errors, errors) - (first * products).sum(axis=2)

    # The models' taps are averaged by their tempered marginal likelihoods.
    deviance = (length - 1) * xp.log(xp.maximum(squares, 1e-20)) + xp.asarray(responses.volume)
    weights = xp.exp((deviance.min(axis=0) - deviance) / (2 * _TEMPERATURE))
    taps = (weights / weights.sum(axis=0)).T @ xp.asarray(responses.taps.reshape(len(weights), -1))
    return Smoother(taps.reshape(len(tail), length, -1), responses.dampings, tail)


def exponential_means(values: Array, decay: float, lag: int = 1) -> Array:
    """Along the last axis, the mean of the samples 0, lag, 2 lag, ... back, weighted by decay^k.

    Each pass doubles the number of terms, so there is no loop over time.
    """
    sums, share, shift = values.copy(), decay, lag
    while shift < values.shape[-1] and share > 1e-6:
        sums[..., shift:] += share * sums[..., :-shift]
        share, shift = share**2, 2 * shift
    terms = np.minimum(1 + np.arange(values.shape[-1]) // lag, shift // lag)
    return sums * namespace(values).asarray((1 - decay) / (1 - decay**terms))
