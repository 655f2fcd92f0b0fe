"""Dates in any spelling. One format must fit a whole column, and two that fit must be told apart."""

import datetime
import re
from itertools import product
from typing import Any

import numpy as np

from ...errors import InputError
from ..calendar import find_lattice
from .cells import CLOCK, MISSING
from .options import Options

_WEEKDAY = r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_TIME_OF_DAY = r"(?:,? +|[T_])(?=\d\d?:\d\d)"
_ORDERS = {3: ("Ymd", "dmY", "mdY"), 2: ("Ym", "mY"), 1: ("Y",)}


def _text(column: Any) -> Any:
    import pandas as pd

    if column.dtype.kind in "fiu":
        column = column.astype("Int64")
    return pd.Series(column, dtype="string[python]").astype(object).str.strip().str.lstrip("'")


def to_dates(column: Any, label: str, options: Options) -> Any:
    """A pandas column of text, dates or whole numbers as a DatetimeIndex, with NaT for a gap."""
    import pandas as pd

    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    first = column.iloc[column.notna().argmax()]
    if options.date_format is None and re.match(r"\d{4}-\d\d(-\d\d|$)", str(first)):
        dates = _iso(column, str(first))
        if dates is not None and not (dates.isna() & column.notna()).any():
            return dates
    codes, distinct = pd.factorize(column)
    cells = _text(pd.Series(distinct))
    cells = cells.mask(cells.str.lower().isin(MISSING) | cells.isin(options.missing))
    return _spelt(cells, label, options).take(codes, allow_fill=True, fill_value=pd.NaT)


def _iso(column: Any, first: str) -> Any:
    """In the offset that all stamps share, or else in UTC."""
    import pandas as pd

    offset = re.search(r":\d\d[\d.]* ?(Z|[+-]\d\d:?\d*)$", first)
    try:
        dates = pd.DatetimeIndex(
            pd.to_datetime(column, format="ISO8601", errors="coerce", utc=bool(offset), cache=False)
        )
    except (ValueError, TypeError):
        return None
    if offset and column.dropna().astype(str).str.endswith(offset[1]).all():
        return dates.tz_convert(pd.Timestamp(first).tz)
    return dates


def _spelt(cells: Any, label: str, options: Options) -> Any:
    import pandas as pd

    known = cells.dropna()
    if options.date_format is not None:
        try:
            dates = pd.to_datetime(
                cells, format=options.date_format, errors="coerce", utc="%z" in options.date_format
            )
        except (ValueError, re.error) as error:
            raise InputError(
                f"--date-format {options.date_format!r} is no format ({error}); try '%d.%m.%Y'."
            ) from None
        _refuse_unread(cells, dates, label)
        return pd.DatetimeIndex(dates)
    parts = cells.str.replace(_WEEKDAY, "", regex=True).str.split(
        _TIME_OF_DAY, n=1, regex=True, expand=True
    )
    codes, days = pd.factorize(parts[0])
    readings = _readings(pd.Series(days), label, options)
    clock = parts[1] if parts.shape[1] > 1 else None
    candidates = [
        reading.take(codes, allow_fill=True, fill_value=pd.NaT) for reading in readings.values()
    ]
    if clock is not None:
        candidates = [with_clock(dates, clock.fillna("0:00"), label) for dates in candidates]
    if len(candidates) == 1:
        return candidates[0]
    # Read in the wrong order, regular dates jump about.
    regular = [index for index, dates in enumerate(candidates) if _is_regular(dates)]
    if len(regular) != 1:
        raise InputError(
            f"The dates in {label}, such as {known.iloc[len(known) // 2]!r}, are ambiguous. Give --dayfirst or "
            "--monthfirst, or the whole format with --date-format."
        )
    order = "-".join(
        {"d": "day", "m": "month", "Y": "year"}[part] for part in list(readings)[regular[0]]
    )
    options.note(
        f"{label}: dates were read as {order}, the only order in which they are regular (see --dayfirst)."
    )
    return candidates[regular[0]]


def _readings(days: Any, label: str, options: Options) -> dict[str, Any]:
    """Each different way to read them all, by the order of its parts."""
    import pandas as pd

    plain = days.str.replace(r"(?i)(?<=\d)(st|nd|rd|th)\b|(?<=\d{4})M(?=\d)", " ", regex=True)
    plain = (
        plain.str.replace(r"(?i)([a-z]{3})[a-z]*", r" \1 ", regex=True)
        .str.replace(r"[-/.,' ]+", " ", regex=True)
        .str.strip()
    )
    if plain.str.contains(r"(?i)q\d").all():
        plain = plain.str.replace(
            r"(?i)^(.*?) ?q(\d) ?(.*)$", lambda m: f"{m[1]}{m[3]} {3 * int(m[2]) - 2}", regex=True
        )
    if plain.str.fullmatch(r"(?i)\d{4} ?W\d\d?( \d)?").all():
        weeks = plain.str.replace(r"(?i) ?W(\d+)$", r"W\1 1", regex=True).str.replace(
            r"(?i) ?W", " ", regex=True
        )
        _refuse_unread(
            days, dates := pd.to_datetime(weeks, format="%G %V %u", errors="coerce"), label
        )
        return {"Ymd": pd.DatetimeIndex(dates)}
    plain = plain.str.replace(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", regex=True).str.strip()
    has_name = bool(re.search("[a-zA-Z]", plain.iloc[0]))
    readings: dict[str, Any] = {}
    nearest = pd.Series(pd.NaT, index=plain.index)
    for order, year in product(_ORDERS.get(len(plain.iloc[0].split()), ()), "Yy"):
        is_unwanted = {
            "dmY": options.dayfirst is False,
            "mdY": bool(options.dayfirst),
            "Ymd": year == "y" and options.dayfirst is not None,
        }
        if is_unwanted.get(order) and not (has_name and order != "Ymd"):
            continue
        pattern = (
            " ".join(f"%{part}" for part in order)
            .replace("Y", year)
            .replace("m", "b" if has_name else "m")
        )
        dates = pd.to_datetime(plain, format=pattern, errors="coerce")
        nearest = max(nearest, dates, key=lambda dates: dates.count())
        if dates.notna().all() and not any((dates == other).all() for other in readings.values()):
            readings[order + year] = pd.DatetimeIndex(dates)
    if not readings:
        _refuse_unread(days, nearest, label)
    return {
        key[:-1]: _in_century(dates, label, options) if key[-1] == "y" else dates
        for key, dates in readings.items()
    }


def _refuse_unread(cells: Any, dates: Any, label: str) -> None:
    if (unread := cells[dates.isna() & cells.notna()]).size:
        raise InputError(
            f"{label} holds {unread.iloc[0]!r}, which is no date in a format that fits the whole column. "
            "Correct it, or give the format with --date-format, such as '%d.%m.%Y'."
        )


def _in_century(dates: Any, label: str, options: Options) -> Any:
    """Two-digit years run on without a leap, and end no later than next year."""
    years = np.unique(dates.year % 100)
    first = years[(np.diff(years, append=years[0] + 100).argmax() + 1) % len(years)]
    since = (dates.year - first) % 100
    next_year = datetime.date.today().year + 1
    start = options.first_year or next_year - since.max() - 99
    if options.first_year is None:
        options.note(
            f"{label}: two-digit years were taken to end by {next_year} (--first-year changes that)."
        )
    return from_parts(
        {"year": start + (first - start) % 100 + since, "month": dates.month, "day": dates.day},
        label,
    )


def _is_regular(dates: Any) -> bool:
    ticks = np.unique(dates.dropna().tz_localize(None).as_unit("us").asi8)
    places = find_lattice(ticks, ticks).places
    return places is not None and places[-1] < 1.5 * len(ticks)


def from_parts(parts: dict[str, Any], label: str) -> Any:
    """From year and month, and perhaps day, hour, minute and second."""
    import pandas as pd

    try:
        return pd.DatetimeIndex(
            pd.to_datetime(pd.DataFrame({"day": 1} | {k: np.asarray(v) for k, v in parts.items()}))
        )
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{label} make no dates ({str(error).splitlines()[0]}). Name the time's column with --time."
        ) from None


def with_clock(dates: Any, clock: Any, label: str) -> Any:
    """Adds a column of times of day, such as 7:30, 24:00 or 07:30:15 PM +01:00."""
    import pandas as pd

    codes, cells = pd.factorize(clock)
    seconds, offsets = np.full((2, len(cells) + 1), np.nan)
    for index, cell in enumerate(
        re.sub(r" ?(UTC|GMT)$| (?=[+-])", "", str(cell).strip()) for cell in cells
    ):
        if not (match := CLOCK.fullmatch(cell)):
            raise InputError(
                f"{label} holds {cell!r}, which is no time of day. Correct it, or give --date-format."
            )
        hour, minute, second = [
            *map(float, re.split(r"[^\d:.]", cell.replace(",", "."))[0].split(":")),
            0.0,
        ][:3]
        if match[3]:
            hour = hour % 12 + 12 * ("p" in match[3].lower())
        seconds[index] = 3600 * hour + 60 * minute + second
        if match[4]:
            offsets[index] = (
                datetime.datetime.strptime(match[4].upper(), "%z").utcoffset().total_seconds()
            )  # type: ignore[union-attr]
    dates = dates + pd.to_timedelta((seconds - np.nan_to_num(offsets))[codes], unit="s").round("us")
    return dates if np.isnan(offsets).all() else dates.tz_localize("UTC")


def in_zone(dates: Any, zone: str) -> Any:
    """Of the two rows in an hour that the clocks repeat, the first is taken as the earlier."""
    try:
        if dates.tz is not None:
            return dates.tz_convert(zone)
        return dates.tz_localize(zone, ambiguous=~dates.duplicated(), nonexistent="shift_forward")
    except (KeyError, ValueError):
        raise InputError(
            f"The time zone {zone!r} is unknown; give a name such as Europe/Paris."
        ) from None
