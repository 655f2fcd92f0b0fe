"""The `holidays=` argument, as named days."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.types import Holidays, Integers

_YEARS_AHEAD = 30  # a saved model keeps the dates, so that it opens without the package


@saved("HolidayCalendar")
@dataclass(frozen=True)
class HolidayCalendar:
    """A country's code, or else days since 1970."""

    country: str | None = None
    days: tuple[int, ...] = ()

    def named_days(self, first: int, last: int) -> dict[str, Integers]:
        """From the day `first` until long after the day `last`."""
        if self.country is None:
            return {"": np.array(self.days, np.int64)}
        years = 1970 + np.array([first, last]).astype("M8[D]").astype("M8[Y]").astype(int)
        return _of_country(self.country, int(years[0]), int(years[1]) + _YEARS_AHEAD)


def parse_holidays(holidays: Holidays | None) -> HolidayCalendar | None:
    import pandas as pd

    if holidays is None:
        return None
    if isinstance(holidays, str) and not holidays[:1].isdigit():
        _of_country(holidays, 2020, 2020)
        return HolidayCalendar(holidays)
    try:
        listed = list(holidays) if pd.api.types.is_list_like(holidays) else [holidays]  # type: ignore[arg-type]
        if any(pd.api.types.is_number(date) for date in listed):
            raise ValueError("it holds numbers")
        stamps = [pd.Timestamp(date).tz_localize(None) for date in listed]
        ticks = pd.DatetimeIndex(stamps).dropna().as_unit("us").asi8
    except (TypeError, ValueError) as error:
        raise InputError(
            f'holidays cannot be read ({error}). Give a country\'s code, such as "US" or "DE-BY", '
            'or dates, such as ["2024-12-25", "2025-12-25"].'
        ) from None
    if not listed:
        raise InputError('holidays is empty; give dates, or a country\'s code such as "US".')
    return HolidayCalendar(None, tuple(np.unique(ticks // DAY).tolist()))


@lru_cache(maxsize=16)
def _of_country(code: str, first_year: int, last_year: int) -> dict[str, Integers]:
    try:
        import holidays
    except ImportError:
        raise InputError(
            "A country's holidays need the holidays package: pip install 'schurcast[holidays]'. Or "
            "give their dates."
        ) from None
    country, _, region = re.sub("[_/ ]", "-", code.strip().upper()).partition("-")
    try:
        years = range(first_year, last_year + 1)
        calendar = holidays.country_holidays(country, subdiv=region or None, years=years)
    except NotImplementedError:
        raise InputError(
            f"holidays is {code!r}, which the holidays package does not know. Give an ISO 3166 "
            'code, such as "US", or "AU-VIC" with a region.'
        ) from None
    named: dict[str, list[np.datetime64]] = {}
    for date, name in sorted(calendar.items()):
        named.setdefault(name, []).append(np.datetime64(date))
    return {name: np.array(dates).astype(np.int64) for name, dates in named.items()}
