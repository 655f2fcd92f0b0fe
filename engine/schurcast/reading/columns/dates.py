"""Dates in any spelling. One format must fit a whole column, and no other one may."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from schurcast.data.calendar import find_lattice, is_exact
from schurcast.errors import InputError
from schurcast.notes import Either, Note, Option
from schurcast.reading.cells import CLOCK, MISSING, first_cell
from schurcast.reading.options import Options
from schurcast.types import Array

if TYPE_CHECKING:
    import pandas as pd

# A weekday before the date, or the T before its clock.
_AROUND_THE_DAY = r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)T$"
_CELLS_PER_CHUNK = 1 << 17
_LONGEST_STAMP = 96  # bytes
_ORDERS = {3: ("Ymd", "dmY", "mdY"), 2: ("Ym", "mY"), 1: ("Y",)}  # by the number of parts
_MOST_STEPS_PER_STAMP = 1.5  # regular dates may have gaps, but fill two thirds of their lattice
_FEWEST_ROUGH_STAMPS = 10  # fewer random dates lie near some lattice in over 1% of draws
# How weeks are numbered: the weekday on which they start, from Monday as 0, and the day of January
# that always lies in week 1.
_WEEK_RULES = {
    "ISO weeks, each dated by its Monday": (0, 4),
    "epidemiological weeks, each dated by its Sunday": (6, 4),
    "weeks from each year's first Monday, each dated by its Monday": (0, 7),
}


def to_dates(column: pd.Series, label: str, options: Options) -> pd.DatetimeIndex:
    """A pandas column of text, dates or whole numbers as a DatetimeIndex, with NaT for a gap."""
    import pandas as pd

    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if column.dtype.kind in "fiu":
        column = column.astype("Int64").astype(str)
    elif isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if options.date_format is not None:
        return _in_format(
            column.mask(column.isin([*MISSING, *options.missing])), options.date_format, label
        )
    first = str(first_cell(column))
    if re.match(r"\d{4}-\d\d(-\d\d|$)", first):
        # Every cell that holds anything must have been read.
        dates = _iso(column, first)
        if dates is not None and (not dates.hasnans or column[dates.isna()].isna().all()):
            return dates
    return _spelt(column, label, options)


def _iso(column: pd.Series, first: str) -> pd.DatetimeIndex | None:
    """In the offset that all stamps share, or else in UTC."""
    import pandas as pd

    offset = re.search(r":\d\d[\d.]* ?(Z|[+-]\d\d:?\d*)$", first)
    if not offset and getattr(column.dtype, "storage", None) == "pyarrow":
        # Arrow makes no object of each string. What it cannot read is left to pandas.
        with suppress(ValueError):
            stamps = column.array.__arrow_array__().cast("timestamp[us]")
            return pd.DatetimeIndex(stamps.to_numpy(), name=column.name)
    try:
        dates = pd.DatetimeIndex(
            pd.to_datetime(column, format="ISO8601", errors="coerce", utc=bool(offset), cache=False)
        )
    except (ValueError, TypeError):
        return None
    if offset and column.dropna().astype(str).str.endswith(offset[1]).all():
        return dates.tz_convert(pd.Timestamp(first).tz)
    return dates


def _in_format(cells: pd.Series, pattern: str, label: str) -> pd.DatetimeIndex:
    import pandas as pd

    try:
        dates = pd.to_datetime(cells, format=pattern, errors="coerce", utc="%z" in pattern)
    except (ValueError, re.error) as error:
        raise InputError(
            Note(
                "{option} is no format ({cause}); try '%d.%m.%Y'.",
                option=Option("date_format", pattern),
                cause=str(error),
            )
        ) from None
    _refuse_unread(cells, dates, label)
    return pd.DatetimeIndex(dates)


def _as_bytes(cells: pd.Series, label: str) -> NDArray[np.bytes_]:
    """Of one width, which is a multiple of eight."""
    try:
        stamps = cells.astype(f"S{_LONGEST_STAMP}")
    except UnicodeEncodeError:
        stamps = np.array([str(cell).encode() for cell in cells], f"S{_LONGEST_STAMP}")
    lengths = np.strings.str_len(stamps)
    if lengths.max() == _LONGEST_STAMP:
        raise InputError(
            Note(
                "{label} holds a long text that is no date, from {text!r} on. Correct it, or name "
                "the time's column with {--time=}.",
                label=label,
                text=str(cells[lengths.argmax()])[:40],
            )
        )
    return stamps.astype(f"S{max(-(-lengths.max() // 8) * 8, 8)}")


def _categorical(chars: NDArray[np.uint8]) -> pd.Categorical:
    """Rows of NUL-padded text, hashed eight bytes at a time so that no row becomes an object."""
    import pandas as pd

    codes = np.zeros(len(chars), np.int64)
    for word in chars.view(np.uint64).T:
        if (word != word[0]).any():
            # Each pair of the codes so far and this word's gets a new code.
            latest = pd.factorize(word)[0]
            codes = pd.factorize(codes * len(chars) + latest)[0] if codes.any() else latest
    # One row stands for each code. Texts that differ only by their padding are merged.
    rows = np.empty(codes.max() + 1, np.int64)
    rows[codes] = np.arange(len(chars))
    padded = chars[rows].view(f"S{chars.shape[1]}").ravel().tolist()
    texts = [text.lstrip(b"\0").decode(errors="replace") for text in padded]
    merged, distinct = pd.factorize(np.array(texts, object))
    return pd.Categorical.from_codes(merged[codes], distinct, validate=False)


def _days_and_clocks(column: pd.Series, label: str) -> tuple[pd.Categorical, pd.Categorical]:
    """Each stamp cut before its hour, as two categoricals: there are few days, and few clocks."""
    import pandas as pd

    days = []
    clocks = []
    for first in range(0, len(column), _CELLS_PER_CHUNK):
        stamps = _as_bytes(column.iloc[first : first + _CELLS_PER_CHUNK].to_numpy(object), label)
        colons = np.strings.find(stamps, b":")
        width = stamps.itemsize
        chars = stamps.view(np.uint8).reshape(-1, width)  # (stamps, bytes)
        masks = np.tri(width + 1, width, -1, np.uint8)  # row k keeps the first k bytes
        day = chars * masks.take(np.where(colons > 2, colons - 2, width), axis=0)
        days.append(_categorical(day))
        clocks.append(_categorical(chars - day))
    return pd.api.types.union_categoricals(days), pd.api.types.union_categoricals(clocks)


def _spelt(column: pd.Series, label: str, options: Options) -> pd.DatetimeIndex:
    """Each distinct day is read in every order that fits, and the column's regularity decides."""
    import pandas as pd

    stamps, clocks = _days_and_clocks(column, label)
    cells = (
        pd.Series(stamps.categories, dtype=object)
        .str.strip(" ,_'")
        .str.replace(_AROUND_THE_DAY, "", regex=True)
    )
    codes, days = pd.factorize(
        cells.mask(cells.str.lower().isin(MISSING) | cells.isin(options.missing))
    )
    by_order = _in_each_order(pd.Series(days), label, options)
    candidates = [
        dates.take(codes[stamps.codes], allow_fill=True, fill_value=pd.NaT)
        for dates in by_order.values()
    ]
    if clocks.categories.tolist() != [""]:
        candidates = [with_clock(dates, clocks, label) for dates in candidates]
    if len(candidates) == 1:
        return candidates[0]
    # Read in the wrong order, regular dates jump about. A few dates can be regular by chance, so
    # the rows' own order must not speak for another reading.
    regular = [index for index, dates in enumerate(candidates) if _is_regular(dates)]
    in_order = [index for index, dates in enumerate(candidates) if _is_sorted(dates)]
    if len(regular) != 1 or (in_order and regular[0] not in in_order):
        raise InputError(
            Note(
                "The dates in {label}, such as {cell!r}, are ambiguous. Give {orders}, or the "
                "whole format with {--date-format=}.",
                label=label,
                cell=days[len(days) // 2],
                orders=Either(
                    python="dayfirst=True or False", command="--dayfirst or --monthfirst"
                ),
            )
        )
    order = "-".join(
        {"d": "day", "m": "month", "Y": "year"}[part] for part in list(by_order)[regular[0]]
    )
    options.note(
        Note(
            "{label}: dates were read as {order}, the only order in which they are regular (see "
            "{--dayfirst=}).",
            label=label,
            order=order,
        )
    )
    return candidates[regular[0]]


def _bare_parts(days: pd.Series) -> pd.Series:
    """Numbers and the first three letters of months, parted by blanks: "3 Mar 2001"."""
    parts = days.str.replace(r"(?i)(?<=\d)(st|nd|rd|th)\b|(?<=\d{4})M(?=\d)", " ", regex=True)
    parts = parts.str.replace(r"(?i)([a-z]{3})[a-z]*", r" \1 ", regex=True)
    parts = parts.str.replace(r"[-/.,' ]+", " ", regex=True).str.strip()
    if parts.str.contains(r"(?i)q\d").all():  # a quarter is its first month
        parts = parts.str.replace(
            r"(?i)^(.*?) ?q(\d) ?(.*)$", lambda m: f"{m[1]}{m[3]} {3 * int(m[2]) - 2}", regex=True
        )
    return parts.str.replace(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", regex=True).str.strip()


def _spelt_weeks(parts: pd.Series, label: str, options: Options) -> pd.DatetimeIndex | None:
    """Such as 2022-W49, 2022-W49-3, or 2022-49 among others that are no months."""
    import pandas as pd

    found = parts.str.extract(r"(?i)^(\d{4})( ?W| )(\d\d?)((?<=W\d\d) \d)?$")
    if found[0].isna().any():
        return None
    years = found[0].to_numpy(float)
    weeks = found[2].to_numpy(float)
    if (found[1] == " ").any() and not exceed_months(weeks):
        return None
    weekdays = pd.to_timedelta(found[3].astype(float).fillna(1).to_numpy() - 1, unit="D")
    return from_weeks(years, weeks, label, options) + weekdays


def _in_each_order(days: pd.Series, label: str, options: Options) -> dict[str, pd.DatetimeIndex]:
    """Each different way to read them all, by the order of its parts."""
    import pandas as pd

    parts = _bare_parts(days)
    if (weeks := _spelt_weeks(parts, label, options)) is not None:
        return {"Ymd": weeks}
    has_name = bool(re.search("[a-zA-Z]", parts.iloc[0]))
    found: dict[str, pd.DatetimeIndex] = {}
    nearest = pd.Series(pd.NaT, index=parts.index)  # the order that reads most, for the error
    for order, year in product(_ORDERS.get(len(parts.iloc[0].split()), ()), "Yy"):
        is_unwanted = {
            "dmY": options.dayfirst is False and not has_name,
            "mdY": options.dayfirst and not has_name,
            "Ymd": options.dayfirst is not None and year == "y",
        }
        if is_unwanted.get(order):
            continue
        codes = {"Y": year, "m": "b" if has_name else "m", "d": "d"}
        pattern = " ".join(f"%{codes[part]}" for part in order)
        dates = pd.to_datetime(parts, format=pattern, errors="coerce")
        nearest = max(nearest, dates, key=lambda dates: dates.count())
        if dates.notna().all() and not any((dates == other).all() for other in found.values()):
            found[order + year] = pd.DatetimeIndex(dates)
    if not found:
        _refuse_unread(days, nearest, label)
    return {
        key[:-1]: _in_century(dates, label, options) if key[-1] == "y" else dates
        for key, dates in found.items()
    }


def _refuse_unread(cells: pd.Series, dates: pd.DatetimeIndex, label: str) -> None:
    if (unread := cells[dates.isna() & cells.notna()]).size:
        raise InputError(
            Note(
                "{label} holds {cell!r}, which is no date in a format that fits the whole column. "
                "Correct it, or give the format with {--date-format=}, such as '%d.%m.%Y'.",
                label=label,
                cell=unread.iloc[0],
            )
        )


def _in_century(dates: pd.DatetimeIndex, label: str, options: Options) -> pd.DatetimeIndex:
    """Two-digit years run on without a leap, and end no later than next year."""
    years = np.unique(dates.year % 100)
    # On the circle of 100 years, the data start after the widest gap.
    first = years[(np.diff(years, append=years[0] + 100).argmax() + 1) % len(years)]
    since = (dates.year - first) % 100
    next_year = datetime.date.today().year + 1
    start = options.first_year or next_year - since.max() - 99
    if options.first_year is None:
        options.note(
            Note(
                "{label}: two-digit years were taken to end by {year} ({--first-year=} changes "
                "that).",
                label=label,
                year=next_year,
            )
        )
    return from_parts(
        {"year": start + (first - start) % 100 + since, "month": dates.month, "day": dates.day},
        label,
    )


def _is_regular(dates: pd.DatetimeIndex) -> bool:
    ticks = np.unique(dates.dropna().tz_localize(None).as_unit("us").asi8)
    lattice = find_lattice(ticks, ticks)
    if lattice.places is None or lattice.places[-1] >= _MOST_STEPS_PER_STAMP * len(ticks):
        return False
    return len(ticks) >= _FEWEST_ROUGH_STAMPS or is_exact(lattice, ticks, ticks)


def _is_sorted(dates: pd.DatetimeIndex) -> bool:
    known = dates.dropna()
    return bool(known.is_monotonic_increasing or known.is_monotonic_decreasing)


def from_parts(parts: Mapping[str, Array], label: str) -> pd.DatetimeIndex:
    """From year and month, and perhaps day, hour, minute and second."""
    import pandas as pd

    frame = pd.DataFrame({"day": 1} | {name: np.asarray(part) for name, part in parts.items()})
    try:
        # A row that lacks a part has no date.
        return pd.DatetimeIndex(pd.to_datetime(frame.dropna()).reindex(frame.index))
    except (ValueError, OverflowError) as error:
        raise InputError(
            Note(
                "{label} make no dates ({cause}). Name the time's column with {--time=}.",
                label=label,
                cause=str(error).splitlines()[0],
            )
        ) from None


def exceed_months(numbers: Array) -> bool:
    """Whether several are above 12. One alone is a mistyped month, or a year's total."""
    return len(np.unique(numbers[numbers > 12])) > 1


def from_weeks(years: Array, weeks: Array, label: str, options: Options) -> pd.DatetimeIndex:
    """Each week's first day, by the numbering in which all weeks exist and fewest are skipped."""
    import pandas as pd

    is_known = np.isfinite(years + weeks)
    years = years[is_known].astype(np.int64)
    weeks = weeks[is_known].astype(np.int64)
    fitting = {}
    for name, rule in _WEEK_RULES.items():
        starts = _first_week(years, *rule) + 7 * (weeks - 1)
        has_week_zero = rule[1] == 7  # the days before the first Monday
        if (weeks >= 1 - has_week_zero).all() and (starts < _first_week(years + 1, *rule)).all():
            fitting[name] = starts
    if not fitting:
        raise InputError(
            Note(
                "The weeks in {label}, from {least} to {most}, do not all exist in their years. "
                "Give each week's first day in their place.",
                label=label,
                least=int(weeks.min()),
                most=int(weeks.max()),
            )
        )
    name = min(fitting, key=lambda name: np.ptp(fitting[name]))
    options.note(Note("{label}: read as {weeks}.", label=label, weeks=name))
    days = np.full(len(is_known), np.datetime64("NaT"), "M8[us]")
    days[is_known] = fitting[name].astype("M8[D]")
    return pd.DatetimeIndex(days)


def _first_week(years: Array, weekday: int, day_of_january: int) -> Array:
    """The start of week 1, in days from 1970-01-01, which was a Thursday."""
    day = (years - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + day_of_january - 1
    return day - (day + 3 - weekday) % 7


def with_clock(
    dates: pd.DatetimeIndex, clock: pd.Series | pd.Categorical, label: str
) -> pd.DatetimeIndex:
    """Adds a column of times of day, such as 7:30, 24:00 or 07:30:15 PM +01:00."""
    import pandas as pd

    codes, cells = pd.factorize(clock)
    seconds, offsets = np.full((2, len(cells) + 1), np.nan)
    for index, spelt in enumerate(cells):
        cell = re.sub(r" ?(UTC|GMT)$| (?=[+-])", "", str(spelt).strip() or "0:00")
        if not (match := CLOCK.fullmatch(cell)):
            raise InputError(
                Note(
                    "{label} holds {cell!r}, which is no time of day. Correct it, or give "
                    "{--date-format=}.",
                    label=label,
                    cell=cell,
                )
            )
        hour, minute, second = [
            *map(float, re.split(r"[^\d:.]", cell.replace(",", "."))[0].split(":")),
            0.0,
        ][:3]
        if match[3]:  # AM or PM
            hour = hour % 12 + 12 * ("p" in match[3].lower())
        seconds[index] = 3600 * hour + 60 * minute + second
        if match[4]:  # an offset from UTC
            offsets[index] = (
                pd.Timestamp(f"2000-01-01T00:00{match[4].upper()}").utcoffset().total_seconds()
            )
    dates = dates + pd.to_timedelta(seconds - np.nan_to_num(offsets), unit="s").round("us")[codes]
    return dates if np.isnan(offsets).all() else dates.tz_localize("UTC")


def in_zone(dates: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Of the two rows in an hour that the clocks repeat, the first is taken as the earlier."""
    try:
        if dates.tz is not None:
            return dates.tz_convert(zone)
        return dates.tz_localize(zone, ambiguous=~dates.duplicated(), nonexistent="shift_forward")
    except (KeyError, ValueError):
        raise InputError(
            f"The time zone {zone!r} is unknown; give a name such as Europe/Paris."
        ) from None
