"""One unevenly sampled series, checked, sorted and with its missing values left out."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import namespace
from schurcast.data.checks import as_floats, as_vector, has_unit, mask_of, refuse_where
from schurcast.data.saved import saved
from schurcast.data.times import TimeAxis, centred_times
from schurcast.errors import InputError, SchurcastWarning
from schurcast.types import Array, Times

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

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])

    @property
    def left_out(self) -> int:
        return self.given_length - len(self.time)

    def take(self, values: Array) -> Array:
        """From the caller's order to ours."""
        return values if self.source is None else values[self.source]

    def restore(self, values: Array) -> Array:
        """From our order to the caller's, with NaN where a sample was left out."""
        if self.source is None:
            return values
        restored = namespace(values).full(self.given_length, np.nan)
        restored[self.source] = values
        return restored

    def precision_warning(self, fmax: float) -> str | None:
        phase_error = 2 * np.pi * fmax * self.time_rounding
        if phase_error <= _TOLERATED_PHASE_ERROR:
            return None
        return (
            f"t came as float32, whose rounding shifts phases by up to {phase_error:.2g} rad at "
            f"the frequency {fmax:g}. Load the times as float64."
        )

    def warn_of_precision(self, fmax: float) -> None:
        if message := self.precision_warning(fmax):
            warnings.warn(message, SchurcastWarning, stacklevel=4)


def as_observations(t: Times | None, y: ArrayLike, dy: ArrayLike | None = None) -> Observations:
    """Checks one series. With t=None the samples are one unit apart."""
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
                f"{name} has {len(array)} values and y has {length}; give one of each a sample."
            )
    xp = namespace(time, value, error)
    time, value = xp.asarray(time), xp.asarray(value)
    error = None if error is None else xp.asarray(error)

    source = None
    if not _is_clean(time, value, error):
        source = _usable_positions(time, value, error, [mask_of(t), mask_of(dy)])
        time = time[source]
    if len(time) < 4:
        raise InputError(
            f"The series has {len(time)} usable samples of {length}; a sinusoid needs at least 4."
        )
    if (time[1:] < time[:-1]).any():
        order = xp.argsort(time)
        time, source = time[order], order if source is None else source[order]
    if source is not None:
        value, error = value[source], None if error is None else error[source]
    if time[0] == time[-1]:
        raise InputError(f"All {len(time)} samples have the same time; check which array is t.")
    return Observations(time, value, error, axis, length, source, _rounding(t, time, axis))


def _errors(dy: Any, y: Any, length: int) -> Array:
    if has_unit(dy) and has_unit(y) and dy.unit != y.unit:
        try:
            dy = dy.to(y.unit)
        except (TypeError, ValueError):
            raise InputError(f"dy is in {dy.unit} and y in {y.unit}; give like units.") from None
    error = as_floats(dy, "dy")
    return (
        namespace(error).full(length, float(error)) if error.ndim == 0 else as_vector(error, "dy")
    )


def _is_clean(time: Array, value: Array, error: Array | None) -> bool:
    xp = namespace(time)
    good = xp.isfinite(time) & xp.isfinite(value)
    if error is not None:
        good &= (error > 0) & (error < np.inf)
    return bool(good.all())


def _usable_positions(
    time: Array, value: Array, error: Array | None, masks: list[Array | None]
) -> Array:
    xp = namespace(time)
    used = ~xp.isnan(value)
    for mask in masks:
        if mask is not None:
            used &= ~xp.asarray(mask).reshape(-1)
    refuse_where(used & xp.isinf(value), value, "y", "use NaN for a missing value")
    remedy = "every sample needs a finite time, or NaN in y to be left out"
    refuse_where(used & ~xp.isfinite(time), time, "t", remedy)
    if error is not None:
        remedy = "errors must be positive and finite; put NaN in y to leave a sample out"
        refuse_where(used & ~((error > 0) & (error < np.inf)), error, "dy", remedy)
    return xp.flatnonzero(used)


def _rounding(t: object, time: Array, axis: TimeAxis) -> float:
    dtype = getattr(t, "dtype", None)
    if dtype is np.dtype(float) or str(dtype).lower() not in ("float32", "float16", ">f4"):
        return 0.0
    original = time + axis.origin
    largest = float(abs(original).max())
    if largest < 2**24 and not (original % 1).any() and not (time[1:] == time[:-1]).any():
        return 0.0
    return float(np.spacing(np.float32(largest))) / 2
