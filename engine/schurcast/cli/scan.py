from pathlib import Path
from typing import Annotated, cast

import pandas as pd
from typer import Option

from schurcast.cli.options import (
    Compute,
    Frequencies,
    Input,
    Noise,
    Output,
    Terms,
    Unit,
    text,
    with_groups,
)
from schurcast.cli.spectra import Given, read_one, report
from schurcast.cli.terminal import deliver, progress, say, with_periods
from schurcast.files.output import table_format, write_table
from schurcast.spectral.periodogram import Scan
from schurcast.spectral.scan import NORMALIZATIONS, scan
from schurcast.types import NoiseName, Normalization


@with_groups
def run(
    *,
    grid: Frequencies,
    nterms: Terms = 1,
    given: Given = None,
    noise: Noise = "stated",
    top: Annotated[int, Option(metavar="N", help="The peaks to list.")] = 5,
    normalization: Annotated[
        str, Option(metavar="NAME", help=f"One of {', '.join(NORMALIZATIONS)}.")
    ] = "standard",
    spectrum: Annotated[Path | None, text("FILE", "Write the whole spectrum too.")] = None,
    window: Annotated[
        bool, Option("--window", help="Add the spectral window to the plot.")
    ] = False,
    unit: Unit = None,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """List the highest peaks of a series' spectrum.

    false_alarm is the chance of so high a peak in white noise, or with --noise correlated in noise
    whose covariance is fitted.

    \b
    Examples:
      schurcast scan examples/co2.csv --given quadratic --plot co2.png
      schurcast scan star.dat --fmin 1 --fmax 5 --nterms 3 --unit d
    """
    target.check(source, spectrum)
    if spectrum is not None:
        table_format(spectrum)
    if window and target.plot is None:
        say("warning: --window has no effect without --plot.")
    reading, trends = read_one(source, given, unit)
    unit = reading.unit
    with progress("Scanning"):
        result = scan(
            reading,
            noise=cast(NoiseName, noise),
            nterms=nterms,
            given=trends,
            normalization=cast(Normalization, normalization),
            **vars(grid),
            **vars(compute),
        )
        assert isinstance(result, Scan)
        peaks = result.peaks(top)
    report(result, peaks.alias, unit)
    deliver(with_periods(peaks.to_frame(), unit), target.output)
    if spectrum is not None:
        write_table(
            pd.DataFrame({"frequency": result.frequency, "power": result.power}, copy=False),
            spectrum,
        )
        say(f"Wrote the spectrum to {spectrum}.")
    if target.plot is not None:
        result.plot(target.plot, top=top, title=target.title or source.title, window=window)
        say(f"Drew {target.plot}.")
