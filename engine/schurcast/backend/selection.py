"""Turns `backend=` and `threads=` into a back end."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from numbers import Integral

from schurcast.backend.devices import gpu_backend
from schurcast.backend.fallback import FallbackBackend
from schurcast.backend.interface import Backend
from schurcast.backend.machine import available_cores
from schurcast.backend.native import NativeBackend
from schurcast.errors import BackendError, InputError

_NAMES = {"auto": "auto", "cpu": "numpy", "cuda": "cupy", "numpy": "numpy", "cupy": "cupy"}
# Candidates that take a CPU about as long as starting CUDA is commonly said to; not measured.
_GPU_WORK_THRESHOLD = 2e7


@dataclass(frozen=True)
class BackendRequest:
    """Checked settings. They can travel to a worker, which then finds its own kernels."""

    name: str
    threads: int
    on_worker: bool = False

    @classmethod
    def parse(cls, backend: str, threads: int | None) -> "BackendRequest":
        source = "backend"
        if backend == "auto":
            backend = os.environ.get("SCHURCAST_BACKEND", "").strip().lower() or "auto"
            source = "SCHURCAST_BACKEND"
        if not isinstance(backend, str) or backend not in _NAMES:
            raise InputError(f"{source} is {backend!r}; use one of {', '.join(_NAMES)}.")
        if threads is not None and (not isinstance(threads, Integral) or threads < 1):
            raise InputError(f"threads is {threads!r}; give 1 or more, or None for all cores.")
        return cls(_NAMES[backend], available_cores() if threads is None else int(threads))


def cpu_backend(threads: int = 1) -> Backend:
    if os.environ.get("SCHURCAST_NATIVE") == "0":
        return FallbackBackend(threads)
    try:
        return NativeBackend(threads)
    except ImportError:
        return FallbackBackend(threads)


@cache
def _has_cupy() -> bool:
    return find_spec("cupy") is not None


def select_backend(request: BackendRequest, work: float = 0, device_input: bool = False) -> Backend:
    """`work` counts the candidate frequencies that the job will score, or their equal in time."""
    if request.name == "numpy" or (
        request.name == "auto"
        and not device_input
        and (work < _GPU_WORK_THRESHOLD or not _has_cupy())
    ):
        return cpu_backend(request.threads)
    own_device = request.on_worker and not device_input
    if request.name == "cupy" or device_input:
        return gpu_backend(request.threads, own_device)
    with suppress(BackendError):
        return gpu_backend(request.threads, own_device)
    return cpu_backend(request.threads)
