"""Light curves folded at their likeliest periods."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.data.units import DAYS_PER_UNIT, natural_period
from schurcast.plotting.figures import MARK_COLOUR, MODEL_COLOUR, band_colour, finish, new_figure
from schurcast.plotting.spectra import Samples, draw_legend, draw_samples
from schurcast.types import FilePath, Floats, Objects

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RUNNERS_UP = 4
_FIRST_PHASE = -0.25  # so that neither eclipse is cut in two
_CURVE_POINTS = 1000
_WILD_SHARE = 0.02  # of the samples, at either end, which may be left off the scale
_MOST_OFFSET = 15  # between bands, in scatters
_SHEET_COLUMNS = 3
_ROW_INCHES = 2.3


class Fold(NamedTuple):
    """A series and its periods, likeliest first. Times count from the deepest point."""

    name: str
    samples: Samples
    period: Floats
    probability: Floats
    relation: Objects
    note: str
    has_period: bool
    shape: Callable[[Floats], Floats]  # of the times, in units of `scatter`
    scatter: Floats  # of each sample's band


def period_in_words(period: float, unit: str | None) -> str:
    """In the data's own unit."""
    return f"{period:.7g} {unit}" if unit in DAYS_PER_UNIT else natural_period(period, unit, 6)


def plot_periods(fold: Fold, path: FilePath | None, title: str | None) -> Figure:
    """One series, with the runners-up beside it."""
    figure = new_figure(path, 6, title)
    others = min(len(fold.period) - 1, _RUNNERS_UP)
    columns = 1 + bool(others)
    places = figure.add_gridspec(max(others, 1), columns, width_ratios=(2.2, 1)[:columns])
    for rank in range(others + 1):
        axes = figure.add_subplot(places[rank - 1, 1] if rank else places[:, 0])
        _draw_fold(axes, fold, rank)
        text = ", ".join(filter(None, [_odds(fold, rank), fold.relation[rank]]))
        if rank:
            axes.set(yticks=[], ylabel="", xlabel="phase" * (rank == others))
        else:
            axes.set_xlabel("\n".join(filter(None, ["phase", fold.note])))
            if len(fold.samples.bands) > 1:
                draw_legend(axes)
        axes.set_title(text, loc="left", fontsize="small" if rank else "medium", parse_math=False)
    return finish(figure, path)


def plot_sheet(folds: Sequence[Fold | str], path: FilePath | None, title: str | None) -> Figure:
    """Each series at its first period, or against time if it has none. A text stands for itself."""
    columns = min(len(folds), _SHEET_COLUMNS)
    rows = math.ceil(len(folds) / columns)
    figure = new_figure(path, 0.7 + _ROW_INCHES * rows, title)
    for place, fold in enumerate(folds):
        axes = figure.add_subplot(rows, columns, place + 1)
        if isinstance(fold, str):
            axes.set_axis_off()
            axes.set_title(fold, loc="left", fontsize="small", color=MARK_COLOUR, parse_math=False)
            continue
        if fold.has_period:
            _draw_fold(axes, fold, 0)
        else:
            draw_samples(axes, fold.samples)
            axes.set_xlabel("time")
            axes.set_ylabel(fold.samples.label, parse_math=False)
        text = f"{fold.name}\n{_odds(fold, 0) if fold.has_period else 'no period found'}"
        colour = MARK_COLOUR if fold.note else "black"
        axes.set_title(text, loc="left", fontsize="small", color=colour, parse_math=False)
    return finish(figure, path)


def _odds(fold: Fold, rank: int) -> str:
    period = period_in_words(fold.period[rank], fold.samples.unit)
    return f"{period}, probability {fold.probability[rank]:.2f}"


def _draw_fold(axes: Axes, fold: Fold, rank: int) -> None:
    """The first period also gets the fitted shape, at each band's own level and size."""
    samples = fold.samples
    band = np.zeros(len(samples.time), int) if samples.band is None else samples.band
    phase = np.linspace(_FIRST_PHASE, _FIRST_PHASE + 1, _CURVE_POINTS)
    shape = fold.shape(phase * fold.period[0])
    residual = samples.value - fold.scatter * fold.shape(samples.time)
    codes = range(band.max() + 1)
    levels = np.array([np.median(residual[band == code]) for code in codes])
    # Offsets that dwarf the signal, as those of instruments do, would leave only flat lines.
    if np.ptp(levels) > _MOST_OFFSET * fold.scatter.max():
        label = f"{samples.label}, less each band's level"
        samples = samples._replace(value=samples.value - levels[band], label=label)
        levels[:] = 0
    curves = [levels[code] + fold.scatter[band == code][0] * shape for code in codes]
    # A few wild samples, which had no weight, must not flatten the curve.
    low, high = np.quantile(samples.value, [_WILD_SHARE, 1 - _WILD_SHARE])
    low = min(low, np.min(curves))
    high = max(high, np.max(curves))
    is_shown = np.abs(samples.value - (low + high) / 2) <= high - low
    shown = samples._replace(value=samples.value[is_shown], band=band[is_shown])
    turns = samples.time[is_shown] / fold.period[rank]
    draw_samples(axes, shown, (turns - _FIRST_PHASE) % 1 + _FIRST_PHASE)
    for code, curve in enumerate(curves if rank == 0 else ()):
        axes.plot(phase, curve, color=band_colour(code) if band.any() else MODEL_COLOUR, lw=1)
    axes.set(xlim=(_FIRST_PHASE, _FIRST_PHASE + 1), xlabel="phase")
    hidden = f" ({np.count_nonzero(~is_shown)} off the scale)" * (not is_shown.all())
    axes.set_ylabel(samples.label + hidden, parse_math=False)
