"""Finds a GPU that works, or says why there is none."""

import importlib
import itertools
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from queue import SimpleQueue
from types import ModuleType
from typing import Any

from schurcast.backend.arrays import is_out_of_memory
from schurcast.backend.cuda import CudaBackend
from schurcast.backend.selftest import TOLERANCE, Check, screen_error, spectrum_error
from schurcast.errors import BackendError, SelfTestError
from schurcast.notes import Note

# One batch is prepared or copied while another computes, and a third is spare. Each further stream
# would only hold memory, since CuPy pools it by stream.
STREAMS_PER_GPU = 3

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
        self.verdicts: dict[tuple[ModuleType, int | None, Check | None], BackendError | None] = {}
        self.streams: dict[tuple[ModuleType, int], SimpleQueue[Any]] = {}  # the idle ones
        self.has_started = False
        self.is_forked = False

    def after_fork(self) -> None:
        self.lock = threading.Lock()
        self.is_forked = self.has_started


_state = _State()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_state.after_fork)
_this_thread = threading.local()
_thread_numbers = itertools.count()


def _first_line(error: Exception) -> str:
    return next(filter(str.strip, str(error).splitlines()), type(error).__name__).strip()


def _with_way_out(reason: str) -> Note:
    return Note("{reason} {--backend=cpu} runs on the CPU.", reason=reason)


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


def _self_test_failure(cupy: ModuleType, check: Check) -> BackendError | None:
    """Raises for a GPU that is full, which is no verdict: it may have room the next time."""
    try:
        deviation = check(CudaBackend(cupy))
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


def _require(cupy: ModuleType, device: int | None = None, check: Check | None = None) -> None:
    """Checks the driver, or some kernels on the current device, once for all threads."""
    key = cupy, device, check
    with _state.lock:
        if key not in _state.verdicts:
            failure = _driver_failure(cupy) if check is None else _self_test_failure(cupy, check)
            _state.verdicts[key] = failure
    if (failure := _state.verdicts[key]) is not None:
        raise type(failure)(_with_way_out(str(failure)))


def _working_cupy() -> ModuleType:
    if _state.is_forked:
        raise BackendError(_FORKED)
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        reason = f"CuPy cannot be imported ({_first_line(error)}). {_INSTALL}"
        raise BackendError(_with_way_out(reason)) from None
    _require(cupy)
    return cupy


def is_started() -> bool:
    """Whether a GPU has passed its self-test, so that the first compilation has been paid for."""
    verdicts = list(_state.verdicts.items())  # another thread may be adding one
    return any(check is not None and verdict is None for (_, _, check), verdict in verdicts)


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
    device = cupy.cuda.runtime.getDevice()
    _require(cupy, device, spectrum_error)
    # The screen's kernels are checked, and so compiled, only once a job needs them.
    return CudaBackend(cupy, threads, partial(_require, cupy, device, screen_error))


@contextmanager
def _worker_stream(cupy: ModuleType, device: int) -> Iterator[None]:
    """Waits for one of the device's few streams, and makes it the thread's current one.

    One worker's copies and waits then overlap another's kernels.
    """
    if getattr(_this_thread, "has_stream", False):
        yield
        return
    with _state.lock:
        if (cupy, device) not in _state.streams:
            streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(STREAMS_PER_GPU)]
            _state.streams[cupy, device] = SimpleQueue()
            for stream in streams:
                _state.streams[cupy, device].put(stream)
        idle = _state.streams[cupy, device]
    stream = idle.get()
    _this_thread.has_stream = True
    try:
        # A non-blocking stream waits for no other, so it is ordered by hand at both ends: after
        # whatever wrote its inputs, and before whoever reads its results.
        stream.wait_event(cupy.cuda.get_current_stream().record())
        with stream:
            yield
        stream.synchronize()
    finally:
        _this_thread.has_stream = False
        idle.put(stream)


@contextmanager
def on_gpu(threads: int, device: int | None, is_worker: bool) -> Iterator[CudaBackend]:
    """On this device; without one, a worker takes its turn among them, others the current one."""
    cupy = _working_cupy()
    if device is None:
        runtime = cupy.cuda.runtime
        device = _worker_number() % runtime.getDeviceCount() if is_worker else runtime.getDevice()
    # The back end is built inside the stream, since it copies tables that its kernels read.
    with cupy.cuda.Device(device), _worker_stream(cupy, device) if is_worker else nullcontext():
        yield gpu_backend(threads)
