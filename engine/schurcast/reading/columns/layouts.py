"""Tables whose values fill many columns, as long ones."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.cells import MONTHS, MOST_LONG_COLUMNS, kind
from schurcast.reading.codes import without_codes
from schurcast.reading.columns.dates import from_parts, to_dates
from schurcast.reading.columns.header_times import HeaderTimes, header_times
from schurcast.reading.columns.time_column import (
    find_time,
    is_named_as_time,
    is_row_number,
    sampled,
    settled,
)
from schurcast.reading.columns.time_values import Time
from schurcast.reading.columns.vocabulary import (
    CORNER_WORDS,
    SERIES_WORDS,
    TOTAL_NAMES,
    bracketed_unit,
)
from schurcast.reading.table import Table
from schurcast.types import Array, Booleans, Floats

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_TIMES = 3  # in a header
_NUMBERED = re.compile(r"\D{0,3}\d+")  # such as V1, V2


class Unfolded(NamedTuple):
    t: Array | pd.DatetimeIndex | None
    y: Floats
    ids: Array | None
    description: str
    unit: str | None = None


def unfold(table: Table) -> Unfolded | None:
    """None for a table with one sample a row."""
    options = table.options
    layout = options.layout
    has_roles = options.value is not None or options.time or options.rate or table.rate
    if layout is None and not has_roles:
        if months := _month_columns(table):
            return _year_by_month(table, months)
        if _has_series_in_rows(table):
            return _rows(table)
        _refuse_bare_block(table)
    if layout is None or layout == "long":
        return None
    return {"rows": _rows, "columns": _columns, "wrapped": _wrapped}[layout](table)


def _month_columns(table: Table) -> list[int]:
    """January to December, after a column for the years."""
    months = [
        c for c, words in enumerate(table.words) if len(words) == 1 and words[0][:3] in MONTHS
    ]
    is_year = [table.words[column][0][:3] for column in months] == list(MONTHS)
    return months if is_year and months[0] > 0 else []


def _numeric_columns(table: Table) -> list[int]:
    return [column for column, what in enumerate(table.kinds) if what in ("number", "missing")]


def _dated_columns(table: Table) -> list[int]:
    """Those whose names are dates, if most columns of numbers are."""
    numeric = _numeric_columns(table)
    dated = [column for column in numeric if kind(table.names[column]) == "date"]
    return dated if 2 * len(dated) > len(numeric) else []


def _told_times(table: Table) -> HeaderTimes | None:
    """The header's times, if most columns of numbers have one."""
    numeric = _numeric_columns(table)
    times = header_times(table.names, numeric)
    if times is None or len(set(times.values.tolist())) < _FEWEST_TIMES:
        return None
    return times if 2 * len(times.columns) > len(numeric) else None


def _has_series_in_rows(table: Table) -> bool:
    kinds = table.kinds
    if len(kinds) <= _FEWEST_TIMES:
        return False
    dated = _dated_columns(table)
    times = None if dated else _told_times(table)
    if times is None and len(dated) < _FEWEST_TIMES:
        # The header tells no times: a name, and then only numbers.
        is_numbered = all(map(_NUMBERED.fullmatch, table.names[1:]))
        is_bare = len(kinds) > MOST_LONG_COLUMNS and not any(table.names)
        has_form = kinds[0] == "text" and len(_numeric_columns(table)) == len(kinds) - 1
        return has_form and (is_numbered or is_bare) and bool(table.frame[0].is_unique)
    others = sorted(set(range(len(kinds))) - set(dated if times is None else times.columns))
    numeric = [column for column in others if kinds[column] == "number"]
    # Beside a time, numbered columns are sensors or wavelengths.
    if "date" in kinds or any(is_named_as_time(table, column) for column in numeric):
        return False
    if any(kinds[column] == "text" and table.frame[column].is_unique for column in others):
        return True
    if times is None or times.is_count:
        return False
    # Without names, only the header's unit or a first column of ids shows that rows are series.
    if 0 in numeric:
        return bool(times.unit or {*table.words[0]} & (CORNER_WORDS | SERIES_WORDS))
    return bool(times.unit or kinds[0] == "text" or table.frame.shape[1] > MOST_LONG_COLUMNS)


def _refuse_bare_block(table: Table) -> None:
    """Like numbers without a header may run across, down, or on from line to line."""
    kinds = table.kinds
    is_bare = not any(table.names) and len(_numeric_columns(table)) == len(kinds)
    if not is_bare or len(kinds) < 4 or kinds[0] != "number" or len(table.frame) < 2:
        return
    block = _block(table, [column for column, what in enumerate(kinds) if what == "number"])
    # Columns that mean different things differ in size by more than they vary, and a time ascends.
    variation = np.median(np.nanmax(block, axis=0) - np.nanmin(block, axis=0))
    are_alike = np.ptp(np.nanmedian(block, axis=0)) <= variation
    if are_alike and not (np.diff(block[:, 0]) >= 0).all():
        raise InputError(
            Note(
                "Its {count} columns hold like numbers, and no time. Give {--layout=wrapped} for "
                "one series that is read across, {--layout=rows} or columns for a series each, or "
                "{--value=}.",
                count=len(kinds),
            )
        )


def _block(table: Table, columns: Iterable[int]) -> Floats:
    return np.column_stack([table.numbers(column) for column in columns])


def _without_codes(table: Table, block: Floats) -> Floats:
    values = without_codes(block.ravel(), "The values", table.options, ask=False)
    return values.reshape(block.shape)


def _unpadded(block: Floats) -> Booleans:
    """Each row up to its last value: empty cells pad it to the longest."""
    return np.logical_or.accumulate(~np.isnan(block[:, ::-1]), axis=1)[:, ::-1]


def _year_by_month(table: Table, months: list[int]) -> Unfolded:
    years = table.numbers(months[0] - 1)
    if len(np.unique(years)) < len(years):
        raise InputError("Its year-by-month table has a year twice. Keep one table in the file.")
    values = _without_codes(table, _block(table, months)).ravel()
    # The latest year may be unfinished. Its empty months are no gaps if it comes last.
    used = _unpadded(values[None])[0] | (years.argmax() != len(years) - 1)
    parts = {"year": years.repeat(12), "month": np.tile(np.arange(1, 13), len(years))}
    time = settled(Time(from_parts(parts, "The years and months"), [], "d"), table.options)
    return Unfolded(
        t=time.values[used],
        y=values[used],
        ids=None,
        description="a table of years by months",
        unit=time.unit,
    )


def _wrapped(table: Table) -> Unfolded:
    block = _block(table, range(len(table.names)))
    values = _without_codes(table, block)[_unpadded(block)]
    time = settled(sampled(table, len(values)), table.options)
    return Unfolded(
        t=time.values,
        y=values,
        ids=None,
        description="one series, read across the lines",
        unit=time.unit,
    )


def _rows(table: Table) -> Unfolded:
    time = _time_across(table)
    id = _id_column(table, time.columns)
    columns = time.columns or [c for c in range(len(table.names)) if c != id]
    if time.values is None:
        time = sampled(table, len(columns))
    description = "one series a row"
    if time.columns and time.values is not None:
        span = f"{min(time.values)} to {max(time.values)}".replace(" 00:00:00", "")
        unit = f" {time.unit}" if time.unit and not hasattr(time.values, "tz") else ""
        description += f", at the header's times from {span}{unit}"
    if unused := sorted(set(range(len(table.names))) - {*columns, id}):
        description += f"; not used: {table.listed(unused)}"
    time = settled(time, table.options)

    block = _block(table, columns)  # (series, times)
    used = _unpadded(block)
    used[:, 0] = True  # an empty row stays, to get a status
    series, step = np.nonzero(used)
    return Unfolded(
        t=step if time.values is None else time.values[step],
        y=_without_codes(table, block)[used],
        ids=_row_names(table, id)[series],
        description=description,
        unit=time.unit,
    )


def _time_across(table: Table) -> Time:
    """The columns of values with their times, as far as the header tells either."""
    import pandas as pd

    if dated := _dated_columns(table):
        names = pd.Series([table.names[column] for column in dated])
        return Time(to_dates(names, "The header", table.options), dated, "d")
    if (times := _told_times(table)) is None:
        return Time(None, [])
    if times.groups:
        table.options.note(
            Note(
                "The header tells groups of columns apart ({groups}), which were taken as "
                "replicates. Keep one group in the table if they are not.",
                warns=True,
                groups=", ".join(times.groups[:5]),
            )
        )
    # Labels such as X1, X2 only count the columns, and a sample rate overrules any header.
    is_labelled = times.is_count and not table.names[times.columns[0]].isdigit()
    if is_labelled or table.options.rate:
        return Time(None, times.columns)
    corner_unit = None if 0 in times.columns else bracketed_unit(table.names[0])
    return Time(times.values, times.columns, times.unit or corner_unit)


def _id_column(table: Table, value_columns: list[int]) -> int | None:
    """The first that names each row differently. Any others hold annotations."""
    if table.options.id is not None:
        return table.find(table.options.id, "--id")
    if not value_columns:
        return 0 if table.kinds[0] == "text" else None
    others = [c for c in range(len(table.names)) if c not in value_columns]
    others = [c for c in others if not is_row_number(table, c)] or others
    labels = [c for c in others if table.kinds[c] == "text" or c < value_columns[0]]
    return next((c for c in labels if table.frame[c].is_unique), labels[0] if labels else None)


def _row_names(table: Table, id: int | None) -> Array:
    if id is None:
        return np.arange(1, len(table.frame) + 1)
    names = table.frame[id]
    if str(names.iloc[-1]).strip().lower() in TOTAL_NAMES:
        note = "The last row, {name!r}, was taken as one more series."
        table.options.note(Note(note, warns=True, name=str(names.iloc[-1])))
    if (is_repeated := names.duplicated()).any():
        table.options.note(
            Note(
                "{label} names several rows {name!r}, and rows of one name were taken as one "
                "series. Name another column with {--id=} if they are not.",
                warns=True,
                label=table.label(id),
                name=str(names[is_repeated].iloc[0]),
            )
        )
    return names.to_numpy(object) if names.hasnans else names.to_numpy()


def _columns(table: Table) -> Unfolded:
    if any(table.names) or table.options.time or "date" in table.kinds:
        time = find_time(table, set())
    else:
        time = settled(sampled(table, len(table.frame)), table.options)
    columns = [
        column
        for column, what in enumerate(table.kinds)
        if what == "number" and column not in time.columns and not is_row_number(table, column)
    ]
    if not columns:
        raise InputError(
            Note(
                "It has no column of values besides the time; drop {--layout=}, or give "
                "{--time=none}."
            )
        )
    block = _without_codes(table, _block(table, columns)).T  # (series, times)
    series, step = np.indices(block.shape).reshape(2, -1)
    names = np.array([table.names[column] or str(column + 1) for column in columns], dtype=object)
    return Unfolded(
        t=step if time.values is None else time.values[step],
        y=block.ravel(),
        ids=names[series],
        description=f"one series in each of the {table.listed(columns)}",
        unit=time.unit,
    )
