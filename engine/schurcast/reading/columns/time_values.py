"""The times that a table's time columns hold: dates, parts of dates, durations or numbers."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from schurcast.data.units import DAYS_PER_UNIT, converted
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.reading.cells import CLOCK, DURATION, MONTH_WITH_POINT, MONTHS, first_cell
from schurcast.reading.codes import without_codes
from schurcast.reading.columns.dates import (
    exceed_months,
    from_parts,
    from_weeks,
    to_dates,
    with_clock,
)
from schurcast.reading.columns.vocabulary import (
    DATE_PARTS,
    QUARTER_NAMES,
    SERIAL_DATE_NAMES,
    START_WORDS,
    WEEK,
    bracketed_unit,
    unit_among,
    words_of,
)
from schurcast.reading.table import Table
from schurcast.types import Floats

if TYPE_CHECKING:
    import pandas as pd

# The years that digits such as 19490131 can start with, by their number. Ten digits may be Unix
# seconds too, which start with 1800 only in 2027.
_PACKED_YEARS = {
    6: (1500, 2200),
    8: (1500, 2200),
    10: (1800, 2200),
    12: (1800, 2200),
    14: (1800, 2200),
}
_FIRST_YEAR_OF_WEEKS = 1900
_ROWS_GLANCED = 1000  # rule out most columns of numbers before any pass over them
_SERIAL_DAYS = (3000, 80_000)  # the years 1908 to 2119; a smaller number may itself be a year
_SERIAL_ORIGIN = "1899-12-30"
_LARGEST_UNIX_SECONDS = 1e11  # the year 5138; as milliseconds, 1973
_MONTH_OF_NAME = (
    {name: month for month, name in enumerate(MONTHS, 1)}
    | {f"q{quarter}": 3 * quarter - 2 for quarter in range(1, 5)}
    | {f"m{month:02}": month for month in range(1, 13)}
)


class Time(NamedTuple):
    values: Any  # numbers, a DatetimeIndex, or None
    columns: list[int]
    unit: str | None = None


def decode(table: Table, columns: list[int]) -> Time:
    first = columns[0]
    cells = table.frame[first]
    if cells.dtype.kind == "m" or DURATION.fullmatch(str(first_cell(cells))):
        return _durations(table, first)
    if is_clock(table, first):
        return _times_of_day(table, first)
    if (dates := _dates(table, columns)) is not None:
        return Time(dates, columns, "d")
    return _numbers(table, columns)


def is_clock(table: Table, column: int) -> bool:
    return bool(CLOCK.fullmatch(str(first_cell(table.frame[column])).strip()))


def date_part(table: Table, column: int) -> Floats | None:
    """Numbers, with months and quarters as the numbers of months; None for other text."""
    if table.kinds[column] == "number":
        values = table.numbers(column)
        return 3 * values - 2 if table.keys[column] in QUARTER_NAMES else values
    starts = table.frame[column].astype(str).str.strip().str[:3].str.lower()
    months = starts.map(_MONTH_OF_NAME).to_numpy(float)
    return None if np.isnan(months).any() else months


def hours_of(table: Table, column: int) -> Floats | None:
    """From hours, or from digits such as 1230 or 123000; None if they are no times of day."""
    numbers = table.numbers(column)
    largest = np.nanmax(numbers)
    if np.nanmin(numbers) < 0:
        return None
    if largest <= 24:
        return numbers
    has_seconds = largest > 2400 or table.keys[column] == "hhmmss"
    hour, rest = np.divmod(numbers if has_seconds else 100 * numbers, 10_000)
    minute, second = np.divmod(rest, 100)
    if (hour > 24).any() or (minute >= 60).any() or (second > 60).any():
        return None
    return hour + minute / 60 + second / 3600


def _durations(table: Table, column: int) -> Time:
    """Counted as dates are: in days, or in seconds if they are less than a second apart."""
    import pandas as pd

    cells = table.frame[column]
    try:
        seconds = (pd.to_timedelta(cells.to_numpy()) / pd.Timedelta(seconds=1)).to_numpy(float)
    except ValueError as error:
        raise InputError(
            f"{table.label(column)} holds something that is no duration ({error}). Correct it."
        ) from None
    steps = np.abs(np.diff(seconds))
    steps = steps[steps > 0]
    unit = table.options.unit or ("s" if len(steps) and np.median(steps) < 1 else "d")
    return Time(converted(seconds, "s", unit), [column], unit)


def _times_of_day(table: Table, column: int) -> Time:
    import pandas as pd

    label = table.label(column)
    midnight = pd.DatetimeIndex(np.zeros(len(table.frame), "M8[us]"))
    seconds = with_clock(midnight, table.frame[column], label).as_unit("us").asi8 / 1e6
    if (np.diff(seconds) < 0).any():
        raise InputError(
            Note(
                "{label} has times of day that start again, and no dates. Add the dates, or give "
                "{--time=none}.",
                label=label,
            )
        )
    unit = table.options.unit or "s"
    return Time(converted(seconds, "s", unit), [column], unit)


def _dates(table: Table, columns: list[int]) -> pd.DatetimeIndex | None:
    """None for plain numbers."""
    import pandas as pd

    first, *others = columns
    label = table.listed(columns)
    cells = table.frame[first]
    is_spelt = table.kinds[first] != "number" or table.options.date_format
    if is_spelt or (not others and _holds_months_with_points(cells)):
        days = to_dates(cells, label, table.options)
    elif (days := _packed_dates(table, first, is_alone=not others)) is None:
        if not others:
            return _serial_dates(table, first)
        is_interval = bool({*table.words[first][-1:]} & START_WORDS)
        return None if is_interval else _from_part_columns(table, columns)
    if not others:
        return days
    if table.kinds[others[0]] != "number":
        return with_clock(days, table.frame[others[0]], label)
    if (hours := hours_of(table, others[0])) is None:
        raise InputError(
            Note(
                "{label} holds no times of day. Give {--time=} the dates alone.",
                label=table.label(others[0]),
            )
        )
    return days + pd.to_timedelta(hours, unit="h").round("us")


def _from_part_columns(table: Table, columns: list[int]) -> pd.DatetimeIndex:
    label = table.listed(columns)
    parts = [part for column in columns if (part := date_part(table, column)) is not None]
    if len(parts) < len(columns) or len(parts) > len(DATE_PARTS):
        raise InputError(
            Note(
                "{label} are not a year, a month and so on. Give those to {--time=}, in that "
                "order.",
                label=label,
            )
        )
    if len(parts) == 2 and _are_weeks(table, columns[1], parts[1]):
        return from_weeks(parts[0], parts[1], label, table.options)
    return from_parts(dict(zip(DATE_PARTS, parts, strict=False)), label)


def _are_weeks(table: Table, column: int, numbers: Floats) -> bool:
    """What follows a year is its month, unless its name or its size says otherwise."""
    is_named = bool({*table.words[column]} & WEEK.names)
    return is_named or bool(exceed_months(numbers) and np.nanmax(numbers) <= WEEK.most)


def _holds_months_with_points(cells: pd.Series) -> bool:
    first = first_cell(cells)
    if not isinstance(first, str) or not re.fullmatch(MONTH_WITH_POINT, first.strip()):
        return False
    return bool(cells.dropna().astype(str).str.strip().str.fullmatch(MONTH_WITH_POINT).all())


def _packed_dates(table: Table, column: int, is_alone: bool) -> pd.DatetimeIndex | None:
    """From digits such as 194901, the week 202249, 19490131, or on to 20180101123000."""
    first = table.numbers(column)[:_ROWS_GLANCED]
    first = first[np.isfinite(first)]
    digits = len(str(int(first[0]))) if len(first) and not (first % 1).any() else 0
    if digits not in _PACKED_YEARS or not (is_alone or digits == 8):
        return None
    numbers = table.numbers(column)  # 14 digits are exact in a float
    is_known = ~np.isnan(numbers)
    numbers = np.where(is_known, numbers, first[0])
    earliest, latest = _PACKED_YEARS[digits]
    year = numbers // 10 ** (digits - 4)
    if not earliest <= year.min() <= year.max() <= latest or (numbers % 1).any():
        return None
    # Each further pair of digits is the next part.
    pairs = [numbers // 10**power % 100 for power in range(digits - 6, -1, -2)]
    label = table.label(column)
    if digits == 6 and year.min() >= _FIRST_YEAR_OF_WEEKS and _are_weeks(table, column, pairs[0]):
        # Without its name, a count such as 200000, 200010 is no week 0.
        if pairs[0].min() == 0 and not {*table.words[column]} & WEEK.names:
            return None
        return from_weeks(year, pairs[0], label, table.options).where(is_known)
    parts = dict(zip(DATE_PARTS, [year, *pairs], strict=False))
    for name, values in parts.items():
        if values.min() < DATE_PARTS[name].least or values.max() > DATE_PARTS[name].most:
            return None
    return from_parts(parts, label).where(is_known)


def _serial_dates(table: Table, column: int) -> pd.DatetimeIndex | None:
    import pandas as pd

    days = table.numbers(column)
    if table.keys[column] not in SERIAL_DATE_NAMES:
        return None
    if not _SERIAL_DAYS[0] < np.nanmin(days) <= np.nanmax(days) < _SERIAL_DAYS[1]:
        return None
    table.options.note(
        Note(
            "{label} was read as a spreadsheet's serial dates, in days since {origin}.",
            label=table.label(column),
            origin=_SERIAL_ORIGIN,
        )
    )
    return pd.Timestamp(_SERIAL_ORIGIN) + pd.to_timedelta(days, unit="D").round("s")


def _numbers(table: Table, columns: list[int]) -> Time:
    """One column as it is, or the middle between a start and an end."""
    first = columns[0]
    cells = table.frame[first]
    if cells.dtype.kind == "O" and str(first_cell(cells)).isdigit():  # such as 001, 002
        numbers = table.numbers(first)
        cells = cells if (numbers % 1 != 0).any() else type(cells)(numbers.astype(np.int64))
    if len(columns) == 1 and cells.dtype.kind == "i" and not cells.hasnans and cells.min() >= 0:
        values = cells.to_numpy(np.int64)  # nanoseconds have more digits than a float
    else:
        each = [
            without_codes(table.numbers(c), table.label(c), table.options, ask=False)
            for c in columns
        ]
        values = each[0] if len(each) == 1 else sum(each) / len(each)

    if stated := table.units.get(first):
        # A unit in the table's own metadata is certain, so the caller's is one to count in.
        unit = unit_among(words_of(stated)) or stated
        if table.options.unit and unit in DAYS_PER_UNIT:
            return Time(converted(values, unit, table.options.unit), columns, table.options.unit)
        return Time(values, columns, unit)
    words = table.words[first] if len(columns) == 1 else table.words[first][:-1]
    named = bracketed_unit(table.names[first]) or unit_among(words)
    is_millis = named == "s" and "timestamp" in words and np.nanmax(values) > _LARGEST_UNIX_SECONDS
    return Time(values, columns, "ms" if is_millis else named)
