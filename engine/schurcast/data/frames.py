"""Long data frames of any library that narwhals knows."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence, Sized
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schurcast.errors import InputError
from schurcast.types import Array

if TYPE_CHECKING:
    import pandas as pd


def is_frame(data: object) -> bool:
    return hasattr(type(data), "columns") and not hasattr(data, "colnames")


class LongFrame:
    """A table with one row a sample, and the rows of each series in order of first appearance."""

    def __init__(self, data: Any, id_col: str | None) -> None:
        import narwhals as nw

        frame = nw.from_native(data)
        self.frame: Any = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        self.library = str(self.frame.implementation)
        self.id_col = self.find(id_col, ["unique_id", "id"], "id_col", required=False)

    def find(
        self, name: str | None, usual: Sequence[str], option: str, required: bool = True
    ) -> str | None:
        """The column that the caller named, or else the first of the usual names."""
        columns = self.frame.columns
        found = next((c for c in ([name] if name is not None else usual) if c in columns), None)
        if found is None and (required or name is not None):
            raise InputError(
                f"The frame has no column {name or usual[0]!r}, only "
                f"{', '.join(map(str, columns))}. Name the right one with {option}=."
            )
        return found

    def numbers(self, column: str | None) -> ArrayLike:
        """A column that pandas, polars or Arrow can hand to NumPy with NaN for null."""
        return self.frame[column].to_native()

    def labels(self, column: str) -> Array:
        return self.frame[column].to_numpy()

    def holds_lists(self) -> bool:
        import narwhals as nw

        return any(
            dtype.is_nested()
            or (
                dtype in (nw.Object, nw.Unknown)
                and isinstance(self.frame[name][0], Sized)
                and not isinstance(self.frame[name][0], str | bytes)
            )
            for name, dtype in self.frame.schema.items()
        )

    def times(self, column: str | None, keep_periods: bool = False) -> Array | pd.DatetimeIndex:
        """A NumPy array of numbers, or a pandas DatetimeIndex."""
        from schurcast.data.times import as_dates

        series = self.frame[column]
        if self.library == "pandas":
            if keep_periods and str(series.to_native().dtype).startswith("period"):
                return series.to_native()
            dates = as_dates(series.to_native(), str(column))
            return series.to_numpy() if dates is None else dates
        values = series.to_numpy()
        dates = as_dates(values, str(column))
        zone = getattr(series.dtype, "time_zone", None)
        if dates is not None and zone is not None:
            return dates.tz_localize("UTC").tz_convert(zone)
        return values if dates is None else dates

    def groups(self) -> Iterator[tuple[Hashable, NDArray[np.intp]]]:
        """Each series' name and row numbers."""
        import pandas as pd

        if len(self.frame) == 0:
            raise InputError("The frame has no rows; give at least one series.")
        if self.id_col is None:
            yield 0, np.arange(len(self.frame))
            return
        codes, names = pd.factorize(self.frame[self.id_col].to_numpy())
        if (codes < 0).any():
            raise InputError(
                f"Row {np.argmin(codes)} has no {self.id_col}; name every row's series or drop it."
            )
        order = np.argsort(codes, kind="stable")
        ends = np.cumsum(np.bincount(codes))
        for name, first, stop in zip(names.tolist(), [0, *ends[:-1]], ends, strict=True):
            yield name, order[first:stop]
