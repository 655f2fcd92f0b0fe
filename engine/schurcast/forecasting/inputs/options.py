"""What the caller says about the series, apart from their values: seasons, holidays and bounds."""

from __future__ import annotations

import copy
import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.data.checks import as_list, real_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.numerics.seasons import tidy
from schurcast.notes import Either, Note
from schurcast.types import Bounds, Holidays, Integers, Seasons

_MAX_SEASON = 1_000_000  # steps
_YEARS_AHEAD = 30  # a saved model keeps the dates, so that it opens without the package
_YEARS_OF_OBJECT = (1950, 2100)


@saved("SeriesOptions")
@dataclass(frozen=True)
class SeriesOptions:
    seasons: tuple[float, ...] | None = None  # None: they are to be found
    holidays: HolidayCalendar | None = None
    bounds: Bounds = (None, None)

    @classmethod
    def parse(
        cls, season_length: Seasons | None, holidays: Holidays | None, bounds: Bounds | None
    ) -> SeriesOptions:
        return cls(parse_seasons(season_length), parse_holidays(holidays), _parse_bounds(bounds))


def _parse_bounds(bounds: Bounds | None) -> Bounds:
    listed = [None, None] if bounds is None else as_list(bounds)
    if len(listed) == 2:
        low, high = (
            None if limit is None or limit == side * float("inf") else real_number(limit, "A bound")
            for limit, side in zip(listed, (-1, 1), strict=True)
        )
        if low is None or high is None or low < high:
            return low, high
    message = (
        "{--bounds} is {bounds!r}; give the least and then the greatest value, such as {example}."
    )
    example = Either("(0, 100), with None for no limit", "0,100, with none for no limit")
    raise InputError(Note(message, bounds=bounds, example=example))


def parse_seasons(season_length: Seasons | None) -> tuple[float, ...] | None:
    """Ascending. A season of 1 means that there is none, and None that they are to be found."""
    if season_length is None:
        return None
    listed = as_list(season_length)
    seasons = {
        real_number(season, "season_length", 0, _MAX_SEASON, above=True) for season in listed
    }
    return tuple(sorted(tidy(season) for season in seasons))


def in_steps(seasons: tuple[float, ...], step: float) -> tuple[float, ...]:
    if bad := [season for season in seasons if season != 1 and season / step < 2]:
        message = (
            "{--season-length} is {season:g}; a season takes at least two steps, or 1 for none."
        )
        raise InputError(Note(message, season=bad[0]))
    return tuple(tidy(season / step) for season in seasons if season / step >= 2)


@saved("HolidayCalendar")
@dataclass(frozen=True)
class HolidayCalendar:
    """A country's code, or else days since 1970, which may have a name each."""

    country: str | None = None
    days: tuple[int, ...] = ()
    names: tuple[str, ...] = ()

    def named_days(self, first: int, last: int) -> dict[str, Integers]:
        """From the day `first` until long after the day `last`."""
        if self.country is None:
            days = np.array(self.days, np.int64)
            names = np.array(self.names or [""] * len(days))
            return {name: days[names == name] for name in dict.fromkeys(names.tolist())}
        years = 1970 + np.array([first, last]).astype("M8[D]").astype("M8[Y]").astype(int)
        return _of_country(self.country, int(years[0]), int(years[1]) + _YEARS_AHEAD)


def parse_holidays(holidays: Holidays | None) -> HolidayCalendar | None:
    import pandas as pd

    if holidays is None:
        return None
    if isinstance(holidays, str) and not holidays[:1].isdigit():
        _of_country(holidays, 2020, 2020)
        return HolidayCalendar(holidays)
    if callable(getattr(holidays, "get_named", None)):
        return _of_object(holidays)
    try:
        listed = list(holidays) if pd.api.types.is_list_like(holidays) else [holidays]  # type: ignore[arg-type]
        if any(pd.api.types.is_number(date) for date in listed):
            raise ValueError("it holds numbers")
        stamps = [pd.Timestamp(date).tz_localize(None) for date in listed]
        ticks = pd.DatetimeIndex(stamps).dropna().as_unit("us").asi8
    except (TypeError, ValueError) as error:
        message = (
            "{--holidays} cannot be read ({error}). Give a country's code, such as US or DE-BY, or "
            "dates, such as 2025-12-25."
        )
        raise InputError(Note(message, error=str(error))) from None
    if not listed:
        raise InputError(Note("{--holidays} is empty; give dates, or a country's code such as US."))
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
    country, _, region = re.sub("[_/ ]", "-", code.strip()).partition("-")
    try:
        # A region may be given by its code or by its name, in any case.
        whole = holidays.country_holidays(country.upper())
        regions = (*whole.subdivisions, *getattr(whole, "subdivisions_aliases", ()))
        matches = [name for name in regions if _letters(name) == _letters(region)]
        subdivision = matches[0] if len(matches) == 1 else region or None
        years = range(first_year, last_year + 1)
        calendar = holidays.country_holidays(country.upper(), subdiv=subdivision, years=years)
    except NotImplementedError:
        message = (
            "{--holidays} is {code!r}, which the holidays package does not know. Give an ISO 3166 "
            "code, such as US, or AU-VIC with a region."
        )
        raise InputError(Note(message, code=code)) from None
    named: dict[str, list[np.datetime64]] = {}
    for day, name in sorted(calendar.items()):
        named.setdefault(name, []).append(np.datetime64(day))
    return {name: np.array(dates).astype(np.int64) for name, dates in named.items()}


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _of_object(calendar: Any) -> HolidayCalendar:
    """An object of the holidays package lists only the years that it has been asked about."""
    calendar = copy.deepcopy(calendar)
    for year in range(*_YEARS_OF_OBJECT):
        calendar.get(date(year, 1, 1))
    if not calendar:
        raise InputError("holidays is empty; give dates, or a country's code such as US.")
    days, names = zip(*sorted(calendar.items()), strict=True)
    return HolidayCalendar(None, tuple(np.array(days, "M8[D]").astype(int).tolist()), names)
