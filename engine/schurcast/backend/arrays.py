"""Tells host arrays from device arrays without importing CuPy."""

import sys
from types import ModuleType
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from schurcast.types import Array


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
    return value.get() if on_device(value) else np.asarray(value)  # type: ignore[attr-defined]
