"""The level and damped trend of a series without its seasons.

Exponential smoothing is a linear filter once its constants are fixed. So a whole grid of
constants is run as one convolution, with no loop over time, and the results are averaged by their
likelihoods instead of being optimised.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from schurcast.backend import namespace
from schurcast.forecasting.numerics.predictors import Trend
from schurcast.types import Array, Floats

_LONGEST = 256  # samples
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


def fit_trend(values: Array) -> Trend:
    xp, filters = namespace(values), _filters()
    last = values[:, -1:]
    values = values[:, -_LONGEST:] - last
    length = values.shape[1]
    size = 1 << (2 * length - 1).bit_length()

    # errors = impulse * y - start . first state
    echo = np.einsum("gki,gi->gk", filters.gains[:, : length - 1], filters.reading)
    impulse = np.fft.rfft(np.concatenate([np.ones((len(echo), 1)), -echo], axis=1), size)
    start = np.einsum("gkij,gi->gkj", filters.powers[:, :length], filters.reading)
    precision = start.transpose(0, 2, 1) @ start + filters.prior
    errors = xp.fft.irfft(xp.fft.rfft(values, size) * xp.asarray(impulse)[:, None], size)
    errors = errors[..., :length]  # (G, series, length)
    products = errors @ xp.asarray(start)
    first = products @ xp.asarray(np.linalg.inv(precision))
    squares = xp.einsum("gsk,gsk->gs", errors, errors) - (first * products).sum(axis=2)

    volume = xp.asarray(np.log(np.linalg.det(precision) / filters.prior[:, 1, 1]))[:, None]
    deviance = (length - 1) * xp.log(xp.maximum(squares, 1e-20)) + volume
    weights = xp.exp((deviance.min(axis=0) - deviance) / (2 * _TEMPERATURE))
    state = first @ xp.asarray(filters.powers[:, length].transpose(0, 2, 1))
    state += values @ xp.asarray(np.ascontiguousarray(filters.gains[:, :length][:, ::-1]))
    state *= (weights / weights.sum(axis=0))[..., None]
    dampings = np.unique(filters.damping)
    slopes = state[..., 1].T @ xp.asarray(1.0 * (filters.damping[:, None] == dampings))
    return Trend(last + state[..., 0].sum(axis=0)[:, None], slopes, tuple(dampings.tolist()))
