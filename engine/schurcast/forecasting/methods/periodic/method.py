"""Nearly periodic series: a repeating shape on a changing scale (Atreas and Polychronidou 2008)."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from schurcast.backend import namespace
from schurcast.data.checks import one_of, real_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.numerics.autoregression import fit_autoregression
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import (
    Cycle,
    Details,
    Integrated,
    Predictor,
    Sum,
    WithDetails,
    read_cycle,
)
from schurcast.forecasting.numerics.scaling import fit_rescaled
from schurcast.forecasting.numerics.smoothing import fit_trend
from schurcast.types import Array, Floats

_MIN_PUBLISHED_PERIODS = 5
_MAX_PERIODS = 24
_DECAYS = (1.0, 0.9, 0.75, 0.55, 0.3)


@saved("ScaledShape")
@dataclass(frozen=True)
class ScaledShape(Predictor):
    """The shape times each coming period's sum."""

    shape: Array  # (series, period)
    sums: Predictor  # one step a period
    is_log: Array  # (series, 1): whether `sums` gives logarithms of magnitudes
    sign: Array

    def predict(self, future: Horizon) -> Array:
        xp, (series, period) = future.backend.xp, self.shape.shape
        sums = self.sums.predict(Horizon.next(-(-future.horizon // period), future.backend))
        sums = xp.where(self.is_log, self.sign * xp.exp(xp.minimum(sums, 700.0)), sums)
        return (sums[:, :, None] * self.shape[:, None]).reshape(series, -1)[:, : future.horizon]


@saved("Periodic")
@dataclass(frozen=True)
class Periodic(Method):
    """Forecasts the shape of a period and its level separately.

    Args:
        period: In steps. By default the longest season that the data cover three times.
        decay: The weight of a period's shape against the next one's. By default several are
            averaged, by how well each predicted the past shapes.
        level: "samples" follows the level sample by sample, and "sums" period by period.
        logarithm: Whether positive data are taken as logarithms.
        published: The paper's estimator, which takes none of the last three settings.
    """

    period: float | None = None
    _: KW_ONLY
    decay: float | None = None
    level: Literal["samples", "sums"] = "samples"
    logarithm: bool = True
    published: bool = False

    def __post_init__(self) -> None:
        if self.period is not None and real_number(self.period, "period", 1) % 1 and self.published:
            raise InputError(f"period is {self.period}; Periodic.paper needs a whole number.")
        if self.decay is not None:
            real_number(self.decay, "decay", 0, 1, above=True)
        one_of(self.level, "level", ("samples", "sums"))
        if self.published:
            self._warn_if_set("decay", "level", "logarithm", because="the paper has no such step")

    @classmethod
    def paper(cls, period: int | None = None) -> "Periodic":
        """The estimator of Atreas and Polychronidou (2008).

        It forecasts the mean shape, anchored on the last sample, times an autoregression of the
        periods' sums.

        Args:
            period: In whole steps. By default the longest season that the data cover five times.

        Returns:
            The method, ready to `fit`.
        """
        return cls(period, published=True)

    @property
    def _is_published(self) -> bool:
        return self.published

    @property
    def _own_seasons(self) -> tuple[float, ...]:
        return () if self.period is None else (self.period,)

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        period = self.period or min(seasons, default=1)
        if self.published:
            return _MIN_PUBLISHED_PERIODS * round(period), f"five periods of {round(period)}"
        return max(3, math.ceil(2 * period)), f"two periods of {period:g}"

    def _fit(self, panel: Panel) -> Predictor:
        repeats = _MIN_PUBLISHED_PERIODS if self.published else 3
        covered = [season for season in panel.seasons if repeats * season <= panel.length]
        period = float(self.period or max(covered, default=min(panel.seasons, default=1)))
        facts: Details = {"period": np.full(len(panel.values), period)}
        if self.published:
            return WithDetails(_fit_published(panel.values, round(period)), facts)
        recent = panel.recent(max(_MAX_PERIODS * period, 256))
        fitted = fit_rescaled(recent, self.logarithm, lambda scaled: self._fit_best(scaled, period))
        return WithDetails(fitted, facts)

    def _fit_best(self, panel: Panel, period: float) -> Predictor:
        values, size = panel.values, math.ceil(period)
        if period < 2:
            return fit_trend(values)
        # Row c holds the steps 1 .. size of the future, c + 1 periods earlier.
        back = np.arange(1, math.ceil(panel.length / period) + 1)[:, None] * period
        position = panel.length + np.arange(size) - back
        shapes = _interpolate(values - _moving_level(values, period), position)
        is_inside = panel.backend.to_device((position >= 0) & (position <= panel.length - 1))
        decays = _DECAYS if self.decay is None else (self.decay,)
        pattern, seasonal = _blend_shapes(shapes, is_inside, decays)
        adjusted = values - _unroll(seasonal, period, panel.length)
        if self.level == "samples":
            return Sum((Cycle(pattern, period), fit_trend(adjusted)))
        return Sum((Cycle(pattern, period), _fit_level_of_sums(adjusted, round(period))))


def _interpolate(values: Array, position: Floats) -> Array:
    flat = np.clip(position, 0, values.shape[1] - 1).ravel()
    return read_cycle(values, values.shape[1], flat).reshape(len(values), *position.shape)


def _unroll(rows: Array, period: float, length: int) -> Array:
    """From (series, periods, size), latest first, back to (series, length)."""
    size = rows.shape[2]
    before = length - np.arange(length)
    row = np.minimum(np.ceil(before / period - 1e-9).astype(np.int64), rows.shape[1]) - 1
    phase = np.clip((row + 1) * period - before, 0, size - 1)
    return _interpolate(rows.reshape(len(rows), -1), row * size + phase)


def _moving_level(values: Array, period: float) -> Array:
    """The mean over one period around each sample, continued at the ends by its own slope."""
    xp, length = namespace(values), values.shape[1]
    totals = xp.concatenate([xp.zeros((len(values), 1)), values.cumsum(axis=1)], axis=1)

    def around(centre: Floats) -> Array:
        ends = _interpolate(totals, np.stack([centre - period / 2, centre + period / 2]))
        return (ends[:, 1] - ends[:, 0]) / period

    centre = np.arange(length) + 0.5
    inside = np.clip(centre, period / 2, length - period / 2)
    level, inward = around(inside), np.sign(inside - centre) * min(period, length - period)
    return level + (level - around(inside + inward)) * xp.asarray(abs(inside - centre) / period)


def _blend_shapes(
    shapes: Array, is_inside: Array, decays: tuple[float, ...]
) -> tuple[Array, Array]:
    """The coming period's shape, and the smoothed shape of each past one.

    shapes: (series, periods, size), latest first. Each decay is scored by how well the other
    periods give each period's shape, and the shape is shrunk by as much as they fail to.
    """
    xp = namespace(shapes)
    age = np.arange(shapes.shape[1])
    kernel = xp.asarray(np.array(decays)[:, None, None] ** np.abs(age[:, None] - age))
    shapes, inside = shapes * is_inside, 1.0 * is_inside
    totals, weights = kernel @ shapes[:, None], kernel @ inside  # (series, decays, periods, size)
    others = (totals - shapes[:, None]) / xp.maximum(weights - inside, 1e-300) * inside
    misfit = ((others - shapes[:, None]) ** 2).sum(axis=(2, 3)) + 1e-20
    evidence = min(shapes.shape[1] * shapes.shape[2], 100) / 4
    shares = (misfit / misfit.min(axis=1, keepdims=True)) ** -evidence
    shares = (shares / shares.sum(axis=1, keepdims=True))[:, :, None, None]
    others = (shares * others).sum(axis=1)
    smoothed = (shares * totals / xp.maximum(weights, 1e-300)).sum(axis=1)
    trust = (others * shapes).sum(axis=(1, 2)) / ((others**2).sum(axis=(1, 2)) + 1e-300)
    smoothed *= xp.clip(trust, 0, 1)[:, None, None]
    return smoothed[:, 0], smoothed


@saved("Stretched")
@dataclass(frozen=True)
class PeriodTrend(Predictor):
    """A trend that was fitted to the means of periods, read at single steps."""

    inner: Predictor
    period: int

    def predict(self, future: Horizon) -> Array:
        steps = (future.steps + (self.period - 1) / 2) / self.period
        return self.inner.predict(future._replace(steps=steps))


def _fit_level_of_sums(adjusted: Array, period: int) -> Predictor:
    """The trend of the periods' means, with an autoregression that joins it to the last samples."""
    xp, cycles = namespace(adjusted), adjusted.shape[1] // period
    adjusted = adjusted[:, -cycles * period :]
    trend = fit_trend(adjusted.reshape(len(adjusted), cycles, period).mean(axis=2)).trend
    rest = adjusted - _moving_level(adjusted, period)
    joint = fit_autoregression(rest, min(2, period), 1.0)
    tail = adjusted[:, -joint.tail.shape[1] :] - trend.level - trend.slopes.sum(1)[:, None] / 2
    return Sum((PeriodTrend(trend, period), type(joint)(joint.coefficients, xp.asarray(tail))))


def _fit_published(values: Array, period: int) -> Predictor:
    """next = a_new * (mean Z - mean Z[last] + Z_latest[last]), with Z a period over its sum a."""
    xp, cycles = namespace(values), values.shape[1] // period
    periods = values[:, -cycles * period :].reshape(len(values), cycles, period)
    sums = periods.sum(axis=2)
    if bool((abs(sums) <= 1e-10 * abs(periods).sum(axis=2)).any()):
        raise InputError(
            f"Periodic.paper divides each period of {period} by its sum, and one sums to zero. Add "
            "a constant to the series, or use Periodic()."
        )
    shapes = periods / sums[:, :, None]
    mean = shapes.mean(axis=1)
    sign = xp.sign(sums[:, -1:])
    is_log = (sums * sign > 0).all(axis=1, keepdims=True)
    sums = xp.where(is_log, xp.log(abs(sums)), sums)
    changes = xp.diff(sums, axis=1)
    drift = changes.mean(axis=1, keepdims=True)
    # Centred changes that are only rounding must not be fitted as if they were a signal.
    rest = changes - drift
    rest = rest * (
        abs(rest).max(axis=1, keepdims=True) > 1e-12 * abs(sums).max(axis=1, keepdims=True)
    )
    model = Sum((Cycle(drift, 1.0), fit_autoregression(rest, min(max(1, cycles // 4), 12), 0.0)))
    shape = mean - mean[:, -1:] + shapes[:, -1, -1:]
    return ScaledShape(shape, Integrated(model, sums[:, -1:]), is_log, sign)
