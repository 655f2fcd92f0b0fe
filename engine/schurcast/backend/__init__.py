"""The compiled kernels, their NumPy fallback and CUDA, behind the same two interfaces."""

from schurcast.backend.arrays import adopt, namespace, on_device, to_host
from schurcast.backend.batch import Batch, Grid, GridSlice
from schurcast.backend.constants import ILL_CONDITIONED, MAX_TERMS
from schurcast.backend.interface import Backend, ForecastKernels, GeneticSettings, ScanKernels
from schurcast.backend.machine import available_memory, single_threaded_blas
from schurcast.backend.selection import BackendRequest, select_backend

__all__ = [
    "ILL_CONDITIONED",
    "MAX_TERMS",
    "Backend",
    "BackendRequest",
    "Batch",
    "ForecastKernels",
    "GeneticSettings",
    "Grid",
    "GridSlice",
    "ScanKernels",
    "adopt",
    "available_memory",
    "namespace",
    "on_device",
    "select_backend",
    "single_threaded_blas",
    "to_host",
]
