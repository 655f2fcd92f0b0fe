"""The cores and memory that this process may use."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any


def _container_limit(name: str) -> list[int]:
    """The numbers in a control-group file, or none where there is no limit."""
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []


@cache
def _core_quota() -> float:
    limit = _container_limit("cpu.max")
    return math.ceil(limit[0] / limit[1]) if len(limit) == 2 else math.inf


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _core_quota()))


@cache
def available_memory() -> int:
    """Bytes of main memory, or the container's share of it; 64 GiB where that cannot be told."""
    physical = 64 << 30
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_container_limit("memory.max")])


class _BlasCap:
    """The cap is process-wide, so the first thread in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None

    def renew_lock(self) -> None:
        self.lock = threading.Lock()


_cap = _BlasCap()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cap.renew_lock)


@cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keeps BLAS threads from competing with ours, and their number from changing the rounding."""
    with _cap.lock:
        if _cap.holders == 0:
            _cap.limiter = _blas_libraries().limit(limits=1)
        _cap.holders += 1
    try:
        yield
    finally:
        with _cap.lock:
            _cap.holders -= 1
            if _cap.holders == 0:
                _cap.limiter.restore_original_limits()
