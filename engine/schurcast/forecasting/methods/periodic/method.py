"""Nearly periodic series: a repeating shape on a changing scale (Atreas and Polychronidou 2008)."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from schurcast.backend import namespace, to_host
from schurcast.data.checks import one_of, real_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.methods.periodic.estimator import (
    NAMED_NEXT_SUMS,
    NextSum,
    ScaledShape,
    fit_estimator,
    sums_and_shapes,
)
from schurcast.forecasting.numerics.autoregression import fit_autoregression
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import (
    Cycle,
    Details,
    Predictor,
    Recurrence,
    Sum,
    WithDetails,
    read_cycle,
)
from schurcast.forecasting.numerics.scaling import fit_rescaled
from schurcast.forecasting.numerics.smoothing import fit_trend
from schurcast.forecasting.pipeline.exhibit import Exhibit
from schurcast.plotting.papers import plot_period_sums
from schurcast.types import Array, FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_PUBLISHED_PERIODS = 5  # the paper's step 1
# Our form's numbers are choices.
_PERIODS_TO_TRUST = 3  # that the data must cover, for a season to be the default period
_MAX_PERIODS = 24  # that are read, unless they make fewer samples than the next
_LEAST_HISTORY = 256
_DECAYS = (1.0, 0.9, 0.75, 0.55, 0.3)
_MAX_EVIDENCE = 100  # samples that count in the choice among the decays
_SAMPLES_PER_EVIDENCE = 4  # half of a likelihood's exponent, since their errors are not independent


class SumsExhibit(Exhibit["Periodic"]):
    NAMES = ("sums", "shapes", "shape", "next_sum")

    @cached_property
    def _period(self) -> int:
        return round(self.method._chosen_period(self.panel))

    @cached_property
    def _estimator(self) -> tuple[ScaledShape, int]:
        """With the series' row in it."""
        if isinstance(fitted := self.predictor, WithDetails):
            assert isinstance(fitted.inner, ScaledShape)
            return fitted.inner, self.position
        # A constant series is continued as it is, whatever would predict its sums.
        return fit_estimator(self.panel.values, self._period, "differences"), 0

    @property
    def sums(self) -> Floats:
        return sums_and_shapes(self.values[None], self._period)[0][0]

    @property
    def shapes(self) -> Floats:
        return sums_and_shapes(self.values[None], self._period)[1][0]

    @property
    def shape(self) -> Floats:
        estimator, row = self._estimator
        return to_host(estimator.shape[row]).copy()

    @property
    def next_sum(self) -> float:
        estimator, row = self._estimator
        return float(estimator.coming_sums(Horizon.next(1, self.backend))[row, 0])

    def plot(self, path: FilePath | None, title: str | None) -> Figure:
        return plot_period_sums(
            values=self.values,
            sums=self.sums,
            next_sum=self.next_sum,
            shapes=self.shapes,
            shape=self.shape,
            path=path,
            title=title,
        )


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
        next_sum: The paper's estimator alone has it: see `paper`.
    """

    _exhibit: ClassVar = SumsExhibit

    period: float | None = None
    _: KW_ONLY
    decay: float | None = None
    level: Literal["samples", "sums"] = "samples"
    logarithm: bool = True
    published: bool = False
    next_sum: NextSum = "differences"

    def __post_init__(self) -> None:
        if self.period is not None and real_number(self.period, "period", 1) % 1 and self.published:
            raise InputError(f"period is {self.period}; Periodic.paper needs a whole number.")
        if self.decay is not None:
            real_number(self.decay, "decay", 0, 1, above=True)
        one_of(self.level, "level", ("samples", "sums"))
        if not callable(self.next_sum) and not (
            isinstance(self.next_sum, str) and self.next_sum in NAMED_NEXT_SUMS
        ):
            raise InputError(
                f"next_sum is {self.next_sum!r}; give a function of the sums so far, "
                '"differences" or "autoregression".'
            )
        if self.published:
            self._warn_if_set("decay", "level", "logarithm", because="the paper has no such step")
        else:
            self._warn_if_set("next_sum", because="only Periodic.paper forecasts the periods' sums")

    @classmethod
    def paper(cls, period: int | None = None, *, next_sum: NextSum = "differences") -> Periodic:
        """The estimator of Atreas and Polychronidou (2008).

        It forecasts the mean shape, anchored on the last sample, times the next period's sum. Its
        model reports `sums`; `shapes`, each period over its sum; and `next_sum` and `shape`, whose
        product is the next period. It offers `plot`.

        Args:
            period: In whole steps. By default the longest season that the data cover five times.
            next_sum: A function that takes the sums so far, oldest first, and gives the next. Or
                "differences", an autoregression of their changes; or "autoregression", the paper's
                example, which returns to their mean.

        Returns:
            The method, ready to `fit`.
        """
        return cls(period, published=True, next_sum=next_sum)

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

    def _chosen_period(self, panel: Panel) -> float:
        repeats = _MIN_PUBLISHED_PERIODS if self.published else _PERIODS_TO_TRUST
        covered = [season for season in panel.seasons if repeats * season <= panel.length]
        return float(self.period or max(covered, default=min(panel.seasons, default=1)))

    def _fit(self, panel: Panel) -> Predictor:
        period = self._chosen_period(panel)
        facts: Details = {"period": np.full(len(panel.values), period)}
        if self.published:
            return WithDetails(fit_estimator(panel.values, round(period), self.next_sum), facts)
        recent = panel.recent(max(_MAX_PERIODS * period, _LEAST_HISTORY))
        fitted = fit_rescaled(recent, self.logarithm, lambda scaled: self._fit_best(scaled, period))
        return WithDetails(fitted, facts)

    def _fit_best(self, panel: Panel, period: float) -> Predictor:
        values = panel.values
        size = math.ceil(period)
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
    xp = namespace(values)
    length = values.shape[1]
    # A mean over any span is a difference of the running total, read between the samples.
    totals = xp.concatenate([xp.zeros((len(values), 1)), values.cumsum(axis=1)], axis=1)

    def around(centre: Floats) -> Array:
        ends = _interpolate(totals, np.stack([centre - period / 2, centre + period / 2]))
        return (ends[:, 1] - ends[:, 0]) / period

    centre = np.arange(length) + 0.5
    inside = np.clip(centre, period / 2, length - period / 2)
    level = around(inside)
    inward = np.sign(inside - centre) * min(period, length - period)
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
    # Period j counts for period i with the weight decay^|i - j|: (decays, periods, periods).
    kernel = xp.asarray(np.array(decays)[:, None, None] ** np.abs(age[:, None] - age))
    inside = 1.0 * is_inside
    shapes = shapes * inside
    totals = kernel @ shapes[:, None]  # (series, decays, periods, size)
    weights = kernel @ inside
    # Leave one out: each period's shape as the other periods give it.
    others = (totals - shapes[:, None]) / xp.maximum(weights - inside, 1e-300) * inside
    misfit = ((others - shapes[:, None]) ** 2).sum(axis=(2, 3)) + 1e-20
    evidence = min(shapes.shape[1] * shapes.shape[2], _MAX_EVIDENCE) / _SAMPLES_PER_EVIDENCE
    shares = (misfit / misfit.min(axis=1, keepdims=True)) ** -evidence
    shares = (shares / shares.sum(axis=1, keepdims=True))[:, :, None, None]
    others = (shares * others).sum(axis=1)
    smoothed = (shares * totals / xp.maximum(weights, 1e-300)).sum(axis=1)
    # The slope of the shapes on what the others give for them is the share that repeats.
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
    xp = namespace(adjusted)
    cycles = adjusted.shape[1] // period
    adjusted = adjusted[:, -cycles * period :]
    trend = fit_trend(adjusted.reshape(len(adjusted), cycles, period).mean(axis=2)).trend
    rest = adjusted - _moving_level(adjusted, period)
    joint = fit_autoregression(rest, min(2, period), 1.0)
    tail = adjusted[:, -joint.tail.shape[1] :] - trend.level - trend.slopes.sum(1)[:, None] / 2
    return Sum((PeriodTrend(trend, period), Recurrence(joint.coefficients, xp.asarray(tail))))
