"""Numbers, dates and astropy times as float64 offsets from an epoch."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import timezone
from typing import TYPE_CHECKING, Any

import numpy as np

from schurcast.backend import namespace, on_device
from schurcast.backend.arrays import adopt
from schurcast.data.checks import as_floats, has_unit, mask_of
from schurcast.data.saved import saved
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.errors import InputError
from schurcast.notes import Note, Option
from schurcast.types import Array, AstropyTime, Times

if TYPE_CHECKING:
    import pandas as pd

_DAY = np.timedelta64(1, "D")
_MJD_ZERO = 2400000.5
# Days. JD, MJD and the missions' counts from about 2010 differ by more than twice this.
_SAME_DAY_COUNT = 25_000


@saved("TimeAxis")
@dataclass(frozen=True)
class TimeAxis:
    """How the caller tells time.

    kind: "number", "date" or "astropy". origin: the epoch as a number, as microseconds since 1970
    in UTC, or as a modified Julian date. unit: of the offsets, where it is known. zone: the time
    zone of dates, or the time scale of astropy times.
    """

    kind: str
    origin: float
    unit: str | None = None
    zone: str | None = None

    @property
    def epoch(self) -> float | np.datetime64 | pd.Timestamp | AstropyTime:
        """The origin in the caller's own terms, so that `t - epoch` works."""
        if self.kind == "astropy":
            from astropy.time import Time

            return Time(self.origin, format="mjd", scale=self.zone)
        if self.kind == "number":
            return self.origin
        stamp = np.datetime64(int(self.origin), "us")
        if self.zone is None:
            return stamp
        import pandas as pd

        return pd.Timestamp(stamp, tz="UTC")

    def offsets(self, t: Any, name: str = "t") -> Array:
        """New times, which must be of the same kind, as offsets from the epoch."""
        if _is_astropy_time(t):
            t = self._on_our_clock(t, name)
        kind, values, unit, _ = _decode(t, name)
        if kind == "number" and self.kind != "date":
            # Durations, and the day counts that stand for astropy times.
            if unit is not None and self.unit not in (None, "sample", unit):
                values = values * _ratio_of_units(unit, str(self.unit), name)
            return _subtract(kind, values, self.origin)
        if kind != self.kind:
            raise InputError(
                f"{name} holds {_KIND_NAMES[kind]}, but the data's times were "
                f"{_KIND_NAMES[self.kind]}. Give times of the same kind."
            )
        offsets = _subtract(kind, values, self.origin)
        return offsets / DAYS_PER_UNIT[str(self.unit)] if kind == "date" else offsets

    def _on_our_clock(self, t: Any, name: str) -> Any:
        """An astropy `Time` as the data's times were told. A table's became dates or day counts."""
        if self.kind == "astropy":
            return getattr(t, str(self.zone))
        if self.kind == "date":
            return (t if self.zone is None else t.utc).datetime64
        if self.unit in (None, "d"):
            for days in (t.value, t.mjd, t.jd) if "jd" in t.format else (t.mjd, t.jd):
                days = as_floats(days, name)
                if not (np.abs(days - self.origin) > _SAME_DAY_COUNT).any():
                    return days
        raise InputError(
            f"{name} holds astropy times, but the data's times were numbers near "
            f"{self.origin:.8g}. Give numbers, or times in the format that the data had."
        )

    def counted_in(self, unit: str | None, offsets: Array) -> tuple[Array, TimeAxis]:
        """Dates are counted in that unit in place of days, and numbers are said to have it."""
        if unit is None:
            return offsets, self
        if self.kind == "date" and unit != self.unit:
            return offsets / DAYS_PER_UNIT[str(unit)], replace(self, unit=unit)
        return offsets, replace(self, unit=self.unit or unit)

    def in_words(self, offset: float) -> str:
        stamp = self.stamps(np.array(offset))
        return (
            str(stamp.astype("M8[s]")).removesuffix("T00:00:00")
            if self.kind == "date"
            else f"{stamp:.12g}"
        )

    def stamps(self, offsets: Array) -> Array:
        """Offsets as dates or plain numbers, for display."""
        if self.kind != "date":
            return offsets + self.origin
        microseconds = np.rint(offsets * (86400e6 * DAYS_PER_UNIT[str(self.unit)])).astype(
            np.int64
        ) + int(self.origin)
        return microseconds.astype("datetime64[us]")

    def frequency(self, value: Any, name: str) -> Any:
        """Strips the unit from a frequency, after converting it to cycles per unit of time."""
        if not has_unit(value):
            return value
        if self.unit in (None, "sample"):
            text = "{option} has a unit but t has none; give both one, or neither."
            raise InputError(Note(text, option=Option(name)))
        try:
            return value.to_value(f"1/({self.unit})")
        except (TypeError, ValueError):
            text = "{option} is in {unit}; give a frequency, such as 1/d."
            raise InputError(Note(text, option=Option(name), unit=str(value.unit))) from None


_KIND_NAMES = {"number": "numbers", "date": "dates", "astropy": "astropy times"}


def _is_astropy_time(t: object) -> bool:
    return hasattr(t, "jd1") and hasattr(t, "isot")


def as_duration(value: Any) -> Any:
    """An astropy `TimeDelta` as a quantity, and anything else as it is."""
    return value.to("d") if hasattr(value, "jd1") and not _is_astropy_time(value) else value


def _ratio_of_units(unit: str, wanted: str, name: str) -> float:
    if unit in DAYS_PER_UNIT and wanted in DAYS_PER_UNIT:
        return DAYS_PER_UNIT[unit] / DAYS_PER_UNIT[wanted]
    try:
        from astropy.units import Unit

        return float(Unit(unit).to(wanted))
    except (ImportError, TypeError, ValueError):
        raise InputError(
            f"{name} is in {unit}, and the data's times were in {wanted}. Give plain numbers in "
            "that unit."
        ) from None


def as_dates(t: Any, name: str = "t") -> pd.DatetimeIndex | None:
    """A pandas DatetimeIndex, or None if `t` holds no dates."""
    if on_device(t) or has_unit(t):
        return None
    dtype = getattr(t, "dtype", None)
    kind = getattr(dtype, "kind", "O")
    if kind in "fiubm" or (kind != "M" and (kind := np.asarray(t).dtype.kind) in "fiubcm"):
        return None
    import pandas as pd

    if hasattr(dtype, "time_zone"):  # polars hands NumPy the UTC time
        utc = pd.DatetimeIndex(np.asarray(t))
        zone = getattr(dtype, "time_zone", None)
        return utc if zone is None else utc.tz_localize("UTC").tz_convert(zone)
    index = pd.Index(t if np.ndim(t) == 1 else np.ravel(t))
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    if kind == "O" and index.inferred_type not in ("string", "date", "datetime", "datetime64"):
        return None
    has_offset = any(
        pd.to_datetime(item, format="ISO8601", errors="coerce").tzinfo
        for item in index.dropna()[:1]
    )
    try:
        return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601", utc=has_offset))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} holds text that is not an ISO date ({str(error).splitlines()[0]}). "
            "Convert it with pandas.to_datetime, or read the file with schurcast.read."
        ) from None


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name that pandas takes back, whichever library the zone came from."""
    if (zone := dates.tz) is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    return str(getattr(zone, "_filename", "UTC")).rpartition("zoneinfo/")[2]


def _decode(t: Any, name: str) -> tuple[str, Array, str | None, str | None]:
    """The kind, the values at full precision, the unit and the zone."""
    if type(t) is np.ndarray and t.dtype == np.float64:
        return "number", t, None, None
    t = adopt(t)
    if _is_astropy_time(t):
        t = t.tai if t.scale == "utc" else t  # UTC days are not all of one length
        parts = as_floats(t.jd1, name) - _MJD_ZERO, as_floats(t.jd2, name)
        return "astropy", np.stack(parts, axis=-1), "d", t.scale
    if hasattr(t, "jd1"):
        return "number", as_floats(t.jd, name), "d", None
    if has_unit(t):
        return "number", as_floats(t, name), str(t.unit) or None, None
    dates = as_dates(t, name)
    if dates is not None:
        zone = zone_name(dates)
        utc = dates if zone is None else dates.tz_convert(None)
        return "date", utc.to_numpy().reshape(np.shape(t)), "d", zone
    array = t if on_device(t) else np.asarray(getattr(t, "unmasked", t))
    if array.dtype.kind == "m":
        return "number", array / _DAY, "d", None
    if array.dtype.kind in "iu" and mask_of(t) is None:
        return "number", array.astype(np.int64), None, None
    return "number", as_floats(t, name), None, None


def _subtract(kind: str, values: Array, origin: float) -> Array:
    if kind == "date":
        return (values - np.datetime64(int(origin), "us")) / _DAY
    if kind == "astropy":
        return (values[..., 0] - origin) + values[..., 1]
    if values.dtype.kind == "i":  # nanosecond counts have more digits than a float
        return (values - int(origin)).astype(np.float64) - (origin - int(origin))
    return values - origin


def _middle(values: Array) -> float:
    """Of their range, or NaN if any is. On a short array, argmin takes a fifth of min's time."""
    if not values.size:
        return 0.0
    flat = values.ravel()
    return float(flat[flat.argmin()]) / 2 + float(flat[flat.argmax()]) / 2


def centred_times(t: Times) -> tuple[Array, TimeAxis]:
    """Offsets from the middle of the times' range; NaN for a time that is missing or masked."""
    kind, values, unit, zone = _decode(t, "t")
    if kind == "date":
        rough = (values - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    else:
        rough = values.sum(axis=-1) if kind == "astropy" else values
    origin = _middle(rough)
    if not math.isfinite(origin):
        origin = _middle(rough[namespace(rough).isfinite(rough)])
    if kind == "date":
        origin = round(origin) * 1_000_000
    return _subtract(kind, values, origin), TimeAxis(kind, origin, unit, zone)
