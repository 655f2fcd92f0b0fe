"""Units of time, and periods as people say them."""

from typing import TypeVar

import numpy as np

from schurcast.types import Array, Floats, Objects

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
_SPOKEN_FROM = {"Myr": 1, "kyr": 1, "yr": 0.98, "d": 2, "h": 1, "min": 2, "s": 1, "ms": -np.inf}
_GEOLOGICAL = ("kyr", "Myr")  # are said only of times that came in one of them
_ONE_YEAR_TOLERANCE = 2e-3  # nobody calls the annual cycle 0.9995 years


def converted(times: Amount, unit: str | None, wanted: str | None) -> Amount:
    """In the wanted unit; as they are, unless both units are known."""
    if unit == wanted or unit not in DAYS_PER_UNIT or wanted not in DAYS_PER_UNIT:
        return times
    return times * (DAYS_PER_UNIT[unit] / DAYS_PER_UNIT[wanted])


def natural_periods(periods: Floats, unit: str | None, digits: int = 4) -> Objects:
    """Such as "12.42 h" or "1 year"; bare numbers where the unit of time is not known."""
    texts = np.full(len(periods), "", dtype=object)
    is_open = np.isfinite(periods)
    if unit not in DAYS_PER_UNIT:
        ending = {None: "", "sample": " samples"}.get(unit, f" {unit}")
        pattern = f"%.{digits + 1}g" + ending.replace("%", "%%")
        texts[is_open] = [pattern % period for period in periods[is_open].tolist()]
        return texts
    days = periods * DAYS_PER_UNIT[unit]
    for name, least in _SPOKEN_FROM.items():
        if name in _GEOLOGICAL and unit not in _GEOLOGICAL:
            continue
        count = days / DAYS_PER_UNIT[name]
        rows = np.flatnonzero(is_open & (count >= least))
        if len(rows) == 0:
            continue
        is_open[rows] = False
        # A survey has far more periods than there are rounded values, and each is worded once.
        last_digit = 10 ** (np.floor(np.log10(np.maximum(count[rows], 1e-300))) + 1 - digits)
        rounded, which = np.unique(
            np.rint(count[rows] / last_digit) * last_digit, return_inverse=True
        )
        word = "years" if name == "yr" else name
        texts[rows] = np.array([f"{size:g} {word}" for size in rounded.tolist()], object)[which]
        if name == "yr":
            texts[rows[np.abs(count[rows] - 1) < _ONE_YEAR_TOLERANCE]] = "1 year"
    return texts


def natural_period(period: float, unit: str | None, digits: int = 4) -> str:
    return natural_periods(np.array([period], float), unit, digits)[0]


def frequency_unit(unit: str | None) -> str:
    return "Hz" if unit == "s" else f"cycles per {_UNIT_IN_WORDS.get(unit, unit)}"
