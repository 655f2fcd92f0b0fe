"""Periods as people say them."""

import math

DAYS_PER_UNIT = {
    "us": 1e-6 / 86400,
    "ms": 1e-3 / 86400,
    "s": 1 / 86400,
    "min": 1 / 1440,
    "h": 1 / 24,
    "d": 1.0,
    "yr": 365.25,
}


def natural_period(period: float, unit: str | None, digits: int = 4) -> str:
    """Such as "12.42 h" or "1 year"; a bare number where the unit of time is not known."""
    if not math.isfinite(period):
        return ""
    if unit not in DAYS_PER_UNIT:
        return f"{period:.{digits + 1}g}" + {None: "", "sample": " samples"}.get(unit, f" {unit}")
    days = period * DAYS_PER_UNIT[str(unit)]
    for name, size, least in (
        ("year", 365.25, 0.98),
        ("d", 1, 2),
        ("h", 1 / 24, 1),
        ("min", 1 / 1440, 2),
        ("s", 1 / 86400, 1),
    ):
        if days >= least * size:
            # Nobody calls the annual cycle 0.9995 years.
            number = (
                "1"
                if name == "year" and abs(days / size - 1) < 2e-3
                else f"{days / size:.{digits}g}"
            )
            return f"{float(number):g} {name}{'s' * (name == 'year' and number != '1')}"
    return f"{days * 86400e3:.{digits}g} ms"


def frequency_unit(unit: str | None) -> str:
    if unit == "s":
        return "Hz"
    names = {
        None: "unit of time",
        "d": "day",
        "yr": "year",
        "h": "hour",
        "ms": "millisecond",
        "us": "microsecond",
        "min": "minute",
    }
    return f"cycles per {names.get(unit, unit)}"
