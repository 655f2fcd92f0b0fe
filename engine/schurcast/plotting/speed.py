"""The figure of `schurcast bench`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from schurcast.plotting.figures import band_colour, finish, new_figure
from schurcast.types import FilePath

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STYLES = {
    "threads": ("o-", "CPU threads"),
    "gpus": ("s--", "GPUs"),
    "workers": ("^:", "Dask workers"),
}


def plot_speed_ups(table: pd.DataFrame, path: FilePath) -> Figure:
    """A colour for each job, and a line style for each kind of worker."""
    figure = new_figure(path, 4, None)
    speed, efficiency = figure.subplots(1, 2, sharex=True)
    counts = sorted(set(table["count"]))
    speed.plot(counts, counts, color="0.75", lw=1, label="perfect")
    efficiency.axhline(1, color="0.75", lw=1)
    jobs = list(dict.fromkeys(table["job"]))
    for (job, kind), rows in table.groupby(["job", "kind"], sort=False):
        line, noun = _STYLES[kind]
        colour = band_colour(jobs.index(job))
        count, gain, error, share = (
            rows[name].to_numpy(float)
            for name in ("count", "speed_up", "speed_up_err", "efficiency")
        )
        speed.errorbar(count, gain, error, fmt=line, color=colour, label=f"{job}, {noun}")
        efficiency.plot(count, share, line, color=colour)
    speed.set_yscale("log", base=2)
    speed.yaxis.set_major_formatter("{x:g}")
    speed.set_ylabel("times as fast as one CPU thread")
    speed.legend(frameon=False)
    efficiency.set(ylabel="efficiency", ylim=(0, None))
    for axes in (speed, efficiency):
        axes.set_xscale("log", base=2)
        axes.set_xticks(counts, list(map(str, counts)))
        axes.set_xlabel(", ".join(_STYLES[kind][1] for kind in dict.fromkeys(table["kind"])))
    return finish(figure, path)
