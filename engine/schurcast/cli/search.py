from typing import Annotated

import pandas as pd
from typer import Option

from schurcast.cli.options import (
    Compute,
    Frequencies,
    Input,
    Noise,
    Output,
    Terms,
    with_groups,
)
from schurcast.cli.survey import RunOptions, run_survey
from schurcast.cli.terminal import say, show
from schurcast.data.units import frequency_unit
from schurcast.plotting.spectra import plot_search
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.core.survey import Settings
from schurcast.spectral.search import Search, SearchJob


@with_groups
def run(
    *,
    grid: Frequencies,
    nterms: Terms = 1,
    given: Annotated[
        str, Option(metavar="TREND", help="mean, linear, quadratic or cubic.")
    ] = "mean",
    noise: Noise = "stated",
    top: Annotated[int, Option(metavar="N", help="The peaks to keep of each series.")] = 5,
    run_options: RunOptions,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Find the best peaks of many series: one a file, or several in a long file.

    With --output, rows go to OUTPUT.partial as they are found, and a stopped run can resume.

    \b
    Examples:
      schurcast search curves/ --fmin 1 --fmax 5 --df 4e-5 --output peaks.csv
      schurcast search curves/ --fmin 1 --fmax 5 --df 4e-5 --output peaks.csv --resume
      schurcast search survey.parquet --id star --nterms 3 --scheduler tcp://localhost:8786
    """
    settings = Settings(top, Limits(**vars(grid)), nterms, given, noise)
    recorded = vars(grid) | {
        "command": "search",
        "top": top,
        "nterms": nterms,
        "given": given,
        "noise": noise,
    }
    done = run_survey(SearchJob(settings), recorded, run_options, target, source, compute, _show)
    if done is not None and target.plot is not None:
        best = done.best
        plot_search(
            best["frequency"].to_numpy(),
            best["power"].to_numpy(),
            "standard power",
            target.plot,
            target.title or source.title,
        )
        say(f"Drew {target.plot}.")


def _show(rows: pd.DataFrame, result: Search) -> None:
    show(rows.drop(columns=["fmin", "fmax"]))
    ends = f"{rows['fmin'].min():.6g} to {rows['fmax'].max():.6g}"
    say(f"Searched from {ends} {frequency_unit(result._unit)}.")
