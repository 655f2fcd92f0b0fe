from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

from schurcast.cli.options import Compute, Input, Output, text, with_groups
from schurcast.cli.survey import RunOptions, run_survey
from schurcast.cli.terminal import say, show
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.core.survey import Settings
from schurcast.spectral.folding.answers import Doubt
from schurcast.spectral.periods import MAX_SHEET, Periods, PeriodsJob
from schurcast.surveys.jobs import OK

_VERDICTS = 12  # series that each get a sentence; more are counted


@with_groups
def run(
    *,
    pmin: Annotated[
        float | None, text("P", "The shortest period; by default what the sampling resolves.")
    ] = None,
    pmax: Annotated[
        float | None, text("P", "The longest; by default, and at most, twice the series' span.")
    ] = None,
    fmin: Annotated[float | None, text("F", "The lowest frequency, in place of --pmax.")] = None,
    fmax: Annotated[float | None, text("F", "The highest frequency, in place of --pmin.")] = None,
    top: Annotated[int, Option(metavar="N", help="The periods to keep of each series.")] = 5,
    prior: Annotated[
        str,
        text("WHAT", "stars uses what is known of their shapes; any suits machines, tides, genes."),
    ] = "stars",
    run_options: RunOptions,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Find the period of each light curve, whatever its shape, with its probability.

    The plot is the folded curve of a single series, and otherwise a sheet of the first folds.

    \b
    Examples:
      schurcast periods star.csv --plot folded.png
      schurcast periods stars/ --join --pmin 0.1 --output periods.csv
    """
    limits = Limits(fmin, fmax, None, pmin, pmax)
    recorded = vars(limits) | {"top": top, "prior": prior, "command": "periods"}
    job = PeriodsJob(Settings(top, limits), prior)
    done = run_survey(job, recorded, run_options, target, source, compute, _show)
    if done is None:
        return
    _say_verdicts(done.first, done.first._unit or run_options.unit)
    if target.plot is not None:
        _draw(done.first, target.plot, target.title or source.title)


def _show(rows: pd.DataFrame, result: Periods) -> None:
    # An epoch needs more digits than the table gives a number, and a date needs fewer.
    epoch = rows["epoch"]
    if epoch.dtype.kind in "fM":
        text_of = "{:.11g}" if epoch.dtype.kind == "f" else "{:%Y-%m-%dT%H:%M:%S}"
        epoch = pd.Series(
            ["" if pd.isna(time) else text_of.format(time) for time in epoch], rows.index
        )
    show(rows.assign(epoch=epoch).drop(columns=["pmin", "pmax", "note"]))
    ends = f"{rows['pmin'].min():.6g} to {rows['pmax'].max():.6g}"
    say(f"Searched periods from {ends} {result._unit or 'units of time'}.")


def _say_verdicts(result: Periods, unit: str | None) -> None:
    searched = np.flatnonzero(result.status == OK)
    if len(result) <= _VERDICTS:
        for row in searched.tolist():
            name = f"{result.ids[row]}: " * (len(result) > 1)
            say(name + result._verdict(row, unit))
        return
    doubt = result._doubt[searched]
    sure = np.count_nonzero(doubt == Doubt.NONE)
    without = np.count_nonzero(doubt == Doubt.NO_PERIOD)
    say(
        f"Of the first {len(searched):,} series searched, {sure:,} have a sure period, "
        f"{len(searched) - sure - without:,} a doubtful one, and {without:,} none. The column note "
        "says why."
    )


def _draw(result: Periods, path: Path, title: str | None) -> None:
    rows = [row for row, kept in enumerate(result._drawable) if kept is not None]
    if not rows:
        say(f"warning: {path} was not drawn, since this run kept no series with a period to fold.")
    elif len(result) == 1:
        result.plot(0, path, title=title)
        say(f"Drew {path}.")
    else:
        result.plot(rows[:MAX_SHEET], path, title=title)
        say(f"Drew {path}" + f", with the first {MAX_SHEET} series" * (len(rows) > MAX_SHEET) + ".")
