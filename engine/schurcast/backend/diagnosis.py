"""Which back ends run here, and whether they are right."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from schurcast.backend.devices import gpu_backend
from schurcast.backend.fallback import FallbackBackend
from schurcast.backend.interface import Backend
from schurcast.backend.native import NativeBackend, instruction_sets
from schurcast.backend.selection import cpu_backend
from schurcast.backend.selftest import TOLERANCE, largest_error
from schurcast.errors import BackendError, SelfTestError
from schurcast.notes import message_of


class BackendReport(NamedTuple):
    name: str
    verdict: str  # "ok", "missing" or "WRONG"
    detail: str


def _tested(name: str, backend: Backend, remark: str) -> BackendReport:
    error = largest_error(backend)
    return BackendReport(
        name,
        "ok" if error < TOLERANCE else "WRONG",
        f"error {error:.0e} against least squares{remark}",
    )


def examine_backends() -> Iterator[BackendReport]:
    candidates: list[Backend] = [FallbackBackend()]
    try:
        candidates += [NativeBackend(1, name) for name in instruction_sets()]
    except ImportError as error:
        remedy = "For full speed, install a C++17 compiler and reinstall schurcast."
        yield BackendReport("cpu (compiled)", "missing", f"{error}. {remedy}")
    reason = " because SCHURCAST_NATIVE=0" if os.environ.get("SCHURCAST_NATIVE") == "0" else ""
    for backend in reversed(candidates):
        yield _tested(
            f"cpu ({backend.kernels})",
            backend,
            f"; in use{reason}" * (backend.kernels == cpu_backend().kernels),
        )
    try:
        gpu = gpu_backend()
        runtime = gpu.xp.cuda.runtime
        devices = [
            runtime.getDeviceProperties(k)["name"].decode() for k in range(runtime.getDeviceCount())
        ]
        yield _tested("cuda", gpu, f"; {', '.join(devices)}")
    except BackendError as error:
        verdict = "WRONG" if isinstance(error, SelfTestError) else "missing"
        yield BackendReport("cuda", verdict, message_of(error))
