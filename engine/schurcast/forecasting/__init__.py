"""Forecasts of many series, backtests, and the automatic combination of the methods."""
