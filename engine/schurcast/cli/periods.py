from typing import Annotated

import pandas as pd
from typer import Option

from schurcast.cli.options import Compute, Input, Output, text, with_groups
from schurcast.cli.survey import RunOptions, run_survey
from schurcast.cli.terminal import say, show
from schurcast.plotting.spectra import plot_search
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.core.survey import Settings
from schurcast.spectral.periods import Periods, PeriodsJob


@with_groups
def run(
    *,
    pmin: Annotated[
        float | None, text("P", "The shortest period; by default what the sampling resolves.")
    ] = None,
    pmax: Annotated[
        float | None, text("P", "The longest; by default half the series' span.")
    ] = None,
    fmin: Annotated[float | None, text("F", "The lowest frequency, in place of --pmax.")] = None,
    fmax: Annotated[float | None, text("F", "The highest frequency, in place of --pmin.")] = None,
    top: Annotated[int, Option(metavar="N", help="The periods to keep of each series.")] = 5,
    run_options: RunOptions,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Find the period of each light curve, whatever its shape, with its probability.

    The plot is the folded curve of a single series, and otherwise each series' best period.

    \b
    Examples:
      schurcast periods star.csv --plot folded.png
      schurcast periods stars/ --join --pmin 0.1 --output periods.csv
    """
    limits = Limits(fmin, fmax, None, pmin, pmax)
    recorded = vars(limits) | {"top": top, "command": "periods"}
    done = run_survey(
        PeriodsJob(Settings(top, limits)), recorded, run_options, target, source, compute, _show
    )
    if done is None or target.plot is None:
        return
    (first, best), title = done, target.title or source.title
    if len(best) == 1:
        first.plot(0, target.plot, title=title)
    else:
        plot_search(
            1 / best["period"].to_numpy(),
            best["probability"].to_numpy(),
            "probability",
            target.plot,
            title,
        )
    say(f"Drew {target.plot}.")


def _show(rows: pd.DataFrame, result: Periods) -> None:
    show(rows.drop(columns=["pmin", "pmax"]))
    ends = f"{rows['pmin'].min():.6g} to {rows['pmax'].max():.6g}"
    say(f"Searched periods from {ends} {result._unit or 'units of time'}.")
