"""Finds a GPU that works, or says why there is none."""

import importlib
import itertools
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from schurcast.backend.arrays import is_out_of_memory
from schurcast.backend.cuda import CudaBackend
from schurcast.backend.selftest import TOLERANCE, largest_error
from schurcast.errors import BackendError, SelfTestError

_INSTALL = (
    "Install the extra for your driver's CUDA version, which nvidia-smi shows: "
    "schurcast[cuda12] or schurcast[cuda13]."
)
_OLDEST_FOR_CUDA_13 = 75  # compute capability
_FORKED = (
    "CUDA was started before this process was forked, and cannot be used in it. Start the workers "
    'with multiprocessing.get_context("spawn").'
)


class _State:
    """What is known of the devices. A verdict is None for one that works."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.verdicts: dict[tuple[ModuleType, int | None], BackendError | None] = {}
        self.has_started = self.is_forked = False

    def after_fork(self) -> None:
        self.lock, self.is_forked = threading.Lock(), self.has_started


_state = _State()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_state.after_fork)
_this_thread = threading.local()
_thread_numbers = itertools.count()


def _first_line(error: Exception) -> str:
    return next(filter(str.strip, str(error).splitlines()), type(error).__name__).strip()


def _driver_failure(cupy: ModuleType) -> BackendError | None:
    """CuPy's failures share no base class below Exception."""
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return BackendError(
            f"CuPy is installed, but the NVIDIA driver is missing, too old or sees no GPU "
            f"({_first_line(error)}). Check that nvidia-smi lists a GPU, or install a driver."
        )
    _state.has_started = True
    return (
        None
        if count
        else BackendError(
            "The NVIDIA driver sees no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES."
        )
    )


def _self_test_failure(cupy: ModuleType) -> BackendError | None:
    """Raises for a GPU that is full, which is no verdict: it may have room the next time."""
    try:
        deviation = largest_error(CudaBackend(cupy))
    except Exception as error:
        if is_out_of_memory(error):
            raise BackendError(
                f"The GPU has no free memory ({_first_line(error)}). Free some, and try again."
            ) from None
        remedy = _INSTALL
        with suppress(Exception):
            if int(cupy.cuda.Device().compute_capability) < _OLDEST_FOR_CUDA_13:
                remedy = (
                    "CUDA 13 cannot compile for a GPU below capability 7.5; install "
                    "schurcast[cuda12], whatever the driver."
                )
        return BackendError(f"The CUDA kernels could not be run ({_first_line(error)}). {remedy}")
    if deviation < TOLERANCE:
        return None
    return SelfTestError(
        f"The GPU failed its self-test, with an error of {deviation:.1e}. Please report this "
        "with the output of `schurcast doctor`."
    )


def _require(cupy: ModuleType, device: int | None) -> None:
    """Checks the driver, or the current device, once for all threads."""
    with _state.lock:
        if (cupy, device) not in _state.verdicts:
            _state.verdicts[cupy, device] = (
                _driver_failure if device is None else _self_test_failure
            )(cupy)
    if (failure := _state.verdicts[cupy, device]) is not None:
        raise type(failure)(f'{failure} backend="cpu" runs on the CPU.')


def _working_cupy() -> ModuleType:
    if _state.is_forked:
        raise BackendError(_FORKED)
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise BackendError(
            f'CuPy cannot be imported ({_first_line(error)}). {_INSTALL} backend="cpu" runs on '
            "the CPU."
        ) from None
    _require(cupy, None)
    return cupy


def is_started() -> bool:
    """Whether a GPU has passed its self-test, so that the first compilation has been paid for."""
    return any(
        device is not None and verdict is None for (_, device), verdict in _state.verdicts.items()
    )


def current_device() -> int | None:
    """The caller's, if it has imported CuPy and has a GPU."""
    if hasattr(sys.modules.get("cupy"), "cuda"):
        with suppress(BackendError):
            return _working_cupy().cuda.runtime.getDevice()
    return None


def _worker_number() -> int:
    """Consecutive for the workers of a Dask cluster, a process pool or a thread pool."""
    if get_worker := getattr(sys.modules.get("distributed"), "get_worker", None):
        with suppress(ValueError):
            name = get_worker().name
            # dask-cuda has already put each worker's own GPU first among the visible ones.
            if "dask_cuda" in sys.modules:
                return 0
            if isinstance(name, int):
                return name
    if not hasattr(_this_thread, "number"):
        _this_thread.number = next(_thread_numbers)
    return _this_thread.number + sum(multiprocessing.current_process()._identity)


def gpu_backend(threads: int = 1) -> CudaBackend:
    """On the current device."""
    cupy = _working_cupy()
    _require(cupy, cupy.cuda.runtime.getDevice())
    return CudaBackend(cupy, threads)


@contextmanager
def on_gpu(threads: int, device: int | None, is_worker: bool) -> Iterator[CudaBackend]:
    """On this device; without one, a worker takes its turn among them, and others the current one.

    A worker gets a stream of its own, so that one's copies and waits overlap another's kernels.
    """
    cupy = _working_cupy()
    if device is None:
        runtime = cupy.cuda.runtime
        device = _worker_number() % runtime.getDeviceCount() if is_worker else runtime.getDevice()
    with cupy.cuda.Device(device):
        backend = gpu_backend(threads)
        if not is_worker:
            yield backend
            return
        streams = vars(_this_thread).setdefault("streams", {})
        if (cupy, device) not in streams:
            streams[cupy, device] = cupy.cuda.Stream(non_blocking=True)
        with streams[cupy, device]:
            yield backend
