"""NumPy or CuPy behind one interface. Nothing outside this package knows which is in use."""

from .arrays import Array, Floats, namespace, on_device, to_host
from .batch import MAX_TERMS, UNSURE, Batch, Evolution, Grid, Slice
from .interface import Backend
from .machine import available_memory, single_threaded_blas
from .selection import BackendRequest, select_backend

__all__ = [
    "MAX_TERMS",
    "UNSURE",
    "Array",
    "Backend",
    "BackendRequest",
    "Batch",
    "Evolution",
    "Floats",
    "Grid",
    "Slice",
    "available_memory",
    "namespace",
    "on_device",
    "select_backend",
    "single_threaded_blas",
    "to_host",
]
