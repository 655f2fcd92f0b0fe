"""Results as xarray datasets, and those as NetCDF files."""

from __future__ import annotations

import shutil
from collections.abc import Collection, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TYPE_CHECKING

import numpy as np

from schurcast.data.cubes import CubeLayout
from schurcast.files.extras import optional
from schurcast.types import Array, Integers

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_COUNTERS = ("rank", "term")  # the columns that number a series' rows from 1
_IN_TIME = ("period", "period_err", "peak_time", "peak_time_err", "pmin", "pmax")
_IN_VALUES = ("amplitude", "amplitude_err", "mean")


def series_of_rows(rows: pd.DataFrame) -> tuple[Integers, Integers]:
    """Each row's series, in the order in which they come, and its place among that series' rows."""
    place = rows[next(name for name in _COUNTERS if name in rows)].to_numpy(np.int64) - 1
    return np.cumsum(place == 0) - 1, place


def survey_dataset(
    rows: pd.DataFrame,
    per_series: Collection[str],
    width: int,
    layout: CubeLayout | None,
    unit: str | None,
) -> xr.Dataset:
    """A survey's rows, of which each series has up to `width`, on the dimensions of its cube."""
    xr = optional("xarray", "A dataset", "cubes")
    series, place = series_of_rows(rows)
    counter = next(name for name in _COUNTERS if name in rows)
    is_first = place == 0
    labels: Iterable[str] = ()
    if layout is None:
        ids = _plain(rows["unique_id"][is_first])
        layout = CubeLayout((len(ids),), ("unique_id",), {"unique_id": ids})
    else:
        series = rows["unique_id"].to_numpy(np.int64)
        labels = rows.columns[1 : 1 + len(layout.labels(series[:0]))]
    names = [name for name in rows.columns[1:] if name not in (counter, *labels)]
    # A dimension such as "period" gives way to the result of that name.
    renamed = {k: f"{k}_" for k in (*layout.dims, *layout.coords) if k in (counter, *names)}
    dataset = xr.Dataset(coords=layout.coords)
    dataset = dataset.rename({k: new for k, new in renamed.items() if k in {*dataset.coords}})
    dims = [renamed.get(dim, dim) for dim in layout.dims]
    dataset.coords[counter] = np.arange(1, width + 1)
    for name in names:
        column = _plain(rows[name])
        blank = {"f": np.nan, "O": "", "M": "NaT"}.get(column.dtype.kind, 0)
        if name in per_series:
            values = np.full(layout.series, blank, column.dtype)
            values[series[is_first]] = column[is_first]
            dataset[name] = dims, values.reshape(layout.shape)
        else:
            values = np.full((layout.series, width), blank, column.dtype)
            values[series, place] = column
            dataset[name] = [*dims, counter], values.reshape(*layout.shape, width)
        units = unit if name in _IN_TIME else layout.value_unit if name in _IN_VALUES else None
        if units:
            dataset[name].attrs["units"] = units
    return dataset


def _plain(column: pd.Series) -> Array:
    """Of a type that NetCDF has: numbers, dates in UTC, or text."""
    if column.dtype.kind == "M":
        return (column if column.dt.tz is None else column.dt.tz_convert(None)).to_numpy()
    if column.dtype.kind == "f" or (column.dtype.kind in "iub" and not column.hasnans):
        return column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype))
    return column.astype(object).where(column.notna(), "").astype(str).to_numpy(object)


def table_dataset(frames: Iterable[pd.DataFrame]) -> xr.Dataset:
    """Any table, along the dimension "row"."""
    import pandas as pd
    import xarray as xr

    table = pd.concat(frames)
    return xr.Dataset({str(name): ("row", _plain(column)) for name, column in table.items()})


def write_netcdf(dataset: xr.Dataset, stream: IO[bytes]) -> None:
    """The library writes only to a path."""
    dataset = dataset.drop_encoding()
    if stacked := [dim for dim, index in dataset.indexes.items() if index.nlevels > 1]:
        dataset = dataset.reset_index([dim for dim in stacked if dim in dataset.dims])
    with TemporaryDirectory() as folder:
        path = Path(folder) / "result.nc"
        dataset.to_netcdf(path, engine="netcdf4")
        with path.open("rb") as written:
            shutil.copyfileobj(written, stream)
