"""The scale on which a method works, and the bounds that keep its forecast from running away."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from schurcast.backend import namespace
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.panel import Horizon, Panel, Past
from schurcast.forecasting.numerics.predictors import Details, Predictor
from schurcast.types import Array, Floats

# A forecast may leave the data's range by this many times that range: at once, and at most.
_FIRST_REACH = 1.0
_LAST_REACH = 3.0
_RANGE_SAMPLES = 16  # before a later origin, which may widen that range
_LOG_FLOOR = 0.03  # of the mean: values below it are lifted, or their logarithms would dominate


def guard_reach(steps: Floats, samples: int) -> Floats:
    """How far each step may lie outside the data's range, in units of that range."""
    return np.minimum(_FIRST_REACH + 4 * steps / samples, _LAST_REACH)


@saved("Scale")
@dataclass(frozen=True)
class Scale:
    """z = (g(y / size) - centre) / spread, where g is log(. + lift) or nothing. All (series, 1)."""

    size: Array
    is_log: Array
    lift: Array
    centre: Array
    spread: Array

    @classmethod
    def of(cls, values: Array, logarithm: bool, lift: float = 0.0) -> tuple["Scale", Array]:
        """The scale, and the values on it.

        Only positive series get the logarithm; with a `lift`, in means, those with zeros too.
        """
        xp = namespace(values)
        # Dividing by the largest value first keeps squares from overflowing.
        size = xp.maximum(abs(values).max(axis=1, keepdims=True), 1e-300)
        scaled = values / size
        least, mean = scaled.min(axis=1, keepdims=True), scaled.mean(axis=1, keepdims=True)
        is_log = (least >= 0) & (least + lift * mean > 0) & logarithm
        added = xp.maximum(_LOG_FLOOR * mean - least, lift * mean)
        transformed = xp.where(is_log, xp.log(xp.where(is_log, scaled + added, 1.0)), scaled)
        centre = transformed.mean(axis=1, keepdims=True)
        spread = xp.maximum(transformed.std(axis=1, keepdims=True), 1e-14)
        return cls(size, is_log, added, centre, spread), (transformed - centre) / spread

    def apply(self, values: Array) -> Array:
        """For new values, which may lie below what the logarithm was made for."""
        xp, most = namespace(values), 1e50 * namespace(values).minimum(self.size, 1e250)
        scaled = xp.minimum(xp.maximum(values, -most), most) / self.size
        least = _LOG_FLOOR / 2 * xp.exp(xp.minimum(self.centre, 5.0))
        transformed = xp.where(self.is_log, xp.log(xp.maximum(scaled + self.lift, least)), scaled)
        return (transformed - self.centre) / self.spread

    def undo(self, z: Array) -> Array:
        xp = namespace(z)
        transformed = xp.clip(z, -1e100, 1e100) * self.spread + self.centre
        return (
            xp.where(self.is_log, xp.exp(xp.minimum(transformed, 5.0)) - self.lift, transformed)
            * self.size
        )


@saved("Rescaled")
@dataclass(frozen=True)
class Rescaled(Predictor):
    """A forecast on the data's own scale, finite, bounded, and not negative if they never were."""

    inner: Predictor
    scale: Scale
    low: Array  # (series, 1), as are the next two
    high: Array
    last: Array
    samples: int

    def predict(self, future: Horizon) -> Array:
        values = self.scale.undo(self.inner.predict(future))[:, None]
        limits = (limit[:, None] for limit in (self.low, self.high, self.last))
        return self._guarded(values, future, *limits)[:, 0]

    @property
    def memory(self) -> int | None:
        return self.inner.memory

    def replay(self, past: Past) -> Array:
        past, xp = past.within(max(self.memory or 0, _RANGE_SAMPLES)), past.future.backend.xp
        standard = self.inner.replay(past.with_values(self.scale.apply(past.values)))
        values = self.scale.undo(standard.reshape(len(standard), -1)).reshape(standard.shape)
        # The range that bounds a forecast takes in the values just before its origin.
        recent = past.tails(_RANGE_SAMPLES)
        low = xp.minimum(self.low[:, None], recent.min(axis=2, keepdims=True))
        high = xp.maximum(self.high[:, None], recent.max(axis=2, keepdims=True))
        return self._guarded(values, past.future, low, high, recent[:, :, -1:])

    def _guarded(
        self, values: Array, future: Horizon, low: Array, high: Array, last: Array
    ) -> Array:
        xp = future.backend.xp
        values = xp.where(xp.isnan(values), last, values)
        values = xp.where(low >= 0, xp.maximum(values, 0.0), values)
        reach = (high - low) * future.backend.to_device(guard_reach(future.steps, self.samples))
        guarded = xp.minimum(xp.maximum(values, low - reach), high + reach)
        if future.guarded is not None:
            future.guarded.append((abs(guarded - values) > 1e-6 * self.scale.size[:, None])[:, -1])
        return guarded

    def details(self) -> Details:
        return self.inner.details() | {"logarithm": self.scale.is_log[:, 0]}


def bounded(panel: Panel, predictor: Predictor, scale: Scale | None = None) -> Rescaled:
    values = panel.values
    if scale is None:
        zero = 0.0 * values[:, :1]
        scale = Scale(zero + 1, zero > 0, zero, zero, zero + 1)
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    return Rescaled(predictor, scale, low, high, values[:, -1:], panel.length)


def fit_rescaled(panel: Panel, logarithm: bool, fit: Callable[[Panel], Predictor]) -> Rescaled:
    """Fits to the standardised values or logarithms."""
    scale, standard = Scale.of(panel.values, logarithm)
    return bounded(panel, fit(panel.with_values(standard)), scale)
