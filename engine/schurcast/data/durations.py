"""Lengths of time as people give them, and the calendars of climate models."""

import re
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from schurcast.data.checks import bad_option, has_unit, real_number
from schurcast.data.observations import decode_series, time_rounding
from schurcast.data.times import TimeAxis, as_duration
from schurcast.data.units import DAYS_PER_UNIT, converted
from schurcast.errors import InputError
from schurcast.notes import Note, Option
from schurcast.types import Floats

DAYS_PER_YEAR = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}
_CIVIL = ("standard", "proleptic_gregorian")
_SPELLINGS = {
    "us": "us|microseconds?",
    "ms": "ms|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "yr": "y|yrs?|years?",
    "kyr": "kyr",
    "Myr": "myr",
}


def unit_named(word: str) -> str | None:
    """Our name for a unit of time, as people or the CF conventions spell it."""
    return next((k for k, words in _SPELLINGS.items() if re.fullmatch(words, word.lower())), None)


class Duration(NamedTuple):
    """Without a unit, it is in that of the times."""

    amount: float
    unit: str | None = None

    @classmethod
    def of(cls, value: Any, name: str) -> "Duration":
        """From a number, a text such as "24 h", a timedelta or a quantity. It must be positive."""
        amount = value = as_duration(value)
        unit = None
        try:
            if isinstance(value, str):
                number, word = re.fullmatch(r"(?s)(.*?)([A-Za-z]*)\s*", value).groups()  # type: ignore[union-attr]
                amount = float(number)
                unit = unit_named(word)
                if re.fullmatch("mo|months?", word):
                    amount /= 12
                    unit = "yr"
                if word and unit is None:
                    raise ValueError(word)
            elif isinstance(value, timedelta | np.timedelta64):
                amount = value / np.timedelta64(1, "s")
                unit = "s"
            elif has_unit(value):
                unit = "yr" if value.unit == "yr" else "s"
                amount = value.to_value(unit)
        except (TypeError, ValueError):
            remedy = f"give a number, with or without one of the units mo, {', '.join(_SPELLINGS)}"
            raise bad_option(name, value, remedy) from None
        return cls(real_number(amount, name, 0, above=True), unit)

    def counted_on(self, axis: TimeAxis, name: str) -> float:
        """A year is that of the axis's calendar."""
        if self.unit is None:
            return self.amount
        if axis.unit not in DAYS_PER_UNIT:
            kind = "{name} has a unit and the times have none. Give a plain number, or {--unit=}."
            raise InputError(Note(kind, name=Option(name)))
        if self.unit == "yr" and axis.zone in DAYS_PER_YEAR:
            return converted(self.amount * DAYS_PER_YEAR[axis.zone], "d", axis.unit)
        return converted(self.amount, self.unit, axis.unit)


def calendar_of(t: Any) -> str | None:
    """That of cftime's dates."""
    is_objects = isinstance(t, list) or getattr(getattr(t, "dtype", None), "kind", "") == "O"
    first = next(iter(np.ravel(t)), None) if is_objects else None
    return first.calendar if type(first).__module__.startswith("cftime") else None  # type: ignore[union-attr]


def without_calendar(t: Any, unit: str | None = None) -> Any:
    """cftime's dates as NumPy's or, in a model's calendar, as its days (or units) since 1970."""
    if (calendar := calendar_of(t)) is None:
        return t
    import cftime

    ticks = np.asarray(cftime.date2num(np.asarray(t), "microseconds since 1970-01-01", calendar))
    return ticks.astype("M8[us]") if calendar in _CIVIL else converted(ticks / 86400e6, "d", unit)


def shared_times(t: Any, length: int, unit: str | None) -> tuple[Floats, TimeAxis, float]:
    """Centred times, NaN where masked; their axis, whose zone may be a calendar; their rounding."""
    calendar = calendar_of(t)
    t = without_calendar(t, unit)
    time, _, _, axis = decode_series(t, np.zeros(length), None)
    if calendar not in (None, *_CIVIL):
        axis = replace(axis, unit=unit or "d", zone=calendar)
    return *axis.counted_in(unit, time), time_rounding(t, time, axis)
