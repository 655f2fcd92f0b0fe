"""Tells host arrays from device arrays without importing CuPy."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from importlib import import_module
from types import ModuleType
from typing import ParamSpec, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from schurcast.errors import BackendError
from schurcast.types import Array

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Value = TypeVar("_Value")

_DLPACK_CUDA = (2, 13)  # kDLCUDA and kDLCUDAManaged
_ON_HOST = (np.ndarray, float, int)


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether the value is of an optional library's class, without importing the library.

    A module is listed while another thread is still importing it. Until the class is there,
    nothing can be an instance of it.
    """
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _dlpack_device(value: object) -> int | None:
    """DLPack's code for the kind of memory that holds the value, if it is such an array."""
    if not hasattr(type(value), "__dlpack_device__"):
        return None
    try:
        return int(value.__dlpack_device__()[0])  # type: ignore[attr-defined]
    except (TypeError, ValueError, BufferError):  # as from an Arrow array of text, or with nulls
        return None


def on_device(value: object) -> TypeGuard[Array]:
    """Whether it is an array on a GPU: CuPy's, or another library's that `adopt` can wrap."""
    if value is None or isinstance(value, _ON_HOST):
        return False
    return (
        is_instance(value, "cupy", "ndarray")
        or _dlpack_device(value) in _DLPACK_CUDA
        or hasattr(value, "__cuda_array_interface__")
    )


def adopt(value: _Value) -> _Value | Array:
    """Another library's array as CuPy's or NumPy's, in the same memory. All else is unchanged."""
    if isinstance(value, np.ndarray) or is_instance(value, "cupy", "ndarray"):
        return value
    if not on_device(value):
        is_only_dlpack = not hasattr(value, "__array__") and _dlpack_device(value) is not None
        return np.from_dlpack(value) if is_only_dlpack else value  # type: ignore[arg-type]
    try:
        cupy = import_module("cupy")
    except ImportError:
        raise BackendError(
            f"A {type(value).__name__} on a GPU needs CuPy. Install schurcast[cuda12] or "
            "schurcast[cuda13], or copy it to the host."
        ) from None
    # DLPack comes first, since it orders our stream after the one that wrote the array.
    if _dlpack_device(value) is None:
        return cupy.asarray(value)
    with cupy.cuda.Device(value.__dlpack_device__()[1]):
        return cupy.from_dlpack(value)


def namespace(*values: object) -> ModuleType:
    """CuPy if any value is a device array, and otherwise NumPy."""
    return import_module("cupy") if any(map(on_device, values)) else np


def to_host(value: ArrayLike) -> Array:
    if type(value) is np.ndarray:
        return value
    array = adopt(value)
    if not on_device(array):
        return np.asarray(array)
    with using_device(device_of(array)):
        return array.get()  # type: ignore[attr-defined]


def device_of(*values: object) -> int | None:
    """The GPU that holds the first device array."""
    for value in values:
        if on_device(value):
            return adopt(value).device.id  # type: ignore[attr-defined]
    return None


def using_device(device: int | None) -> AbstractContextManager[object]:
    return nullcontext() if device is None else sys.modules["cupy"].cuda.Device(device)


def is_out_of_memory(error: BaseException) -> bool:
    """cuFFT and the runtime report it by a status code, in errors of their own."""
    kind = type(error).__name__
    code = getattr(error, "result", getattr(error, "status", None))
    return isinstance(error, MemoryError) or (
        kind in ("CuFFTError", "CUDARuntimeError", "CUDADriverError") and code == 2
    )


def on_device_of_input(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Adopts the function's arrays, and runs it on the GPU that holds the first, if any does."""

    @wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        values = [adopt(value) for value in args]
        options = {name: adopt(value) for name, value in kwargs.items()}
        with using_device(device_of(*values, *options.values())):
            return function(*values, **options)  # type: ignore[arg-type]

    return wrapped
