from pathlib import Path
from typing import Annotated

import typer

from schurcast.cli.options import Input, Output, text
from schurcast.cli.terminal import deliver, say_notes
from schurcast.errors import InputError
from schurcast.reading.idle_options import note_idle_options
from schurcast.reading.options import Options
from schurcast.spectral.extraction.fit import Fit
from schurcast.spectral.extraction.prediction import (
    predictions,
    predictions_for_file,
    times_between,
)
from schurcast.storage import load


def run(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A file that extract --save wrote.")],
    times: Annotated[
        Path | None,
        text("FILE", "A table of times, with any column of bands and any --given columns."),
    ] = None,
    start: Annotated[
        str | None, text("TIME", "The first time; by default one step after the data.")
    ] = None,
    stop: Annotated[str | None, text("TIME", "The last time.")] = None,
    step: Annotated[
        float | None, text("STEP", "In the fit's unit of time; by default the data's median step.")
    ] = None,
    band: Annotated[
        str | None,
        text("LABEL", "The band whose offset applies; by default each row's, or the first."),
    ] = None,
    time: Annotated[list[str] | None, text("COLUMN", "The column of times in that file.")] = None,
    dayfirst: Annotated[
        bool | None, typer.Option("--dayfirst/--monthfirst", help="What 01/02/2024 starts with.")
    ] = None,
    date_format: Annotated[str | None, text("FORMAT", "A strptime format for the file.")] = None,
    timezone: Annotated[
        str | None, text("ZONE", "That of the file's local times; by default the fit's.")
    ] = None,
    decimal: Annotated[str | None, text("MARK", "The file's decimal mark: . or ,")] = None,
    delimiter: Annotated[str | None, text("CHAR", "What parts the file's columns.")] = None,
    sheet: Annotated[str | None, text("NAME", "The sheet of an xlsx file.")] = None,
    output: Annotated[
        Path | None,
        text("FILE", "Write the table as .csv, .tsv, .json or .parquet.", "--output", "-o"),
    ] = None,
) -> None:
    """Evaluate a saved fit at any times.

    \b
    Examples:
      schurcast predict tides.zip --start 2018-01-01 --stop 2018-01-08 --step 0.0416666667
      schurcast predict star.zip --times visits.csv --band r
    """
    Output(output).check(Input([str(path) for path in (fit, times) if path is not None]))
    if not isinstance(model := load(fit), Fit):
        raise InputError(
            f"{fit} holds a forecasting model. Use schurcast forecast {fit} --horizon N."
        )
    if (times is None) == (stop is None) or (times is not None and (start or step)):
        raise InputError(
            "Give the times either as --times FILE, or by --stop with any --start and --step."
        )
    options = Options(
        time=time,
        dayfirst=dayfirst,
        date_format=date_format,
        timezone=timezone,
        decimal=decimal,
        delimiter=delimiter,
        sheet=sheet,
    )
    if times is None:
        note_idle_options(options, "--start and --stop")
        frame = predictions(model, times_between(model, start, str(stop), step), band)
    else:
        frame = predictions_for_file(model, times, band, options)
    say_notes(options.notes)
    deliver(frame, output)
