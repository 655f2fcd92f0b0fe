"""Tells host arrays from device arrays without importing CuPy."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from types import ModuleType
from typing import ParamSpec, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from schurcast.types import Array

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether the value is of an optional library's class, without importing the library.

    A module is listed while another thread is still importing it. Until the class is there,
    nothing can be an instance of it.
    """
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def on_device(value: object) -> TypeGuard[Array]:
    return is_instance(value, "cupy", "ndarray")


def namespace(*values: object) -> ModuleType:
    """CuPy if any value is a device array, and otherwise NumPy."""
    return sys.modules["cupy"] if any(map(on_device, values)) else np


def to_host(value: ArrayLike) -> Array:
    if not on_device(value):
        return np.asarray(value)
    with using_device(device_of(value)):
        return value.get()  # type: ignore[attr-defined]


def device_of(*values: object) -> int | None:
    """The GPU that holds the first device array."""
    return next((value.device.id for value in values if on_device(value)), None)  # type: ignore[attr-defined]


def using_device(device: int | None) -> AbstractContextManager[object]:
    return nullcontext() if device is None else sys.modules["cupy"].cuda.Device(device)


def is_out_of_memory(error: BaseException) -> bool:
    """cuFFT and the runtime report it by a status code, in errors of their own."""
    kind, code = type(error).__name__, getattr(error, "result", getattr(error, "status", None))
    return isinstance(error, MemoryError) or (
        kind in ("CuFFTError", "CUDARuntimeError", "CUDADriverError") and code == 2
    )


def on_device_of_input(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Runs the function on the GPU that holds its first device array, if there is one."""

    @wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with using_device(device_of(*args, *kwargs.values())):
            return function(*args, **kwargs)

    return wrapped
