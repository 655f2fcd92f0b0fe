"""The types that the public signatures are written in."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import IO, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = np.ndarray
"""A NumPy array, or a CuPy array, which has the same interface."""
Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.int64]
Complexes: TypeAlias = NDArray[np.complex128]
Booleans: TypeAlias = NDArray[np.bool_]
Objects: TypeAlias = NDArray[np.object_]

_Result = TypeVar("_Result", covariant=True)


class Frame(Protocol):
    """A table of pandas, polars, Arrow or any other library that narwhals knows."""

    @property
    def columns(self) -> Iterable[object]: ...


class Quantity(Protocol):
    """An astropy `Quantity`."""

    @property
    def unit(self) -> object: ...

    def to(self, unit: object) -> "Quantity": ...

    def to_value(self, unit: object) -> Floats: ...


class AstropyTime(Protocol):
    """An astropy `Time`."""

    @property
    def jd1(self) -> ArrayLike: ...

    @property
    def jd2(self) -> ArrayLike: ...


class Future(Protocol[_Result]):
    """What `Executor.submit` returns."""

    def result(self) -> _Result: ...

    def cancel(self) -> object: ...


class Executor(Protocol):
    """A `concurrent.futures` executor, or a Dask `Client`."""

    def submit(self, function: Callable[..., _Result], /, *args: object) -> Future[_Result]: ...


Times: TypeAlias = ArrayLike | AstropyTime
"""Numbers, dates, ISO strings, or astropy times or quantities."""
Frequency: TypeAlias = float | Quantity
"""Cycles per unit of time, or an astropy quantity if the times have a unit."""
Seasons: TypeAlias = float | Sequence[float]
"""The length of one season, or of several, in steps."""
Levels: TypeAlias = float | Sequence[float]
"""The coverage of one prediction interval, or of several, in per cent."""
Covariates: TypeAlias = ArrayLike | str | Sequence[str]
"""An (N, k) array of regressors, or the names of a frame's columns."""
Progress: TypeAlias = Callable[[float], None]
"""Is called with the number of series that have just been finished."""
BackendName: TypeAlias = Literal["auto", "cpu", "cuda", "numpy", "cupy"]
Normalization: TypeAlias = Literal["standard", "model", "log", "psd", "amplitude"]
NoiseName: TypeAlias = Literal["stated", "fitted", "correlated"]
TrendName: TypeAlias = Literal["mean", "linear", "quadratic", "cubic"]
FilePath: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = FilePath | IO[bytes] | IO[str] | Sequence[FilePath | IO[bytes] | IO[str]]
Column: TypeAlias = str | int
"""A column's name, the start of its name, its number from 1, or "none"."""
SeriesCollection: TypeAlias = ArrayLike | Frame | Mapping[Hashable, ArrayLike] | Iterable[object]
"""One series, a 2-D array with one series per row, a list or mapping of series, a long frame,
or a `Reading`."""
Holidays: TypeAlias = str | ArrayLike | Iterable[object]
"""A country's code, such as "US" or "AU-VIC", or dates."""
Bounds: TypeAlias = tuple[float | None, float | None]
"""The least and the greatest value that a series can take; None for no limit."""
