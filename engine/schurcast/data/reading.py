"""`read`: any file of series, with an account of how it was understood."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import Floats
from ..errors import InputError, SchurcastWarning

if TYPE_CHECKING:
    import pandas as pd

    from .files.options import Options
    from .files.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Reading:
    """One entry a row of the file. It unpacks as `t, y, dy`, and `forecast` and `search` take it.

    `t` holds numbers or a pandas DatetimeIndex, or is None. `ids` names each row's series, if there
    are several. `given` holds further columns by name, and `offsets` each row's instrument. `unit`
    is that of `t`, where the file tells it. `notes` says what was taken as what, and left out.
    """

    t: Any
    y: Floats
    dy: Floats | None = None
    ids: Any = None
    given: dict[str, Any] = field(default_factory=dict)
    offsets: Any = None
    unit: str | None = None
    name: str = ""
    notes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.t, self.y, self.dy))

    def __repr__(self) -> str:
        return "\n  ".join([f"Reading({len(self.y):,} rows)", *self.notes])

    def to_frame(self) -> "pd.DataFrame":
        """A long frame of `ds` and `y`, with any `unique_id`, `dy` and given columns."""
        import pandas as pd

        columns = {"unique_id": self.ids, "ds": self.t, "y": self.y, "dy": self.dy}
        frame = pd.DataFrame(
            self.given | {name: c for name, c in columns.items() if c is not None}, copy=False
        )
        if self.t is None:
            frame["ds"] = (
                np.arange(len(frame)) if self.ids is None else frame.groupby("unique_id").cumcount()
            )
        return frame[
            [
                *(name for name in columns if name in frame),
                *(name for name in self.given if name not in columns),
            ]
        ]


def _joined(tables: list["Table"], names: list[str], options: "Options") -> "Table":
    import pandas as pd

    from .files.table import Table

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
    from .files.layouts import unfold

    if len(table.frame) == 0:
        raise InputError("It has no rows of data. Check that it is the right file, and whole.")
    if table.frame.shape[1] > 1 and table.frame.select_dtypes("number").isna().all(axis=1).any():
        table.frame = table.frame.dropna(how="all")
    if (wide := unfold(table)) is None:
        return _long(table)
    notes = (f"Read as {wide.description}.", *table.options.notes)
    return Reading(
        wide.t, wide.y, ids=wide.ids, unit="d" if hasattr(wide.t, "tz") else None, notes=notes
    )


def _long(table: "Table") -> Reading:
    import pandas as pd

    from .files.cells import without_sentinels
    from .files.roles import assign_roles

    options, roles = table.options, assign_roles(table)

    def numbers(column: int, ask: bool = False) -> Any:
        return without_sentinels(table.numbers(column), table.label(column), options, ask)

    def labels(column: int | None) -> Any:
        if column is None or table.frame[column].dtype.kind != "O":
            return None if column is None else table.frame[column].to_numpy()
        codes, cells = pd.factorize(table.frame[column])
        return np.array([*(str(cell).strip() for cell in cells), None], dtype=object)[codes]

    t, y = roles.time.values, numbers(roles.value, ask=True)
    dy = None if roles.error is None else numbers(roles.error)
    if dy is not None and (lacks := np.isnan(dy) & ~np.isnan(y)).any():
        options.note(
            f"Left out {lacks.sum():,} value(s) without an error (--error none keeps them)."
        )
        y = np.where(lacks, np.nan, y)
    if np.isnan(y).all():
        raise InputError(f"{table.label(roles.value)} has no values. Name another with --value.")
    kept: Any = slice(None)
    if t is not None and (timeless := pd.isna(t)).any():
        kept = ~timeless
        if count := (timeless & ~np.isnan(y)).sum():
            options.note(f"Left out {count:,} value(s) without a time.")
    given = {
        table.names[c] or f"column {c + 1}": (numbers if table.kinds[c] == "number" else labels)(c)[
            kept
        ]
        for c in roles.given
    }
    t, dy, ids, offsets = (
        None if c is None else c[kept] for c in (t, dy, labels(roles.id), labels(roles.offsets))
    )
    notes = (_account(table, roles, y[kept]), *options.notes)
    return Reading(
        t, y[kept], dy, ids, given, offsets, roles.time.unit, table.names[roles.value], notes
    )


def _account(table: "Table", roles: Any, y: Floats) -> str:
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
    return f"{len(y):,} rows{gaps}: {', '.join(parts)}{tail}."


def read_files(paths: Any, options: "Options") -> Reading:
    from .files.formats import read_table
    from .files.sources import sources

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
    paths: Any,
    *,
    time: Any = None,
    value: Any = None,
    error: Any = None,
    id: Any = None,
    given: Any = None,
    missing: Any = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    first_year: int | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    sheet: Any = None,
    layout: str | None = None,
    keep_flagged: bool = False,
) -> Reading:
    """Reads text, xlsx, Parquet, npy, ECSV or FITS, packed or not. Several files make one series.

    Every argument is needed only where the file is ambiguous, and then an error asks for it by
    its command-line name, such as --date-format for `date_format`.

    Args:
        paths: A path, an open file, "-" for standard input, a folder, an archive, or a list.
        time, value, error, id: A column's name or its number from 1, or "none". `time` may list
            a date's and a time's column, or those of the year, the month and so on.
        given: Further columns to keep.
        missing: Numbers or words that mark a missing value; "none" keeps -99.99 and the like.
        dayfirst, date_format, first_year: The order of day and month, a whole strptime format,
            and the earliest year that two digits can mean.
        timezone: That of local times, so that steps are taken in absolute time.
        decimal, delimiter, encoding, skip_rows, sheet: Of the file.
        layout: "long", a series in each of the "rows" or "columns", or one "wrapped" over lines.
        keep_flagged: Whether a light curve's rows of doubtful quality are kept.
    """
    arguments = {name: given_value for name, given_value in locals().items() if name != "paths"}
    from .files.options import Options

    reading = read_files(paths, Options(**arguments))
    for note in reading.notes:
        if "taken as missing" in note:
            warnings.warn(note, SchurcastWarning, stacklevel=2)
    return reading
