"""Figures of spectra, fitted sinusoids and surveys."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.data.units import frequency_unit, natural_period
from schurcast.plotting.figures import (
    COLUMNS,
    DATA_COLOUR,
    MARK_COLOUR,
    MODEL_COLOUR,
    band_colour,
    draw_points,
    envelope,
    finish,
    new_figure,
)
from schurcast.types import Array, FilePath, Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MAX_LEGEND = 8


class Samples(NamedTuple):
    """A series to draw. `stamps` turns its times into dates or the caller's own numbers."""

    time: Floats
    value: Floats
    label: str
    unit: str | None
    stamps: Callable[[Floats], Array]
    band: Integers | None = None
    bands: tuple[str, ...] = ()


class Spectrum(NamedTuple):
    frequency: Floats  # ascending
    power: Floats
    label: str
    peak_frequency: Floats
    peak_power: Floats
    level: tuple[float, float] | None = None  # a false-alarm probability, and its power


class NoiseCurve(NamedTuple):
    """The amplitudes that fitted noise gives a sinusoid."""

    frequency: Floats
    amplitude: Floats  # the root of its mean square
    level: tuple[float, float] | None = None  # a false-alarm probability, and its factor
    data: Spectrum | None = None  # the amplitudes that the data give


class Lines(NamedTuple):
    """Fitted sinusoids. `total` gives their sum at any times."""

    frequency: Floats
    amplitude: Floats
    phase: Floats
    total: Callable[[Floats], Floats]
    labels: tuple[str, ...] = ()


def draw_samples(axes: Axes, samples: Samples, x: Floats | None = None) -> None:
    """Against time, unless `x` is given. Each band has its colour, and magnitudes fall upward."""
    stamps = samples.stamps if x is None else lambda values: values
    x = samples.time if x is None else x
    if samples.band is None or len(samples.bands) < 2:
        draw_points(axes, x, samples.value, stamps, label="data")
    for code, name in enumerate(samples.bands if len(samples.bands) > 1 else ()):
        chosen = samples.band == code
        draw_points(
            axes,
            x[chosen],
            samples.value[chosen],
            stamps,
            len(x),
            color=band_colour(code),
            label=name,
        )
    if re.match(r"(?i)(\w*mag(?!net)|m\b)", samples.label) and not axes.yaxis_inverted():
        axes.invert_yaxis()


def draw_legend(axes: Axes) -> None:
    """Above the axes. A label is the user's text, even if it starts with _ or holds a $."""
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")][
        :_MAX_LEGEND
    ]
    legend = axes.legend(
        lines,
        [" "] * len(lines),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(lines),
        frameon=False,
        borderaxespad=0,
        handletextpad=0,
        columnspacing=1,
    )
    for line, handle, text in zip(lines, legend.legend_handles, legend.get_texts(), strict=True):
        text.set(text=str(line.get_label())[:20], parse_math=False)
        handle.set(markersize=8)  # type: ignore[union-attr]


def _fold(axes: Axes, samples: Samples, frequency: float) -> None:
    draw_samples(axes, samples, samples.time * frequency % 1)
    axes.set(xlim=(0, 1), xlabel="phase")
    title = f"Folded at {natural_period(1 / frequency, samples.unit, 6)}"
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)


def _label_peaks(
    axes: Axes, frequency: Floats, height: Floats, unit: str | None, names: list[str] | None = None
) -> None:
    """From the first on, leaving out labels that would cover each other."""
    axes.autoscale_view()
    places = axes.transLimits.transform(
        axes.transScale.transform(np.column_stack([frequency, height]))
    )
    labelled: list[Floats] = []
    for k, (f, y, place) in enumerate(zip(frequency, height, places, strict=True)):
        if f > 0 and all(
            abs(place[0] - x) > 0.09 or abs(place[1] - other) > 0.08 for x, other in labelled
        ):
            text = natural_period(1 / f, unit)
            text = names[k] if names else text if unit else f"period {text}"
            axes.annotate(
                text,
                (f, y),
                (5, 2),
                textcoords="offset points",
                fontsize="small",
                parse_math=False,
                bbox={"color": "white", "alpha": 0.8, "pad": 0},  # over a level's line
            )
            labelled.append(place)
    axes.set_xlabel(f"frequency ({frequency_unit(unit)})", parse_math=False)


def _spread_out(axes: Axes, peaks: Floats, highest: float) -> None:
    """A logarithmic axis, where a linear one would crowd the peaks against zero."""
    if len(peaks) and peaks.min() > 0 and np.median(peaks) < 0.05 * highest:
        axes.set_xscale("log")


def _draw_curve(axes: Axes, spectrum: Spectrum) -> None:
    """Only the bins that show, in stretches that follow a logarithmic axis."""
    power = spectrum.power
    ends = np.array([0, len(power)])
    if axes.get_xscale() == "log":
        ends = np.unique([*(np.geomspace(1, len(power), 5).astype(int)[:-1] - 1), len(power)])
    shown = np.concatenate([a + envelope(power[a:b]) for a, b in pairwise(ends)])
    axes.plot(spectrum.frequency[shown], power[shown], color=MODEL_COLOUR, lw=0.7)


def _draw_spectrum(axes: Axes, spectrum: Spectrum, unit: str | None) -> None:
    peaks = spectrum.peak_frequency
    _draw_curve(axes, spectrum)
    axes.plot(peaks, spectrum.peak_power, "o", color=MARK_COLOUR, ms=4)
    if spectrum.level is not None:
        probability, level = spectrum.level
        axes.axhline(
            level, color=DATA_COLOUR, lw=0.8, ls="--", label=f"false alarm {probability:g}"
        )
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    axes.set(ylabel=spectrum.label, ylim=(0, None))
    _label_peaks(axes, peaks, spectrum.peak_power, unit)


def _draw_noise(axes: Axes, noise: NoiseCurve) -> None:
    axes.plot(noise.frequency, noise.amplitude, color=MARK_COLOUR, lw=1, label="fitted noise")
    if noise.level is not None:
        probability, factor = noise.level
        label = f"false alarm {probability:g}"
        level = factor * noise.amplitude
        axes.plot(noise.frequency, level, color=DATA_COLOUR, lw=0.8, ls="--", label=label)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)


def plot_window(
    window: Spectrum, unit: str | None, path: FilePath | None, title: str | None
) -> Figure:
    figure = new_figure(path, 4, title)
    _draw_spectrum(figure.subplots(), window, unit)
    return finish(figure, path)


def plot_scan(
    spectrum: Spectrum,
    samples: Samples,
    window: Spectrum | None,
    path: FilePath | None,
    title: str | None,
    noise: NoiseCurve | None = None,
) -> Figure:
    heights = [3, *[2.5] * (noise is not None), *[1.5] * (window is not None), 2]
    figure = new_figure(path, 1.3 * sum(heights), title)
    peaks = spectrum.peak_frequency
    above, *between, below = figure.subplots(len(heights), height_ratios=heights)
    _spread_out(above, peaks, spectrum.frequency.max(initial=0))
    if noise is not None:
        above.set_xscale("log")
    _draw_spectrum(above, spectrum, samples.unit)
    if noise is not None and noise.data is not None:
        axes = between[0]
        axes.sharex(above)
        axes.set(yscale="log", ylabel="amplitude")
        _draw_curve(axes, noise.data)
        _draw_noise(axes, noise)
        axes.set_ylim(bottom=noise.amplitude.min() / 10)
        axes.set_xlabel(above.get_xlabel(), parse_math=False)
    if window is not None:
        _draw_spectrum(between[-1], window, samples.unit)
    if len(peaks) and peaks[0] > 0:
        _fold(below, samples, peaks[0])
        below.set_ylabel(samples.label, parse_math=False)
        if len(samples.bands) > 1:
            draw_legend(below)
    else:
        below.remove()
    return finish(figure, path)


def plot_fit(
    lines: Lines,
    samples: Samples,
    residual: Floats,
    path: FilePath | None,
    title: str | None,
    noise: NoiseCurve | None = None,
) -> Figure:
    figure = new_figure(path, 8.5, title)
    axes = figure.subplot_mosaic("aa\nbb\ncd\nee", height_ratios=(3, 1.6, 2.5, 2.5))
    time, value, stamps = samples.time, samples.value, samples.stamps
    has_dates = stamps(time[:1]).dtype.kind == "M"
    draw_samples(axes["a"], samples)
    draw_points(
        axes["a"], time, value - residual, stamps, color=MODEL_COLOUR, alpha=0.6, label="model"
    )
    draw_legend(axes["a"])
    draw_samples(axes["b"], samples._replace(value=residual))
    axes["b"].sharex(axes["a"])
    axes["a"].set_ylabel(samples.label.replace(", ", ",\n"), parse_math=False)
    axes["b"].set(ylabel="residual", xlabel="" if has_dates else "time")
    if not has_dates:
        axes["b"].ticklabel_format(axis="x", style="plain", useOffset=False)
    if len(lines.frequency) == 0:
        for name in "cde" if noise is None else "cd":
            axes[name].remove()
        if noise is not None:
            axes["e"].set(xscale="log", yscale="log", ylabel="amplitude")
            _draw_noise(axes["e"], noise)
            axes["e"].set_xlabel(f"frequency ({frequency_unit(samples.unit)})", parse_math=False)
        return finish(figure, path)

    strongest = int(lines.amplitude.argmax())
    frequency = lines.frequency[strongest]

    def wave(turns: Floats) -> Floats:
        return lines.amplitude[strongest] * np.cos(2 * np.pi * turns + lines.phase[strongest])

    _close_up(axes["c"], lines, samples._replace(value=lines.total(time) + residual), frequency)
    _fold(axes["d"], samples._replace(value=residual + wave(time * frequency)), frequency)
    phase = np.linspace(0, 1, 200)
    axes["d"].plot(phase, wave(phase), color=MODEL_COLOUR)
    _draw_lines(axes["e"], lines, samples.unit, noise)
    return finish(figure, path)


def _close_up(axes: Axes, lines: Lines, samples: Samples, frequency: float) -> None:
    """The stretch of a few cycles that holds the most samples."""
    from matplotlib.dates import AutoDateLocator

    time, stamps = samples.time, samples.stamps
    reach = min(8 / frequency, (time[-1] - time[0]) / 4)
    start = time[np.argmax(np.searchsorted(time, time + reach) - np.arange(len(time)))]
    near = (time >= start) & (time <= start + reach)
    dense = np.linspace(start, start + reach, COLUMNS)
    band = None if samples.band is None else samples.band[near]
    draw_samples(axes, samples._replace(time=time[near], value=samples.value[near], band=band))
    axes.plot(stamps(dense), lines.total(dense), color=MODEL_COLOUR, lw=0.9)
    axes.set_title("Close up, without the mean or trend", loc="left", fontsize="medium")
    if stamps(time[:1]).dtype.kind == "M":
        axes.xaxis.set_major_locator(AutoDateLocator(minticks=3, maxticks=7))
    else:
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", style="plain", useOffset=False)


def _draw_lines(axes: Axes, lines: Lines, unit: str | None, noise: NoiseCurve | None) -> None:
    frequency = lines.frequency
    amplitude = lines.amplitude
    floor = max(amplitude.min(), 1e-16 * amplitude.max()) / 3
    if noise is not None:
        floor = min(floor, noise.amplitude.min() / 2)
        _draw_noise(axes, noise)
    axes.vlines(frequency, floor, amplitude, color=MODEL_COLOUR, lw=1)
    axes.plot(frequency, amplitude, "o", color=MARK_COLOUR, ms=3)
    axes.set(yscale="log", ylabel="amplitude", ylim=(floor, 3 * amplitude.max()))
    _spread_out(axes, frequency, frequency.max() if noise is None else noise.frequency.max())
    strongest = np.argsort(-amplitude)[:8]
    names = [lines.labels[k] for k in strongest] if lines.labels else None
    _label_peaks(axes, frequency[strongest], amplitude[strongest], unit, names)


def plot_search(
    frequency: Floats, power: Floats, label: str, path: FilePath | None, title: str | None
) -> Figure:
    """Each series' best peak."""
    figure, found = new_figure(path, 5, title), frequency > 0
    axes = figure.subplots()
    if found.any():
        draw_points(axes, np.log(1 / frequency[found]), power[found], np.exp, color=MODEL_COLOUR)
        axes.set_xscale("log" if frequency[found].max() > 20 * frequency[found].min() else "linear")
    axes.set(xlabel="best period of each series", ylabel=label, ylim=(0, 1.02))
    return finish(figure, path)
