"""Checks of settings, and the conversion of whatever holds numbers to float64."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral
from typing import Any

import numpy as np

from schurcast.backend import namespace, on_device
from schurcast.backend.arrays import adopt
from schurcast.errors import InputError, TooLargeError
from schurcast.notes import Note, Option, Row
from schurcast.types import Array

MAX_BYTES = 4 << 30  # of one file, unpacked


def bad_option(name: str, value: object, remedy: str) -> InputError:
    """`name`: an argument's, or a phrase for a part of one."""
    option = Option(name) if name.isidentifier() else name
    return InputError(
        Note("{option} is {value}; {remedy}.", option=option, value=repr(value), remedy=remedy)
    )


def whole_number(value: object, name: str, least: int = 1, most: float = math.inf) -> int:
    is_whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    if not is_whole or not least <= (number := int(value)) <= most:  # type: ignore[call-overload]
        span = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise bad_option(name, value, f"give a whole number {span}")
    return number


def real_number(
    value: object,
    name: str,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    above: bool = False,
) -> float:
    """A finite number in [least, most], or in (least, most] with `above`."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not (math.isfinite(number) and least <= number <= most) or (above and number == least):
        lower = f" {'above' if above else 'of at least'} {least:g}" if least > -math.inf else ""
        upper = f" and at most {most:g}" if most < math.inf else ""
        raise bad_option(name, value, f"give a finite number{lower}{upper}")
    return number


def check_size(size: float, what: str = "It") -> None:
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{what} holds {size / 2**30:,.1f} GiB or more when unpacked, and the limit is "
            f"{MAX_BYTES >> 30} GiB a file. Split it, or load it yourself and pass arrays."
        )


def as_list(value: object) -> list[object]:
    """The items of a setting that may hold none, one or several."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and np.ndim(value) else [value]  # type: ignore[arg-type]


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise bad_option(name, value, f"use one of {', '.join(choices)}")
    return value


def has_unit(value: object) -> bool:
    return hasattr(getattr(value, "unit", None), "physical_type")


def mask_of(values: object) -> Array | None:
    """The mask of a NumPy or astropy masked array, if it hides anything."""
    mask = None if type(values) is np.ndarray else getattr(values, "mask", None)
    return np.asarray(mask) if isinstance(mask, np.ndarray | np.bool_) and mask.any() else None


def as_floats(values: Any, name: str) -> Array:
    """float64, with NaN for what is masked or null. It may be the caller's array: never write."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    values = adopt(values)
    try:
        if on_device(values):
            array = values
        elif hasattr(values, "iloc") or hasattr(values, "isna"):
            array = (
                values.to_numpy() if _is_plain(values) else values.to_numpy(float, na_value=np.nan)
            )
        else:
            array = np.asarray(getattr(values, "unmasked", values))
        if array.dtype.kind in "cMm":
            raise TypeError(f"its type is {array.dtype}")
        floats = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold real numbers ({error}). Convert it, with NaN for what is missing."
        ) from None
    mask = mask_of(values)
    return floats if mask is None else np.where(mask, np.nan, floats)


def _is_plain(pandas_values: object) -> bool:
    dtype = getattr(pandas_values, "dtype", None)
    return dtype is not None and dtype.kind in "cMm"


def as_vector(values: object, name: str) -> Array:
    array = as_floats(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"{name} has the shape {array.shape}; give one value a sample, in one dimension."
        )
    return array


def bad_sample(row: Row, value: float, count: int, remedy: object) -> Note:
    """`row` is the first of `count` that have such a value."""
    return Note(
        "{row} is {value:g}{others}; {remedy}.",
        row=row,
        value=float(value),
        others=f" (and {count - 1} more)" if count > 1 else "",
        remedy=remedy,
    )


def refuse_where(bad: Array, values: Array, name: str, remedy: object) -> None:
    """Names the first position at which `bad` holds, if there is one."""
    if not bad.any():
        return
    positions = namespace(bad).flatnonzero(bad)
    first = int(positions[0])
    raise InputError(bad_sample(Row(first, name), values[first], len(positions), remedy))
