"""The mean rate of a series that is often zero."""

from dataclasses import dataclass

import numpy as np

from schurcast.backend import namespace
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.panel import Horizon, Past
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.forecasting.numerics.smoothing import exponential_means
from schurcast.types import Array

_LONGEST = 8192  # samples


@saved("Rate")
@dataclass(frozen=True)
class Rate(Predictor):
    """A seasonal index times a mixture of exponential means of the values over the index's."""

    index: Array  # (series, period), for the steps 1 .. period; its mean is 1
    decays: tuple[float, ...]
    weights: Array  # (series, decays)
    tail: Array

    def predict(self, future: Horizon) -> Array:
        samples = self.tail.shape[1]
        return self.replay(Past(self.tail, samples, np.array([samples]), future))[:, 0]

    @property
    def memory(self) -> int:
        return _LONGEST

    def replay(self, past: Past) -> Array:
        past, to_device = past.within(_LONGEST), past.future.backend.to_device
        period = self.index.shape[1]
        index = self.index[:, to_device((np.arange(past.values.shape[1]) - past.fitted) % period)]
        rates = _rates(past.values, index, self.decays)[:, to_device(past.origins - 1)]
        ahead = past.origins[:, None] - past.fitted + np.arange(past.future.horizon)
        return (rates @ self.weights[:, :, None]) * self.index[:, to_device(ahead % period)]


def _rates(values: Array, index: Array, decays: tuple[float, ...]) -> Array:
    """After each sample: (series, samples, decays)."""
    rates = [exponential_means(values, d) / (exponential_means(index, d) + 1e-9) for d in decays]
    return namespace(values).stack(rates, axis=2)


def fit_rate(values: Array, short: int, long: int) -> Rate:
    """The decays are weighted by how well each gave the sum of the next cycle, or next 3 values."""
    xp, values = namespace(values), values[:, -_LONGEST:]
    scaled = values / (values.max(axis=1, keepdims=True) + 1e-300)
    length, index = values.shape[1], xp.ones((len(values), long))
    for period in sorted({short, long} - {1}):
        index = _refined_index(scaled, index, period)
    past_index = index[:, xp.asarray(np.arange(-length, 0) % long)]
    step = short if short > 12 else 1
    decays = tuple(decay ** (1 / step) for decay in constants.SPARSE_DECAYS)
    ahead = min(3 * step, length - 1)
    # Running totals give the sum of the next values, and of the index over the same steps.
    totals = xp.stack([scaled, past_index]).cumsum(axis=2)
    sums, exposure = (totals[:, :, ahead:] - totals[:, :, :-ahead])[..., None]
    errors = sums - exposure * _rates(scaled, past_index, decays)[:, :-ahead]
    # A Gaussian likelihood for each decay, in which a day counts as one observation.
    deviance = length / step * xp.log((errors**2).sum(axis=1) + 1e-20)
    deviance -= deviance.min(axis=1, keepdims=True)
    weights = xp.exp(-deviance / (2 * constants.SPARSE_TEMPERATURE))
    return Rate(index, decays, weights / weights.sum(axis=1, keepdims=True), values)


def _refined_index(values: Array, index: Array, period: int) -> Array:
    """Each phase's mean, shrunk towards the index so far by its noise over its spread."""
    xp, cycles = namespace(values), values.shape[1] // period
    table = values[:, -cycles * period :].reshape(len(values), cycles, period)
    table = table / (table.mean(axis=(1, 2), keepdims=True) + 1e-300)
    departure = table.mean(axis=1) - index[:, :period]
    noise = table.var(axis=1).mean(axis=1, keepdims=True) / (cycles - 1)
    # James-Stein shrinkage, half as strong again, since counts have heavy tails.
    trust = xp.maximum(1 - 1.5 * noise / ((departure**2).mean(axis=1, keepdims=True) + 1e-300), 0)
    return index + xp.tile(trust * departure, (1, index.shape[1] // period))
