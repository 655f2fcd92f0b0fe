"""`read`: any file of series, with an account of how it was understood."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from schurcast.data.reading import Note, Reading
from schurcast.errors import InputError, SchurcastWarning
from schurcast.files.cells import without_sentinels
from schurcast.files.formats import read_table
from schurcast.files.layouts import unfold
from schurcast.files.options import Options
from schurcast.files.roles import Roles, assign_roles
from schurcast.files.sources import sources
from schurcast.files.table import Table
from schurcast.types import Array, Booleans, Column, Files, Floats


def _joined(tables: list["Table"], names: list[str], options: "Options") -> "Table":
    import pandas as pd

    first = tables[0]
    if len(tables) == 1:
        return first
    for table, name in zip(tables, names, strict=True):
        if (table.words, table.decimal, table.mission_epoch) != (
            first.words,
            first.decimal,
            first.mission_epoch,
        ):
            raise InputError(
                f"{name} has other columns than {names[0]}, so they are not one series. Give "
                "them one at a time, or to search."
            )
    if first.mission_epoch is not None:
        options.note(
            "Each file's fluxes were divided by their median, because its aperture is its own."
        )
        for table in tables:
            for column in (c for c, words in enumerate(first.words) if words[-1:] == ["flux"]):
                own = [
                    c
                    for c, words in enumerate(first.words)
                    if words in (first.words[column], [*first.words[column], "err"])
                ]
                table.frame = table.frame.astype(dict.fromkeys(own, float))
                table.frame[own] /= table.frame[column].median()
    frame = pd.concat([table.frame for table in tables], ignore_index=True)
    return Table(frame, first.names, options, first.decimal, first.units)


def interpret(table: "Table") -> Reading:
    if len(table.frame) == 0:
        raise InputError("It has no rows of data. Check that it is the right file, and whole.")
    if table.frame.shape[1] > 1 and table.frame.select_dtypes("number").isna().all(axis=1).any():
        table.frame = table.frame.dropna(how="all")
    if (wide := unfold(table)) is None:
        return _long(table)
    notes = (Note(f"Read as {wide.description}."), *table.options.notes)
    return Reading(
        wide.t, wide.y, ids=wide.ids, unit="d" if hasattr(wide.t, "tz") else None, notes=notes
    )


def _long(table: "Table") -> Reading:
    import pandas as pd

    options, roles = table.options, assign_roles(table)

    def numbers(column: int, ask: bool = False) -> Floats:
        return without_sentinels(table.numbers(column), table.label(column), options, ask)

    def labels(column: int) -> Array:
        if table.frame[column].dtype.kind != "O":
            return table.frame[column].to_numpy()
        codes, cells = pd.factorize(table.frame[column])
        return np.array([*(str(cell).strip() for cell in cells), None], dtype=object)[codes]

    t, y = roles.time.values, numbers(roles.value, ask=True)
    dy = None if roles.error is None else numbers(roles.error)
    if dy is not None and (lacks := np.isnan(dy) & ~np.isnan(y)).any():
        options.note(
            f"Left out {lacks.sum():,} value(s) without an error (--error none keeps them).",
            topic="no error",
        )
        y = np.where(lacks, np.nan, y)
    if np.isnan(y).all():
        raise InputError(f"{table.label(roles.value)} has no values. Name another with --value.")
    kept: slice | Booleans = slice(None)
    if t is not None and (timeless := pd.isna(t)).any():
        kept = ~timeless
        if count := (timeless & ~np.isnan(y)).sum():
            options.note(f"Left out {count:,} value(s) without a time.", topic="no time")
    given = {
        table.names[c] or f"column {c + 1}": (numbers if table.kinds[c] == "number" else labels)(c)[
            kept
        ]
        for c in roles.given
    }
    ids, offsets = (None if c is None else labels(c)[kept] for c in (roles.id, roles.offsets))
    t, dy = (None if c is None else c[kept] for c in (t, dy))
    notes = (_account(table, roles, y[kept]), *options.notes)
    return Reading(
        t, y[kept], dy, ids, given, offsets, roles.time.unit, table.names[roles.value], notes
    )


def _account(table: "Table", roles: Roles, y: Floats) -> Note:
    parts = [
        f"time = {table.listed(roles.time.columns) if roles.time.columns else 'the row number'}"
    ]
    single = {
        "value": roles.value,
        "error": roles.error,
        "series": roles.id,
        "instrument": roles.offsets,
    }
    parts += [f"{role} = {table.label(c)}" for role, c in single.items() if c is not None]
    parts += [f"given = {table.listed(roles.given)}"] if roles.given else []
    used = {*roles.time.columns, *single.values(), *roles.given}
    unused = [
        column
        for column, what in enumerate(table.kinds)
        if column not in used and what != "missing"
    ]
    missing = int(np.isnan(y).sum())
    tail = f"; not used: {table.listed(unused)}" if unused else ""
    gaps = f", {missing:,} without a value" if missing else ""
    roles_text = f"{', '.join(parts)}{tail}"
    return Note(f"{len(y):,} rows{gaps}: {roles_text}.", topic=roles_text)


def read_files(paths: Files, options: "Options") -> Reading:

    tables, names = [], []
    for source in sources(paths):
        try:
            tables.append(read_table(source, options))
        except InputError as error:
            raise type(error)(f"{source.name}: {error}") from None
        names.append(source.name)
    if not tables:
        raise InputError(f"There are no files in {paths}. Check the path.")
    table = _joined(tables, names, options)
    del tables
    try:
        return interpret(table)
    except InputError as error:
        raise type(error)(f"{names[0]}{' and others' * (len(names) > 1)}: {error}") from None


def read(
    paths: Files,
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
) -> Reading:
    """Reads text, xlsx, Parquet, npy, ECSV or FITS, packed or not. Several files make one series.

    An option is needed only where the file is ambiguous. An error then asks for it by its
    command-line name, such as `--date-format` for `date_format`.

    Args:
        paths: A path, an open file, "-" for standard input, a folder, an archive, or a list.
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
    reading = read_files(paths, Options(**arguments))
    for note in reading.notes:
        if isinstance(note, Note) and note.warns:
            warnings.warn(note, SchurcastWarning, stacklevel=2)
    return reading
