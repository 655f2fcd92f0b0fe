"""Forecasts of one series or many, backtests, and the methods behind them."""

from schurcast.forecasting import metrics

__all__ = ["metrics"]
