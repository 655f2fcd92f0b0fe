from pathlib import Path
from typing import Annotated, cast

import pandas as pd
from typer import Option

from schurcast.cli.options import (
    Compute,
    Frequencies,
    Input,
    Output,
    Terms,
    Unit,
    text,
    time_unit,
    with_groups,
)
from schurcast.cli.spectra import Given, read_one, report, with_periods
from schurcast.cli.terminal import deliver, progress
from schurcast.files.output import table_format, write_table
from schurcast.spectral.scan import NORMALIZATIONS, scan
from schurcast.types import Normalization


@with_groups
def run(
    *,
    grid: Frequencies,
    nterms: Terms = 1,
    given: Given = None,
    top: Annotated[int, Option(metavar="N", help="The peaks to list.")] = 5,
    normalization: Annotated[
        str, Option(metavar="NAME", help=f"One of {', '.join(NORMALIZATIONS)}.")
    ] = "standard",
    spectrum: Annotated[Path | None, text("FILE", "Write the whole spectrum too.")] = None,
    unit: Unit = None,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """List the highest peaks of a series' spectrum.

    false_alarm is the chance of so high a peak in white noise; red noise makes it too small.

    \b
    Examples:
      schurcast scan examples/co2.csv --given quadratic --plot co2.png
      schurcast scan star.dat --fmin 1 --fmax 5 --nterms 3 --unit d
    """
    target.check(source, spectrum)
    if spectrum is not None:
        table_format(spectrum)
    reading, model = read_one(source, given)
    unit = time_unit(unit, reading)
    with progress("Scanning"):
        result = scan(
            reading.t,
            reading.y,
            reading.dy,
            nterms=nterms,
            given=model,
            normalization=cast(Normalization, normalization),
            **vars(grid),
            **vars(compute),
        )
        peaks = result.peaks(top)
    report(result, peaks.frequency, peaks.alias, result._projection.data.span, unit, model)
    deliver(with_periods(peaks.to_frame(), unit), target.output)
    if spectrum is not None:
        write_table(
            pd.DataFrame({"frequency": result.frequency, "power": result.power}, copy=False),
            spectrum,
        )
    if target.plot is not None:
        result._plot(target.plot, top, target.title or source.title, unit)
