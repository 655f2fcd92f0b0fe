"""What `periods=` means: the same periods for all series, or each series' own."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend.arrays import is_instance, to_host
from schurcast.data.checks import as_floats
from schurcast.data.cubes import CubeLayout
from schurcast.data.durations import Duration
from schurcast.data.raw_curves import RawCurves
from schurcast.data.units import converted
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.surveys.jobs import SurveyResult
from schurcast.types import Floats, Quantity

if TYPE_CHECKING:
    import pandas as pd

Length: TypeAlias = float | str | timedelta | np.timedelta64 | Quantity
KnownPeriods: TypeAlias = (
    Length | Sequence[Length] | ArrayLike | Mapping[Hashable, ArrayLike] | SurveyResult
)


@dataclass(frozen=True)
class SharedPeriods:
    lengths: tuple[Duration, ...]

    @property
    def count(self) -> int:
        return len(self.lengths)

    def of(self, raw: RawCurves) -> Floats:
        """(series, count), in the unit of the times."""
        periods = [length.counted_on(raw.axis(0), "periods") for length in self.lengths]
        return np.broadcast_to(periods, (len(raw), self.count))


@dataclass(frozen=True)
class SeriesPeriods:
    """A row of periods for each series: by its id, or without `ids` by its place in the input."""

    table: Floats  # (series, count)
    ids: pd.Index | None = None
    unit: str | None = None
    dims: tuple[Hashable, ...] | None = None  # if the rows are a map, which has this shape
    shape: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return self.table.shape[1]

    def of(self, raw: RawCurves) -> Floats:
        return converted(self.table, self.unit, raw.unit)

    def narrowed(self, raw: RawCurves, first: int, cube: CubeLayout | None) -> SeriesPeriods:
        """To a batch that starts at the `first` series, with NaN for those that have none."""
        if self.ids is not None:
            rows = self.ids.get_indexer(_as_text(raw.ids))
        elif cube is None:
            rows = first + np.arange(len(raw))
        else:
            rows = self._in_cube(raw, cube)
        if rows.max(initial=0) >= len(self.table):
            raise InputError(
                f"periods has {len(self.table):,} rows, and there are more series. Give a row for "
                "each, or one list for all."
            )
        return SeriesPeriods(np.where(rows[:, None] >= 0, self.table[rows], np.nan), unit=self.unit)

    def _in_cube(self, raw: RawCurves, cube: CubeLayout) -> np.ndarray:
        """A map may have its dimensions in another order."""
        sizes = dict(zip(cube.dims, cube.shape, strict=True))
        if self.dims is None and len(self.table) == cube.series:
            return raw.ids
        if self.dims is None or dict(zip(self.dims, self.shape, strict=True)) != sizes:
            raise InputError(
                f"periods does not have one row for each series of the cube, whose dimensions are "
                f"{sizes}. Give an array of the shape {(*cube.shape, 1)}, or one list for all."
            )
        places = dict(zip(cube.dims, np.unravel_index(raw.ids, cube.shape), strict=True))
        return np.ravel_multi_index([places[dim] for dim in self.dims], self.shape)


def _as_text(ids: ArrayLike) -> pd.Index:
    """So that the id 7 of a table and the "7" of a file's name are one."""
    import pandas as pd

    return pd.Index(list(map(str, np.asarray(ids).tolist())), dtype=object)


def by_id(ids: ArrayLike, periods: ArrayLike, unit: str | None = None) -> SeriesPeriods:
    """Of rows with one id, the first counts."""
    names = _as_text(ids)
    if len(names) == 0:
        raise InputError(Note("{--periods} is empty; give at least one period."))
    table = as_floats(periods, "periods").reshape(len(names), -1)
    is_first = ~names.duplicated()
    return SeriesPeriods(table[is_first], names[is_first], unit)


def parse_periods(periods: Any) -> SharedPeriods | SeriesPeriods:
    if isinstance(periods, SurveyResult):
        return by_id(periods.ids, periods.period[:, 0], periods._unit)  # type: ignore[attr-defined]
    if isinstance(periods, Mapping):
        return by_id(np.fromiter(periods, object, len(periods)), list(periods.values()))
    if is_instance(periods, "pandas", "Series"):
        return by_id(periods.index, periods)
    if is_instance(periods, "pandas", "DataFrame"):
        if not {"unique_id", "period"} <= set(periods.columns):
            raise InputError("A frame of periods needs the columns unique_id and period.")
        return by_id(periods["unique_id"], periods["period"])
    if is_instance(periods, "xarray", "DataArray") and periods.ndim:
        table = as_floats(periods.values, "periods").reshape(-1, 1)
        if periods.dims == ("unique_id",):
            return by_id(periods["unique_id"].values, table)
        return SeriesPeriods(table, dims=periods.dims, shape=periods.shape)
    is_listed = isinstance(periods, list | tuple)
    depth = 1 + np.ndim(periods[0]) if is_listed and periods else np.ndim(periods)
    if depth > 1 and (table := to_host(as_floats(periods, "periods"))).size:
        return SeriesPeriods(table.reshape(-1, table.shape[-1]))
    lengths = tuple(Duration.of(value, "periods") for value in (periods if depth else [periods]))
    if not lengths:
        raise InputError(Note("{--periods} is empty; give at least one period."))
    return SharedPeriods(lengths)
