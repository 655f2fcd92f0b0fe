"""A module that answers to the name `cupy`.

A function exists only if the installed CuPy has it, and its calls must fit CuPy's signature.
RawKernel launches go to the emulator, in alternating thread order.
"""

from types import MappingProxyType, ModuleType, SimpleNamespace

import numpy as np

from schurcast.backend.sources import file_of, source, source_of

from . import emulator
from .arrays import Foreign, Stream, check_call, current, ledger, ndarray, real_cupy, run, unwrap

_TAKE_HOST_ARRAYS = {"asarray", "array"}
_SYNCHRONISE = {"nonzero", "flatnonzero", "argwhere", "unique", "lstsq", "array_equal"}
_UFUNC_OPTIONS = {"out", "dtype", "casting"}


def _empty(shape, dtype=float):
    """Poisoned, so that a read before a write shows."""
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else -(2**30), dtype)


def _silent(function):
    """CuPy's factorisations return NaN where NumPy's raise."""

    def call(matrix, *others):
        if others and matrix.ndim > 2 and matrix.shape[:-2] != others[0].shape[:-2]:
            raise ValueError("solve needs equal batch shapes")
        try:
            return function(matrix, *others)
        except np.linalg.LinAlgError:
            return np.full((others[0] if others else matrix).shape, np.nan)

    return call


_REPLACED = {
    "empty": _empty,
    "array": np.array,
    **{name: _silent(getattr(np.linalg, name)) for name in ("solve", "inv", "cholesky")},
}


def _asarray(value, dtype=None):
    """A transfer copies; a device array is passed through."""
    value = value.array if isinstance(value, Foreign) else value
    return (
        np.asarray(unwrap(value), dtype) if isinstance(value, ndarray) else np.array(value, dtype)
    )


class _Mirror(ModuleType):
    def __init__(self, real, host):
        super().__init__(real.__name__)
        self._real, self._host = real, host

    def __getattr__(self, name):
        real = getattr(self._real, name)
        if not callable(real) or isinstance(real, type):
            return real
        host = _REPLACED.get(name) or getattr(self._host, name)

        def function(*args, **kwargs):
            if isinstance(real, real_cupy.ufunc):
                if set(kwargs) - _UFUNC_OPTIONS:
                    raise TypeError(f"{name} takes only {_UFUNC_OPTIONS}")
            else:
                check_call(real, args, kwargs)
            if name in _SYNCHRONISE:
                ledger.wait()
            if name == "asarray":
                return ndarray(_asarray(*args, **kwargs))
            return run(host, args, kwargs, name in _TAKE_HOST_ARRAYS)

        setattr(self, name, function)
        return function


def _like(real, **members):
    """A namespace whose every member the real object has too."""
    missing = [name for name in members if not hasattr(real, name)]
    assert not missing, f"{real} has no {missing}"
    return SimpleNamespace(**members)


def make(devices=1, edit_source=lambda source: source):
    """`edit_source` plants faults; `launches`, `devices_used` and `streams` keep count."""
    cupy = _Mirror(real_cupy, np)
    cupy.__spec__ = real_cupy.__spec__
    cupy.ndarray, cupy.launches, cupy.devices_used = ndarray, [], set()
    cupy.linalg, cupy.fft = _Mirror(real_cupy.linalg, np.linalg), _Mirror(real_cupy.fft, np.fft)
    tricks = _Mirror(real_cupy.lib.stride_tricks, np.lib.stride_tricks)
    cupy.lib = _like(real_cupy.lib, stride_tricks=tricks)

    def raw_kernel(code, name, options=()):
        real_cupy.RawKernel(code, name, options=options)
        # One library serves all the kernels of a file, which saves most of the compiling.
        assert code == source_of(name)
        code = edit_source(source(file_of(name)))

        def launch(grid, block, arguments):
            cupy.launches.append(name)
            cupy.devices_used.add(Device().id)
            current.stream.record()
            reverse = cupy.launches.count(name) % 2
            emulator.launch(code, name, grid, block, unwrap(arguments), reverse)

        return launch

    class Device:
        attributes = MappingProxyType({"MultiProcessorCount": 1})
        compute_capability = "80"

        def __init__(self, number=None):
            self.id = current.device if number is None else number
            assert 0 <= self.id < devices

        def __enter__(self):
            self.outer, current.device = current.device, self.id
            return self

        def __exit__(self, *_):
            current.device = self.outer

    runtime = _like(
        real_cupy.cuda.runtime,
        getDeviceCount=lambda: devices,
        getDevice=lambda: Device().id,
        getDeviceProperties=lambda _: {"name": b"emulated", "totalGlobalMem": 1 << 30},
        memGetInfo=lambda: (1 << 28, 1 << 30),
        deviceSynchronize=ledger.wait,
    )
    pool = _like(real_cupy.cuda.MemoryPool, free_bytes=lambda: 0, free_all_blocks=lambda: None)
    plans = _like(real_cupy.fft._cache.PlanCache, get_curr_memsize=lambda: 0, clear=lambda: None)
    cupy.RawKernel, cupy.get_default_memory_pool = raw_kernel, lambda: pool
    cupy.streams = []
    cupy.from_dlpack = lambda tensor: tensor.array

    def new_stream(non_blocking):
        cupy.streams.append(stream := Stream(non_blocking))
        return stream

    cupy.cuda = _like(
        real_cupy.cuda,
        runtime=runtime,
        Device=Device,
        Stream=new_stream,
        get_current_stream=lambda: current.stream,
    )
    cupy.fft.config = _like(real_cupy.fft.config, get_plan_cache=lambda: plans)
    return cupy
