"""Errors of forecasts. Each is a mean over the last axis that leaves out NaN in `actual`."""

from typing import Any

import numpy as np

from ..backend import Floats

__all__ = ["coverage", "mad", "mape", "mase", "msis", "naive_error", "rmse", "smape"]


def _floats(*arrays: Any) -> list[Floats]:
    return [np.asarray(array, dtype=float) for array in arrays]


def _ratio(top: Any, bottom: Any) -> Any:
    """0 / 0 is a perfect forecast of nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(top == 0, 0.0, np.divide(top, bottom))[()]


def _mean(terms: Floats, counted: Any) -> Any:
    with np.errstate(invalid="ignore"):
        return np.where(counted, terms, 0.0).sum(axis=-1) / np.broadcast_to(
            counted, terms.shape
        ).sum(axis=-1)


def mad(actual: Any, forecast: Any) -> Any:
    """The mean absolute deviation."""
    actual, forecast = _floats(actual, forecast)
    return _mean(np.abs(actual - forecast), ~np.isnan(actual))


def rmse(actual: Any, forecast: Any) -> Any:
    actual, forecast = _floats(actual, forecast)
    return np.sqrt(_mean((actual - forecast) ** 2, ~np.isnan(actual)))


def mape(actual: Any, forecast: Any) -> Any:
    """In per cent, over the actual values that are not zero."""
    actual, forecast = _floats(actual, forecast)
    return _mean(100 * _ratio(np.abs(actual - forecast), np.abs(actual)), np.abs(actual) > 0)


def smape(actual: Any, forecast: Any) -> Any:
    """On the M4 competition's scale, from 0 to 200."""
    actual, forecast = _floats(actual, forecast)
    return _mean(
        200 * _ratio(np.abs(actual - forecast), np.abs(actual) + np.abs(forecast)),
        ~np.isnan(actual),
    )


def naive_error(history: Any, season_length: float = 1) -> Any:
    """The mean absolute change over one season: the scale of MASE and MSIS."""
    (history,) = _floats(history)
    lag = round(season_length) if history.shape[-1] > round(season_length) else 1
    changes = np.abs(history[..., lag:] - history[..., :-lag])
    return _mean(changes, ~np.isnan(changes))


def mase(actual: Any, forecast: Any, scale: Any) -> Any:
    """`scale` comes from `naive_error`."""
    return _ratio(mad(actual, forecast), scale)


def coverage(actual: Any, lower: Any, upper: Any) -> Any:
    """The percentage of actual values inside their intervals."""
    actual, lower, upper = _floats(actual, lower, upper)
    inside = np.where(np.isnan(lower), np.nan, 100.0 * ((lower <= actual) & (actual <= upper)))
    return _mean(inside, ~np.isnan(actual))


def msis(actual: Any, lower: Any, upper: Any, level: float, scale: Any) -> Any:
    """The mean scaled interval score: the width, plus 2 / alpha times the miss."""
    actual, lower, upper = _floats(actual, lower, upper)
    miss = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    return _ratio(_mean(upper - lower + 200 / (100 - level) * miss, ~np.isnan(actual)), scale)
