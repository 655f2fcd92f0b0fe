"""Units of time, and periods as people say them."""

import math
from typing import TypeVar

from schurcast.types import Array

Amount = TypeVar("Amount", float, Array)

_YEAR = 365.25  # days, as in the Julian year
DAYS_PER_UNIT = {
    "us": 1e-6 / 86400,
    "ms": 1e-3 / 86400,
    "s": 1 / 86400,
    "min": 1 / 1440,
    "h": 1 / 24,
    "d": 1.0,
    "yr": _YEAR,
    "kyr": 1e3 * _YEAR,
    "Myr": 1e6 * _YEAR,
}
_UNIT_IN_WORDS = {
    None: "unit of time",
    "us": "microsecond",
    "ms": "millisecond",
    "min": "minute",
    "h": "hour",
    "d": "day",
    "yr": "year",
}
# A period is said in the first unit of which it holds this many: 36 h, but 2 d.
_SPOKEN_FROM = {"Myr": 1, "kyr": 1, "yr": 0.98, "d": 2, "h": 1, "min": 2, "s": 1, "ms": -math.inf}
_GEOLOGICAL = ("kyr", "Myr")  # are said only of times that came in one of them
_ONE_YEAR_TOLERANCE = 2e-3  # nobody calls the annual cycle 0.9995 years


def converted(times: Amount, unit: str | None, wanted: str | None) -> Amount:
    """In the wanted unit; as they are, unless both units are known."""
    if unit == wanted or unit not in DAYS_PER_UNIT or wanted not in DAYS_PER_UNIT:
        return times
    return times * (DAYS_PER_UNIT[unit] / DAYS_PER_UNIT[wanted])


def natural_period(period: float, unit: str | None, digits: int = 4) -> str:
    """Such as "12.42 h" or "1 year"; a bare number where the unit of time is not known."""
    if not math.isfinite(period):
        return ""
    if unit not in DAYS_PER_UNIT:
        return f"{period:.{digits + 1}g}" + {None: "", "sample": " samples"}.get(unit, f" {unit}")
    days = period * DAYS_PER_UNIT[unit]
    spoken = next(
        name
        for name, least in _SPOKEN_FROM.items()
        if days >= least * DAYS_PER_UNIT[name] and (unit in _GEOLOGICAL or name not in _GEOLOGICAL)
    )
    count = days / DAYS_PER_UNIT[spoken]
    if spoken == "yr" and abs(count - 1) < _ONE_YEAR_TOLERANCE:
        return "1 year"
    rounded = float(f"{count:.{digits}g}")
    return f"{rounded:g} {'years' if spoken == 'yr' else spoken}"


def frequency_unit(unit: str | None) -> str:
    return "Hz" if unit == "s" else f"cycles per {_UNIT_IN_WORDS.get(unit, unit)}"
