"""A caller's times: a column or a pandas index, and the steps of a calendar that they fall on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from schurcast import notes
from schurcast.backend import on_device, to_host
from schurcast.data.calendar import Calendar, Ticks, find_lattice, finest_lattice, is_exact
from schurcast.data.checks import as_vector
from schurcast.data.stray import find_stray
from schurcast.data.times import as_dates, zone_name
from schurcast.data.units import natural_period
from schurcast.errors import InputError
from schurcast.notes import Note, Row
from schurcast.types import Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

YEARS = (1000, 2200)  # whole numbers between these, in an index, are years
_STEADY_SHARE = 0.7  # of an index's steps. Rows picked from a larger table have fewer equal ones


class Placement(NamedTuple):
    calendar: Calendar
    places: Integers  # each row's sample in the series
    uneven_time: Floats | None
    notes: tuple[str, ...]


class TimeColumn:
    """Times as numbers, decoded once for all the series that use them.

    Attributes:
        ticks: The numbers, or for dates the microseconds in UTC.
        wall: For dates, the microseconds on the wall clock.
        table_rows: If the times are a table's, the row that each one has there.
    """

    def __init__(self, t: Any, name: str, table_rows: Integers | None = None) -> None:
        self.name = name
        self.table_rows = table_rows
        self.resolution: str | None = None
        self.zone: str | None = None
        self.wall: Ticks | None = None
        t = to_host(t) if on_device(t) else getattr(t, "datetime64", t)
        if (dates := as_dates(t, name)) is None:
            array = np.asarray(t)
            if array.dtype.kind == "m":
                array = array / np.timedelta64(1, "D")
            is_whole = array.dtype.kind in "iu" and array.ndim == 1
            self.ticks = array.astype(np.int64) if is_whole else as_vector(array, name)
            self.is_missing = ~np.isfinite(self.ticks)
            return
        dtype = str(getattr(t, "dtype", ""))
        self.resolution = f"period {dtype[7:-1]}" if dtype.startswith("period[") else dates.unit
        self.zone = zone_name(dates)
        self.is_missing = dates.isna()
        self.ticks = _microseconds(dates)
        self.wall = self.ticks if self.zone is None else _microseconds(dates.tz_localize(None))

    def row(self, position: int) -> Row:
        if self.table_rows is None:
            return Row(int(position))
        return Row(int(self.table_rows[position]), is_in_table=True)

    def on_clock_of(self, calendar: Calendar) -> Ticks:
        return self.wall if calendar.on_wall_clock and self.wall is not None else self.ticks

    def place(self, rows: Integers, may_repeat: bool, is_sparse: bool) -> Placement:
        """`is_sparse`: most steps may have no row, so a far time is no sign of a mistake."""
        if self.is_missing[rows].any():
            row = self.row(rows[self.is_missing[rows]][0])
            message = "{name} is missing for {row}; give it, or drop the row."
            raise InputError(Note(message, name=self.name, row=row))
        ticks, first, which = np.unique(self.ticks[rows], return_index=True, return_inverse=True)
        if not may_repeat and len(rows) > 1 and len(ticks) <= len(rows) / 2:
            message = (
                "The {rows} rows have only {times} distinct times. If they hold several series, "
                "name the column that tells them apart with {option}. If the rows of one time add "
                "up, give {--repeated=sum}."
            )
            option = notes.Either("id_col=", "--id")
            raise InputError(Note(message, rows=len(rows), times=len(ticks), option=option))
        if not is_sparse:
            self._refuse_stray(rows, ticks)
        wall = None if self.wall is None else self.wall[rows[first]]
        lattice = (finest_lattice if is_sparse else find_lattice)(ticks, wall)
        calendar = Calendar(
            lattice.rule, lattice.last, self.resolution, self.zone, lattice.on_wall_clock
        )
        if lattice.places is None:
            uneven_time = (ticks - ticks[0]) / lattice.rule.mean_step
            step = duration(1, calendar)
            note = f"The times are uneven; the forecast goes on in their median step, {step}."
            return Placement(calendar, which, uneven_time - uneven_time[-1], (note,))
        guess = "The stamps follow no exact rule, so those of the forecast are a guess."
        remarks = () if is_exact(lattice, ticks, wall) else (guess,)
        return Placement(calendar, lattice.places[which], None, remarks)

    def _refuse_stray(self, rows: Integers, ordered: Ticks) -> None:
        if (found := find_stray(self.ticks[rows], ordered)) is None:
            return
        stray, ends = found
        position = rows[stray.position]
        shown = map(self._in_words, (self.ticks[position], *ends))
        message = stray.message(self.row(position), *shown)
        if stray.is_certain:
            raise InputError(message)
        notes.warn(message)

    def _in_words(self, tick: float) -> str:
        if self.wall is None:
            return f"{tick:.12g}"
        second = int(self.wall[np.argmax(self.ticks == tick)]) // 10**6
        return str(np.datetime64(second, "s")).removesuffix("T00:00:00")


def _microseconds(dates: pd.DatetimeIndex) -> Integers:
    """As `as_unit("us")`, without its slow test of each date's range."""
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[dates.unit]
    return dates.asi8 // 1000 if per_second > 10**6 else dates.asi8 * (10**6 // per_second)


def duration(steps: float, calendar: Calendar) -> str:
    return natural_period(steps * calendar.step, None if calendar.resolution is None else "d")


def index_times(data: Any) -> pd.Index | None:
    """The index of a pandas object, if it holds times and not the labels of rows."""
    if not hasattr(data, "iloc") or data.index.nlevels > 1:
        return None
    index = data.index
    if index.inferred_type == "string":
        try:
            return as_dates(index)
        except InputError:
            return None
    if index.dtype.kind not in "iufm":
        is_dated = index.inferred_type in ("datetime64", "datetime", "date", "period")
        return index if is_dated else None
    steps = np.diff(np.sort(index))
    is_whole = index.dtype.kind in "iu"
    if not index.is_unique or (
        is_whole and len(steps) and np.mean(steps == steps.min()) < _STEADY_SHARE
    ):
        return None
    if index.is_monotonic_increasing or not is_whole:
        return index
    # A table that was sorted or reversed keeps its old row numbers, which start near 0.
    if YEARS[0] <= index.min() and index.max() <= YEARS[1] and index.min() > len(index):
        return index
    if (index.min() < len(index) and index.name is None) or not index.is_monotonic_decreasing:
        return None
    notes.warn(
        f"The index runs down from {index[0]} to {index[-1]}, and is taken as the times. If it "
        "only numbers the rows, drop it with reset_index(drop=True)."
    )
    return index
