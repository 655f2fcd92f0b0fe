"""`read`: any file of series, with an account of how it was understood."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import Any, Literal, cast

import numpy as np

from schurcast.data.observations import MAX_BANDS
from schurcast.data.reading import Note, Reading
from schurcast.errors import InputError, SchurcastWarning
from schurcast.reading.cells import TRUTH, without_sentinels
from schurcast.reading.columns.layouts import unfold
from schurcast.reading.columns.names import VELOCITIES, known_source
from schurcast.reading.columns.roles import Roles, assign_roles
from schurcast.reading.formats.libraries import is_table, read_table, table_in_memory
from schurcast.reading.formats.streams import Source, sources
from schurcast.reading.options import NONE, Options
from schurcast.reading.table import Table
from schurcast.types import Array, Booleans, Column, Files, Floats, Frame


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
    files = [(name, len(table.frame)) for name, table in zip(names, tables, strict=True)]
    return Table(
        frame,
        first.names,
        options,
        first.decimal,
        first.units,
        first.mission_epoch,
        files,
        first.rate,
    )


def interpret(table: "Table") -> Reading:
    if len(table.frame) == 0:
        raise InputError("It has no rows of data. Check that it is the right file, and whole.")
    if table.frame.shape[1] > 1 and table.frame.select_dtypes("number").isna().all(axis=1).any():
        table.frame = table.frame.dropna(how="all") if len(table.files) < 2 else table.frame
    if (wide := unfold(table)) is None:
        return _long(table)
    notes = (Note(f"Read as {wide.description}."), *table.options.notes)
    return Reading(
        wide.t, wide.y, ids=wide.ids, unit="d" if hasattr(wide.t, "tz") else None, notes=notes
    )


def _long(table: "Table") -> Reading:
    import pandas as pd

    options, roles = table.options, assign_roles(table)

    is_flagged = _flagged_rows(table)

    def numbers(column: int, ask: bool = False, unused: Booleans | bool = False) -> Floats:
        values = (
            np.where(unused, np.nan, table.numbers(column))
            if np.any(unused)
            else table.numbers(column)
        )
        is_excused = any("inf" in text.lower() for text in options.missing)
        if ask and options.is_strict and not is_excused and np.isinf(values).any():
            row = np.isinf(values).argmax()
            raise InputError(
                f"{table.label(column)} holds {values[row]} in data row {row + 1}. Correct it, or "
                f"give --missing={values[row]}."
            )
        return without_sentinels(values, table.label(column), options, ask)

    def labels(column: int) -> Array:
        if table.frame[column].dtype.kind != "O":
            return table.frame[column].to_numpy()
        codes, cells = pd.factorize(table.frame[column])
        return np.array([*(str(cell).strip() for cell in cells), None], dtype=object)[codes]

    def regressor(column: int) -> Array:
        is_truth = table.kinds[column] == "text" and {
            str(cell).lower() for cell in set(labels(column)) - {None}
        } <= set(TRUTH)
        return numbers(column) if is_truth or table.kinds[column] == "number" else labels(column)

    def leave_out(values: Floats, rows: Booleans, why: str) -> Floats:
        if count := np.sum(rows & ~np.isnan(values)):
            options.note(f"Left out {count:,} value(s) {why}.", topic=why)
        return np.where(rows, np.nan, values) if count else values

    t = roles.time.values
    y: Floats = np.zeros(len(table.frame))
    if not options.without_values:
        y = numbers(roles.value, ask=True, unused=is_flagged)
    dy = None if roles.error is None else numbers(roles.error, unused=np.isnan(y))
    if dy is not None:
        y = leave_out(y, np.isnan(dy), "without an error (--error none keeps them)")
        y = leave_out(
            y,
            (dy <= 0) | np.isinf(dy),
            "whose error is not positive and finite (--error none keeps them)",
        )
    ids, offsets = (None if c is None else labels(c) for c in (roles.id, roles.offsets))
    if offsets is not None:
        y = leave_out(y, pd.isna(offsets), "without a band (--band none keeps them)")
    if np.isnan(y).all():
        raise InputError(f"{table.label(roles.value)} has no values. Name another with --value.")
    if offsets is None and ids is None and options.band is None and NONE not in options.given:
        offsets = _files_as_instruments(table, t, y)
    kept: slice | Booleans = ~is_flagged if is_flagged.any() else slice(None)
    if t is not None and (timeless := pd.isna(t)).any():
        kept, y = ~(timeless | is_flagged), leave_out(y, timeless, "without a time")
    given = {table.names[c] or f"column {c + 1}": regressor(c)[kept] for c in roles.given}
    t, dy, ids, offsets = (
        None if column is None else column[kept] for column in (t, dy, ids, offsets)
    )
    notes = (_account(table, roles, y[kept]), *options.notes)
    return Reading(
        t,
        y[kept],
        dy,
        ids,
        given,
        offsets,
        _unit(t, roles.time.unit, options),
        table.names[roles.value],
        notes,
    )


def _unit(t: Any, own: str | None, options: Options) -> str | None:
    """Dates that are less than a second apart are counted in seconds, so that frequencies are in
    hertz.
    """
    if t is None or options.unit is not None:
        return None if t is None else options.unit
    is_fast = (
        hasattr(t, "tz")
        and len(t) > 2
        and 0 < np.median(np.abs(np.diff(t[:10_000].as_unit("us").asi8))) < 1e6
    )
    return "s" if is_fast else own


def _flagged_rows(table: "Table") -> Booleans:
    """Those that a known source marks as bad."""
    is_bad, options = np.zeros(len(table.frame), dtype=bool), table.options
    for column in () if options.keep_flagged else table.named(known_source(table).flags):
        if table.kinds[column] == "text":
            own = (
                table.frame[column]
                .astype(str)
                .str.strip()
                .str.lower()
                .isin(["true", "b"])
                .to_numpy()
            )
        else:
            own = (
                np.nan_to_num(table.numbers(column)).astype(np.int64) & known_source(table).bad_bits
                != 0
            )
        if count := np.sum(own & ~is_bad):
            options.note(
                f"Left out {count:,} row(s) that {table.label(column)} flags as bad "
                "(--keep-flagged keeps them).",
                topic="flagged",
            )
        is_bad |= own
    return is_bad


def _files_as_instruments(table: "Table", t: Any, y: Floats) -> Array | None:
    """Several files are several instruments if they are velocities, overlap in time, or lie far
    apart in level.
    """
    import pandas as pd

    if len(table.files) < 2 or t is None or table.mission_epoch is not None:
        return None
    names, rows = zip(*table.files, strict=True)
    stems = [PurePath(name).name.partition(".")[0] for name in names]
    labels = np.repeat(
        np.array(stems if len(set(stems)) == len(stems) else names, dtype=object), rows
    )
    files = (
        pd.DataFrame({"t": getattr(t, "asi8", t), "y": y, "file": labels})[~pd.isna(t)]
        .dropna()
        .groupby("file")
    )
    ends = files["t"].agg(["min", "max"]).sort_values("min").to_numpy(float)
    overlap = np.maximum.accumulate(ends[:-1, 1]) - ends[1:, 0] > 0.2 * np.diff(ends[1:])[:, 0]
    is_apart = (
        np.ptp(files["y"].median().to_numpy()) > 10 * files["y"].std().max() and len(ends) < 4
    )
    if not (known_source(table).name == VELOCITIES or overlap.any() or is_apart) or len(ends) > min(
        MAX_BANDS, len(y) / 4
    ):
        return None
    table.options.note("Each file is taken as an instrument: a band of its own.")
    return labels


def _account(table: "Table", roles: Roles, y: Floats) -> Note:
    counted = "the row number" + " over the sample rate" * (roles.time.values is not None)
    parts = [f"time = {table.listed(roles.time.columns) if roles.time.columns else counted}"]
    single = {
        "value": roles.value,
        "error": roles.error,
        "series": roles.id,
        "band": roles.offsets,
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
    source = f" of {known_source(table).name}" * bool(known_source(table).name)
    return Note(f"{len(y):,} rows{source}{gaps}: {roles_text}.", topic=roles_text)


def read_files(paths: Files, options: "Options") -> Reading:
    return read_sources(sources(paths), options, str(paths))


def read_sources(files: Iterable[Source], options: "Options", where: str = "") -> Reading:
    tables, names = [], []
    for source in files:
        try:
            tables.append(read_table(source, options))
        except InputError as error:
            raise type(error)(f"{source.name}: {error}") from None
        names.append(source.name)
    if not tables:
        raise InputError(f"There are no files in {where}. Check the path.")
    table = _joined(tables, names, options)
    del tables
    try:
        return interpret(table)
    except InputError as error:
        raise type(error)(f"{names[0]}{' and others' * (len(names) > 1)}: {error}") from None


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

    An option is needed only where the file is ambiguous. An error then asks for it by its
    command-line name, such as `--date-format` for `date_format`.

    Args:
        paths: A path, an open file, "-" for standard input, a folder, an archive, or a list. Or a
            frame, or an astropy table such as a `TimeSeries` or a `LightCurve`.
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
        rate: Samples per second, for a file without times.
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
    reading = (
        interpret(table_in_memory(paths, options))
        if is_table(paths)
        else read_files(cast(Files, paths), options)
    )
    for note in reading.notes:
        if getattr(note, "warns", False):
            warnings.warn(note, SchurcastWarning, stacklevel=2)
    return reading
