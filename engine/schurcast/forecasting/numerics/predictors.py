"""Fitted forms that several methods share. Each holds one row of numbers for each series.

A saved model is a tree of these, so a form's saved name and fields are part of the file format.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from schurcast.backend import namespace
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.types import Array, Floats

Details: TypeAlias = dict[str, Any]  # arrays, or lists of anything, with one entry per series


class Predictor(ABC):
    @abstractmethod
    def predict(self, future: Horizon) -> Array:
        """The forecasts, (series, steps)."""

    def details(self) -> Details:
        """What the fitted model reports, by attribute name, with one row for each series."""
        return {}


@saved("Cycle")
@dataclass(frozen=True)
class Cycle(Predictor):
    """Repeats a pattern that holds the steps 1 .. ceil(period)."""

    pattern: Array
    period: float

    def predict(self, future: Horizon) -> Array:
        return read_cycle(self.pattern, self.period, future.steps - 1)


def read_cycle(pattern: Array, period: float, position: Floats) -> Array:
    """The pattern at any positions, interpolated; position `period` is position 0 again."""
    xp, size = namespace(pattern), pattern.shape[1]
    phase = position % period
    below = np.minimum(phase.astype(np.int64), size - 1)
    share = xp.asarray((phase - below) / np.minimum(1, period - below))
    after = pattern[:, xp.asarray((below + 1) % size)]
    return pattern[:, xp.asarray(below)] * (1 - share) + after * share


@saved("Trend")
@dataclass(frozen=True)
class Trend(Predictor):
    """level + sum over k of slopes[k] * (d + d^2 + ... + d^step), with d = dampings[k] < 1."""

    level: Array  # (series, 1)
    slopes: Array  # (series, k)
    dampings: tuple[float, ...]

    def predict(self, future: Horizon) -> Array:
        damping = np.array(self.dampings)[:, None]
        growth = damping * (1 - damping**future.steps) / (1 - damping)
        return self.level + self.slopes @ future.backend.to_device(growth)


@saved("Waves")
@dataclass(frozen=True)
class Sinusoids(Predictor):
    """The real part of the sum of conj(coefficient) * exp(2 pi i frequency step)."""

    frequency: Array  # (series or 1, k)
    coefficients: Array  # (series, k)

    def predict(self, future: Horizon) -> Array:
        backend = future.backend
        steps, tones = backend.to_device(future.steps), backend.to_device(self.frequency)
        rows = [
            backend.synthesize(steps, tones[row % len(tones)], backend.to_device(coefficients))
            for row, coefficients in enumerate(self.coefficients)
        ]
        return backend.xp.stack(rows)


@saved("Regression")
@dataclass(frozen=True)
class Regression(Predictor):
    """The effect of the outside regressors."""

    coefficients: Array  # (series, regressors)
    centre: Array  # (regressors,)

    def predict(self, future: Horizon) -> Array:
        assert future.given is not None
        return self.coefficients @ (future.backend.to_device(future.given) - self.centre).T


@saved("Recurrence")
@dataclass(frozen=True)
class Recurrence(Predictor):
    """next = coefficients . the last values, both oldest first."""

    coefficients: Array  # (series, order)
    tail: Array  # (series, order)

    def predict(self, future: Horizon) -> Array:
        xp, order = future.backend.xp, self.tail.shape[1]
        values = xp.concatenate([self.tail, xp.empty((len(self.tail), future.horizon))], axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(future.horizon):
                values[:, order + step] = (self.coefficients * values[:, step : step + order]).sum(
                    1
                )
        return values[:, order:]


@saved("Integrated")
@dataclass(frozen=True)
class Integrated(Predictor):
    """Undoes differences at a lag of the tail's length."""

    differences: Predictor
    tail: Array  # (series, lag)

    def predict(self, future: Horizon) -> Array:
        xp, (series, lag) = future.backend.xp, self.tail.shape
        cycles = -(-future.horizon // lag)
        padded = xp.zeros((series, cycles * lag))
        padded[:, : future.horizon] = self.differences.predict(future)
        sums = self.tail[:, None] + padded.reshape(series, cycles, lag).cumsum(axis=1)
        return sums.reshape(series, -1)[:, : future.horizon]


@saved("Sum")
@dataclass(frozen=True)
class Sum(Predictor):
    parts: tuple[Predictor, ...]

    def predict(self, future: Horizon) -> Array:
        first, *others = (part.predict(future) for part in self.parts)
        return sum(others, first)

    def details(self) -> Details:
        return {name: value for part in self.parts for name, value in part.details().items()}


@saved("Mixture")
@dataclass(frozen=True)
class Mixture(Predictor):
    """A weighted mean, of which `median_share` is replaced by the mean of the middle third."""

    members: tuple[Predictor, ...]
    weights: Array  # (series or 1, members); a row sums to 1, or is all ones for a sum
    median_share: float = 0.0

    def predict(self, future: Horizon) -> Array:
        xp = future.backend.xp
        forecasts = xp.stack([member.predict(future) for member in self.members], axis=2)
        weights = xp.broadcast_to(self.weights[:, None], forecasts.shape)
        forecasts = xp.where(weights > 0, forecasts, 0.0)
        mean = (weights * forecasts).sum(axis=2)
        if self.median_share == 0:
            return mean
        # The mean of the middle third of the weight: a median without jumps.
        order = xp.argsort(forecasts, axis=2)
        forecasts, weights = (xp.take_along_axis(a, order, axis=2) for a in (forecasts, weights))
        upper = weights.cumsum(axis=2)
        middle = xp.clip(upper, 1 / 3, 2 / 3) - xp.clip(upper - weights, 1 / 3, 2 / 3)
        return mean + self.median_share * (3 * (middle * forecasts).sum(axis=2) - mean)


@saved("Stacked")
@dataclass(frozen=True)
class Stacked(Predictor):
    """Series that were fitted one by one."""

    rows: tuple[Predictor, ...]

    def predict(self, future: Horizon) -> Array:
        return future.backend.xp.concatenate([row.predict(future) for row in self.rows])

    def details(self) -> Details:
        facts = [row.details() for row in self.rows]
        return {name: [own[name][0] for own in facts] for name in facts[0]}


@saved("Described")
@dataclass(frozen=True)
class WithDetails(Predictor):
    """A predictor with the facts that its model reports."""

    inner: Predictor
    facts: Details

    def predict(self, future: Horizon) -> Array:
        return self.inner.predict(future)

    def details(self) -> Details:
        return self.inner.details() | self.facts
