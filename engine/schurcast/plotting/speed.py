"""The figure of `schurcast bench`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from schurcast.plotting.figures import MODEL_COLOUR, finish, new_figure
from schurcast.types import FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_speed_ups(names: list[str], speed_ups: Floats, path: FilePath) -> Figure:
    figure = new_figure(path, 1.5 + 0.5 * len(names), None)
    axes = figure.subplots()
    axes.bar_label(axes.barh(names, speed_ups, color=MODEL_COLOUR), fmt="%.3g", padding=3)
    axes.set_xlabel("times as fast as one CPU thread")
    axes.invert_yaxis()
    return finish(figure, path)
