"""Figures of forecasts and backtests."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.plotting.figures import (
    DATA_COLOUR,
    MARK_COLOUR,
    MODEL_COLOUR,
    envelope,
    finish,
    new_figure,
)
from schurcast.types import Array, FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MARKED = 60  # steps


class ForecastPath(NamedTuple):
    """One forecast. Steps count from the series' last stamp; bands hold (lower, upper)."""

    steps: Floats
    mean: Floats
    bands: dict[float, tuple[Floats, Floats]]
    quantiles: dict[float, Floats]
    origin: float | None = None  # the step that a backtest forecast from


class Chart(NamedTuple):
    """One series' recent history and forecasts. `stamps` turns steps into times."""

    name: str
    steps: Floats
    values: Floats
    stamps: Callable[[Floats], Array]
    paths: list[ForecastPath]


def plot_forecasts(
    charts: list[Chart], total: int, method: str, path: FilePath | None, title: str | None
) -> Figure:
    """`charts` are the first of `total` series."""
    columns = 1 if len(charts) <= 3 else 2
    rows = math.ceil(len(charts) / columns)
    more = f"the first {len(charts)} of {total:,} series" if total > len(charts) else None
    figure = new_figure(path, 2.4 + 1.7 * rows, ": ".join(filter(None, (title, more))))
    for place, chart in enumerate(charts, start=1):
        axes = figure.add_subplot(rows, columns, place)
        if total > 1:
            axes.set_title(chart.name, loc="left", fontsize="medium", parse_math=False)
        if chart.paths:
            _draw_history(axes, chart)
        for forecast in chart.paths:
            _draw_forecast(axes, chart, forecast, method)
    _legend(figure)
    return finish(figure, path)


def plot_components(
    times: Array, mean: Floats, parts: dict[str, Floats], path: FilePath | None, title: str
) -> Figure:
    """The last part is the rest, which is drawn with the forecast. The others share one scale."""
    *effects, rest = parts.items()
    figure = new_figure(path, 3 + 1.1 * len(effects), title)
    top, *others = figure.subplots(
        1 + len(effects), squeeze=False, sharex=True, height_ratios=[2.2] + [1] * len(effects)
    )[:, 0]
    marker = "o" if len(times) <= _MOST_MARKED else ""
    top.plot(times, rest[1], color=DATA_COLOUR, lw=0.9, label="the rest: level and seasons")
    top.plot(times, mean, color=MODEL_COLOUR, lw=1.3, marker=marker, ms=3, label="forecast")
    for axes, (name, part) in zip(others, effects, strict=True):
        axes.sharey(others[0])
        axes.axhline(0, color=DATA_COLOUR, lw=0.5)
        axes.plot(times, part, color=MARK_COLOUR, lw=1.1, marker=marker, ms=3)
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
    _legend(figure)
    return finish(figure, path)


def _draw_history(axes: Axes, chart: Chart) -> None:
    shown, has_gaps = envelope(chart.values), bool(np.isnan(chart.values).any())
    times, values = chart.stamps(chart.steps[shown]), chart.values[shown]
    axes.plot(times, values, color=DATA_COLOUR, lw=0.9, marker=".", ms=2 * has_gaps, label="data")


def _draw_forecast(axes: Axes, chart: Chart, forecast: ForecastPath, method: str) -> None:
    shown, is_single = envelope(forecast.mean), len(forecast.steps) == 1
    times = chart.stamps(forecast.steps[shown])
    for rank, level in enumerate(sorted(forecast.bands, reverse=True)):
        lower, upper = (bound[shown] for bound in forecast.bands[level])
        draw = axes.vlines if is_single else axes.fill_between
        alpha, label = 0.16 + 0.08 * rank, f"{level}% interval"
        draw(times, lower, upper, color=MODEL_COLOUR, alpha=alpha, lw=4 * is_single, label=label)
    for values in forecast.quantiles.values():
        label = "quantiles " + ", ".join(f"{share:g}" for share in forecast.quantiles)
        axes.plot(
            times,
            values[shown],
            color=MODEL_COLOUR,
            lw=0.7,
            ls="--",
            marker="_" * is_single,
            label=label,
        )
    marker = "o" if is_single else ""
    axes.plot(times, forecast.mean[shown], color=MODEL_COLOUR, lw=1.3, marker=marker, label=method)
    if forecast.origin is not None:
        origin = chart.stamps(np.array([forecast.origin]))[0]
        axes.axvline(origin, color=MARK_COLOUR, lw=0.7, ls=":", label="origin")


def _legend(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=6, frameon=False
    )
