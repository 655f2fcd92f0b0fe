"""Errors of forecasts. Each is a mean over the last axis that leaves out NaN in `actual`."""

import numpy as np
from numpy.typing import ArrayLike

from schurcast.types import Floats

__all__ = ["coverage", "mad", "mape", "mase", "msis", "naive_error", "pinball", "rmse", "smape"]


def _floats(*arrays: ArrayLike) -> list[Floats]:
    return [np.asarray(array, dtype=float) for array in arrays]


def _ratio(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """0 / 0 is a perfect forecast of nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(top == 0, 0.0, np.divide(top, bottom))[()]


def _mean(terms: Floats, counted: ArrayLike) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(counted, terms, 0.0).sum(axis=-1) / np.broadcast_to(
            counted, terms.shape
        ).sum(axis=-1)


def mad(actual: ArrayLike, forecast: ArrayLike) -> Floats:
    """The mean absolute deviation.

    Args:
        actual: The values that occurred.
        forecast: Their forecasts.

    Returns:
        The error, in the units of the data.
    """
    actual, forecast = _floats(actual, forecast)
    return _mean(np.abs(actual - forecast), ~np.isnan(actual))


def rmse(actual: ArrayLike, forecast: ArrayLike) -> Floats:
    """The root mean squared error.

    Args:
        actual: The values that occurred.
        forecast: Their forecasts.

    Returns:
        The error, in the units of the data.
    """
    actual, forecast = _floats(actual, forecast)
    return np.sqrt(_mean((actual - forecast) ** 2, ~np.isnan(actual)))


def mape(actual: ArrayLike, forecast: ArrayLike) -> Floats:
    """The mean absolute percentage error, over the actual values that are not zero.

    Args:
        actual: The values that occurred.
        forecast: Their forecasts.

    Returns:
        The error, in per cent.
    """
    actual, forecast = _floats(actual, forecast)
    return _mean(100 * _ratio(np.abs(actual - forecast), np.abs(actual)), np.abs(actual) > 0)


def smape(actual: ArrayLike, forecast: ArrayLike) -> Floats:
    """The symmetric mean absolute percentage error.

    Args:
        actual: The values that occurred.
        forecast: Their forecasts.

    Returns:
        The error on the M4 competition's scale, from 0 to 200.
    """
    actual, forecast = _floats(actual, forecast)
    return _mean(
        200 * _ratio(np.abs(actual - forecast), np.abs(actual) + np.abs(forecast)),
        ~np.isnan(actual),
    )


def naive_error(history: ArrayLike, season_length: float = 1) -> Floats:
    """The mean absolute change over one season.

    Args:
        history: The series before the forecast.
        season_length: The season, in steps.

    Returns:
        The scale of MASE and MSIS, in the units of the data.
    """
    (history,) = _floats(history)
    lag = round(season_length) if history.shape[-1] > round(season_length) else 1
    changes = np.abs(history[..., lag:] - history[..., :-lag])
    return _mean(changes, ~np.isnan(changes))


def mase(actual: ArrayLike, forecast: ArrayLike, scale: ArrayLike) -> Floats:
    """The mean absolute scaled error.

    Args:
        actual: The values that occurred.
        forecast: Their forecasts.
        scale: The result of `naive_error` on the history.

    Returns:
        The mean absolute deviation over `scale`.
    """
    return _ratio(mad(actual, forecast), scale)


def coverage(actual: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Floats:
    """How often the intervals hold the actual values.

    Args:
        actual: The values that occurred.
        lower: The intervals' lower bounds.
        upper: Their upper bounds.

    Returns:
        The share inside, in per cent.
    """
    actual, lower, upper = _floats(actual, lower, upper)
    inside = np.where(np.isnan(lower), np.nan, 100.0 * ((lower <= actual) & (actual <= upper)))
    return _mean(inside, ~np.isnan(actual))


def msis(
    actual: ArrayLike, lower: ArrayLike, upper: ArrayLike, level: float, scale: ArrayLike
) -> Floats:
    """The mean scaled interval score of the M4 competition.

    Args:
        actual: The values that occurred.
        lower: The intervals' lower bounds.
        upper: Their upper bounds.
        level: Their nominal coverage, in per cent.
        scale: The result of `naive_error` on the history.

    Returns:
        The mean of the width plus 200 / (100 - level) times any miss, over `scale`.
    """
    actual, lower, upper = _floats(actual, lower, upper)
    miss = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    return _ratio(_mean(upper - lower + 200 / (100 - level) * miss, ~np.isnan(actual)), scale)


def pinball(actual: ArrayLike, forecast: ArrayLike, quantile: float) -> Floats:
    """The mean pinball loss, which the true quantile makes least.

    Args:
        actual: The values that occurred.
        forecast: The forecasts of their quantile.
        quantile: Which one, between 0 and 1.

    Returns:
        `quantile` times any shortfall, plus `1 - quantile` times any excess, in the data's units.
    """
    actual, forecast = _floats(actual, forecast)
    error = actual - forecast
    return _mean(np.maximum(quantile * error, (quantile - 1) * error), ~np.isnan(actual))
