"""Finds a GPU that works, or says why there is none."""

import importlib
import itertools
import multiprocessing
import sys
import threading
from contextlib import suppress
from functools import cache
from types import ModuleType

from schurcast.backend.cuda import CudaBackend
from schurcast.backend.selftest import TOLERANCE, largest_error
from schurcast.errors import BackendError, SelfTestError

_INSTALL = (
    "Install the extra for your driver's CUDA version, which nvidia-smi shows: "
    "schurcast[cuda12] or schurcast[cuda13]."
)

_this_thread = threading.local()
_thread_numbers = itertools.count()


def _first_line(error: Exception) -> str:
    return next(filter(str.strip, str(error).splitlines()), type(error).__name__).strip()


@cache
def _why_unusable(cupy: ModuleType) -> str | None:
    """CuPy's failures share no base class below Exception."""
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return (
            f"CuPy is installed, but the NVIDIA driver is missing, too old or sees no GPU "
            f"({_first_line(error)}). Check that nvidia-smi lists a GPU, or install a driver."
        )
    if count == 0:
        return "The NVIDIA driver sees no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES."
    try:
        deviation = largest_error(CudaBackend(cupy))
    except Exception as error:
        return f"The CUDA kernels could not be run ({_first_line(error)}). {_INSTALL}"
    if not deviation < TOLERANCE:
        raise SelfTestError(
            f"The GPU failed its self-test, with an error of {deviation:.1e}. Please report this "
            "with the output of `schurcast doctor`."
        )
    return None


def _worker_number() -> int:
    """Consecutive for the workers of a Dask cluster, a process pool or a thread pool."""
    if get_worker := getattr(sys.modules.get("distributed"), "get_worker", None):
        with suppress(ValueError):
            if isinstance(name := get_worker().name, int):
                return name
    if not hasattr(_this_thread, "number"):
        _this_thread.number = next(_thread_numbers)
    return _this_thread.number + sum(multiprocessing.current_process()._identity)


def gpu_backend(threads: int = 1, own_device: bool = False) -> CudaBackend:
    """On the current device or, with `own_device`, on the one that is this worker's turn."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        reason: str | None = f"CuPy cannot be imported ({_first_line(error)}). {_INSTALL}"
    else:
        reason = _why_unusable(cupy)
    if reason is not None:
        raise BackendError(f'{reason} backend="cpu" runs on the CPU.')
    if own_device:
        cupy.cuda.Device(_worker_number() % cupy.cuda.runtime.getDeviceCount()).use()
    return CudaBackend(cupy, threads)
