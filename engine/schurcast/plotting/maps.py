"""Pictures in two dimensions: maps of a cube's results, and spectrograms."""

from __future__ import annotations

import calendar
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.data.cubes import CubeLayout
from schurcast.data.units import DAYS_PER_UNIT, converted, frequency_unit
from schurcast.plotting.figures import MARK_COLOUR, MODEL_COLOUR, finish, new_figure
from schurcast.types import Array, Booleans, FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLANK = "#d9d9d9"
_CLIPPED = 1  # per cent of the pixels, at either end of a colour scale
_WIDE = 5  # the ratio from which a scale of periods is logarithmic
_SLOW = 0.05  # of the highest frequency: a ridge below it gets a logarithmic axis, and its period
_EASTWARD = ("x", "lon", "long", "longitude")
_DECIBELS = 70  # of a spectrogram's colour scale
_MOST_CELLS = 1000  # of a spectrogram along either axis, which is finer than the pixels


class Layer(NamedTuple):
    """One value for each series. With a `cycle`, its colours come round after that much."""

    label: str
    values: Floats
    cycle: float | None = None
    is_month: bool = False
    may_be_logarithmic: bool = False


def plot_maps(
    layers: Sequence[Layer], layout: CubeLayout, path: FilePath | None, title: str | None
) -> Figure:
    """The layers' values are in the order of the ids. Dimensions of length 1 are left out."""
    sizes = dict(zip(layout.dims, layout.shape, strict=True))
    up, across = (dim for dim, size in sizes.items() if size > 1)
    is_turned = str(up).lower() in _EASTWARD
    shape = sizes[up], sizes[across]
    if is_turned:
        up, across = across, up
    is_wide = sizes[across] > 1.5 * sizes[up]
    figure = new_figure(path, 2.8 * len(layers) if is_wide else 4.4, title)
    grid = (len(layers), 1) if is_wide else (1, len(layers))
    panels = figure.subplots(*grid, squeeze=False, sharex=True, sharey=True).ravel()
    for axes, layer in zip(panels, layers, strict=True):
        values = layer.values.reshape(shape)
        found = values[np.isfinite(values)]
        if layer.cycle is not None:
            low, high = 0.0, layer.cycle
        else:
            low, high = np.percentile(found, [_CLIPPED, 100 - _CLIPPED]) if found.size else (0, 1)
        mesh = axes.pcolormesh(
            _positions(layout, across),
            _positions(layout, up),
            values.T if is_turned else values,
            cmap="viridis" if layer.cycle is None else "twilight",
            norm="log" if layer.may_be_logarithmic and high > _WIDE * low > 0 else None,
            vmin=low,
            vmax=high,
            shading="nearest",
            rasterized=True,
        )
        axes.set_facecolor(_BLANK if layer.cycle is None else "#b5c9a8")
        axes.set_xlabel(str(across), parse_math=False)
        axes.set_ylabel(str(up), parse_math=False)
        axes.label_outer()
        bar = figure.colorbar(mesh, ax=axes, pad=0.015)
        bar.set_label(layer.label, parse_math=False)
        if layer.is_month:
            bar.set_ticks(
                [month + 0.5 for month in range(0, 12, 2)], labels=calendar.month_abbr[1::2]
            )
    return finish(figure, path)


def _positions(layout: CubeLayout, dim: Hashable) -> Array:
    """A coordinate that is text, or out of order, cannot be an axis."""
    ticks = layout.ticks(dim)
    if ticks.dtype.kind in "fiuM":
        rises = ticks[1:] > ticks[:-1]
        if rises.all() or (ticks[1:] < ticks[:-1]).all():
            return ticks
    return np.arange(len(ticks))


def plot_rhythms(
    peak_time: Floats,
    amplitude: Floats,
    is_sure: Booleans,
    period: float | None,
    unit: str | None,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """Each series' amplitude over its time of maximum: in cycles, unless all have one `period`."""
    figure = new_figure(path, 5.5, title)
    counts, axes = figure.subplots(2, sharex=True, height_ratios=[1, 3])
    size = float(np.clip(130 / np.sqrt(max(len(amplitude), 1)), 1.2, 7))
    for chosen, colour, label in (
        (~is_sure, "#b0b6bd", "the others"),
        (is_sure, MODEL_COLOUR, "q < 0.05"),
    ):
        label = f"{label} ({np.count_nonzero(chosen & (amplitude >= 0)):,})"
        style = {"color": colour, "ms": size, "mew": 0, "rasterized": len(amplitude) > 5000}
        axes.plot(peak_time[chosen], amplitude[chosen], "o", label=label, **style)
    counts.hist(peak_time[is_sure], bins=24, range=(0, period or 1), color=MODEL_COLOUR)
    counts.set_ylabel("series with\nq < 0.05")
    if (amplitude > 0).any():
        axes.set_yscale("log")
    shown = "cycles" if period is None else unit
    label = "time of maximum" + (f" ({shown})" if shown else "")
    axes.set(xlabel=label, ylabel="amplitude", xlim=(0, period or 1))
    axes.legend(loc="best")
    return finish(figure, path)


def plot_spectrogram(
    time: Array,
    frequency: Floats,
    power: Floats,
    ridge: Floats,
    amplitude: Floats,
    unit: str | None,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """The power, and below it the ridge on a scale of its own, with its amplitude."""
    figure = new_figure(path, 7.5, title)
    image, track, heights = figure.subplots(3, sharex=True, height_ratios=[5, 3, 2])
    # Each cell shows the highest power within it, so that no narrow line is lost.
    times, bins = (np.arange(0, size, -(-size // _MOST_CELLS)) for size in power.shape)
    found = ridge[ridge > 0]
    is_slow = bool(len(found) and frequency[0] > 0 and np.median(found) < _SLOW * frequency[-1])
    if is_slow:
        bins = np.unique(np.geomspace(1, len(frequency), _MOST_CELLS).astype(int)) - 1
    cells = np.fmax.reduceat(np.fmax.reduceat(power, bins, axis=1), times, axis=0)
    level = 10 * np.log10(np.maximum(cells, 1e-30))
    top = float(np.nanmax(level))
    mesh = image.pcolormesh(
        time[times],
        frequency[bins],
        level.T,
        vmin=max(top - _DECIBELS, float(np.nanmedian(level)) - 5),
        vmax=top,
        cmap="magma",
        shading="nearest",
        rasterized=True,
    )
    image.set_facecolor(_BLANK)
    figure.colorbar(mesh, ax=image, pad=0.015, label="power (dB)")
    image.set_ylabel(f"frequency ({frequency_unit(unit)})")
    label = f"ridge ({frequency_unit(unit)})"
    if is_slow:
        image.set(yscale="log", ylim=(frequency[0], frequency[-1]))
    if is_slow and unit != "s":
        shown = "yr" if unit == "d" and np.median(found) * DAYS_PER_UNIT["yr"] < 1 else unit
        ridge = converted(1 / ridge, unit, shown)
        label = "ridge's period" + f" ({shown})" * bool(shown)
    track.plot(time, ridge, ".", color=MARK_COLOUR, ms=4)
    track.set_ylabel(label)
    heights.plot(time, amplitude, ".", color=MODEL_COLOUR, ms=4)
    heights.set_ylabel("its amplitude")
    heights.set_xlabel("time" + (f" ({unit})" if unit and time.dtype.kind != "M" else ""))
    for axes in (track, heights):
        axes.ticklabel_format(axis="y", useOffset=False)
    return finish(figure, path)
