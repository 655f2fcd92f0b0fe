"""Finds the column, or the columns, that tell a table's time."""

import re
from typing import Any, NamedTuple

import numpy as np

from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.cells import CLOCK, MONTHS, first_cell, without_sentinels
from schurcast.reading.columns.dates import from_parts, in_zone, to_dates, with_clock
from schurcast.reading.columns.names import known_source
from schurcast.reading.options import NONE
from schurcast.reading.table import Table
from schurcast.types import Floats

_PARTS = {
    "year": ({"year", "yr", "yyyy", "jahr"}, 1000, 2999),
    "month": ({"month", "mo", "mon", "mm", "monat"}, 1, 12),
    "day": ({"day", "dy", "dd", "tag"}, 1, 31),
    "hour": ({"hour", "hr", "hh"}, 0, 24),
    "minute": ({"minute", "min", "mi", "mn"}, 0, 59),
    "second": ({"second", "sec", "ss"}, 0, 60),
}
_UNITS = {
    "d": {"d", "day", "days", "jd", "jdb", "rjd", "hmjd", "mjd", "bjd", "hjd", "bkjd", "btjd"},
    "s": {"s", "sec", "second", "seconds", "unix", "timestamp"},
    "ms": {"ms", "millis", "milliseconds", "msec"},
    "us": {"us", "micros", "microseconds"},
    "min": {"minute", "minutes"},
    "h": {"h", "hour", "hours"},
    "yr": {"yr", "year", "years"},
}
_NAMES = {
    "t",
    "ds",
    "x",
    "time",
    "times",
    "date",
    "datetime",
    "epoch",
    "period",
    "month",
    "week",
    "quarter",
}
_NAMES |= set().union(*_UNITS.values()) - {"d", "s", "h", "ms", "us"}
# These names often mean something else, so their values must be in order too.
_WEAK_NAMES = {"x", "period", "epoch"}
_ROW_NUMBERS = {"", "index", "rownames", "row", "unnamed", "n", "no", "nr"}


class Time(NamedTuple):
    values: Any  # numbers, a DatetimeIndex, or None
    columns: list[int]
    unit: str | None = None


def is_row_number(table: Table, column: int) -> bool:
    if (
        not any(table.names)
        or table.kinds[column] != "number"
        or not {*table.words[column][:1]} <= _ROW_NUMBERS
    ):
        return False
    values = table.numbers(column)
    return column == 0 and bool((values % 1 == 0).all() and (np.diff(values) > 0).all())


def find_time(table: Table, taken: set[int]) -> Time:
    options = table.options
    if (rate := options.rate or table.rate) is not None and not options.time:
        return Time(np.arange(len(table.frame)) / rate, [], "s")
    if options.time == (NONE,):
        return Time(None, [])
    columns = (
        [table.find(wanted, "--time") for wanted in options.time]
        or table.named(known_source(table).times)[:1]
        or _guess(table, taken)
    )
    if not columns:
        return Time(None, [])
    time = _decode(table, columns)
    if time.unit is None and known_source(table).unit is not None and np.nanmax(time.values) > 100:
        time = time._replace(unit=known_source(table).unit)
    if options.timezone is not None and hasattr(time.values, "tz"):
        return time._replace(values=in_zone(time.values, options.timezone))
    return time


def _guess(table: Table, taken: set[int]) -> list[int]:
    free = [
        column
        for column, what in enumerate(table.kinds)
        if column not in taken and what != "missing"
    ]
    if packed := table.named(["yyyymmdd"]):
        return packed + table.named(["hhmmss", "hhmm"])[:1]
    dates = [column for column in free if table.kinds[column] == "date"]
    if dates:
        days = [column for column in dates if not _is_clock(table, column)][:1]
        hours = [
            c
            for c in free
            if days
            and table.words[c]
            and table.words[c][0] in _PARTS["hour"][0]
            and table.frame[days[0]].duplicated().any()
        ]
        return days + ([column for column in dates if _is_clock(table, column)] or hours)[:1]
    if parts := _date_parts(table, free):
        return parts
    numeric = [column for column in free if table.kinds[column] == "number"]
    has_value = len(numeric) > 1 or table.options.value is not None
    named = [
        c
        for c in free
        if {*table.words[c][:1], *table.words[c][-1:]} & _NAMES and (has_value or c not in numeric)
    ]
    named = [c for c in named if c not in numeric or _behaves_like_time(table, c)]
    ends = [c for c in named if table.words[c][-1] in ("min", "start", "max", "stop", "end")]
    if len(ends) == 2:
        return ends
    if named:
        return [
            max(named, key=lambda column: column in numeric and _ascends(table.numbers(column)))
        ]
    if not numeric or not has_value:
        if (
            free
            and table.kinds[free[0]] == "text"
            and re.search(r"\d\d", str(table.frame[free[0]].iloc[0]))
            and table.frame[free[0]].is_unique
        ):
            return free[:1]  # to be refused as dates, rather than passed over
        return []
    if (
        is_row_number(table, numeric[0])
        and len(numeric) > 2
        and _ascends(table.numbers(numeric[1]))
    ):
        return numeric[1:2]
    if _ascends(table.numbers(numeric[0])) or (not any(table.names) and len(numeric) <= 3):
        return numeric[:1]
    raise InputError(
        Note(
            "None of the {columns} is plainly the time. Name it with {--time=}; for even samples "
            "give {--rate=}, or {--time=none}{more}.",
            columns=table.listed(numeric),
            more=""
            if any(table.names)
            else Note(", or {--layout=wrapped}, rows or columns if all are values"),
        )
    )


def _behaves_like_time(table: Table, column: int) -> bool:
    """Rows may be in any order, but times vary, and are no handful of labels."""
    values = table.numbers(column)
    if not {*table.words[column]} & (_NAMES - _WEAK_NAMES):
        return _ascends(values)
    return _ascends(values) or len(np.unique(values[:100_000])) >= min(4, len(values))


def _ascends(values: Floats) -> bool:
    """Or descends; a few steps back are where instruments or series follow each other."""
    steps = np.diff(values[:100_000])
    return bool(len(steps) == 0 or max((steps > 0).mean(), (steps < 0).mean()) >= 0.85)


def _is_clock(table: Table, column: int) -> bool:
    return bool(CLOCK.fullmatch(str(first_cell(table.frame[column])).strip()))


def _part(table: Table, column: int) -> Floats | None:
    """Numbers, with the names of months and quarters as their numbers; None for other text."""
    if table.kinds[column] == "number":
        values = table.numbers(column)
        return 3 * values - 2 if table.words[column] in (["quarter"], ["qtr"], ["q"]) else values
    known = (
        {month: k for k, month in enumerate(MONTHS, 1)}
        | {f"q{k}": 3 * k - 2 for k in range(1, 5)}
        | {f"m{k:02}": k for k in range(1, 13)}
    )
    months = (
        table.frame[column].astype(str).str.strip().str[:3].str.lower().map(known).to_numpy(float)
    )
    return None if np.isnan(months).any() else months


def _date_parts(table: Table, free: list[int]) -> list[int]:
    """Year, month and what follows: by their names or, without a header, by their values."""
    found: list[int] = []
    for part, (names, least, most) in _PARTS.items():
        names = names | {"quarter", "qtr", "q", "period"} if part == "month" else names
        if any(table.names):
            candidates = [
                c
                for c in free
                if len(table.words[c]) == 1 and table.words[c][0] in names and c not in found
            ]
        else:
            candidates = [c for c in free[:-1] if c == found[-1] + 1] if found else free[:2]
        for column in candidates:
            values = _part(table, column)
            if values is not None and np.all(
                (values >= least) & (values <= most) & (values % 1 == 0)
            ):
                # An unnamed column is the next part only while the times so far still repeat.
                if any(table.names) or not found or table.frame[found].duplicated().any():
                    found.append(column)
                break
        else:
            break
        if not found or found[-1] != column:
            break
    return found if len(found) > 1 else []


def _decode(table: Table, columns: list[int]) -> Time:
    import pandas as pd

    options, first, label = table.options, columns[0], table.listed(columns)
    cells = table.frame[first]
    if (
        len(columns) == 1
        and not options.date_format
        and (stamps := _packed_stamps(cells)) is not None
    ):
        return Time(stamps, columns, "d")
    if _is_clock(table, first):
        midnight = pd.DatetimeIndex(np.zeros(len(cells), "M8[us]"))
        seconds = with_clock(midnight, cells, label).as_unit("us").asi8 / 1e6
        if (np.diff(seconds) < 0).any():
            raise InputError(
                Note(
                    "{label} has times of day that start again, and no dates. Add the dates, or "
                    "give {--time=none}.",
                    label=label,
                )
            )
        return Time(seconds, columns, "s")
    if (
        table.kinds[first] != "number"
        or options.date_format
        or _holds_packed_dates(table, first, len(columns))
    ):
        dates = to_dates(cells, label, options)
        if len(columns) > 1 and table.kinds[columns[1]] == "number":
            hours = table.numbers(columns[1])
            if np.nanmax(hours) > 24:  # such as 1230 or 123000
                packed = hours * (
                    100 if np.nanmax(hours) <= 2400 and table.words[columns[1]] != ["hhmmss"] else 1
                )
                hours = packed // 10_000 + packed // 100 % 100 / 60 + packed % 100 / 3600
            return Time(dates + pd.to_timedelta(hours, unit="h").round("us"), columns, "d")
        return Time(
            with_clock(dates, table.frame[columns[1]], label) if len(columns) > 1 else dates,
            columns,
            "d",
        )
    if len(columns) > 1 and table.words[first][-1:] not in (["min"], ["start"]):
        parts = [_part(table, column) for column in columns]
        if any(part is None for part in parts) or len(parts) > len(_PARTS):
            raise InputError(
                Note(
                    "{label} are not a year, a month and so on. Give those to {--time=}, in that "
                    "order.",
                    label=label,
                )
            )
        return Time(from_parts(dict(zip(_PARTS, parts, strict=False)), label), columns, "d")
    if len(columns) == 1 and _holds_serial_dates(table, first):
        options.note(
            Note(
                "{label} was read as a spreadsheet's serial dates, in days since 1899-12-30.",
                label=label,
            )
        )
        days = pd.to_timedelta(table.numbers(first), unit="D").round("s")
        return Time(pd.Timestamp("1899-12-30") + days, columns, "d")
    if cells.dtype.kind == "i" and len(columns) == 1 and cells.min() >= 0:
        values = cells.to_numpy()
    else:
        each = [
            without_sentinels(table.numbers(column), table.label(column), options, ask=False)
            for column in columns
        ]
        values = each[0] if len(each) == 1 else sum(each) / len(each)
    words = {*table.words[first], *re.findall(r"[a-z]+", table.units.get(first, "").lower())}
    unit = next((unit for unit, names in _UNITS.items() if words & names), None)
    return Time(
        values, columns, "ms" if "timestamp" in words and np.nanmax(values) > 1e11 else unit
    )


def _holds_serial_dates(table: Table, column: int) -> bool:
    if table.words[column] not in (["date"], ["datum"], ["month"], ["datetime"]):
        return False
    values = table.numbers(column)
    return bool(np.nanmin(values) > 3000 and np.nanmax(values) < 80_000)


def _packed_stamps(cells: Any) -> Any:
    """Dates, if every cell is one such as 2018010112, 201801011230 or 20180101123000."""
    import pandas as pd

    if cells.dtype.kind not in "if" or cells.isna().all() or (cells.dropna() % 1).any():
        return None
    digits = len(str(int(cells.dropna().iloc[0])))
    if (
        digits not in (10, 12, 14)
        or not 1800
        <= cells.min() // 10 ** (digits - 4)
        <= cells.max() // 10 ** (digits - 4)
        <= 2200
    ):
        return None
    whole = cells.fillna(first_cell(cells)).to_numpy(np.int64) * 10 ** (14 - digits)
    parts = {
        part: whole // 100 ** (5 - k) % (100 if k else 10_000) for k, part in enumerate(_PARTS)
    }
    if not all(
        least <= parts[part].min() and parts[part].max() <= most
        for part, (_, least, most) in _PARTS.items()
    ):
        return None
    return from_parts(parts, "The stamps").where(cells.notna().to_numpy(), pd.NaT)


def _holds_packed_dates(table: Table, column: int, time_columns: int) -> bool:
    """Such as 19490131, 194901, 1949.01 or 01.1949."""
    cells = table.frame[column]
    if cells.dtype.kind == "O" and time_columns == 1:
        return (
            bool(
                cells.str.fullmatch(r"\s*((0\d|1[0-2])\.\d{4}|\d{4}\.(0\d|1[0-2]))\s*")
                .fillna(False)
                .all()
            )
            if isinstance(cells.iloc[0], str)
            else False
        )
    if (
        cells.dtype.kind != "i"
        or not (150001 if time_columns == 1 else 15000101) <= cells.iloc[0] <= 22001231
    ):
        return False
    values = cells.to_numpy()
    months, day = np.divmod(values, 100) if values[0] > 1e7 else (values, 1)
    year, month = np.divmod(months, 100)
    return bool(
        np.all(
            (year >= 1500)
            & (year <= 2200)
            & (month >= 1)
            & (month <= 12)
            & (day >= 1)
            & (day <= 31)
        )
    )
