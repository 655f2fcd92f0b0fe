"""A cube as sources of series: blocks that are loaded when and where they are needed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from schurcast.backend.arrays import adopt, device_of, is_instance, on_device, to_host
from schurcast.data.checks import as_floats, has_unit, mask_of
from schurcast.data.cubes import Cube, CubeLayout
from schurcast.data.durations import shared_times
from schurcast.data.frames import is_frame
from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.notes import Note, Option, joined
from schurcast.reading.cubes import cube_of, is_xarray, missing_codes
from schurcast.reading.options import Options
from schurcast.surveys.tables import band_codes
from schurcast.types import Integers

_BLOCK_SAMPLES = 1 << 19  # what small chunks are joined up to: 4 MB, and a few batches
_LARGEST_BLOCK = 1 << 23  # a larger chunk, such as a whole map for each time, is read in parts
_LEAST_SHARING = 32  # series; fewer are batched with others, which saves more than sharing does
_EMPTY = Note("The series has no values.")
_STACK = Note(
    "An array of this shape was taken as a stack of (t, y, ...), and its times do not ascend. For "
    "a cube, pass (t, Y) or (None, Y), with time along the last dimension of Y.",
    warns=True,
)
# Once glibc has freed this many bytes at once, it keeps that much for reuse. Otherwise each batch's
# arrays are new pages, which cost a fifth of a search's time.
_WORKING_BYTES = 20 << 20
_HEEDED = ("missing", "unit", "notes", "is_strict", "is_survey")


def is_rows(content: Any) -> bool:
    """Whether it is (t, Y), (t, Y, dy) or (t, Y, dy, band), with several series in Y."""
    if not isinstance(content, tuple | list) or len(content) not in (2, 3, 4):
        return False
    t, y = content[:2]
    if getattr(y, "ndim", 1) < 2 or tuple(y.shape[1:]) == (1,) or is_frame(y):
        return False
    is_listed = isinstance(t, list | range) and all(np.ndim(stamp) == 0 for stamp in t[:1])
    return t is None or is_listed or getattr(t, "ndim", 0) == 1


def find_cube(data: Any, options: Options) -> Cube | None:
    """The cube that the input is, if it is one."""
    if isinstance(data, list) and len(data) == 1 and is_rows(data[0]):
        data = data[0]
    if is_xarray(data):
        return cube_of(data, options)
    if is_rows(data):
        cube = array_cube(*data, unit=options.unit)
    elif type(data) is np.ndarray and data.ndim == 1 and data.dtype.kind in "fiu" and len(data):
        cube = array_cube(None, data[None], unit=options.unit)
    elif _is_stack(data):
        if len(data) and not (np.diff(to_host(data[0, 0])) >= 0).all():
            options.note(_STACK)
        return None
    elif _is_bare_cube(data):
        cube = array_cube(None, data, unit=options.unit)
        first = cube.values_in((slice(0, 1),) * len(cube.layout.shape))
        if data.shape[:-1] in ((2,), (3,)) and (np.diff(first) > 0).all():
            kind = "Each row was taken as a series. If the first holds the times, pass [(t, y)]."
            options.note(Note(kind, warns=True))
    else:
        return None
    usual = vars(Options())
    idle = [Option(k) for k, v in vars(options).items() if k not in _HEEDED and v != usual[k]]
    if idle:
        options.note(Note("{idle} has no effect on an array.", warns=True, idle=joined(idle)))
    return replace(cube, missing=missing_codes(options))


def _is_bare_cube(data: Any) -> bool:
    is_array = getattr(data, "ndim", 0) > 1 and not is_frame(data) and hasattr(data, "dtype")
    return is_array and getattr(data.dtype, "kind", "f") != "O"


def _is_stack(data: Any) -> bool:
    """An array of the shape (series, 2 to 4, N) is a stack of (t, y, ...), and no cube."""
    return _is_bare_cube(data) and data.ndim == 3 and data.shape[1] in (2, 3, 4)


def array_cube(
    t: Any, y: Any, dy: Any = None, band: Any = None, *, unit: str | None = None
) -> Cube:
    """Time runs along the last dimension of y. dy and band are anything that broadcasts to it."""
    y = adopt(y)
    y = y.variable if is_instance(y, "xarray", "DataArray") else y
    shape = tuple(y.shape)
    if t is not None and len(t) != shape[-1]:
        raise InputError(
            f"t has {len(t)} values and y has the shape {shape}; time must run along its last "
            "dimension."
        )
    time, axis, rounding = shared_times(t, shape[-1], unit)
    if t is None and unit is not None:
        axis = replace(axis, unit=unit)
    device = device_of(t, y, dy)
    if has_unit(dy) and has_unit(y):
        dy = dy.to(y.unit)
    labels: tuple[str, ...] = ()
    if band is not None:
        codes, labels = band_codes(to_host(band).ravel())
        band = codes.reshape(np.shape(band))
    chunks = getattr(y, "chunks", None)
    return Cube(
        values=y,
        time_dim=len(shape) - 1,
        time=time,
        axis=axis,
        layout=CubeLayout.unnamed(shape[:-1]),
        error=_fitted_to(dy, shape, "dy"),
        band=_fitted_to(band, shape, "band"),
        labels=labels,
        is_masked=mask_of(t),
        chunks=chunks[:-1] if chunks and isinstance(chunks[0], tuple) else None,
        time_rounding=rounding,
        device=device,
    )


def _fitted_to(array: Any, shape: tuple[int, ...], name: str) -> Any:
    if array is None or getattr(array, "shape", None) == shape:
        return array
    array = to_host(array) if on_device(array) else array
    mask = mask_of(array)
    try:
        spread = np.broadcast_to(np.asarray(array), shape)
    except ValueError:
        raise InputError(
            f"{name} has the shape {np.shape(array)} and y has {shape}; give one for each time, or "
            "one for each value."
        ) from None
    return spread if mask is None else np.ma.array(spread, mask=np.broadcast_to(mask, shape))


@dataclass(frozen=True)
class Block:
    """A box of a cube, with all its times. `first`: the id of the cube's first series."""

    cube: Cube
    box: tuple[slice, ...]
    is_portable: bool = False
    first: int = 0

    @property
    def series(self) -> int:
        return math.prod(part.stop - part.start for part in self.box)

    def batches(self) -> Iterator[RawCurves]:
        cube = self.cube
        series = self.series
        value = cube.values_in(self.box)
        error = None
        if cube.error is not None:
            stored = cube.rows(cube.error, self.box)
            error = as_floats(stored, "dy").ravel()
            value = value if (mask := mask_of(stored)) is None else np.where(mask, np.nan, value)
        is_gap = np.isnan(value)
        empty = np.flatnonzero(is_gap.all(axis=1))  # such as land in a map of the sea
        is_shared = cube.layout.series >= _LEAST_SHARING and all(
            array is None or _is_by_time(array) for array in (cube.error, cube.band)
        )
        yield RawCurves(
            ids=self.first + self._places(),
            lengths=np.full(series, len(cube.time)),
            time=_repeated(cube.time.tobytes(), series),
            value=value.ravel(),
            error=error,
            band=None if cube.band is None else cube.rows(cube.band, self.box).ravel(),
            failures=dict.fromkeys(empty.tolist(), _EMPTY),
            unit=cube.axis.unit,
            time_rounding=cube.time_rounding,
            device=cube.device,
            labels=cube.labels,
            value_name=cube.name,
            origin=np.full(series, float(cube.axis.origin)),
            time_kind=cube.axis.kind,
            zone=cube.axis.zone,
            shared_samples=int(np.count_nonzero(~is_gap.all(axis=0))) * is_shared,
        )

    def _places(self) -> Integers:
        places = np.zeros(1, np.int64)
        for part, size in zip(self.box, self.cube.layout.shape, strict=True):
            places = (places[:, None] * size + np.arange(part.start, part.stop)).ravel()
        return places


def _is_by_time(array: object) -> bool:
    """Whether it was spread over the cube from one value for each time."""
    return type(array) is np.ndarray and not any(array.strides[:-1])


@lru_cache(maxsize=1)
def _repeated(time: bytes, series: int) -> np.ndarray:
    """Consecutive blocks share one copy."""
    return np.tile(np.frombuffer(time), series)


def blocks(cube: Cube, is_portable: bool = False, first: int = 0) -> Iterator[Block]:
    """Whole chunks where there are any, and otherwise runs of series in C order."""
    shape = cube.layout.shape
    if cube.layout.series == 0:
        return iter(())
    np.empty(_WORKING_BYTES, np.uint8)
    chunks = cube.chunks or [None] * len(shape)
    sides = [max(sizes, default=1) if sizes else 1 for sizes in chunks]
    samples = max(len(cube.time), 1)
    cuts: list[list[slice]] = [[] for _ in shape]
    # A chunk that is too large loses its first dimensions, and a small one grows along its last.
    for dim in range(len(shape)):
        others = samples * math.prod(sides[dim + 1 :])
        sides[dim] = max(1, min(sides[dim], _LARGEST_BLOCK // max(others, 1)))
    for dim in reversed(range(len(shape))):
        others = samples * math.prod(sides[:dim] + sides[dim + 1 :])
        sides[dim] = max(sides[dim], min(shape[dim], _BLOCK_SAMPLES // others))
        cuts[dim] = _cuts(shape[dim], chunks[dim], sides[dim])
    return (Block(cube, box, is_portable, first) for box in product(*cuts))


def _cuts(size: int, chunks: Sequence[int] | None, side: int) -> list[slice]:
    """Pieces of at most `side` that end where a chunk ends, if one is within reach."""
    ends = np.cumsum([0, *(chunks or ())])
    edges = [0]
    while (start := edges[-1]) < size:
        end = int(ends[np.searchsorted(ends, start + side, side="right") - 1])
        edges.append(min(end if end > start else start + side, size))
    return [slice(*pair) for pair in pairwise(edges)]
