"""The ids, times, values and regressors of a long table."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from schurcast import notes
from schurcast.data.checks import as_floats
from schurcast.data.frames import LongFrame
from schurcast.data.reading import Reading
from schurcast.data.saved import saved
from schurcast.data.times import as_dates
from schurcast.errors import InputError
from schurcast.forecasting.inputs.times import YEARS, TimeColumn, index_times
from schurcast.notes import Note, Row, Voice
from schurcast.reading.formats.memory import table_in_memory
from schurcast.reading.options import NONE, Options
from schurcast.reading.reader import interpret
from schurcast.types import Array, Floats, Integers

# The reader's other options can be had only by calling `read` first.
VOICE = Voice(
    names={field.name: f"read's {field.name}" for field in fields(Options)}
    | {"id": "id_col", "time": "time_col", "value": "value_col", "given": "given"}
)
_TIME_NAMES = ("ds", "t", "time")
_SHARED_TIMES = 0.1  # of the rows: where more repeat a time, another column may name series


@saved("Columns")
@dataclass(frozen=True)
class Columns:
    """The columns that the caller named. Results use these names too."""

    id: str | None = None
    time: str | None = None
    value: str | None = None
    are_sought: bool = False  # the past's were not all named or usual, so later tables' may not be
    found_id: str | None = None  # a few later rows would not show what it is

    def among(self, names: Collection[str]) -> Columns:
        """For a later table, which may have the usual names in place of these."""
        wanted = self.id or self.found_id, self.time, self.value
        id_col, time_col, value_col = (name if name in names else None for name in wanted)
        return Columns(id=id_col, time=time_col, value=value_col, are_sought=self.are_sought)


class LongTable(NamedTuple):
    """One entry a row."""

    names: list[Hashable] | None  # of the series, in order of appearance; None if there are no ids
    codes: Integers  # each row's position in `names`
    times: TimeColumn | None
    values: Floats
    given: dict[str, Any]
    are_sought: bool = False
    found_id: str | None = None


def levels_as_columns(data: Any, columns: Columns) -> tuple[Any, Columns]:
    """A pandas object whose index holds ids and times, as `groupby` makes it, as a long frame."""
    if not hasattr(data, "iloc") or data.index.nlevels == 1:
        return data, columns
    import pandas as pd

    index = data.index
    dated = [k for k, level in enumerate(index.levels) if _holds_dates(level)]
    time = dated[-1] if dated else index.nlevels - 1
    first = index.levels[0]
    starts_with_years = (
        first.dtype.kind in "iu" and YEARS[0] <= first.min() <= first.max() <= YEARS[1]
    )
    if not dated and (starts_with_years or index.levels[time].dtype.kind not in "iuf"):
        return data, columns  # such as (year, month): one series, in order
    frame = (data.to_frame("y") if data.ndim == 1 else data).reset_index(drop=True)
    if any(name in frame for name in (columns.time or "ds", columns.id or "unique_id")):
        return frame, columns
    ids = pd.Index(index.droplevel(time).to_flat_index(), tupleize_cols=False)
    added = {columns.id or "unique_id": ids, columns.time or "ds": index.get_level_values(time)}
    return frame.assign(**added), replace(columns, value=None if data.ndim == 1 else columns.value)


def _holds_dates(level: Any) -> bool:
    try:
        return as_dates(level) is not None
    except InputError:
        return False


def long_table(
    data: Any, columns: Columns, given: tuple[str, ...], has_values: bool = True
) -> LongTable:
    """The caller's names come first, then the usual ones. The reader finds what is still open."""
    if isinstance(data, Reading):
        return _from_reading(data, given)
    columns = columns if has_values else columns.among(data.columns)
    frame = LongFrame(data, columns.id)
    names = frame.frame.columns
    if len(frame.frame) == 0:
        raise InputError("The frame has no rows; give at least one series.")
    rows = np.arange(len(frame.frame))
    regressors = {name: frame.numbers(frame.find(name, [], "given")) for name in given}
    time_col = frame.find(columns.time, _TIME_NAMES, "time_col", required=False)
    times = None
    if time_col is not None:
        times = TimeColumn(frame.times(time_col, keep_periods=True), time_col, rows)
    elif (
        index := index_times(frame.frame.to_native())
    ) is not None and index.dtype.kind not in "iu":
        times = TimeColumn(index, "The index", rows)
    value_col = None
    if has_values:
        only = names if len(names) == 1 else []
        value_col = frame.find(columns.value, ["y", *only], "value_col", required=False)
    ids = None if frame.id_col is None else frame.labels(frame.id_col)

    has_others = bool(set(names) - {frame.id_col, time_col, value_col, *given})
    may_hold_several = has_others and ids is None and times is not None and _repeat(times)
    is_open = times is None or (has_values and value_col is None)
    is_sought = (is_open or may_hold_several) and (
        has_values or (has_others and columns.are_sought)
    )
    if is_sought:
        options = Options(
            time=time_col,
            value=value_col if has_values else given[0],
            id=frame.id_col,
            error=NONE,
            band=NONE,
            given=given,
            without_values=not has_values,
            is_strict=False,
        )
        with notes.spoken_as(VOICE):
            reading = interpret(table_in_memory(frame.frame.to_native(), options))
        notes.warn_of(reading.notes, VOICE)
        if is_open or reading.ids is not None:
            table = _from_reading(reading, given)
            ids_as_text = set(map(str, table.names or ()))
            others = (
                n for n in names if ids_as_text and frame.frame[n].n_unique() == len(ids_as_text)
            )
            found = (n for n in others if str(frame.frame[n][0]).strip() in ids_as_text)
            return table._replace(are_sought=True, found_id=next(found, None))
    values = np.zeros(0) if value_col is None else as_floats(frame.numbers(value_col), value_col)
    return LongTable(*_coded(ids, rows), times, values, regressors)


def _repeat(times: TimeColumn) -> bool:
    return len(np.unique(times.ticks)) < (1 - _SHARED_TIMES) * len(times.ticks)


def _from_reading(reading: Reading, given: tuple[str, ...]) -> LongTable:
    rows = np.arange(len(reading.y)) if reading._rows is None else reading._rows
    others = {"dy": reading.dy, "band": reading.offsets} | reading.given
    if absent := [name for name in given if others.get(name) is None]:
        message = "The reading has no column {name!r}; keep it with {--given=} when you read it."
        raise InputError(Note(message, name=absent[0]))
    times = None if reading.t is None else TimeColumn(reading.t, "The time", rows)
    regressors = {name: others[name] for name in given}
    return LongTable(*_coded(reading.ids, rows), times, reading.y, regressors)


def _coded(ids: Array | None, rows: Integers) -> tuple[list[Hashable] | None, Integers]:
    import pandas as pd

    if ids is None:
        return None, np.zeros(len(rows), np.int64)
    codes, names = pd.factorize(ids)
    if (codes < 0).any():
        row = Row(int(rows[np.argmin(codes)]), is_in_table=True)
        raise InputError(Note("There is no id in {row}; name its series, or drop it.", row=row))
    return names.tolist(), codes
