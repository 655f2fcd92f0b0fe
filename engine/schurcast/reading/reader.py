"""`read`: any file or table of series, with an account of how it was understood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, cast

import numpy as np

from schurcast.data.reading import Reading
from schurcast.data.segments import Segments
from schurcast.errors import InputError
from schurcast.notes import Note, about_file, warn_of
from schurcast.reading.cells import TRUTH
from schurcast.reading.codes import without_codes
from schurcast.reading.columns.layouts import unfold
from schurcast.reading.columns.roles import Roles, find_roles, is_one_star
from schurcast.reading.formats.folders import listed_files
from schurcast.reading.formats.memory import is_table
from schurcast.reading.joining import files_as_instruments, joined_table, long_table
from schurcast.reading.options import Options
from schurcast.reading.samples import (
    Labels,
    LongColumns,
    labels_of,
    note_infinite,
    samples_of,
    usable,
)
from schurcast.reading.table import Table
from schurcast.types import Array, Booleans, Column, Files, Frame


class Interpretation(NamedTuple):
    samples: LongColumns
    roles: Roles | None  # None for a table whose values fill many columns
    is_flagged: Booleans | None = None


def interpretation(table: Table, roles: Roles | None = None) -> Interpretation:
    """Finds the roles, unless they are known, and applies them. Notes go to the table's options."""
    import pandas as pd

    options = table.options
    if len(table.frame) == 0:
        raise InputError("It has no rows of data. Check that it is the right table, and whole.")
    if roles is None:
        if table.frame.shape[1] > 1 and not table.files and not table.paths:
            _drop_empty_rows(table)
        if not table.paths and (wide := unfold(table)) is not None:
            options.notes.insert(0, Note("Read as {layout}.", layout=wide.description))
            unit = options.unit or wide.unit
            ids = None if wide.ids is None else labels_of(pd.Series(wide.ids))
            return Interpretation(LongColumns(time=wide.t, value=wide.y, ids=ids, unit=unit), None)
        roles = find_roles(sample := table.sample())
        options.notes[:0] = roles.notes
        for note in sample.options.notes:  # counts are taken again, over all the rows
            if note.warns and "count" not in note.fields:
                options.note(note)
    samples, is_flagged = samples_of(table, roles)
    note_infinite(table, roles, samples.value)
    samples = replace(samples, failures=table.failures)
    if roles.band is None and roles.id is None and options.band is None:
        samples = replace(samples, band=files_as_instruments(table, samples))
    return Interpretation(samples, roles, is_flagged)


def _drop_empty_rows(table: Table) -> None:
    rows = np.flatnonzero(table.frame[0].isna())
    if len(rows) and len(rows := rows[table.frame.iloc[rows].isna().all(axis=1)]):
        table.frame = table.frame.iloc[np.delete(np.arange(len(table.frame)), rows)]


def interpret(table: Table) -> Reading:
    """The table as a whole: its rows without the flagged ones and those without a time."""
    import pandas as pd

    options = table.options
    samples, roles, is_flagged = interpretation(table)
    if roles is None:
        ids = _plain(samples.ids)
        notes = tuple(options.notes)
        return Reading(t=samples.time, y=samples.value, ids=ids, unit=samples.unit, notes=notes)
    for name, why in samples.failures.items():
        raise InputError(f"The series {name!r} cannot be read. {why}")
    if samples.band is not None and pd.Series(samples.band).nunique() < 2:
        samples = replace(samples, band=None)
    if is_one_star(table):
        samples = replace(samples, ids=None)
    samples = usable(samples, Segments([len(samples)]), options)[0]
    if options.is_strict and np.isnan(samples.value).all():
        template = "{column} has no values. Name another with {--value=}."
        raise InputError(Note(template, column=table.label(roles.value)))

    is_kept = np.ones(len(samples), dtype=bool) if is_flagged is None else ~is_flagged
    if is_flagged is not None and samples.ids is not None:
        # A series whose rows are all flagged keeps one, without a value, so that it gets a status.
        names = pd.Series(samples.ids)
        is_kept |= (~names.duplicated() & ~names.isin(names[is_kept])).to_numpy()
    if samples.time is not None:
        is_kept &= ~np.asarray(pd.isna(samples.time))
    kept = slice(None) if is_kept.all() else is_kept
    samples = samples[kept]
    rows = table.frame.index[kept]
    missing = int(np.isnan(samples.value).sum())
    account = Note(
        "{rows:,} rows{gaps}: {roles}",
        rows=len(samples),
        gaps=f", {missing:,} without a value" if missing else "",
        roles=roles.notes[0],
    )
    given = {table.names[c] or f"column {c + 1}": _regressor(table, c)[kept] for c in roles.given}
    return Reading(
        t=samples.time,
        y=samples.value,
        dy=samples.error,
        ids=_plain(samples.ids),
        given=given,
        offsets=_plain(samples.band),
        unit=samples.unit,
        name=table.names[roles.value],
        notes=(account, *options.notes[1:]),
        _rows=None if rows.equals(pd.RangeIndex(len(rows))) else rows.to_numpy(),
    )


def _plain(labels: Labels | None) -> Array | None:
    """A NumPy array, with None for a missing label."""
    if labels is None or isinstance(labels, np.ndarray):
        return labels
    distinct = labels.categories
    if (labels.codes >= 0).all() and distinct.inferred_type in ("integer", "floating", "boolean"):
        return distinct.infer_objects().to_numpy()[labels.codes]
    return np.append(distinct.to_numpy(object), np.array([None]))[labels.codes]


def _regressor(table: Table, column: int) -> Array:
    if table.kinds[column] != "number":
        labels = cast(Array, _plain(labels_of(table.frame[column])))
        if not {str(cell).lower() for cell in set(labels.tolist()) - {None}} <= set(TRUTH):
            return labels
    return without_codes(table.numbers(column), table.label(column), table.options, ask=False)


def read_files(paths: Files, options: Options) -> Reading:
    table, name = joined_table(listed_files(paths, options), options, str(paths))
    try:
        return interpret(table)
    except InputError as error:
        raise type(error)(about_file(name, error)) from None


def read(
    paths: Files | Frame,
    *,
    time: Column | Sequence[Column] | None = None,
    value: Column | None = None,
    error: Column | None = None,
    id: Column | None = None,
    band: Column | None = None,
    given: Column | Sequence[Column] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    first_year: int | None = None,
    timezone: str | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    sheet: Column | None = None,
    layout: Literal["long", "rows", "columns", "wrapped"] | None = None,
    keep_flagged: bool = False,
    rate: float | None = None,
    unit: str | None = None,
) -> Reading:
    """Reads a series from text or a table format, packed or not. Several files make one series.

    An option is needed only where the file is ambiguous. An error then asks for it.

    Args:
        paths: A path or a URL, an open file, "-" for standard input, a folder, an archive, or a
            list. Or a frame, a Series, an Arrow table, or an astropy table such as a `LightCurve`.
        time: The column of times, or "none". It may list a date's and a time's column, or those
            of the year, the month and so on.
        value: The column of values.
        error: The column of standard errors, or "none".
        id: The column that names the series of a long file, or "none".
        band: The column of instruments or filters.
        given: Further columns to keep.
        missing: Numbers or words that mark a missing value; "none" keeps -99.99 and the like.
        dayfirst: Whether 01/02/2024 starts with the day.
        date_format: A whole strptime format.
        first_year: The earliest year that two digits can mean.
        timezone: The zone of local times, so that steps are taken in absolute time.
        decimal: The decimal mark.
        delimiter: What separates the columns: a character, "tab" or "space".
        encoding: The text's encoding, such as "cp1251".
        skip_rows: Lines to pass over at the top.
        sheet: The sheet of an xlsx file.
        layout: "long", a series in each of the "rows" or "columns", or one "wrapped" over lines.
        keep_flagged: Whether a light curve's rows of doubtful quality are kept.
        rate: LongColumns per second, for a file without times.
        unit: That of numeric times, or the one to count dates in: "us", "ms", "s", "min", "h", "d"
            or "yr".

    Returns:
        The series, with notes on how the file was understood.

    Example:
        ```python
        import schurcast as sc

        reading = sc.read("examples/co2.csv")
        print(reading.notes)
        ```
    """
    arguments = {name: given_value for name, given_value in locals().items() if name != "paths"}
    options = Options(**arguments)
    if is_table(paths):
        reading = interpret(long_table(paths, options))
    else:
        reading = read_files(cast(Files, paths), options)
    warn_of(reading.notes)
    return reading
