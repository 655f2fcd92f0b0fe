"""Turns `backend=` and `threads=` into a back end."""

import os
from dataclasses import dataclass
from numbers import Integral

from ..errors import InputError
from .interface import Backend
from .machine import available_cores
from .native import NativeBackend
from .twins import TwinBackend

_NAMES = ("auto", "numpy", "cupy")


@dataclass(frozen=True)
class BackendRequest:
    """Checked settings. They can travel to a worker, which then finds its own kernels."""

    name: str
    threads: int

    @classmethod
    def parse(cls, backend: str, threads: int | None) -> "BackendRequest":
        source = "backend"
        if backend == "auto":
            backend = os.environ.get("SCHURCAST_BACKEND", "").strip().lower() or "auto"
            source = "SCHURCAST_BACKEND"
        if backend not in _NAMES:
            raise InputError(f"{source} is {backend!r}; use one of {', '.join(_NAMES)}.")
        if threads is not None and (not isinstance(threads, Integral) or threads < 1):
            raise InputError(f"threads is {threads!r}; give 1 or more, or None for all cores.")
        return cls(backend, available_cores() if threads is None else int(threads))


def cpu_backend(threads: int = 1) -> Backend:
    if os.environ.get("SCHURCAST_NATIVE") == "0":
        return TwinBackend(threads)
    try:
        return NativeBackend(threads)
    except ImportError:
        return TwinBackend(threads)


def select_backend(request: BackendRequest, work: float = 0, device_input: bool = False) -> Backend:
    """`work` counts the candidate frequencies that the job will score."""
    return cpu_backend(request.threads)
