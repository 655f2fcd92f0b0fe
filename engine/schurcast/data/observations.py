"""One unevenly sampled series, checked, sorted and with its missing values left out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend.arrays import on_device, to_host
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import cpu_backend
from schurcast.backend.series_constants import RULES
from schurcast.data.checks import as_floats, as_vector, has_unit, mask_of
from schurcast.data.cleaning import Findings, Samples, inspect, why_not
from schurcast.data.curves import Curves
from schurcast.data.saved import saved
from schurcast.data.segments import Segments
from schurcast.data.times import TimeAxis, centred_times
from schurcast.errors import InputError
from schurcast.notes import Note, warn
from schurcast.types import Array, Floats, Integers, Times

MAX_BANDS: int = RULES.MAX_BANDS
_TOLERATED_PHASE_ERROR = 0.01  # radians, which cost a peak a part in 10,000 of its power
_ONE_FLAG = {False: np.array([False]), True: np.array([True])}
_EXACT_IN_FLOAT32 = 2**24  # whole numbers below this are not rounded


@saved("Observations")
@dataclass
class Observations:
    time: Array  # offsets from the axis's epoch, ascending
    value: Array
    error: Array | None
    axis: TimeAxis
    given_length: int
    source: Array | None  # each sample's position in the caller's arrays; None if unchanged
    time_rounding: float  # of times that came in less than double precision
    band: Integers | None = None  # each sample's place in `bands`
    bands: tuple[str, ...] = ()
    name: str = ""  # of the values

    @property
    def span(self) -> float:
        return self.time.item(-1) - self.time.item(0)

    @property
    def left_out(self) -> int:
        return self.given_length - len(self.time)

    @property
    def curves(self) -> Curves:
        return Curves(Segments.single(len(self.time)), self.time, self.value, self.error, self.band)

    def positions(self, samples: Integers) -> Integers:
        """Where some of our samples are in the caller's arrays."""
        return samples if self.source is None else self.source[samples]

    def take(self, values: Array) -> Array:
        """From the caller's order to ours."""
        return values if self.source is None else values[self.source]

    def restore(self, values: Array) -> Array:
        """From our order to the caller's, with NaN where a sample was left out."""
        if self.source is None:
            return values
        restored = np.full(self.given_length, np.nan)
        restored[self.source] = values
        return restored


def precision_warning(turns: float) -> Note | None:
    """`turns`: the rounding of the times, in cycles of the highest frequency."""
    if math.tau * turns <= _TOLERATED_PHASE_ERROR:
        return None
    return Note(
        "t came as float32, whose rounding shifts phases by up to {shift:.2g} rad at the highest "
        "frequency. Load the times as float64.",
        warns=True,
        shift=math.tau * turns,
    )


def as_observations(
    t: Times | None,
    y: ArrayLike,
    dy: ArrayLike | None = None,
    band: ArrayLike | None = None,
    unit: str | None = None,
    name: str = "",
    doubt: Callable[[Note], None] = warn,
    backend: ScanKernels | None = None,
) -> Observations:
    """Checks one series as a batch of one, and brings it to the host.

    With t=None the samples are one unit apart. `doubt` is told of a time that may be stray.
    """
    time, value, error, axis = decode_series(t, y, dy)
    time, axis = axis.counted_in(unit, time)
    length = len(value)
    codes, labels = (None, None) if band is None else _band_codes(band, length)
    backend = backend or cpu_backend()
    has_error = _ONE_FLAG[error is not None]
    samples = Samples.of(
        Segments.single(length).offsets, time, value, error, has_error, codes, backend
    )
    table, order = inspect(samples, length, backend)
    found = Findings(*table.ravel().tolist())
    if found.fault or found.row >= 0:
        note = why_not(found, time, value, error, codes, axis.in_words)
        if found.fault:
            raise InputError(note)
        doubt(note)

    source = order[: found.length] if found.is_reordered else None
    if source is not None:
        time = time[source]
        value = value[source]
        error = None if error is None else error[source]
        codes = None if codes is None else codes[source]
    bands: tuple[str, ...] = ()
    if codes is not None and labels is not None:
        # A band whose samples are all left out gets no number.
        is_present = np.bincount(codes, minlength=len(labels)) > 0
        codes = (np.cumsum(is_present) - 1)[codes]
        bands = tuple(label_names(labels[is_present]))
    return Observations(
        time=time,
        value=value,
        error=error,
        axis=axis,
        given_length=length,
        source=source,
        time_rounding=time_rounding(t, time, axis),
        band=codes,
        bands=bands,
        name=name,
    )


def decode_series(
    t: Times | None, y: ArrayLike, dy: ArrayLike | None
) -> tuple[Floats, Floats, Floats | None, TimeAxis]:
    """Centred times, values and errors, of one length. The value is NaN where any is masked."""
    if _are_plain(t, y, dy):
        time, axis = centred_times(t)  # type: ignore[arg-type]
        return time, y, dy, axis  # type: ignore[return-value]
    t, y, dy = (to_host(array) if on_device(array) else array for array in (t, y, dy))  # type: ignore[assignment]
    value = as_vector(y, "y")
    length = len(value)
    if t is None:
        origin = (length - 1) / 2
        time, axis = np.arange(length) - origin, TimeAxis("number", origin, "sample")
    else:
        time, axis = centred_times(t)
        time = as_vector(time, "t")
    error = None if dy is None else _errors(dy, y, length)
    for name, array in (("t", time), ("dy", error)):
        if array is not None and len(array) != length:
            raise InputError(
                f"{name} has {len(array)} values and y has {length}; give one of each per sample."
            )
    for mask in (mask_of(t), mask_of(dy)):
        value = value if mask is None else np.where(mask.reshape(-1), np.nan, value)
    return time, value, error, axis


def _are_plain(t: object, y: object, dy: object) -> bool:
    """Whether they are float64 vectors of one length, which need no conversion."""
    return (
        type(t) is type(y) is np.ndarray
        and t.ndim == 1
        and t.shape == y.shape
        and t.dtype == y.dtype == np.float64
        and (dy is None or (type(dy) is np.ndarray and dy.shape == t.shape and dy.dtype == t.dtype))
    )


def band_labels(band: ArrayLike, length: int) -> Array:
    labels = to_host(band)
    if labels.shape != (length,):
        raise InputError(
            f"band has the shape {labels.shape}; give one label for each of the {length} samples."
        )
    return labels


def label_names(labels: Array) -> list[str]:
    """As text, in which 1 and 1.0 are one label."""
    return [
        label.decode(errors="replace")
        if isinstance(label, bytes)
        else str(int(label) if isinstance(label, float) and label.is_integer() else label)
        for label in labels.tolist()
    ]


def _band_codes(band: ArrayLike, length: int) -> tuple[Integers, Array]:
    """Each sample's place among the sorted labels, with -1 for a missing one; and those labels."""
    import pandas as pd

    return pd.factorize(band_labels(band, length), sort=True)


def _errors(dy: Any, y: Any, length: int) -> Array:
    if has_unit(dy) and has_unit(y) and dy.unit != y.unit:
        try:
            dy = dy.to(y.unit)
        except (TypeError, ValueError):
            raise InputError(f"dy is in {dy.unit} and y in {y.unit}; give like units.") from None
    error = as_floats(dy, "dy")
    return np.full(length, float(error)) if error.ndim == 0 else as_vector(error, "dy")


def time_rounding(t: object, time: Array, axis: TimeAxis) -> float:
    """The most by which times that came in less than double precision were rounded."""
    dtype = getattr(t, "dtype", None)
    if dtype is np.dtype(float) or str(dtype).lower() not in ("float32", "float16", ">f4"):
        return 0.0
    original = time + axis.origin
    largest = float(abs(original).max())
    are_counts = not (original % 1).any() and not (time[1:] == time[:-1]).any()
    if largest < _EXACT_IN_FLOAT32 and are_counts:
        return 0.0
    return float(np.spacing(np.float32(largest))) / 2
