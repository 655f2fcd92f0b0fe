import os
import shutil
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from schurcast import BackendError
from schurcast.backend import native
from schurcast.backend.devices import gpu_backend
from schurcast.backend.fallback import FallbackBackend

ROOT = Path(__file__).parents[1]
CUDA = pytest.param("cupy", marks=pytest.mark.cuda)

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def require(is_there, what):
    """A tool or a file may be missing on a user's machine, but not in CI."""
    if not is_there:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@cache
def has_gpu():
    try:
        gpu_backend()
    except BackendError:
        return False
    return True


def new_stand_in(monkeypatch, **options):
    require(find_spec("cupy") and shutil.which("g++"), "g++ and schurcast[test-cuda]")
    has_gpu()
    from cuda_doubles import arrays, stand_in

    cupy = stand_in.make(**options) if options else _shared(stand_in.make)
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(arrays.ledger, "largest_allocation", float("inf"))
    return cupy


@cache
def _shared(make):
    return make()


@pytest.fixture
def stand_in(monkeypatch):
    return new_stand_in(monkeypatch)


@pytest.fixture
def cupy(monkeypatch):
    """The real module where there is a GPU, and otherwise the stand-in on the emulator."""
    return sys.modules["cupy"] if has_gpu() else new_stand_in(monkeypatch)


@pytest.fixture(params=["compiled", "fallback", CUDA])
def backend(request, monkeypatch):
    """The value of `backend=` that runs each set of kernels."""
    if request.param == "cupy":
        request.getfixturevalue("cupy")
        return "cupy"
    if request.param == "compiled":
        require(find_spec("schurcast.backend._cpu_baseline"), "the compiled kernels")
    monkeypatch.setenv("SCHURCAST_NATIVE", "0" if request.param == "fallback" else "1")
    return "numpy"


@pytest.fixture(params=["baseline", "avx2", "avx512", "fallback", CUDA])
def kernels(request):
    """A back-end object, for each instruction set that this processor has."""
    if request.param == "cupy":
        request.getfixturevalue("cupy")
        return gpu_backend()
    if request.param == "fallback":
        return FallbackBackend()
    require(find_spec("schurcast.backend._cpu_baseline"), "the compiled kernels")
    if request.param not in native.instruction_sets():
        pytest.skip(f"this processor has no {request.param}")
    return native.NativeBackend(2, request.param)


@pytest.fixture(autouse=True)
def _no_setting_from_outside(monkeypatch):
    monkeypatch.delenv("SCHURCAST_BACKEND", raising=False)


class RealData:
    """`data / name` is a file that exists. In CI, a missing one fails the test."""

    def __init__(self, folder):
        self.folder = folder

    def __truediv__(self, name):
        return self.glob(name)[0]

    def glob(self, pattern):
        paths = sorted(self.folder.glob(pattern))
        require(paths, f"{pattern} in {self.folder}")
        return paths


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("SCHURCAST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data files are absent; see docs/development.md")
    return RealData(folder)


@pytest.fixture
def cli(capfd):
    """Runs a command in this process: its status, its table, and its standard error."""
    import io

    import pandas as pd

    from schurcast.cli import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        is_table = status == 0 and "," in out.partition("\n")[0] and arguments[0] != "doctor"
        return status, pd.read_csv(io.StringIO(out)) if is_table else out, err

    return call
