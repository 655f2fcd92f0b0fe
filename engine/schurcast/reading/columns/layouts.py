"""Tables whose values fill many columns, as long ones."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.cells import MONTHS, kind, without_sentinels
from schurcast.reading.columns.dates import from_parts, to_dates
from schurcast.reading.columns.time_column import find_time, is_row_number
from schurcast.reading.table import Table
from schurcast.types import Array, Booleans, Floats

if TYPE_CHECKING:
    import pandas as pd


class Unfolded(NamedTuple):
    t: Array | pd.DatetimeIndex | None
    y: Floats
    ids: Array | None
    description: str


def unfold(table: Table) -> Unfolded | None:
    """None for a table with one sample a row."""
    options = table.options
    layout = options.layout
    if (
        layout is None
        and options.value is None
        and not options.time
        and not (options.rate or table.rate)
    ):
        months = [
            c
            for c, words in enumerate(table.words)
            if words and words[0][:3] in MONTHS and len(words) == 1
        ]
        if [table.words[c][0][:3] for c in months] == list(MONTHS) and months[0] > 0:
            return _year_by_month(table, months)
        layout = _guess(table)
    if layout in (None, "long"):
        return None
    return {"rows": _rows, "columns": _columns, "wrapped": _wrapped}[str(layout)](table)


def _guess(table: Table) -> str | None:
    kinds, names = table.kinds, table.names
    if len(kinds) < 4 or not set(kinds[1:]) <= {"number", "missing"}:
        return None
    is_numbered = all(
        re.fullmatch(r"\D{0,3}\d+", name) or kind(name) == "date" for name in names[1:]
    )
    if (
        kinds[0] == "text"
        and table.frame[0].is_unique
        and (is_numbered or (len(kinds) > 8 and not any(names)))
    ):
        return "rows"
    if kinds[0] == "number" and not any(names) and len(table.frame) > 1:
        block = _block(table, [c for c, what in enumerate(kinds) if what == "number"])
        # Columns that mean different things differ in size, and a time ascends.
        are_alike = np.ptp(np.nanmedian(block, axis=0)) <= np.median(
            np.nanmax(block, 0) - np.nanmin(block, 0)
        )
        if are_alike and not (np.diff(block[:, 0]) >= 0).all():
            raise InputError(
                Note(
                    "Its {count} columns hold like numbers, and no time. Give {--layout=wrapped} "
                    "for one series that is read across, {--layout=rows} or columns for a series "
                    "each, or {--value=}.",
                    count=len(kinds),
                )
            )
    return None


def _block(table: Table, columns: Iterable[int]) -> Floats:
    return np.column_stack([table.numbers(column) for column in columns])


def _cleaned(table: Table, block: Floats) -> Floats:
    return without_sentinels(block.ravel(), "The values", table.options, ask=False).reshape(
        block.shape
    )


def _used(block: Floats) -> Booleans:
    """Without the empty cells that pad each row to the longest."""
    return np.logical_or.accumulate(~np.isnan(block[:, ::-1]), axis=1)[:, ::-1]


def _year_by_month(table: Table, months: list[int]) -> Unfolded:
    years = table.numbers(months[0] - 1)
    if len(np.unique(years)) < len(years):
        raise InputError("Its year-by-month table has a year twice. Keep one table in the file.")
    values = _cleaned(table, _block(table, months)).ravel()
    used = _used(values[None])[0] | (years.argmax() != len(years) - 1)
    dates = from_parts(
        {"year": years.repeat(12), "month": np.tile(np.arange(1, 13), len(years))},
        "The years and months",
    )
    return Unfolded(dates[used], values[used], None, "a table of years by months")


def _wrapped(table: Table) -> Unfolded:
    block = _block(table, range(len(table.names)))
    return Unfolded(
        None, _cleaned(table, block)[_used(block)], None, "one series, read across the lines"
    )


def _rows(table: Table) -> Unfolded:
    import pandas as pd

    options = table.options
    has_names = table.kinds[0] == "text" or options.id is not None
    id = table.find(options.id or 1, "--id") if has_names else None
    columns = [column for column in range(len(table.names)) if column != id]
    block = _block(table, columns)
    used = _used(block)
    used[:, 0] = True
    series, step = np.nonzero(used)
    names = np.arange(1, len(block) + 1) if id is None else table.frame[id].to_numpy()
    headers, time = [table.names[column] for column in columns], step
    if all(kind(header) == "date" for header in headers):
        time = to_dates(pd.Series(headers), "The header", options)[step]
    elif all(header.isdigit() for header in headers):
        time = np.array(headers).astype(np.int64)[step]
    return Unfolded(time, _cleaned(table, block)[used], names[series], "one series a row")


def _columns(table: Table) -> Unfolded:
    has_time = any(table.names) or table.options.time or "date" in table.kinds
    time = find_time(table, set()) if has_time else None
    columns = [
        c
        for c, what in enumerate(table.kinds)
        if what == "number"
        and c not in (time.columns if time else ())
        and not is_row_number(table, c)
    ]
    if not columns:
        raise InputError(
            Note(
                "It has no column of values besides the time; drop {--layout=}, or give "
                "{--time=none}."
            )
        )
    block = _cleaned(table, _block(table, columns)).T
    series, step = np.indices(block.shape).reshape(2, -1)
    names = np.array([table.names[column] or str(column + 1) for column in columns], dtype=object)
    stamps = step if time is None or time.values is None else time.values[step]
    return Unfolded(
        stamps, block.ravel(), names[series], f"one series in each of the {table.listed(columns)}"
    )
