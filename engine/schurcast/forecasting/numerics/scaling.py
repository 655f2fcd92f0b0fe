"""The scale on which a method works, and the bounds that keep its forecast from running away."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from schurcast.backend import namespace
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import Details, Predictor
from schurcast.types import Array

# A forecast may leave the data's range by this many times that range: at once, and at most.
_FIRST_REACH, _LAST_REACH = 1.0, 3.0
_LOG_FLOOR = 0.03  # of the mean: values below it are lifted, or their logarithms would dominate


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
    def of(cls, values: Array, logarithm: bool) -> tuple["Scale", Array]:
        """The scale, and the values on it. Only series that are positive get the logarithm."""
        xp = namespace(values)
        size = xp.maximum(abs(values).max(axis=1, keepdims=True), 1e-300)
        scaled = values / size
        least = scaled.min(axis=1, keepdims=True)
        is_log = (least > 0) & logarithm
        lift = xp.maximum(_LOG_FLOOR * scaled.mean(axis=1, keepdims=True) - least, 0.0)
        transformed = xp.where(is_log, xp.log(xp.where(is_log, scaled + lift, 1.0)), scaled)
        centre = transformed.mean(axis=1, keepdims=True)
        spread = xp.maximum(transformed.std(axis=1, keepdims=True), 1e-14)
        return cls(size, is_log, lift, centre, spread), (transformed - centre) / spread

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
        xp = future.backend.xp
        values = self.scale.undo(self.inner.predict(future))
        values = xp.where(xp.isnan(values), self.last, values)
        growth = np.minimum(_FIRST_REACH + 4 * future.steps / self.samples, _LAST_REACH)
        reach = (self.high - self.low) * future.backend.to_device(growth)
        floor = xp.where(self.low >= 0, xp.maximum(self.low - reach, 0.0), self.low - reach)
        return xp.minimum(xp.maximum(values, floor), self.high + reach)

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
