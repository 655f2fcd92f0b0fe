"""Fitted forms that several methods share. Each holds one row of numbers for each series.

A saved model is a tree of these, so a form's saved name and fields are part of the file format.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from schurcast.backend import namespace, to_host
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.panel import Horizon, Past
from schurcast.types import Array, Complexes, Floats

Details: TypeAlias = dict[str, Any]  # arrays, or lists of anything, with one entry per series

_MAX_BASIS = 1 << 22  # elements of a table of sines that several series share


class Predictor(ABC):
    @abstractmethod
    def predict(self, future: Horizon) -> Array:
        """The forecasts, (series, steps)."""

    def details(self) -> Details:
        """What the fitted model reports, by attribute name, with one row for each series."""
        return {}

    def member_weights(self) -> dict[str, Array]:
        """Each member's share of a combination, by name: (series,)."""
        return {}

    def record_poles(self) -> tuple[Complexes, ...]:
        """The damped modes of each whole record, if the fit has had to find them."""
        return ()

    def refitted(self, y: Floats) -> "Predictor | None":
        """For other values of one series at the same times, where one product gives that."""
        return None

    def picked(self, rows: tuple[int, ...], series: int) -> "Predictor":
        """For some of its series."""
        return Picked(self, rows, series)

    @property
    def memory(self) -> int | None:
        """The samples before an origin that `replay` reads; None if it cannot be replayed."""
        return None

    def replay(self, past: Past) -> Array:
        """From each origin, with the parameters as fitted: (series, origins, steps)."""
        raise NotImplementedError


class Steady(Predictor):
    """A function of time alone, which can be read at any steps, earlier ones too."""

    @property
    def memory(self) -> int:
        return 0

    def replay(self, past: Past) -> Array:
        backend, steps = past.future.backend, past.future.steps
        times, where = np.unique(past.origins[:, None] - past.fitted + steps, return_inverse=True)
        values = self.predict(Horizon(times, backend))
        return values[:, backend.to_device(where.reshape(-1, len(steps)))]


class Filter(Predictor):
    """A function of the last few samples alone."""

    tail: Array  # (series, samples)

    @abstractmethod
    def continued(self, tails: Array, future: Horizon) -> Array:
        """From (series, origins, samples) to (series, origins, steps)."""

    def predict(self, future: Horizon) -> Array:
        return self.continued(self.tail[:, None], future)[:, 0]

    @property
    def memory(self) -> int:
        return self.tail.shape[1]

    def replay(self, past: Past) -> Array:
        return self.continued(past.tails(self.memory), past.future)


def _longest_memory(predictors: tuple[Predictor, ...]) -> int | None:
    memories = [predictor.memory for predictor in predictors]
    return None if None in memories else max(memory or 0 for memory in memories)


@saved("Cycle")
@dataclass(frozen=True)
class Cycle(Steady):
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


@saved("LastCycle")
@dataclass(frozen=True)
class LastCycle(Filter):
    """Repeats the last period, from a tail of ceil(period) samples."""

    tail: Array
    period: float

    def continued(self, tails: Array, future: Horizon) -> Array:
        size = tails.shape[2]
        pattern = read_cycle(
            tails.reshape(-1, size), self.period, np.arange(size) + (size - self.period)
        )
        return read_cycle(pattern, self.period, future.steps - 1).reshape(*tails.shape[:2], -1)


@saved("Level")
@dataclass(frozen=True)
class Level(Filter):
    """Repeats a weighted mean of the tail."""

    weights: Array  # (samples,)
    tail: Array

    def continued(self, tails: Array, future: Horizon) -> Array:
        return (tails @ self.weights)[:, :, None] * future.backend.xp.ones(future.horizon)


@saved("Trend")
@dataclass(frozen=True)
class Trend(Steady):
    """level + sum over k of slopes[k] * (d + d^2 + ... + d^step), with d = dampings[k] < 1."""

    level: Array  # (series, 1)
    slopes: Array  # (series, k)
    dampings: tuple[float, ...]

    def predict(self, future: Horizon) -> Array:
        return self.level + self.slopes @ damped_growth(self.dampings, future)


def damped_growth(dampings: tuple[float, ...], future: Horizon) -> Array:
    """(dampings, steps). Before the origin, the line is straight."""
    damping, ahead = np.array(dampings)[:, None], np.maximum(future.steps, 0)
    growth = damping * (1 - damping**ahead) / (1 - damping) + (future.steps - ahead)
    return future.backend.to_device(growth)


@saved("Waves")
@dataclass(frozen=True)
class Sinusoids(Steady):
    """The real part of the sum of conj(coefficient) * exp(2 pi i frequency step)."""

    frequency: Array  # (series or 1, k)
    coefficients: Array  # (series, k)

    def predict(self, future: Horizon) -> Array:
        backend = future.backend
        steps, tones = backend.to_device(future.steps), backend.to_device(self.frequency)
        if len(tones) < len(self.coefficients) and future.horizon * tones.size < _MAX_BASIS:
            angle, xp = 2 * np.pi * tones.T * steps, backend.xp
            return self.coefficients.real @ xp.cos(angle) + self.coefficients.imag @ xp.sin(angle)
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
class Recurrence(Filter):
    """next = coefficients . the last values, both oldest first."""

    coefficients: Array  # (series, order)
    tail: Array  # (series, order)

    def continued(self, tails: Array, future: Horizon) -> Array:
        xp, order = future.backend.xp, tails.shape[2]
        values = xp.concatenate([tails, xp.empty((*tails.shape[:2], future.horizon))], axis=2)
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(future.horizon):
                latest = values[:, :, step : step + order]
                values[:, :, order + step] = (latest @ self.coefficients[:, :, None])[:, :, 0]
        return values[:, :, order:]


@saved("Integrated")
@dataclass(frozen=True)
class Integrated(Predictor):
    """Undoes differences at a lag of the tail's length."""

    differences: Predictor
    tail: Array  # (series, lag)

    def predict(self, future: Horizon) -> Array:
        return _integrated(self.tail[:, None], self.differences.predict(future)[:, None])[:, 0]

    @property
    def memory(self) -> int | None:
        memory = self.differences.memory
        return None if memory is None else memory + self.tail.shape[1]

    def replay(self, past: Past) -> Array:
        values, lag = past.values, self.tail.shape[1]
        changes = 0 * values
        changes[:, lag:] = values[:, lag:] - values[:, :-lag]
        return _integrated(past.tails(lag), self.differences.replay(past.with_values(changes)))


def _integrated(tails: Array, differences: Array) -> Array:
    (*rows, lag), horizon = tails.shape, differences.shape[2]
    # In a table of one cycle a row, each phase is a running sum down its column.
    cycles = -(-horizon // lag)
    padded = namespace(tails).zeros((*rows, cycles * lag))
    padded[:, :, :horizon] = differences
    sums = tails[:, :, None] + padded.reshape(*rows, cycles, lag).cumsum(axis=2)
    return sums.reshape(*rows, -1)[:, :, :horizon]


@saved("Sum")
@dataclass(frozen=True)
class Sum(Predictor):
    """Steady parts, and last the part that continues what they leave."""

    parts: tuple[Predictor, ...]

    def predict(self, future: Horizon) -> Array:
        first, *others = (part.predict(future) for part in self.parts)
        return sum(others, first)

    @property
    def memory(self) -> int | None:
        are_steady = all(isinstance(part, Steady) for part in self.parts[:-1])
        return self.parts[-1].memory if are_steady else None

    def replay(self, past: Past) -> Array:
        past, backend = past.within(self.memory or 1), past.future.backend
        # The steady parts are read once over the past and the horizon, taken out, and put back.
        samples, horizon = past.values.shape[1], past.future.horizon
        times = Horizon(np.arange(1.0, samples + horizon + 1) - past.fitted, backend)
        first, *others = (part.predict(times) for part in self.parts[:-1])
        steady = sum(others, first)
        rest = self.parts[-1].replay(past.with_values(past.values - steady[:, :samples]))
        return rest + steady[:, backend.to_device(past.origins[:, None] + np.arange(horizon))]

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
        forecasts = [member.predict(future)[:, None] for member in self.members]
        return blend(forecasts, self.weights, self.median_share)[:, 0]

    @property
    def memory(self) -> int | None:
        return _longest_memory(self.members)

    def replay(self, past: Past) -> Array:
        forecasts = [member.replay(past) for member in self.members]
        return blend(forecasts, self.weights, self.median_share)


def blend(members: list[Array], weights: Array, median_share: float) -> Array:
    """Of forecasts that are each (series, origins, steps)."""
    xp = namespace(members[0])
    forecasts = xp.stack(members, axis=3)
    weights = xp.broadcast_to(weights[:, None, None], forecasts.shape)
    forecasts = xp.where(weights > 0, forecasts, 0.0)
    mean = (weights * forecasts).sum(axis=3)
    if median_share == 0:
        return mean
    # The mean of the middle third of the weight: a median without jumps.
    order = xp.argsort(forecasts, axis=3)
    forecasts, weights = (xp.take_along_axis(a, order, axis=3) for a in (forecasts, weights))
    upper = weights.cumsum(axis=3)
    middle = xp.clip(upper, 1 / 3, 2 / 3) - xp.clip(upper - weights, 1 / 3, 2 / 3)
    return mean + median_share * (3 * (middle * forecasts).sum(axis=3) - mean)


@saved("Stacked")
@dataclass(frozen=True)
class Stacked(Predictor):
    """Series that were fitted one by one."""

    rows: tuple[Predictor, ...]

    def predict(self, future: Horizon) -> Array:
        guards: list[list[Array]] = [[] for _ in self.rows]
        rows = [
            row.predict(future._replace(guarded=guard))
            for row, guard in zip(self.rows, guards, strict=True)
        ]
        if future.guarded is not None and all(guards):
            future.guarded.append(future.backend.xp.concatenate([guard[0] for guard in guards]))
        return future.backend.xp.concatenate(rows)

    @property
    def memory(self) -> int | None:
        return _longest_memory(self.rows)

    def replay(self, past: Past) -> Array:
        rows = [
            row.replay(past.with_values(past.values[k : k + 1])) for k, row in enumerate(self.rows)
        ]
        return past.future.backend.xp.concatenate(rows)

    def details(self) -> Details:
        facts = [row.details() for row in self.rows]
        return {name: [row[name][0] for row in facts] for name in facts[0]}

    def refitted(self, y: Floats) -> Predictor | None:
        row = self.rows[0].refitted(y)
        return row and Stacked((row,))


@saved("Described")
@dataclass(frozen=True)
class WithDetails(Predictor):
    """A predictor with the facts that its model reports."""

    inner: Predictor
    facts: Details

    def predict(self, future: Horizon) -> Array:
        return self.inner.predict(future)

    @property
    def memory(self) -> int | None:
        return self.inner.memory

    def replay(self, past: Past) -> Array:
        return self.inner.replay(past)

    def details(self) -> Details:
        return self.inner.details() | self.facts

    def member_weights(self) -> dict[str, Array]:
        return self.facts.get("weights", {})

    def picked(self, rows: tuple[int, ...], series: int) -> Predictor:
        if not self.member_weights():
            return super().picked(rows, series)
        weights = {name: to_host(w)[list(rows)] for name, w in self.member_weights().items()}
        return replace(self, inner=self.inner.picked(rows, series), facts={"weights": weights})


@saved("Validated")
@dataclass(frozen=True)
class Validated(WithDetails):
    """With the same predictor as it was fitted without the last `held_out` samples."""

    earlier: Predictor
    held_out: int

    def picked(self, rows: tuple[int, ...], series: int) -> Predictor:
        return replace(super().picked(rows, series), earlier=self.earlier.picked(rows, series))  # type: ignore[type-var]


@saved("Picked")
@dataclass(frozen=True)
class Picked(Predictor):
    """Some of the series of a predictor that was fitted to `series` of them."""

    inner: Predictor
    rows: tuple[int, ...]
    series: int

    def predict(self, future: Horizon) -> Array:
        return self.inner.predict(future)[future.backend.to_device(np.array(self.rows))]

    @property
    def memory(self) -> int | None:
        return self.inner.memory

    def replay(self, past: Past) -> Array:
        to_device, source = past.future.backend.to_device, np.zeros(self.series, np.int64)
        # The inner predictor needs a row for each of its series; the others get copies of ours.
        source[list(self.rows)] = np.arange(len(self.rows))
        forecasts = self.inner.replay(past.with_values(past.values[to_device(source)]))
        return forecasts[to_device(np.array(self.rows))]

    def details(self) -> Details:
        return {
            name: [facts[row] for row in self.rows] for name, facts in self.inner.details().items()
        }
