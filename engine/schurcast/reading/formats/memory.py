"""Frames, Series, Arrow tables and astropy tables as a `Table` that loses nothing of them."""

from __future__ import annotations

import importlib
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from schurcast.data.frames import LongFrame, is_frame
from schurcast.reading.cells import first_cell, kind
from schurcast.reading.columns.vocabulary import TIME_NAMES, words_of
from schurcast.reading.idle_options import note_idle_format_options
from schurcast.reading.options import Options
from schurcast.reading.table import Table
from schurcast.types import Array

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


def is_table(data: object) -> bool:
    """A frame of any library, an Arrow or astropy table, a Series, or an array of records."""
    is_records = bool(getattr(getattr(data, "dtype", None), "names", None))
    return is_records or is_frame(data) or hasattr(data, "colnames") or hasattr(type(data), "iloc")


def table_in_memory(data: Any, options: Options) -> Table:
    import pandas as pd

    data = data.compute() if hasattr(data, "dask") else data
    if hasattr(data, "colnames"):
        table = from_astropy(data, options)
    elif isinstance(data, np.ndarray):
        columns = {name: np.asarray(data[name]) for name in data.dtype.names or ()}
        native = {name: c.astype(c.dtype.newbyteorder("=")) for name, c in columns.items()}
        table = Table.of(pd.DataFrame({name: _cells(c) for name, c in native.items()}), options)
    elif hasattr(data, "iloc"):
        table = Table.of(_from_pandas(data), options)
    elif type(data).__module__.startswith("pyarrow"):
        table = Table.of(parquet_frame(data), options)
    else:
        table = Table.of(_from_narwhals(data), options)
    return of_typed_cells(table, "a table in memory")


def _cells(column: Array) -> Array:
    """A column with several numbers in each row, as lists."""
    return column if column.ndim == 1 else np.fromiter(column, object, len(column))


def of_typed_cells(table: Table, what: str, used: tuple[str, ...] = ()) -> Table:
    """Of the options for text, only the decimal mark applies, to numbers that are held as text."""
    options = table.options
    if options.decimal is not None and any(dtype.kind == "O" for dtype in table.frame.dtypes):
        table.decimal = options.decimal
        used = (*used, "decimal")
    note_idle_format_options(options, what, used)
    return table


def parquet_frame(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """With any index that pandas stored as columns."""
    import pandas as pd
    import pyarrow as pa

    # Beside a null, integers would become floats, and ids above 2^53 would collide.
    gappy = {c.type for c in table.columns if c.null_count and pa.types.is_integer(c.type)}
    nullable = {
        dtype: pd.api.types.pandas_dtype(str(dtype).replace("int", "Int").replace("u", "U"))
        for dtype in gappy
    }
    return _from_pandas(table.to_pandas(date_as_object=False, types_mapper=nullable.get))


def _from_narwhals(data: object) -> pd.DataFrame:
    import pandas as pd

    long = LongFrame(data, None)
    columns = {}
    for name, dtype in long.frame.schema.items():
        column = long.frame[name]
        if dtype.is_integer() and column.null_count():
            values = column.fill_null(0).to_numpy()
            columns[name] = pd.arrays.IntegerArray(values, column.is_null().to_numpy())
        else:
            columns[name] = long.times(name) if dtype.is_temporal() else column.to_numpy()
    return pd.DataFrame(columns)


def _from_pandas(data: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """With what its index tells as the first columns, and rows that are numbered from 0."""
    import pandas as pd

    frame = data.to_frame("y" if data.name is None else data.name) if data.ndim == 1 else data
    if frame.columns.nlevels > 1 or frame.columns.dtype.kind == "m":
        frame = frame.set_axis([_header(name) for name in frame.columns], axis=1)
    levels = _index_columns(frame)
    frame = frame.reset_index(drop=True)
    for place, (name, level) in enumerate(levels.items()):
        frame.insert(place, name, level, allow_duplicates=True)
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.PeriodDtype):
            frame.isetitem(place, frame.iloc[:, place].dt.to_timestamp())
    return frame


def _header(name: Hashable) -> str:
    """A column's name as a file would have it: (4, "rep1") is 4_rep1, and a duration is 4h."""
    if isinstance(name, tuple):
        return "_".join(_header(part) for part in name if part != "")
    if hasattr(name, "total_seconds"):
        return np.format_float_positional(name.total_seconds() / 3600, trim="-") + "h"
    return str(name)


def _index_columns(frame: pd.DataFrame) -> dict[Hashable, pd.Index]:
    """The levels of the index that tell anything. One without a name is called by what it holds."""
    import pandas as pd

    index = frame.index
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        return {}
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    has_time = frame.shape[1] > 1 and any(
        dtype.kind in "Mm" or {*words_of(str(name))} & TIME_NAMES
        for name, dtype in frame.dtypes.items()
    )
    has_time = has_time or any(map(_holds_dates, levels))
    columns: dict[Hashable, pd.Index] = {}
    for level in levels:
        if level.name is not None:
            if level.name not in frame.columns:  # set_index(drop=False) leaves it there
                columns[level.name] = level
        elif _holds_dates(level):
            columns["time" if "time" not in columns else f"level {len(columns)}"] = level
        elif level is not levels[-1] or level.dtype.kind not in "fiu":
            columns["id" if "id" not in columns else f"level {len(columns)}"] = level
        # Whole numbers beside several columns are what filtering left of the rows' numbers.
        elif not has_time and (level.dtype.kind == "f" or frame.shape[1] == 1):
            columns["time"] = level
        elif has_time and level.dtype.kind != "f" and _names_series(level) and len(levels) == 1:
            columns["id"] = level
    return columns


def _holds_dates(level: pd.Index) -> bool:
    import pandas as pd

    if level.dtype.kind in "Mm" or isinstance(level, pd.PeriodIndex):
        return True
    return level.dtype.kind == "O" and kind(str(first_cell(level))) == "date"


def _names_series(level: pd.Index) -> bool:
    """Ids come in runs. The rows' numbers of frames that were joined repeat too, but count up."""
    values = level.to_numpy()
    return bool(len(values) > 1 and np.mean(values[1:] == values[:-1]) >= 0.5)


def from_astropy(source: Any, options: Options) -> Table:
    """With the columns' units. One of two dimensions becomes a list in each row."""
    plain = importlib.import_module("astropy.table").Table(masked=False)
    units: dict[int, str] = {}
    for name in source.colnames:
        column = source[name]
        if len(column.shape) > 2:
            continue
        unit = str(getattr(column, "unit", None) or "")
        if hasattr(column, "isot"):  # a Time keeps its own day count, such as a mission's
            is_day_count = "jd" in column.format
            unit = "d" if is_day_count else ""
            column = column.value if is_day_count else column.datetime64
        elif hasattr(column, "jd1"):  # a TimeDelta
            unit = "s" if column.format == "sec" else "d"
            column = column.to_value(unit)
        units[len(units)] = unit
        if len(column.shape) == 2:
            column = _cells(
                np.ma.filled(np.ma.asarray(column).astype(float), np.nan)
                if column.dtype.kind in "fiu"
                else np.asarray(column).astype(str)
            )
        plain[name] = column
    return Table.of(plain.to_pandas(index=False), options, units=units)
