"""Device arrays that live in NumPy, and refuse what CuPy refuses or would get wrong."""

import inspect
import itertools
import operator
import re
import threading
from collections import defaultdict
from dataclasses import dataclass
from types import SimpleNamespace

import cupy as real_cupy
import numpy as np


@dataclass
class Ledger:
    synchronisations: int = 0
    bytes_to_host: int = 0
    largest_allocation: float = np.inf
    refused_allocations: int = 0

    def wait(self, size=8):
        current.stream.synchronize()
        self.synchronisations += 1
        self.bytes_to_host += size


class StreamRace(RuntimeError):
    """An array was used on one stream while another might still have been writing it."""


class Stream:
    """Nothing is ever finished until somebody waits for it, which is the worst that a GPU can do.

    Work is numbered as it is queued. A stream sees another's work once the host has waited for
    that work, or the stream for an event after it.
    """

    def __init__(self, non_blocking=True):
        assert non_blocking, "only streams that ignore the default one are modelled"
        self.queued = self.finished = 0
        self.awaited = {}

    def __enter__(self):
        self.outer, current.entered = current.entered, self
        return self

    def __exit__(self, *_):
        current.entered = self.outer

    def record(self):
        self.queued = next(_tickets)
        return self, self.queued

    def wait_event(self, event):
        self.awaited[event[0]] = event[1]

    def synchronize(self):
        self.finished = self.queued
        for stream, ticket in list(self.awaited.items()):
            stream.finished = max(stream.finished, ticket)

    def check(self, event):
        stream, ticket = event
        if stream is not self and ticket > max(stream.finished, self.awaited.get(stream, 0)):
            raise StreamRace("The array was written on another stream, and nothing waited for it")


_tickets, _default_streams = itertools.count(1), defaultdict(Stream)


class _Current(threading.local):
    device = 0
    entered = None

    @property
    def stream(self):
        return self.entered or _default_streams[self.device]


ledger, current = Ledger(), _Current()

_SHARED_ATTRIBUTES = {
    "shape",
    "ndim",
    "size",
    "dtype",
    "flags",
    "nbytes",
    "T",
    "mT",
    "real",
    "imag",
}
_SYNCHRONISING_METHODS = {"nonzero", "item", "tolist"}


def wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        if value.nbytes > ledger.largest_allocation and value.base is None:
            ledger.refused_allocations += 1
            raise MemoryError(f"Out of memory allocating {value.nbytes:,} bytes")
        return ndarray(np.asarray(value))
    return tuple(map(wrap, value)) if isinstance(value, tuple | list) else value


def unwrap(value, host_allowed=False):
    if isinstance(value, ndarray):
        if value.device.id != current.device:
            raise ValueError("The array's device is not the current one")
        current.stream.check(value._written)
        return value._host
    if isinstance(value, np.ndarray) and not host_allowed:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>: a host array met a device array")
    if isinstance(value, tuple | list):
        return type(value)(unwrap(item, host_allowed) for item in value)
    return value


def check_call(real, args, kwargs):
    """Binds the call to the real function's signature. Compiled ones state it in their doc."""
    try:
        inspect.signature(real).bind(*args, **kwargs)
    except ValueError:
        first_line = (real.__doc__ or "").strip().partition("\n")[0]
        if unknown := set(kwargs) - set(re.findall(r"\w+", first_line)):
            raise TypeError(f"{real} takes no {unknown}") from None


def run(function, args, kwargs, host_allowed=False):
    with np.errstate(all="ignore"):
        options = {name: unwrap(value, host_allowed) for name, value in kwargs.items()}
        return wrap(function(*unwrap(args, host_allowed), **options))


def _index(key):
    key = unwrap(key, host_allowed=True)
    for part in key if isinstance(key, tuple) else (key,):
        if getattr(part, "dtype", None) == np.bool_:
            ledger.wait()
    return key


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        self._host, self.device = host, SimpleNamespace(id=current.device)
        self._written = current.stream.record()

    def get(self):
        current.stream.check(self._written)
        ledger.wait(self._host.nbytes)
        return self._host.copy()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use .get()")

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        current.stream.check(self._written)
        return wrap(self._host[_index(key)])

    def __setitem__(self, key, value):
        if isinstance(value, tuple | list):
            raise TypeError("A sequence cannot be assigned to a device array")
        self._host[_index(key)] = unwrap(value)
        self._written = current.stream.record()

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real = getattr(real_cupy.ndarray, name)
        current.stream.check(self._written)
        if name in _SHARED_ATTRIBUTES:
            value = getattr(self._host, name)
            return wrap(value) if isinstance(value, np.ndarray) else value

        def method(*args, **kwargs):
            check_call(real, (self, *args), kwargs)
            if name in _SYNCHRONISING_METHODS:
                ledger.wait(self._host.nbytes)
            if name in ("item", "tolist"):
                return getattr(self._host, name)()
            return run(getattr(self._host, name), args, kwargs)

        return method


class Foreign:
    """Another library's array on the GPU, such as Numba's, which offers only the CUDA protocol."""

    def __init__(self, array):
        self.array, self.shape, self.ndim = array, array.shape, array.ndim

    def __len__(self):
        return self.shape[0]

    @property
    def __cuda_array_interface__(self):
        return self.array._host.__array_interface__


class Tensor:
    """One that offers only DLPack."""

    __init__, __len__ = Foreign.__init__, Foreign.__len__

    def __dlpack__(self, **options):
        raise BufferError("A GPU's memory cannot be read on the host")

    def __dlpack_device__(self):
        return 2, self.array.device.id


def _operator(function, reflected=False):
    def method(*operands):
        if any(isinstance(operand, tuple | list) for operand in operands):
            raise TypeError("Unsupported type: a sequence met a device array")
        return run(function, operands[::-1] if reflected else operands, {})

    return method


def _conversion(kind):
    def method(self):
        ledger.wait()
        return kind(self._host)

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), True))
    setattr(ndarray, f"__i{_name}__", _operator(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name)))
for _kind in (float, int, bool, complex):
    setattr(ndarray, f"__{_kind.__name__}__", _conversion(_kind))
