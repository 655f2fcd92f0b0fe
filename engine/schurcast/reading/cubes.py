"""Cubes from xarray, and so from NetCDF files and Zarr stores: which variable, and which time."""

from __future__ import annotations

import glob
import os
import re
import shutil
import warnings
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from schurcast.backend.arrays import device_of, is_instance
from schurcast.data.cubes import Cube, CubeLayout
from schurcast.data.durations import calendar_of, shared_times, unit_named
from schurcast.data.times import TimeAxis
from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.notes import Note, Option, joined
from schurcast.reading.formats.folders import listed_files
from schurcast.reading.formats.streams import is_data
from schurcast.reading.options import NONE, Options
from schurcast.types import Array, FilePath, Floats

if TYPE_CHECKING:
    import xarray as xr

_NETCDF_ENDINGS = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_NETCDF_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata")
_TIME_NAME = re.compile(
    r"(?i)(.*[_ ])?(t|times?|dates?|datetime|[mbh]?jd|frame|hours?|days?|months?|years?)"
)
_DEFAULT_FILL = 9.969209968386869e36  # what NetCDF leaves in floats that were never written
_YEARS = 1700, 2250  # within which a number may spell a date
_HEEDED = ("time", "value", "error", "missing", "unit", "rate", "notes", "is_strict", "is_survey")


def is_xarray(data: object) -> bool:
    return is_instance(data, "xarray", "DataArray") or is_instance(data, "xarray", "Dataset")


def cube_paths(paths: Sequence[FilePath], outputs: Collection[Path] = ()) -> list[str]:
    """The NetCDF files or Zarr stores that the paths stand for; none if they are other data."""
    found = [_cubes_behind(os.fspath(path)) for path in paths[:2]]
    if not any(found):
        return []
    found += [_cubes_behind(os.fspath(path)) for path in paths[2:]]
    if not all(found):
        raise InputError(
            f"{paths[found.index([])]} is no NetCDF file or Zarr store, and others are. Give the "
            "cubes and the tables in separate runs."
        )
    return [path for some in found for path in some if Path(path).resolve() not in outputs]


def _cubes_behind(name: str) -> list[str]:
    is_named = name.lower().rstrip("/").endswith((*_NETCDF_ENDINGS, ".zarr"))
    path = Path(name).expanduser()
    if os.path.isfile(path):
        if is_named or not os.access(path, os.R_OK):
            return [str(path)] * is_named
        with path.open("rb") as stream:
            return [str(path)] * stream.read(4).startswith(_NETCDF_STARTS)
    if not os.path.isdir(path):
        return (sorted(glob.glob(str(path), recursive=True)) or [name]) * is_named
    if _is_zarr(str(path)):
        return [str(path)]
    files = sorted(f for f in os.listdir(path) if is_data(f) and not f.endswith(".partial"))
    are_cubes = all(file.lower().endswith(_NETCDF_ENDINGS) for file in files)
    return [str(path / file) for file in files if are_cubes]


def _is_zarr(path: str) -> bool:
    is_marked = any(os.path.exists(os.path.join(path, marker)) for marker in _ZARR_MARKERS)
    return is_marked or path.lower().rstrip("/").endswith(".zarr")


def open_cubes(paths: Sequence[str]) -> xr.Dataset:
    """Without reading the values. Several files are joined by their coordinates."""
    xr = optional("xarray", "A NetCDF file or a Zarr store", "cubes")
    parts = [_opened(path) for path in paths]
    if len(parts) == 1:
        return parts[0]
    optional("dask", "Joining several cubes", "dask")
    try:
        return xr.combine_by_coords(
            [part.chunk() for part in parts],
            data_vars="minimal",
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs="override",
        )
    except ValueError as error:
        raise InputError(
            f"The {len(paths)} files do not join into one cube ({str(error).splitlines()[0]}). "
            "Check that their times do not overlap, or give one at a time."
        ) from None


def _opened(path: str) -> xr.Dataset:
    import xarray as xr

    is_zarr = _is_zarr(path)
    optional("zarr" if is_zarr else "netCDF4", "Reading a cube", "cubes")
    if "://" not in path and not os.path.exists(path):
        raise InputError(f"{path}: There is no such file. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            if "://" in path and not is_zarr:
                stored = _fetched(path)
            else:
                engine = "zarr" if is_zarr else "netcdf4"
                stored = xr.open_dataset(path, engine=engine, decode_cf=False, cache=False)
            try:
                return xr.decode_cf(stored, decode_coords="all", decode_timedelta=False)
            except ValueError:  # such as "months since 1960", which stay numbers
                return xr.decode_cf(stored, decode_coords="all", decode_times=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these libraries share no base class for a bad file
        cause = next(iter(str(error).splitlines()), type(error).__name__)
        raise InputError(
            f"{path}: xarray cannot open it ({cause}). If it is damaged, download or save it again."
        ) from None


def _fetched(url: str) -> xr.Dataset:
    """The NetCDF library reads only a path, so a file behind a URL is loaded whole."""
    import xarray as xr

    with TemporaryDirectory() as folder:
        path = Path(folder) / "cube.nc"
        with next(listed_files(url, Options())).open() as stream, path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        return xr.load_dataset(path, engine="netcdf4", decode_cf=False)


def cube_of(data: xr.DataArray | xr.Dataset, options: Options) -> Cube:
    """`options.value` and `options.error` name a dataset's variables, and `time` a coordinate."""
    is_dataset = hasattr(data, "data_vars")
    heeded = [name for name in _HEEDED if is_dataset or name != "value"]
    usual = vars(Options())
    idle = [Option(k) for k, v in vars(options).items() if k not in heeded and v != usual[k]]
    if idle:
        options.note(Note("{idle} has no effect on a cube.", warns=True, idle=joined(idle)))
    values: xr.DataArray = _variable(data, options) if is_dataset else data  # type: ignore[arg-type,assignment]
    stamps = _time_coordinate(values, options)
    (along,) = stamps.dims
    time, axis, rounding = _times(stamps, options)
    dims = tuple(dim for dim in values.dims if dim != along)
    layout = CubeLayout(
        shape=tuple(values.sizes[dim] for dim in dims),
        dims=dims,
        coords={name: c.variable for name, c in values.coords.items() if along not in c.dims},
        value_unit=str(values.attrs.get("units", "")),
    )
    options.note(
        Note(
            "Read {name} as {series:,} series of {samples:,} samples along {time}.",
            name=values.name or "the array",
            series=layout.series,
            samples=len(time),
            time=stamps.name,
        )
    )
    error = None
    if options.error not in (None, NONE):
        errors = _named(data, options.error, "error").broadcast_like(values)
        if errors.sizes != values.sizes:
            raise InputError(Note("{--error} has dimensions that the values lack; name another."))
        error = errors.transpose(*values.dims).variable
    return Cube(
        values=values.variable,
        time_dim=values.dims.index(along),
        time=time,
        axis=axis,
        layout=layout,
        error=error,
        missing=missing_codes(options) + (_DEFAULT_FILL,) * (values.dtype in ("f4", "f8")),
        chunks=_chunks(values, dims),
        time_rounding=rounding,
        device=device_of(values.data) if values.variable._in_memory else None,
        name=str(values.name or ""),
    )


def missing_codes(options: Options) -> tuple[float, ...]:
    try:
        return tuple(float(code) for code in options.missing if code != NONE)
    except ValueError:
        raise InputError(Note("A cube holds numbers, so {--missing} must be one.")) from None


def _named(data: xr.DataArray | xr.Dataset, name: object, option: str) -> xr.DataArray:
    known = {str(key): key for key in (*getattr(data, "data_vars", ()), *data.coords, *data.dims)}
    if str(name) not in known:
        kind = "{option} is {name!r}, which the cube lacks. It has {known}."
        raise InputError(Note(kind, option=Option(option), name=name, known=", ".join(known)))
    return data[known[str(name)]]


def _variable(dataset: xr.Dataset, options: Options) -> xr.DataArray:
    """Of those that are numbers along time, the one with the most dimensions."""
    if options.value is not None:
        return _named(dataset, options.value, "value")
    bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
    numeric = [
        variable
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "fiub" and name not in (*bounds, options.error)
    ]
    numeric = [variable for variable in numeric if _time_candidates(variable)] or numeric
    most = max((variable.ndim for variable in numeric), default=0)
    largest = [variable for variable in numeric if variable.ndim == most > 0]
    if len(largest) == 1:
        return largest[0]
    if not largest:
        raise InputError("The dataset has no variable that holds numbers along a dimension.")
    names = ", ".join(str(variable.name) for variable in largest)
    raise InputError(Note("The dataset holds {names}. Choose one with {--value=}.", names=names))


def _time_candidates(values: xr.DataArray) -> list[Hashable]:
    """The coordinates or dimensions that look most like time. Of equals, a dimension's own."""

    def likeness(name: Hashable) -> tuple[bool, ...]:
        stamps = values[name]
        attrs = stamps.attrs
        is_marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
        is_dated = stamps.dtype.kind in "Mm" or calendar_of(stamps.values) is not None
        is_counted = " since " in str(attrs.get("units"))
        is_named = bool(_TIME_NAME.fullmatch(str(name)))
        is_time = is_marked or is_dated or is_counted or is_named
        is_long = stamps.size > 1
        return is_time and is_long, is_time, is_marked, is_dated, is_named, name in values.dims

    names = dict.fromkeys([*values.dims, *(k for k, c in values.coords.items() if c.ndim == 1)])
    scores = {name: likeness(name) for name in names}
    return [name for name, score in scores.items() if score[1] and score == max(scores.values())]


def _time_coordinate(values: xr.DataArray, options: Options) -> xr.DataArray:
    if options.time and options.time != (NONE,):
        stamps = _named(values, options.time[0], "time")
        if stamps.ndim == 1 and len(options.time) == 1:
            return stamps
        raise InputError(Note("{--time} must name one coordinate that has one dimension."))
    names = _time_candidates(values) or list(values.dims[: values.ndim == 1])
    if len(names) != 1:
        kind = "It is not clear which of {names} is the time. Name it with {--time=}."
        raise InputError(Note(kind, names=", ".join(map(str, names or values.dims))))
    return values[names[0]]


def _times(stamps: xr.DataArray, options: Options) -> tuple[Floats, TimeAxis, float]:
    t = stamps.values
    unit = options.unit
    if options.rate is not None:
        t = np.arange(len(t)) / options.rate
        unit = "s"
    elif stamps.name not in stamps.coords or options.time == (NONE,):
        t = np.arange(len(t))
        unit = unit or "sample"
    elif "units" not in stamps.attrs and (dates := _as_dates(t)) is not None:
        kind = "The numbers in {name}, such as {first}, were read as dates."
        options.note(Note(kind, name=stamps.name, first=int(t[0])))
        t = dates
    elif t.dtype.kind in "fiu" and unit is None:
        unit = unit_named(str(stamps.attrs.get("units", "")).strip().partition(" ")[0])
    return shared_times(t, len(t), unit)


def _as_dates(t: Array) -> Array | None:
    """Whole numbers that are all dates of the form YYYYMM or YYYYMMDD."""
    import pandas as pd

    if t.dtype.kind not in "fiu" or len(t) == 0 or not (np.isfinite(t) & (t == np.rint(t))).all():
        return None
    for form, year in (("%Y%m", 100), ("%Y%m%d", 10_000)):
        if _YEARS[0] * year <= t.min() and t.max() < _YEARS[1] * year:
            dates = pd.to_datetime(t.astype(np.int64).astype(str), format=form, errors="coerce")
            return None if dates.hasnans else dates.to_numpy()
    return None


def _chunks(values: xr.DataArray, dims: Sequence[Hashable]) -> tuple[tuple[int, ...], ...] | None:
    if values.chunks is not None:
        return tuple(values.chunksizes[dim] for dim in dims)
    stored = values.encoding.get("preferred_chunks", {})
    if values.variable._in_memory or not set(dims) <= set(stored):
        return None
    return tuple((stored[dim],) * -(-values.sizes[dim] // stored[dim]) for dim in dims)
