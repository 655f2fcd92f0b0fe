"""Whatever `forecast` is given, as named series on their own calendars."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import on_device, to_host
from schurcast.data.calendar import Calendar, Lattice, Ticks, find_lattice
from schurcast.data.checks import as_floats, as_vector, refuse_where
from schurcast.data.covariates import Coding, checked, column_names, regressor_columns
from schurcast.data.frames import LongFrame, is_frame
from schurcast.data.reading import Reading
from schurcast.data.saved import saved
from schurcast.data.stray import find_stray
from schurcast.data.times import as_dates, zone_name
from schurcast.errors import InputError, SchurcastWarning
from schurcast.types import Array, Covariates, Floats, Frame, Integers, Times

if TYPE_CHECKING:
    import pandas as pd

_CALENDARS_REMEMBERED = 256


@saved("Series")
@dataclass(frozen=True)
class Series:
    """One value a step, with NaN for a missing one; or `failure`, which says why there are none."""

    name: Hashable
    values: Floats
    calendar: Calendar
    uneven_time: Floats | None = None  # in steps from the last stamp
    given: Floats | None = None  # (samples, regressors)
    future: Floats | None = None  # (horizon, regressors)
    future_time: Floats | None = None  # of uneven times, where they are known
    seasons: tuple[float, ...] | None = None
    failure: str | None = None
    given_names: tuple[str, ...] | None = None  # of each column; a category has one per label

    def steps(self) -> Array:
        return np.arange(1 - len(self.values), 1) if self.uneven_time is None else self.uneven_time

    def before(self, origin: int, horizon: int) -> Series:
        """The first `origin` samples, with what else is known of the `horizon` that follow."""
        past, later = slice(0, origin), slice(origin, origin + horizon)
        calendar = self.calendar.moved(origin - len(self.values))
        series = replace(self, values=self.values[past], calendar=calendar)
        if self.given is not None:
            series = replace(series, given=self.given[past], future=self.given[later])
        if self.uneven_time is not None:
            time = self.uneven_time - self.uneven_time[origin - 1]
            series = replace(series, uneven_time=time[past], future_time=time[later])
        return series


class NewSamples(NamedTuple):
    values: Floats
    given: Floats | None
    ticks: Ticks | None
    wall: Ticks | None  # for dates
    zone: str | None = None


class Columns(NamedTuple):
    id: str | None = None
    time: str | None = None
    value: str | None = None


class _Times:
    """A column of times, decoded once for all the series in it."""

    def __init__(self, t: Any, name: str) -> None:
        self.name, self.resolution, self.zone = name, None, None
        self.wall: Any = None
        self._lattices: dict[bytes, Lattice] = {}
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
        self.zone, self.is_missing = zone_name(dates), dates.isna()
        self.ticks = dates.as_unit("us").asi8
        self.wall = dates.tz_localize(None).as_unit("us").asi8

    def _in_words(self, tick: float) -> str:
        if self.wall is None:
            return f"{tick:.12g}"
        return str(
            np.datetime64(int(self.wall[np.argmax(self.ticks == tick)]) // 10**6, "s")
        ).removesuffix("T00:00:00")

    def place(self, rows: slice | Integers | None) -> tuple[Calendar, Ticks, Lattice]:
        """The calendar of these rows, and each one's step from the first: whole if it is even."""
        if self.is_missing[rows].any():
            row = np.arange(len(self.ticks))[rows][self.is_missing[rows]][0]
            raise InputError(f"{self.name} is missing in row {row}; give it, or drop the row.")
        ticks, first, which = np.unique(self.ticks[rows], return_index=True, return_inverse=True)
        if len(which) > 1 and len(ticks) <= len(which) / 2:
            raise InputError(
                f"The {len(which)} rows have only {len(ticks)} distinct times. If they hold "
                "several series, name the column that tells them apart (id_col=, or --id)."
            )
        if (found := find_stray(self.ticks[rows], ticks)) is not None:
            row, ends = np.arange(len(self.ticks))[rows][found[0].position], found[1]
            message = found[0].message(f"y[{row}]", *map(self._in_words, (self.ticks[row], *ends)))
            if found[0].is_certain:
                raise InputError(message)
            warnings.warn(message, SchurcastWarning, stacklevel=2)
        if len(self._lattices) > _CALENDARS_REMEMBERED:
            self._lattices.clear()
        if (key := ticks.tobytes()) not in self._lattices:
            wall = None if self.wall is None else self.wall[rows][first]
            self._lattices[key] = find_lattice(ticks, wall)
        lattice = self._lattices[key]
        calendar = Calendar(
            lattice.rule, lattice.last, self.resolution, self.zone, lattice.on_wall_clock
        )
        steps = (
            (ticks - ticks[0]) / lattice.rule.mean_step
            if lattice.places is None
            else lattice.places
        )
        return calendar, steps[which], lattice


def means_at(places: Ticks, values: Floats) -> Floats:
    """At each place; NaN where there is no value."""
    known, size = ~np.isnan(values), int(places.max()) + 1
    counts = np.bincount(places[known], minlength=size)
    return np.bincount(places[known], values[known], size) / np.where(counts, counts, np.nan)


def _series(
    name: Hashable, y: ArrayLike, times: _Times | None, rows: slice | Integers | None, given: Any
) -> Series:
    values = np.array(to_host(as_vector(y, "y")))
    refuse_where(np.isinf(values), values, "y", "use NaN for a missing value")
    if np.isnan(values).all():
        raise InputError(
            f"The series has no values among its {len(values)} samples; give at least one."
        )
    given = None if given is None else checked(given, "given", len(values))
    if times is None:
        return Series(name, values, Calendar.counting(len(values)), None, given)
    if rows is None and len(times.ticks) != len(values):
        raise InputError(
            f"t has {len(times.ticks)} values and y has {len(values)}; give one of each a sample."
        )
    calendar, places, lattice = times.place(slice(None) if rows is None else rows)
    uneven_time = None
    if lattice.places is None:
        uneven_time, places = np.unique(places - places.max(), return_inverse=True)
    given = None if given is None else np.column_stack([means_at(places, c) for c in given.T])
    return Series(name, means_at(places, values), calendar, uneven_time, given)


def _own_times(y: Any) -> pd.Index | None:
    """A pandas index of dates or of ascending numbers. Others are row labels, and no times."""
    if not hasattr(y, "iloc") or y.index.nlevels > 1:
        return None
    index = y.index
    if index.inferred_type == "string":
        try:
            return as_dates(index)
        except InputError:
            return None
    if index.dtype.kind in "iufm":
        steps = np.diff(index)
        # Rows that were picked from a larger table keep labels that ascend, but not steadily.
        is_steady = (
            index.dtype.kind in "fm" or len(steps) == 0 or (steps == steps.min()).mean() >= 0.7
        )
        return index if index.is_monotonic_increasing and index.is_unique and is_steady else None
    return index if index.inferred_type in ("datetime64", "datetime", "date", "period") else None


class SeriesSource:
    """Iterates over the series. Of several, one that cannot be used carries its `failure`."""

    def __init__(
        self,
        data: Any,
        t: Times | None = None,
        given: Covariates | None = None,
        future: ArrayLike | Frame | None = None,
        columns: Columns = Columns(),  # noqa: B008
        coding: Coding | None = None,
    ) -> None:
        self.given: Floats | None = None
        self.given_names, self.coding, frame = column_names(given), coding, None
        self.on_device = on_device(data) or (
            isinstance(data, list | tuple) and any(map(on_device, data[:1]))
        )
        self._shared_times = None if t is None else _Times(t, "t")
        data = data.to_frame() if isinstance(data, Reading) else data
        if is_frame(data):
            if t is not None:
                raise InputError(
                    "A frame holds its own times; name their column with time_col=, and drop t=."
                )
            frame = LongFrame(data, columns.id)
        if given is not None and (regressors := regressor_columns(given, "given", frame)):
            self.coding = coding or Coding.of(regressors)
            self.given = self.coding.encode(regressors, "given")
        self.given_names = None if frame is None else self.given_names
        self._covariates = FutureCovariates(future, self.given_names, columns, self.coding)
        if frame is not None:
            self.is_single, self._items = frame.id_col is None, self._from_frame(frame, columns)
        elif isinstance(data, Mapping):
            self.is_single, self._items = False, self._from_pairs(data.items())
        elif (
            isinstance(data, str | bytes)
            or not isinstance(data, Iterable)
            or getattr(data, "ndim", 1) not in (1, 2)
        ):
            raise InputError(
                f"The data are a {type(data).__name__}; give a series, a 2-D array with one series "
                "a row, a list of series or a long frame. schurcast.read opens files."
            )
        else:
            data = data if hasattr(data, "__getitem__") else list(data)
            self.is_single = _is_one_series(data)
            name = getattr(data, "name", None)
            pairs = (
                [(0 if name is None else name, data)]
                if self.is_single
                else enumerate(to_host(data) if on_device(data) else data)
            )
            self._items = self._from_pairs(pairs)

    def __iter__(self) -> Iterator[Series]:
        for name, arguments in self._items:
            try:
                series = _series(name, *arguments())
                if self.coding is not None:
                    series = replace(series, given_names=self.coding.expanded_names)
                yield self._covariates.added_to(series)
            except InputError as error:
                if self.is_single:
                    raise
                yield Series(name, np.empty(0), Calendar.counting(0), failure=str(error))

    def continuations(self) -> Iterator[tuple[Hashable, NewSamples]]:
        """Each series as it was given, to be put on the calendar of an earlier one."""
        for name, arguments in self._items:
            y, times, rows, given = arguments()
            values = np.array(to_host(as_vector(y, "y")))
            refuse_where(np.isinf(values), values, "y", "use NaN for a missing value")
            given = None if given is None else checked(given, "given", len(values))
            rows = slice(None) if rows is None else rows
            if times is None:
                yield name, NewSamples(values, given, None, None)
                continue
            if len(times.ticks[rows]) != len(values) or times.is_missing[rows].any():
                raise InputError(f"{times.name} must have one time for each new value.")
            wall = None if times.wall is None else times.wall[rows]
            yield name, NewSamples(values, given, times.ticks[rows], wall, times.zone)

    def _from_pairs(self, pairs: Iterable[tuple[Hashable, Any]]) -> Iterator[tuple[Hashable, Any]]:
        for name, y in pairs:

            def arguments(y: Any = y) -> tuple[Any, ...]:
                times = self._shared_times
                if times is None and (index := _own_times(y)) is not None:
                    times = _Times(index, "The index")
                return y, times, None, self.given

            yield name, arguments

    def _from_frame(self, frame: LongFrame, columns: Columns) -> Iterator[tuple[Hashable, Any]]:
        index = None if columns.time else _own_times(frame.frame.to_native())
        has_dates = index is not None and index.dtype.kind not in "iu"
        time_col = frame.find(columns.time, ["ds", "t", "time"], "time_col", required=not has_dates)
        times = _Times(
            index if time_col is None else frame.times(time_col, keep_periods=True),
            time_col or "The index",
        )
        only = frame.frame.columns if len(frame.frame.columns) == 1 else []
        value_col = frame.find(columns.value, ["y", *only], "value_col")
        values = as_floats(frame.numbers(value_col), str(value_col))
        given = None if self.given is None else checked(self.given, "given", len(values))
        for name, rows in frame.groups():
            own = None if given is None else given[rows]
            arguments = values[rows], times, rows, own
            yield name, lambda arguments=arguments: arguments


def _is_one_series(data: Any) -> bool:
    if getattr(data, "ndim", 1) == 2:
        return data.shape[1] == 1
    first = next(iter(data), 0.0)
    return (
        isinstance(first, str)
        or first is None
        or not hasattr(first, "__len__")
        or getattr(first, "ndim", 1) == 0
    )


class FutureCovariates:
    """The regressors' values ahead: one array for all series, or a frame's rows after each one."""

    def __init__(
        self, future: Any, names: tuple[str, ...] | None, columns: Columns, coding: Coding | None
    ) -> None:
        self._times: _Times | None = None
        self._rows: dict[Any, Any] = {None: slice(None)}
        self._values, frame = None, None
        if is_frame(future) and names is not None:
            frame = LongFrame(future, columns.id if columns.id in future.columns else None)
        if future is not None:
            own = regressor_columns(future if frame is None else names, "future", frame)
            self._values = checked((coding or Coding.of(own)).encode(own, "future"), "future")
        if frame is None:
            return
        self._rows = {name if frame.id_col else None: rows for name, rows in frame.groups()}
        if column := frame.find(
            None, [columns.time or "ds", "t", "time"], "time_col", required=False
        ):
            self._times = _Times(frame.times(column), column)

    def added_to(self, series: Series) -> Series:
        rows, times, calendar = (
            self._rows.get(series.name, self._rows.get(None)),
            self._times,
            series.calendar,
        )
        if self._values is None or rows is None:
            return series
        if times is not None and (times.wall is None) == (calendar.resolution is None):
            ticks = (times.wall if calendar.on_wall_clock else times.ticks)[rows]
            order = np.argsort(ticks, kind="stable")
            rows = rows[order[ticks[order] > calendar.last + calendar.rule.mean_step / 4]]
        return replace(series, future=self._values[rows])
