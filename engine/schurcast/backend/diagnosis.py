"""Which back ends run here, and whether they are right."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import BackendError
from .checkup import TOLERANCE, largest_error
from .devices import FAILED_CHECK, gpu_backend
from .interface import Backend
from .native import NativeBackend, instruction_sets
from .selection import cpu_backend
from .twins import TwinBackend


class Finding(NamedTuple):
    name: str
    verdict: str  # "ok", "missing" or "WRONG"
    detail: str


def _tested(name: str, backend: Backend, remark: str) -> Finding:
    error = largest_error(backend)
    return Finding(
        name,
        "ok" if error < TOLERANCE else "WRONG",
        f"error {error:.0e} against least squares{remark}",
    )


def examine_backends() -> Iterator[Finding]:
    candidates: list[Backend] = [TwinBackend()]
    try:
        candidates += [NativeBackend(1, name) for name in instruction_sets()]
    except ImportError as error:
        remedy = "For full speed, install a C++17 compiler and reinstall schurcast."
        yield Finding("numpy (compiled)", "missing", f"{error}. {remedy}")
    reason = " because SCHURCAST_NATIVE=0" if os.environ.get("SCHURCAST_NATIVE") == "0" else ""
    for backend in reversed(candidates):
        yield _tested(
            f"numpy ({backend.kernels})",
            backend,
            f"; in use{reason}" * (backend.kernels == cpu_backend().kernels),
        )
    try:
        gpu = gpu_backend()
    except BackendError as error:
        yield Finding("cupy", "WRONG" if FAILED_CHECK in str(error) else "missing", str(error))
    else:
        runtime = gpu.xp.cuda.runtime
        devices = [
            runtime.getDeviceProperties(k)["name"].decode() for k in range(runtime.getDeviceCount())
        ]
        yield _tested("cupy", gpu, f"; {', '.join(devices)}")
