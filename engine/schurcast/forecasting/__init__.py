"""Forecasts of many series, backtests, and the automatic combination of the methods."""

from . import metrics

__all__ = ["metrics"]
