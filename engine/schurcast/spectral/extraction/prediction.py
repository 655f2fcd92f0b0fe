"""A fit's values as a table: at the times in a file, between two times, or some steps ahead."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from schurcast.data.checks import real_number
from schurcast.data.observations import label_names
from schurcast.data.times import TimeAxis
from schurcast.data.units import converted
from schurcast.errors import InputError
from schurcast.notes import Note, Option, about_file
from schurcast.reading.columns.dates import in_zone
from schurcast.reading.columns.names import BANDS
from schurcast.reading.columns.time_column import find_time
from schurcast.reading.columns.time_values import Time
from schurcast.reading.formats.folders import listed_files
from schurcast.reading.joining import joined_table
from schurcast.reading.options import Options
from schurcast.reading.table import Table
from schurcast.spectral.extraction.fit import Fit
from schurcast.types import Array, FilePath, Floats, Times

if TYPE_CHECKING:
    import pandas as pd

_MAX_TIMES = 10_000_000
_STEP_TOLERANCE = 1e-6  # in steps, so that rounding does not lose the last time


def predictions(
    fit: Fit, t: Times, band: ArrayLike | None, columns: list[Floats] | None = None
) -> pd.DataFrame:
    """`columns`: the values at `t` of the regressors that the fit was given."""
    import pandas as pd

    if (names := fit._regressors.covariate_names()) and not columns:
        raise InputError(
            f"The fit was given {', '.join(names)}. Use schurcast predict with --times, and a "
            "file that has those columns."
        )
    return pd.DataFrame({"t": t, "prediction": fit.predict(t, given=columns or None, band=band)})


def predictions_for_file(
    fit: Fit, path: FilePath, band: str | None, options: Options
) -> pd.DataFrame:
    """One row for each of the file's. `options.notes` then says how the file was read."""
    table, file_name = joined_table(listed_files(path, options), options, str(path))
    try:
        given = [
            table.find(name, "The fit's regressor") for name in fit._regressors.covariate_names()
        ]
        time = _time_of(table, set(given))
        band_column = _band_column(fit, table, {*given, *time.columns}) if band is None else None
        roles = f"time = {table.listed(time.columns)}"
        roles += "" if band_column is None else f", band = {table.label(band_column)}"
        options.note(Note("{count:,} rows: {roles}.", count=len(table.frame), roles=roles))

        axis = fit._data.axis
        if hasattr(time.values, "tz"):
            t = _on_fits_clock(time.values, axis)
        else:
            t = converted(time.values, time.unit, axis.unit)
        bands = None if band_column is None else _labels(table, band_column)
        frame = predictions(fit, t, band if bands is None else bands, [*map(table.numbers, given)])
    except InputError as error:
        raise type(error)(about_file(file_name, error)) from None
    return frame if bands is None else frame.assign(band=bands)


def _time_of(table: Table, taken: set[int]) -> Time:
    """As in any table, though this one needs no values. Where nothing tells, the first column."""
    options = table.options
    if not options.time:
        # With the values counted as named, a lone column of numbers may be the time.
        with suppress(InputError):
            if (
                time := find_time(replace(table, options=replace(options, value=1)), taken)
            ).columns:
                return time
    return find_time(replace(table, options=replace(options, time=options.time or 1)), taken)


def _labels(table: Table, column: int) -> Array:
    return np.strings.strip(label_names(table.frame[column].to_numpy(object)))


def _band_column(fit: Fit, table: Table, taken: set[int]) -> int | None:
    """The one that holds the fit's bands, or else one named so, whose new labels are refused."""
    if not (known := set(fit._data.bands)):
        return None
    free = [column for column in range(len(table.names)) if column not in taken]
    named = [column for column in table.named(BANDS) if column in free]
    holding = (column for column in named + free if set(_labels(table, column).tolist()) <= known)
    return next(holding, named[0] if named else None)


def _on_fits_clock(dates: pd.DatetimeIndex, axis: TimeAxis) -> pd.DatetimeIndex:
    """Dates without a zone are local to the fit's."""
    return dates if axis.kind != "date" or axis.zone is None else in_zone(dates, axis.zone)


def times_between(fit: Fit, start: str | None, stop: str, step: float | None) -> Times:
    """By default from one step after the data, at their median step."""
    axis = fit._data.axis
    spacing = real_number(_usual_step(fit) if step is None else step, "step", 0, above=True)
    first = fit._data.time[-1] + spacing if start is None else _offset(start, axis, "start")
    steps = (_offset(stop, axis, "stop") - first) / spacing
    if not 0 <= steps < _MAX_TIMES:
        raise InputError(
            Note(
                "{--start}, {--stop} and {--step} must give from 1 to {most:,} times.",
                most=_MAX_TIMES,
            )
        )
    return _stamps(axis, first + spacing * np.arange(int(steps + _STEP_TOLERANCE) + 1))


def steps_ahead(fit: Fit, count: int) -> Times:
    return _stamps(fit._data.axis, fit._data.time[-1] + _usual_step(fit) * np.arange(1, count + 1))


def _usual_step(fit: Fit) -> float:
    gaps = np.diff(fit._data.time)
    return float(np.median(gaps[gaps > 0]))


def _offset(text: str, axis: TimeAxis, option: str) -> float:
    import pandas as pd

    try:
        if axis.kind != "date":
            return float(text) - axis.origin
        return float(axis.offsets(_on_fits_clock(pd.DatetimeIndex([pd.Timestamp(text)]), axis))[0])
    except ValueError:
        raise InputError(
            Note(
                "{option} is {text!r}; give {what}, as the data had.",
                option=Option(option),
                text=text,
                what="a date such as 2024-01-31" if axis.kind == "date" else "a number",
            )
        ) from None


def _stamps(axis: TimeAxis, offsets: Floats) -> Times:
    import pandas as pd

    if axis.kind != "date":
        return axis.stamps(offsets)
    # Offsets in days carry rounding errors of some microseconds.
    dates = pd.DatetimeIndex(axis.stamps(offsets)).round("ms" if axis.unit == "d" else "us")
    return dates if axis.zone is None else dates.tz_localize("UTC").tz_convert(axis.zone)
