"""A cube: many series on one time axis, in an array of any number of dimensions."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from schurcast.backend.arrays import adopt, is_instance, on_device, to_host
from schurcast.data.checks import as_floats
from schurcast.data.times import TimeAxis
from schurcast.types import Array, Floats, Integers


@dataclass(frozen=True)
class CubeLayout:
    """A cube's dimensions besides time. A series' id is its place among them, in C order.

    Attributes:
        coords: xarray's coordinates that do not depend on time.
        value_unit: The `units` attribute of the values.
    """

    shape: tuple[int, ...]
    dims: tuple[Hashable, ...]
    coords: Mapping[Hashable, Any] = field(default_factory=dict)
    value_unit: str = ""

    @classmethod
    def unnamed(cls, shape: tuple[int, ...]) -> "CubeLayout":
        return cls(shape, tuple(f"dim_{k}" for k in range(len(shape))))

    @property
    def series(self) -> int:
        return math.prod(self.shape)

    @property
    def is_map(self) -> bool:
        return sum(size > 1 for size in self.shape) == 2

    def ticks(self, dim: Hashable) -> Array:
        """A dimension's coordinate, or its positions if it has none."""
        if dim in self.coords:
            return np.asarray(self.coords[dim])
        return np.arange(self.shape[self.dims.index(dim)])

    def labels(self, ids: Integers) -> dict[str, Array]:
        """Where some series lie along each dimension, unless their ids already say so."""
        if len(self.dims) < 2 and not self.coords.keys() & set(self.dims):
            return {}
        places = zip(self.dims, np.unravel_index(ids, self.shape), strict=True)
        return {str(dim): self.ticks(dim)[place] for dim, place in places}


@dataclass(frozen=True)
class Cube:
    """The values stay where and as they are, on a disk or in Dask, until `rows` is asked for some.

    Attributes:
        values: Anything that can be sliced, with time along the dimension `time_dim`.
        time: (N,), counted from the origin of `axis`.
        error: Of the shape of `values`, or (N,); and so is `band`, as in `RawCurves`.
        is_masked: (N,), the samples that every series leaves out.
        missing: Values that stand for none.
        chunks: For each of the layout's dimensions, the sizes of the pieces that are stored.
    """

    values: Any
    time_dim: int
    time: Floats
    axis: TimeAxis
    layout: CubeLayout
    error: Any = None
    band: Any = None
    labels: tuple[str, ...] = ()
    is_masked: Array | None = None
    missing: tuple[float, ...] = ()
    chunks: tuple[tuple[int, ...], ...] | None = None
    time_rounding: float = 0.0
    device: int | None = None
    name: str = ""

    def rows(self, array: Any, block: tuple[slice, ...]) -> Array:
        """A block of the values, errors or bands, on the host, as (series, N) of their own type."""
        series = math.prod(part.stop - part.start for part in block)
        if array.shape != self.values.shape:
            return np.broadcast_to(array, (series, len(self.time)))
        part = array[(*block[: self.time_dim], slice(None), *block[self.time_dim :])]
        part = part.data if is_instance(part, "xarray", "Variable") else part
        part = adopt(part.compute() if hasattr(part, "compute") else part)
        part = to_host(part) if on_device(part) else np.asanyarray(part)
        return np.moveaxis(part, self.time_dim, -1).reshape(series, len(self.time))

    def values_in(self, block: tuple[slice, ...]) -> Floats:
        """(series, N), with NaN for what is missing. It may be the caller's memory."""
        stored = self.rows(self.values, block)
        values = as_floats(stored, "y")
        for code in self.missing:
            if (is_code := stored == code).any():
                values = np.where(is_code, np.nan, values)
        return values if self.is_masked is None else np.where(self.is_masked, np.nan, values)
