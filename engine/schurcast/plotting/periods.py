"""A light curve folded at its likeliest periods."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from schurcast.data.units import natural_period
from schurcast.plotting.figures import MODEL_COLOUR, finish, new_figure
from schurcast.plotting.spectra import Samples, draw_legend, draw_samples
from schurcast.types import FilePath, Floats, Objects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNNERS_UP = 4


def plot_periods(
    samples: Samples,
    period: Floats,
    probability: Floats,
    relation: Objects,
    shape: Floats,
    path: FilePath | None,
    title: str | None,
) -> Figure:
    """`shape`: the fit at the first period, at evenly spaced phases from 0 to 1."""
    figure, others = new_figure(path, 6, title), min(len(period) - 1, _RUNNERS_UP)
    places = figure.add_gridspec(
        max(others, 1), 1 + bool(others), width_ratios=(2.2, 1)[: 1 + bool(others)]
    )
    # A few wild samples, which had no weight, must not flatten the curve.
    low, high = np.quantile(samples.value, [0.02, 0.98])
    low, high = min(low, shape.min()), max(high, shape.max())
    margin = 0.6 * (high - low)
    is_shown = (samples.value >= low - margin) & (samples.value <= high + margin)
    band = None if samples.band is None else samples.band[is_shown]
    samples = samples._replace(
        time=samples.time[is_shown], value=samples.value[is_shown], band=band
    )
    for rank in range(others + 1):
        axes = figure.add_subplot(places[rank - 1, 1] if rank else places[:, 0])
        draw_samples(axes, samples, samples.time / period[rank] % 1)
        text = (
            f"{natural_period(period[rank], samples.unit, 6)}, probability {probability[rank]:.2g}"
        )
        axes.set_title(
            text + f", {relation[rank]}" * bool(relation[rank]),
            loc="left",
            fontsize="small" if rank else "medium",
            parse_math=False,
        )
        axes.set(xlim=(0, 1), xlabel="phase" if rank in (0, others) else "")
        if rank:
            axes.set_yticks([])
            continue
        axes.plot(np.linspace(0, 1, len(shape)), shape, color=MODEL_COLOUR, lw=1.2)
        axes.set_ylabel(
            samples.label + f" ({np.sum(~is_shown)} off the scale)" * (not is_shown.all())
        )
        if len(samples.bands) > 1:
            draw_legend(axes)
    return finish(figure, path)
