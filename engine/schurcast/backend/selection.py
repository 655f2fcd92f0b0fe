"""Turns `backend=` and `threads=` into a back end."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from numbers import Integral
from typing import TypeVar

from schurcast.backend.arrays import is_out_of_memory
from schurcast.backend.devices import gpu_backend, is_started, on_gpu
from schurcast.backend.fallback import FallbackBackend
from schurcast.backend.interface import Backend
from schurcast.backend.machine import available_cores
from schurcast.backend.native import NativeBackend
from schurcast.errors import BackendError, InputError, TooLargeError
from schurcast.notes import Note, Option, message_of

_NAMES = {"auto": "auto", "cpu": "numpy", "cuda": "cupy", "numpy": "numpy", "cupy": "cupy"}
# In candidates of a whole spectrum, which take one core about 10 ns each. A process's first use of
# a GPU must also pay for starting CUDA and compiling the kernels, which is some seconds.
_GPU_WORK_THRESHOLD = 2e7
_FIRST_USE_FACTOR = 25

_INTEGERS = (int, Integral)  # int first, since the abstract class is slow to test
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class BackendRequest:
    """Checked settings. They can travel to a worker, which then finds its own kernels."""

    name: str
    threads: int
    on_worker: bool = False
    device: int | None = None

    @classmethod
    def parse(cls, backend: str, threads: int | None) -> "BackendRequest":
        source: Option | str = Option("backend")
        if backend == "auto":
            backend = os.environ.get("SCHURCAST_BACKEND", "").strip().lower() or "auto"
            source = "SCHURCAST_BACKEND"
        if not isinstance(backend, str) or backend not in _NAMES:
            kind = "{source} is {value!r}; use one of {names}."
            raise InputError(Note(kind, source=source, value=backend, names=", ".join(_NAMES)))
        if threads is not None and (not isinstance(threads, _INTEGERS) or threads < 1):
            kind = "{--threads} is {value!r}; give 1 or more, or leave it out for all cores."
            raise InputError(Note(kind, value=threads))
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


def _pays(request: BackendRequest, work: float) -> bool:
    return (
        request.name == "auto"
        and work >= _GPU_WORK_THRESHOLD * (1 if is_started() else _FIRST_USE_FACTOR)
        and _has_cupy()
    )


def select_backend(request: BackendRequest, work: float = 0, device_input: bool = False) -> Backend:
    """On the current device. `work` counts the job's candidates, or their equal in time."""
    if request.name == "cupy" or (device_input and request.name == "auto"):
        return gpu_backend(request.threads)
    if _pays(request, work):
        with suppress(BackendError):
            return gpu_backend(request.threads)
    return cpu_backend(request.threads)


def run_on_backend(
    job: Callable[[Backend], _Result],
    request: BackendRequest,
    work: float = 0,
    input_device: int | None = None,
) -> _Result:
    """On the input's device or the request's.

    Under "auto", a job that the GPU cannot hold goes to the CPU.
    """
    is_required = request.name == "cupy" or (input_device is not None and request.name == "auto")
    if is_required or _pays(request, work):
        device = request.device if input_device is None else input_device
        try:
            with on_gpu(request.threads, device, request.on_worker) as backend:
                return job(backend)
        except BackendError:
            if is_required:
                raise
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if is_required:
                reason = f"The GPU ran out of memory ({error})."
                if isinstance(error, TooLargeError):
                    reason = message_of(error)
                kind = "{reason} Narrow the grid, or give host arrays and {--backend=cpu}."
                raise TooLargeError(Note(kind, reason=reason)) from None
    return job(cpu_backend(request.threads))
