from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from schurcast.cli.options import Input, Output, text
from schurcast.cli.terminal import deliver
from schurcast.data.checks import real_number
from schurcast.data.times import TimeAxis
from schurcast.errors import InputError
from schurcast.reading.columns.time_column import find_time
from schurcast.reading.formats.folders import listed_files
from schurcast.reading.formats.libraries import read_table
from schurcast.reading.options import Options
from schurcast.spectral.extraction.fit import Fit
from schurcast.storage import load
from schurcast.types import Floats, Times

_MAX_TIMES = 10_000_000


def run(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A file that extract --save wrote.")],
    times: Annotated[
        Path | None, text("FILE", "The times, in its first column, and any --given columns.")
    ] = None,
    start: Annotated[
        str | None, text("TIME", "The first time; by default one step after the data.")
    ] = None,
    stop: Annotated[str | None, text("TIME", "The last time.")] = None,
    step: Annotated[
        float | None, text("STEP", "In the fit's unit of time; by default the data's median step.")
    ] = None,
    band: Annotated[
        str | None, text("LABEL", "The band whose offset applies; by default the first.")
    ] = None,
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
    if times is not None:
        table = read_table(next(listed_files(times, Options())), Options(time=1, value=1))
        columns = [
            table.numbers(table.find(name, "The fit's regressor"))
            for name in model._regressors.covariate_names()
        ]
        deliver(predictions(model, find_time(table, set()).values, band, columns), output)
        return
    axis, own = model._data.axis, model._data.time
    spacing = real_number(_usual_step(model) if step is None else step, "--step", 0, above=True)
    first, last = (
        own[-1] + spacing if start is None else _offset(start, axis, "--start"),
        _offset(str(stop), axis, "--stop"),
    )
    if not 0 <= (last - first) / spacing < _MAX_TIMES:
        raise InputError(f"--start, --stop and --step must give from 1 to {_MAX_TIMES:,} times.")
    deliver(
        predictions(
            model,
            _stamps(axis, first + spacing * np.arange(int((last - first) / spacing + 1e-6) + 1)),
            band,
        ),
        output,
    )


def _usual_step(fit: Fit) -> float:
    gaps = np.diff(fit._data.time)
    return float(np.median(gaps[gaps > 0]))


def _offset(time: str, axis: TimeAxis, option: str) -> float:
    try:
        if axis.kind != "date":
            return float(time) - axis.origin
        stamp = pd.Timestamp(time)
        return float(
            axis.offsets(pd.DatetimeIndex([stamp if stamp.tz else stamp.tz_localize(axis.zone)]))[0]
        )
    except ValueError:
        raise InputError(
            f"{option} is {time!r}; give "
            f"{'a date such as 2024-01-31' if axis.kind == 'date' else 'a number'}, as the data "
            "had."
        ) from None


def _stamps(axis: TimeAxis, offsets: Floats) -> Times:
    if axis.kind != "date":
        return axis.stamps(offsets)
    dates = pd.DatetimeIndex(axis.stamps(offsets)).round("ms" if axis.unit == "d" else "us")
    return dates if axis.zone is None else dates.tz_localize("UTC").tz_convert(axis.zone)


def steps_ahead(fit: Fit, count: int) -> Times:
    return _stamps(fit._data.axis, fit._data.time[-1] + _usual_step(fit) * np.arange(1, count + 1))


def predictions(
    fit: Fit, t: Times, band: str | None, columns: list[Floats] | None = None
) -> pd.DataFrame:
    if (names := fit._regressors.covariate_names()) and not columns:
        raise InputError(
            f"The fit was given {', '.join(names)}. Use schurcast predict with --times, and a "
            "file that has those columns."
        )
    return pd.DataFrame({"t": t, "prediction": fit.predict(t, given=columns or None, band=band)})
