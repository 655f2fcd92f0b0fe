"""Tells host arrays from device arrays without importing CuPy."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # of NumPy or of CuPy
Floats: TypeAlias = NDArray[np.float64]


def on_device(value: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(value, cupy.ndarray)


def namespace(*values: object) -> Any:
    """CuPy if any value is a device array, and otherwise NumPy."""
    return sys.modules["cupy"] if any(map(on_device, values)) else np


def to_host(value: Array) -> NDArray[Any]:
    return value.get() if on_device(value) else np.asarray(value)
