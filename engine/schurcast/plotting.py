"""Figures of scans, fits and forecasts. Long series are thinned to what the pixels can show."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .backend import Floats, to_host
from .data.files.formats import optional
from .data.files.output import atomic, check_writable
from .data.observations import Observations
from .data.series import Series
from .data.units import frequency_unit, natural_period
from .errors import InputError
from .forecasting.backtests import Backtest
from .models.result import Forecast
from .spectral.fit import Fit
from .spectral.scanning import Scan

_DATA, _MODEL, _MARK = "#39424e", "#1f77b4", "#d9541e"
_COLUMNS, _ROWS = 2000, 600  # cells of the thinning, finer than the pixels
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def check_plot_path(path: Any) -> None:
    optional("matplotlib", "A plot", "plot")
    if check_writable(path).suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot write a plot as {path}; end the name in .png, .svg or .pdf.")


def _figure(path: Any, height: float, title: str | None) -> Any:
    """Without a path it belongs to pyplot, so that notebooks and `show()` display it."""
    module = optional(
        "matplotlib.pyplot" if path is None else "matplotlib.figure", "A plot", "plot"
    )
    if path is not None:
        check_plot_path(path)
    figure = (module.figure if path is None else module.Figure)(
        figsize=(10, height), layout="constrained"
    )
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def _finish(figure: Any, path: Any) -> Any:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if path is not None:
        with atomic(path) as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)
    return figure


def envelope(values: Floats) -> Any:
    """The positions of the lowest and the highest value in each column of cells."""
    if len(values) <= 2 * _COLUMNS:
        return np.arange(len(values))
    size = math.ceil(len(values) / _COLUMNS)
    picked: list[Any] = [0, len(values) - 1]
    for first in range(0, len(values), size):
        run = values[first : first + size]
        picked += (
            [first]
            if np.isnan(run).all()
            else [first + np.nanargmin(run), first + np.nanargmax(run)]
        )
    return np.unique(picked)


def visible(x: Floats, y: Floats) -> Any:
    """One point for each cell that holds any, so that no outlier is lost."""
    if len(x) <= 20 * _COLUMNS:
        return np.arange(len(x))
    column, row = (
        ((v - v.min()) * (n / (np.ptp(v) or 1))).astype(np.int64)
        for v, n in ((x, _COLUMNS // 2), (y, _ROWS // 2))
    )
    owner = np.full((_COLUMNS + 1) * (_ROWS + 1), -1)
    owner[column * (_ROWS + 1) + row] = np.arange(len(x))
    return owner[owner >= 0]


def _points(axes: Any, x: Floats, y: Floats, stamps: Any = lambda x: x, **style: Any) -> None:
    shown = visible(x, y)
    size = float(np.clip(130 / math.sqrt(len(x)), 1.2, 5))
    axes.plot(
        stamps(x[shown]),
        y[shown],
        ".",
        **{"color": _DATA, "ms": size, "mew": 0, "rasterized": len(shown) > 5000} | style,
    )


def _fold(
    axes: Any, data: Observations, values: Floats, frequency: float, unit: str | None
) -> None:
    _points(axes, to_host(data.time) * frequency % 1, values)
    axes.set(xlim=(0, 1), xlabel="phase")
    axes.set_title(
        f"Folded at {natural_period(1 / frequency, unit, 6)}",
        loc="left",
        fontsize="medium",
        parse_math=False,
    )


def _label_peaks(axes: Any, frequency: Floats, height: Floats, unit: str | None) -> None:
    """From the first on, leaving out labels that would cover each other."""
    axes.autoscale_view()
    places = axes.transLimits.transform(
        axes.transScale.transform(np.column_stack([frequency, height]))
    )
    labelled: list[Any] = []
    for f, y, place in zip(frequency, height, places, strict=True):
        if f > 0 and all(
            abs(place[0] - x) > 0.09 or abs(place[1] - other) > 0.08 for x, other in labelled
        ):
            style = {"textcoords": "offset points", "fontsize": "small", "parse_math": False}
            axes.annotate(natural_period(1 / f, unit), (f, y), (5, 2), **style)
            labelled.append(place)
    axes.set_xlabel(f"frequency ({frequency_unit(unit)})", parse_math=False)


def _spread_out(axes: Any, peaks: Floats, highest: float) -> None:
    """A logarithmic axis, where a linear one would crowd the peaks against zero."""
    if len(peaks) and peaks.min() > 0 and np.median(peaks) < 0.05 * highest:
        axes.set_xscale("log")


def plot_scan(scan: Scan, path: Any, top: int, title: str | None, unit: str | None = None) -> Any:
    figure, problem = _figure(path, 6.5, title), scan._problem
    spectrum, folded = figure.subplots(2, height_ratios=(3, 2))
    unit, peaks = unit or problem.data.axis.unit, scan.peaks(top)
    frequency, power = (to_host(values).ravel() for values in (scan.frequency, scan.power))
    if scan.df is None:
        order = np.argsort(frequency)
        frequency, power = frequency[order], power[order]
    _spread_out(spectrum, peaks.frequency, scan.fmax)
    ends = (
        np.unique(np.geomspace(1, len(power) + 1, 5).astype(int) - 1)
        if spectrum.get_xscale() == "log"
        else [0, len(power)]
    )
    shown = np.concatenate(
        [a + envelope(power[a:b]) for a, b in zip(ends, [*ends[1:-1], len(power)], strict=False)]
    )
    spectrum.plot(frequency[shown], power[shown], color=_MODEL, lw=0.7)
    spectrum.plot(peaks.frequency, peaks.power, "o", color=_MARK, ms=4)
    spectrum.set(
        ylabel="amplitude" if scan.normalization == "amplitude" else f"{scan.normalization} power",
        ylim=(0, None),
    )
    _label_peaks(spectrum, peaks.frequency, peaks.power, unit)
    if len(peaks) and peaks.frequency[0] > 0:
        rows = to_host(problem.rows)
        _fold(folded, problem.data, problem.scale * rows[-1] / rows[0], peaks.frequency[0], unit)
        folded.set_ylabel("value less the " + ("mean" if problem.columns == 1 else "given model"))
    else:
        folded.remove()
    return _finish(figure, path)


def plot_fit(fit: Fit, path: Any, title: str | None, unit: str | None = None) -> Any:
    figure, data = _figure(path, 8.5, title), fit._data
    axes = figure.subplot_mosaic("aa\nbb\ncd\nee", height_ratios=(3, 1.6, 2.5, 2.5))
    unit, stamps = unit or data.axis.unit, data.axis.stamps
    time, value, residual = (
        to_host(data.time),
        to_host(data.value),
        to_host(data.take(fit.residual)),
    )
    _points(axes["a"], time, value, stamps, label="data")
    _points(axes["a"], time, value - residual, stamps, color=_MODEL, alpha=0.6, label="model")
    axes["a"].legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        markerscale=3,
        borderaxespad=0,
    )
    _points(axes["b"], time, residual, stamps)
    axes["b"].sharex(axes["a"])
    axes["a"].set_ylabel("value")
    axes["b"].set(ylabel="residual", xlabel="" if data.axis.kind == "date" else "time")
    if len(fit) == 0:
        for name in "cde":
            axes[name].remove()
        return _finish(figure, path)

    strongest = np.argsort(-fit.amplitude)
    frequency = fit.frequency[strongest[0]]
    # The stretch of a few cycles that holds the most samples.
    reach = min(8 / frequency, data.span / 4)
    start = time[np.argmax(np.searchsorted(time, time + reach) - np.arange(len(time)))]
    near, dense = (
        (time >= start) & (time <= start + reach),
        np.linspace(start, start + reach, _COLUMNS),
    )
    waves = fit._waves(time)
    _points(axes["c"], time[near], (waves + residual)[near], stamps)
    axes["c"].plot(stamps(dense), fit._waves(dense), color=_MODEL, lw=0.9)
    axes["c"].set_title("Close up, without the mean or trend", loc="left", fontsize="medium")
    if data.axis.kind == "date":
        from matplotlib.dates import AutoDateLocator

        axes["c"].xaxis.set_major_locator(AutoDateLocator(minticks=3, maxticks=7))
    else:
        axes["c"].locator_params(axis="x", nbins=4)
        axes["c"].ticklabel_format(axis="x", useOffset=False)
    phase = np.linspace(0, 1, 200)

    def wave(turns: Floats) -> Floats:
        return fit.amplitude[strongest[0]] * np.cos(2 * np.pi * turns + fit.phase[strongest[0]])

    _fold(axes["d"], data, residual + wave(time * frequency), frequency, unit)
    axes["d"].plot(phase, wave(phase), color=_MODEL)
    floor = max(fit.amplitude.min(), 1e-16 * fit.amplitude.max()) / 3
    axes["e"].vlines(fit.frequency, floor, fit.amplitude, color=_MODEL, lw=1)
    axes["e"].plot(fit.frequency, fit.amplitude, "o", color=_MARK, ms=3)
    axes["e"].set(yscale="log", ylabel="amplitude", ylim=(floor, 3 * fit.amplitude.max()))
    _spread_out(axes["e"], fit.frequency, fit.frequency.max())
    _label_peaks(axes["e"], fit.frequency[strongest[:8]], fit.amplitude[strongest[:8]], unit)
    return _finish(figure, path)


def plot_search(frequency: Floats, power: Floats, path: Any, title: str | None) -> Any:
    """Each series' best peak."""
    figure, found = _figure(path, 5, title), frequency > 0
    axes = figure.subplots()
    if found.any():
        _points(axes, np.log(1 / frequency[found]), power[found], np.exp, color=_MODEL)
        axes.set_xscale("log" if frequency[found].max() > 20 * frequency[found].min() else "linear")
    axes.set(xlabel="best period of each series", ylabel="standard power", ylim=(0, 1.02))
    return _finish(figure, path)


def _panels(path: Any, title: str | None, shown: list[Series], total: int) -> tuple[Any, list[Any]]:
    columns = 1 if len(shown) <= 3 else 2
    rows = math.ceil(len(shown) / columns)
    more = f"the first {len(shown)} of {total:,} series" if total > len(shown) else None
    figure = _figure(path, 2.4 + 1.7 * rows, ": ".join(filter(None, (title, more))))
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(len(shown))]
    for axes, series in zip(panels, shown, strict=True):
        if total > 1:
            axes.set_title(str(series.name), loc="left", fontsize="medium", parse_math=False)
    return figure, panels


def _times(series: Series, steps: Any) -> Any:
    stamps = series.calendar.stamps(steps.astype(np.int64) if (steps % 1 == 0).all() else steps)
    stamps = stamps.to_timestamp() if hasattr(stamps, "to_timestamp") else stamps
    return (stamps.tz_localize(None) if hasattr(stamps, "tz") else stamps).to_numpy()


def _draw_history(axes: Any, series: Series, samples: int) -> None:
    values, steps = series.values[-samples:], series.steps()[-samples:]
    shown = envelope(values)
    axes.plot(
        _times(series, steps[shown]),
        values[shown],
        color=_DATA,
        lw=0.9,
        marker=".",
        ms=2 * bool(np.isnan(values).any()),
        label="data",
    )


def _draw_forecast(axes: Any, series: Series, steps: Floats, result: Any, where: Any) -> None:
    def own(values: Any) -> Floats:
        return to_host(values).reshape(len(result.ids), -1, len(steps))[where]

    mean = own(result.mean)
    shown = envelope(mean)
    times, single = _times(series, steps[shown]), len(steps) == 1
    for rank, level in enumerate(sorted(result.lower, reverse=True)):
        draw = axes.vlines if single else axes.fill_between
        draw(
            times,
            own(result.lower[level])[shown],
            own(result.upper[level])[shown],
            color=_MODEL,
            alpha=0.16 + 0.08 * rank,
            lw=4 * single,
            label=f"{level}% interval",
        )
    axes.plot(
        times, mean[shown], color=_MODEL, lw=1.3, marker="o" if single else "", label=result.method
    )


def _legend(figure: Any) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=6, frameon=False
    )


def plot_forecast(forecast: Forecast, path: Any, title: str | None) -> Any:
    figure, panels = _panels(path, title, forecast._history, len(forecast.ids))
    horizon = forecast.mean.shape[-1]
    for row, (axes, series) in enumerate(zip(panels, forecast._history, strict=True)):
        if series.problem is None:
            _draw_history(axes, series, max(6 * horizon, 150))
            _draw_forecast(axes, series, np.arange(1, horizon + 1), forecast, (row, 0))
    _legend(figure)
    return _finish(figure, path)


def plot_backtest(test: Backtest, path: Any, title: str | None) -> Any:
    figure, panels = _panels(path, title, test._roster.history, len(test.ids))
    for row, (axes, series) in enumerate(zip(panels, test._roster.history, strict=False)):
        if series.problem is None and test._steps[row].any():
            _draw_history(
                axes, series, max(2 * int((series.steps() > test._steps[row, 0, 0]).sum()), 60)
            )
            for window, steps in enumerate(test._steps[row]):
                _draw_forecast(axes, series, steps[1:], test, (row, window))
                axes.axvline(
                    _times(series, steps[:1])[0], color=_MARK, lw=0.7, ls=":", label="origin"
                )
    _legend(figure)
    return _finish(figure, path)
