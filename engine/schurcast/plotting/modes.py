"""The figure of a ring-down."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from schurcast.plotting.figures import (
    DATA_COLOUR,
    MARK_COLOUR,
    MODEL_COLOUR,
    draw_points,
    envelope,
    finish,
    new_figure,
)
from schurcast.types import FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_modes(
    time: Floats,
    value: Floats,
    residual: Floats,
    frequency: Floats,
    step: float,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """Times and frequencies count steps, which are `step` long."""
    figure = new_figure(path, 7.5, title)
    top, middle, bottom = figure.subplots(3, height_ratios=(3, 1.5, 3))
    model = value - residual
    shown = envelope(model)
    draw_points(top, time * step, value, label="data")
    top.plot(time[shown] * step, model[shown], color=MODEL_COLOUR, lw=0.7, alpha=0.7, label="modes")
    top.set(ylabel="value")
    draw_points(middle, time * step, residual)
    middle.sharex(top)
    middle.set(ylabel="residual", xlabel="time from the start")

    for label, series, colour in (
        ("data", value - value.mean(), DATA_COLOUR),
        ("residual", residual, "#a9b1ba"),
    ):
        gridded = np.bincount(time.astype(np.int64), series)
        amplitude = 2 * np.abs(np.fft.rfft(gridded))[1:] / len(time)
        bins = np.fft.rfftfreq(len(gridded))[1:]
        within = np.flatnonzero(bins <= (1.5 * frequency.max(initial=0) or 0.5))
        shown = envelope(amplitude[within])
        bottom.plot(bins[shown] / step, amplitude[shown], color=colour, lw=0.8, label=label)
    for mode_frequency in frequency / step:
        bottom.axvline(mode_frequency, color=MARK_COLOUR, lw=0.7, ls=":")
    bottom.set(yscale="log", xlabel="frequency", ylabel="amplitude")
    for axes in (top, bottom):
        axes.legend(loc="upper right", frameon=False)
    return finish(figure, path)
