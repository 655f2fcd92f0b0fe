"""Fitted forms that several methods share. Each holds one row of numbers for each series.

A saved model is a tree of these, so a form's name and fields are part of the file format.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, Floats, namespace
from .panel import Future


class Predictor(ABC):
    @abstractmethod
    def ahead(self, future: Future) -> Array:
        """The forecasts, (series, steps)."""

    def details(self) -> dict[str, Any]:
        """What the fitted model reports, by attribute name, with one row for each series."""
        return {}


@dataclass(frozen=True)
class Cycle(Predictor):
    """Repeats a pattern that holds the steps 1 .. ceil(period)."""

    pattern: Array
    period: float

    def ahead(self, future: Future) -> Array:
        return read_cycle(self.pattern, self.period, future.steps - 1)


def read_cycle(pattern: Array, period: float, position: Floats) -> Array:
    """The pattern at any positions, interpolated; position `period` is position 0 again."""
    xp, size = namespace(pattern), pattern.shape[1]
    phase = position % period
    below = np.minimum(phase.astype(np.int64), size - 1)
    share = xp.asarray((phase - below) / np.minimum(1, period - below))
    after = pattern[:, xp.asarray((below + 1) % size)]
    return pattern[:, xp.asarray(below)] * (1 - share) + after * share


@dataclass(frozen=True)
class Trend(Predictor):
    """level + sum over k of slopes[k] * (d + d^2 + ... + d^step), with d = dampings[k] < 1."""

    level: Array  # (series, 1)
    slopes: Array  # (series, k)
    dampings: tuple[float, ...]

    def ahead(self, future: Future) -> Array:
        damping = np.array(self.dampings)[:, None]
        growth = damping * (1 - damping**future.steps) / (1 - damping)
        return self.level + self.slopes @ future.backend.to_device(growth)


@dataclass(frozen=True)
class Waves(Predictor):
    """The real part of the sum of conj(coefficient) * exp(2 pi i frequency step)."""

    frequency: Array  # (series or 1, k)
    coefficients: Array  # (series, k)

    def ahead(self, future: Future) -> Array:
        backend = future.backend
        steps, tones = backend.to_device(future.steps), backend.to_device(self.frequency)
        rows = [
            backend.synthesize(steps, tones[row % len(tones)], backend.to_device(coefficients))
            for row, coefficients in enumerate(self.coefficients)
        ]
        return backend.xp.stack(rows)


@dataclass(frozen=True)
class Regression(Predictor):
    """The effect of the outside regressors."""

    coefficients: Array  # (series, regressors)
    centre: Array  # (regressors,)

    def ahead(self, future: Future) -> Array:
        return self.coefficients @ (future.backend.to_device(future.given) - self.centre).T


@dataclass(frozen=True)
class Recurrence(Predictor):
    """next = coefficients . the last values, both oldest first."""

    coefficients: Array  # (series, order)
    tail: Array  # (series, order)

    def ahead(self, future: Future) -> Array:
        xp, order = future.backend.xp, self.tail.shape[1]
        values = xp.concatenate([self.tail, xp.empty((len(self.tail), future.horizon))], axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(future.horizon):
                values[:, order + step] = (self.coefficients * values[:, step : step + order]).sum(
                    1
                )
        return values[:, order:]


@dataclass(frozen=True)
class Integrated(Predictor):
    """Undoes differences at a lag of the tail's length."""

    differences: Predictor
    tail: Array  # (series, lag)

    def ahead(self, future: Future) -> Array:
        xp, (series, lag) = future.backend.xp, self.tail.shape
        cycles = -(-future.horizon // lag)
        padded = xp.zeros((series, cycles * lag))
        padded[:, : future.horizon] = self.differences.ahead(future)
        sums = self.tail[:, None] + padded.reshape(series, cycles, lag).cumsum(axis=1)
        return sums.reshape(series, -1)[:, : future.horizon]


@dataclass(frozen=True)
class Sum(Predictor):
    parts: tuple[Predictor, ...]

    def ahead(self, future: Future) -> Array:
        return sum(part.ahead(future) for part in self.parts)

    def details(self) -> dict[str, Any]:
        return {name: value for part in self.parts for name, value in part.details().items()}


@dataclass(frozen=True)
class Mixture(Predictor):
    """A weighted mean, of which `median_share` is replaced by the weighted median."""

    members: tuple[Predictor, ...]
    weights: Array  # (series or 1, members), each row summing to 1
    median_share: float = 0.0

    def ahead(self, future: Future) -> Array:
        xp = future.backend.xp
        forecasts = xp.stack([member.ahead(future) for member in self.members], axis=2)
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


@dataclass(frozen=True)
class Stacked(Predictor):
    """Series that were fitted one by one."""

    rows: tuple[Predictor, ...]

    def ahead(self, future: Future) -> Array:
        return future.backend.xp.concatenate([row.ahead(future) for row in self.rows])

    def details(self) -> dict[str, Any]:
        facts = [row.details() for row in self.rows]
        return {name: [own[name][0] for own in facts] for name in facts[0]}


@dataclass(frozen=True)
class Described(Predictor):
    """A predictor with the facts that its model reports."""

    inner: Predictor
    facts: dict[str, Any]

    def ahead(self, future: Future) -> Array:
        return self.inner.ahead(future)

    def details(self) -> dict[str, Any]:
        return self.inner.details() | self.facts
