"""The estimator of Atreas and Polychronidou (2008, Section 4), in closed form.

Period l has the sum a_l, and the shape Z_l: its samples over a_l.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from schurcast.backend import namespace, to_host
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.numerics.autoregression import fit_autoregression
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Cycle, Integrated, Predictor, Sum
from schurcast.forecasting.pipeline.exhibit import UndefinedError
from schurcast.types import Array, Floats

NextSum: TypeAlias = Literal["differences", "autoregression"] | Callable[[Floats], float]
NAMED_NEXT_SUMS = ("differences", "autoregression")

_ZERO_SUM = 1e-10  # of the sum of a period's magnitudes: what is left of it is rounding
_ROUNDING = 1e-12  # of the largest sum
_PERIODS_PER_LAG = 4  # as step 5 bounds the lag of its differences
_MAX_LAGS = 12  # a choice
_LARGEST_EXPONENT = 700.0  # exp overflows a little above it


@saved("ScaledShape")
@dataclass(frozen=True)
class ScaledShape(Predictor):
    """The shape times each coming period's sum."""

    shape: Array  # (series, period)
    sums: Predictor  # one step a period
    is_log: Array  # (series, 1): whether `sums` gives logarithms of magnitudes
    sign: Array

    def coming_sums(self, periods: Horizon) -> Array:
        xp, sums = periods.backend.xp, self.sums.predict(periods)
        return xp.where(self.is_log, self.sign * xp.exp(xp.minimum(sums, _LARGEST_EXPONENT)), sums)

    def predict(self, future: Horizon) -> Array:
        series, period = self.shape.shape
        sums = self.coming_sums(Horizon.next(-(-future.horizon // period), future.backend))
        return (sums[:, :, None] * self.shape[:, None]).reshape(series, -1)[:, : future.horizon]


@dataclass(frozen=True)
class _SuppliedSums(Predictor):
    """The caller's function, on the past sums and then on its own forecasts too."""

    next_sum: Callable[[Floats], float]
    sums: Floats  # (series, periods + 1): the first forecast is made with the fit

    def predict(self, future: Horizon) -> Array:
        sums = self.sums
        for _ in range(future.horizon - 1):
            sums = _extended(sums, self.next_sum)
        return future.backend.to_device(sums[:, -future.horizon :])


def _extended(sums: Floats, next_sum: Callable[[Floats], float]) -> Floats:
    coming = np.empty(len(sums))
    for row, past in enumerate(sums):
        answer = np.asarray(given := next_sum(past.copy()))
        if answer.size != 1 or answer.dtype.kind not in "fiu" or not np.isfinite(answer).all():
            raise InputError(
                f"next_sum returned {given!r}; it must return one finite number, the sum of the "
                "coming period."
            )
        coming[row] = answer.item()
    return np.column_stack([sums, coming])


def sums_and_shapes(values: Array, period: int) -> tuple[Array, Array]:
    """Step 2, on whole periods up to the last sample: a, and Z (series, periods, size)."""
    count = values.shape[1] // period
    periods = values[:, -count * period :].reshape(len(values), count, period)
    sums = periods.sum(axis=2)
    if bool((abs(sums) <= _ZERO_SUM * abs(periods).sum(axis=2)).any()):
        raise UndefinedError(
            f"Periodic.paper divides each period of {period} by its sum, and one sums to zero. Add "
            "a constant to the series, or use Periodic()."
        )
    return sums, periods / sums[:, :, None]


def fit_estimator(values: Array, period: int, next_sum: NextSum) -> ScaledShape:
    xp = namespace(values)
    sums, shapes = sums_and_shapes(values, period)
    # Steps 3, 4, 6 and 7. Every coefficient of the transform is a difference within Z, and the new
    # ones are the means of the old. Definition 4.4 repeats the latest shape's last sample. So the
    # coming shape is mean Z - mean Z[last] + Z_latest[last].
    mean = shapes.mean(axis=1)
    shape = mean - mean[:, -1:] + shapes[:, -1, -1:]
    # Step 5, which the paper leaves open.
    sign = xp.sign(sums[:, -1:])
    is_log = (sums * sign > 0).all(axis=1, keepdims=True) & (next_sum == "differences")
    coming: Predictor
    if callable(next_sum):
        coming = _SuppliedSums(next_sum, _extended(to_host(sums), next_sum))
    elif next_sum == "autoregression":  # the paper's example: around the mean, of order periods - 2
        coming = _around_mean(sums, order=sums.shape[1] - 2, scale=sums)
    else:
        sums = xp.where(is_log, xp.log(abs(sums)), sums)
        order = min(max(1, sums.shape[1] // _PERIODS_PER_LAG), _MAX_LAGS)
        coming = Integrated(_around_mean(xp.diff(sums, axis=1), order, scale=sums), sums[:, -1:])
    return ScaledShape(shape=shape, sums=coming, is_log=is_log, sign=sign)


def _around_mean(values: Array, order: int, scale: Array) -> Predictor:
    """The mean, and a Yule-Walker autoregression of the rest unless that is rounding of `scale`."""
    mean = values.mean(axis=1, keepdims=True)
    rest = values - mean
    is_signal = abs(rest).max(axis=1) > _ROUNDING * abs(scale).max(axis=1)
    return Sum((Cycle(mean, 1.0), fit_autoregression(rest * is_signal[:, None], order, 0.0)))
