"""One unevenly sampled series, checked, sorted and with its missing values left out."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend.arrays import on_device, to_host
from schurcast.data.checks import as_floats, as_vector, has_unit, mask_of, refuse_where
from schurcast.data.curves import MIN_SAMPLES, Curves
from schurcast.data.saved import saved
from schurcast.data.segments import Segments
from schurcast.data.stray import find_stray
from schurcast.data.times import TimeAxis, centred_times
from schurcast.errors import InputError, SchurcastWarning
from schurcast.types import Array, Floats, Integers, Times

MAX_BANDS = 200
_TOLERATED_PHASE_ERROR = 0.01  # radians


@saved("Observations")
@dataclass(frozen=True)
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
        return float(self.time[-1] - self.time[0])

    @property
    def left_out(self) -> int:
        return self.given_length - len(self.time)

    @property
    def curves(self) -> Curves:
        return Curves(Segments([len(self.time)]), self.time, self.value, self.error, self.band)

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

    def warn_of_precision(self, fmax: float) -> None:
        if message := precision_warning(fmax * self.time_rounding):
            warnings.warn(message, SchurcastWarning, stacklevel=4)


def precision_warning(turns: float) -> str | None:
    """`turns`: the rounding of the times, in cycles of the highest frequency."""
    if 2 * np.pi * turns <= _TOLERATED_PHASE_ERROR:
        return None
    return (
        f"t came as float32, whose rounding shifts phases by up to {2 * np.pi * turns:.2g} rad at "
        "the highest frequency. Load the times as float64."
    )


def as_observations(
    t: Times | None,
    y: ArrayLike,
    dy: ArrayLike | None = None,
    band: ArrayLike | None = None,
    unit: str | None = None,
) -> Observations:
    """Checks one series, and brings it to the host. With t=None the samples are one unit apart."""
    time, value, error, axis = decode_series(t, y, dy)
    length, (time, axis) = len(value), axis.counted_in(unit, time)
    source = None
    if not _is_clean(time, value, error):
        source = _usable_positions(time, value, error)
        time = time[source]
    if len(time) < MIN_SAMPLES:
        raise InputError(
            f"The series has {len(time)} usable samples of {length}; a sinusoid needs at least "
            f"{MIN_SAMPLES}."
        )
    as_given, rows = time, source
    if (time[1:] < time[:-1]).any():
        order = np.argsort(time, kind="stable")
        time, source = time[order], order if source is None else source[order]
    if source is not None:
        value, error = value[source], None if error is None else error[source]
    if time[0] == time[-1]:
        raise InputError(f"All {len(time)} samples have the same time; check which array is t.")
    if (found := find_stray(as_given, time)) is not None:
        stray, ends = found
        row = stray.position if rows is None else rows[stray.position]
        message = stray.message(f"y[{row}]", *map(axis.in_words, (as_given[stray.position], *ends)))
        if stray.is_certain:
            raise InputError(message)
        warnings.warn(message, SchurcastWarning, stacklevel=5)
    codes, bands = (None, ()) if band is None else _bands(band, length, source)
    rounding = time_rounding(t, time, axis)
    return Observations(time, value, error, axis, length, source, rounding, codes, bands)


def decode_series(
    t: Times | None, y: ArrayLike, dy: ArrayLike | None
) -> tuple[Floats, Floats, Floats | None, TimeAxis]:
    """Centred times, values and errors, of one length. The value is NaN where any is masked."""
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


def _bands(
    band: ArrayLike, length: int, source: Integers | None
) -> tuple[Integers, tuple[str, ...]]:
    import pandas as pd

    labels = band_labels(band, length)
    codes, distinct = pd.factorize(labels if source is None else labels[source], sort=True)
    if (codes < 0).any():
        position = codes.argmin() if source is None else source[codes.argmin()]
        raise InputError(f"band[{position}] is missing; give every sample a label.")
    if len(distinct) > min(MAX_BANDS, len(codes) / 2):
        raise InputError(
            f"band has {len(distinct):,} labels for {len(codes):,} samples. Give the instrument "
            f"or filter of each sample, with at most {MAX_BANDS} in all."
        )
    return codes, tuple(label_names(distinct))


def _errors(dy: Any, y: Any, length: int) -> Array:
    if has_unit(dy) and has_unit(y) and dy.unit != y.unit:
        try:
            dy = dy.to(y.unit)
        except (TypeError, ValueError):
            raise InputError(f"dy is in {dy.unit} and y in {y.unit}; give like units.") from None
    error = as_floats(dy, "dy")
    return np.full(length, float(error)) if error.ndim == 0 else as_vector(error, "dy")


def _is_clean(time: Array, value: Array, error: Array | None) -> bool:
    good = np.isfinite(time) & np.isfinite(value)
    if error is not None:
        good &= (error > 0) & (error < np.inf)
    return bool(good.all())


def _usable_positions(time: Floats, value: Floats, error: Floats | None) -> Integers:
    used = ~np.isnan(value)
    refuse_where(used & np.isinf(value), value, "y", "use NaN for a missing value")
    remedy = "every sample needs a finite time, or NaN in y to be left out"
    refuse_where(used & ~np.isfinite(time), time, "t", remedy)
    if error is not None:
        remedy = "errors must be positive and finite; put NaN in y to leave a sample out"
        refuse_where(used & ~((error > 0) & (error < np.inf)), error, "dy", remedy)
    return np.flatnonzero(used)


def time_rounding(t: object, time: Array, axis: TimeAxis) -> float:
    dtype = getattr(t, "dtype", None)
    if dtype is np.dtype(float) or str(dtype).lower() not in ("float32", "float16", ">f4"):
        return 0.0
    original = time + axis.origin
    largest = float(abs(original).max())
    if largest < 2**24 and not (original % 1).any() and not (time[1:] == time[:-1]).any():
        return 0.0
    return float(np.spacing(np.float32(largest))) / 2
