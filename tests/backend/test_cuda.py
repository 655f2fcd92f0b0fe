"""The four layers of checks that need no GPU, and the CUDA path end to end."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc
from conftest import ROOT, has_gpu, new_stand_in, require
from schurcast.backend import cuda, devices, selection, sources
from schurcast.surveys import batches

pytestmark = pytest.mark.cuda
T, Y, DY = reference.light_curve(0, 150)


@pytest.mark.parametrize("architecture", [75, 80, 90, 100, 120])
@pytest.mark.parametrize("file", sources.kernels())
def test_kernels_compile_without_spills(file, architecture):
    require(find_spec("cuda") and find_spec("cuda.core"), "schurcast[test-cuda]")
    from cuda_doubles import nvrtc

    report = nvrtc.resources(file, architecture)
    assert set(sources.kernels()[file]) <= set(report)
    # These two may spill a few words of their outer loop, for a fourth block on a multiprocessor.
    allowed = {"screen_3": 96, "screen_4": 96}
    if architecture >= 100:  # where the compiler spills a few words of two more
        allowed |= {"fill_tables": 104, "refine_shared": 24}
    for name, kernel in report.items():
        assert kernel.spilled_bytes <= allowed.get(name, 0), name
    # The driver reserves a kernel's stack for every thread that the card can hold.
    assert max(kernel.stack_bytes for kernel in report.values()) <= 8192


def test_ci_checks_the_sources_of_an_installed_wheel():
    if not os.environ.get("SCHURCAST_INSTALLED"):
        pytest.skip("ci/check sets SCHURCAST_INSTALLED")
    assert sources.kernel_folder().is_relative_to(sys.prefix)


def test_real_cupy_without_a_driver(monkeypatch, cli):
    require(find_spec("cupy"), "schurcast[test-cuda]")
    if has_gpu():
        pytest.skip("this machine has a GPU")
    monkeypatch.setattr(selection, "_GPU_WORK_THRESHOLD", 0)
    assert sc.scan(T, Y).backend == "numpy"
    with pytest.raises(sc.BackendError, match="driver"):
        sc.scan(T, Y, backend="cupy")
    monkeypatch.setenv("SCHURCAST_BACKEND", "cupy")
    with pytest.raises(sc.BackendError, match="driver"):
        sc.forecast(Y, 3)
    status, report, _ = cli("doctor")
    assert status == 0
    assert "driver" in report


RACE = """
import sys
import numpy as np
import schurcast as sc
from schurcast.backend import selection

selection._FIRST_USE_FACTOR = 1
sys.setswitchinterval(1e-5)
rng = np.random.default_rng(0)
curves = [(np.sort(rng.uniform(0, 3000, 50)), rng.normal(size=50)) for _ in range(480)]
result = sc.search(curves, fmin=1, fmax=5, df=4e-5, threads=2)
print("cupy" in sys.modules, *set(result.status))
"""


def test_threads_go_on_while_one_imports_the_real_cupy():
    require(find_spec("cupy"), "schurcast[test-cuda]")
    run = subprocess.run([sys.executable, "-c", RACE], capture_output=True, text=True)
    assert run.stdout.split() == ["True", "ok"], run.stderr[-2000:]


def test_a_library_that_is_half_imported_is_not_touched(monkeypatch):
    for library in ("cupy", "distributed"):
        monkeypatch.setitem(sys.modules, library, ModuleType(library))
    with ThreadPoolExecutor(1) as pool:
        assert sc.search([(T, Y)], fmax=1, executor=pool).status[0] == "ok"
    assert devices._worker_number() >= 0


@pytest.mark.parametrize(("name", "released"), [("cpu", "numpy"), ("cuda", "cupy")])
def test_back_ends_have_two_names(cupy, name, released):
    assert sc.scan(T, Y, fmax=1, backend=name).backend == released


def test_without_cupy_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(sc.BackendError, match=r"schurcast\[cuda12\]"):
        sc.scan(T, Y, backend="cupy")


def test_auto_takes_the_gpu_for_large_jobs_only(cupy, monkeypatch, cli):
    assert sc.scan(T, Y, fmax=1).backend == "numpy"
    monkeypatch.setattr(selection, "_GPU_WORK_THRESHOLD", 1)
    assert sc.scan(T, Y, fmax=1).backend == "cupy"
    assert "cuda               ok" in cli("doctor")[1]


def test_device_arrays_stay_on_the_device(cupy):
    t, y, dy = map(cupy.asarray, (T, Y, DY))
    result, fit = sc.scan(t, y, dy, fmax=2, given="linear"), sc.extract(t, y, dy, fmax=2)
    ahead = sc.forecast(y, 4, method="periodic", season_length=6, level=[80])
    arrays = (
        result.power,
        result.frequency,
        fit.residual,
        fit.predict(t),
        ahead.mean,
        ahead.lower[80],
    )
    assert all(isinstance(array, cupy.ndarray) for array in arrays)
    assert {result.backend, fit.backend, ahead.backend, sc.search([(t, y)], fmax=2).backend} == {
        "cupy"
    }
    assert_allclose(result.power.get(), sc.scan(T, Y, DY, fmax=2, given="linear").power, atol=1e-11)
    assert_allclose(result.peaks(1).frequency, fit.frequency[:1], atol=1e-3)
    assert_allclose(fit.residual.get(), sc.extract(T, Y, DY, fmax=2).residual, atol=1e-8)


def test_results_repeat_to_the_last_digit(cupy):
    assert_array_equal(*(sc.scan(T, Y, DY, fmax=2, backend="cupy").power for _ in range(2)))


def test_airline_fit_matches_the_cpu(cupy):
    y = pd.read_csv(ROOT / "examples/airline.csv")["passengers"].to_numpy()[:108]
    gpu, cpu = (sc.Harmonic.paper().fit(y, backend=name) for name in ("cupy", "numpy"))
    assert_array_equal(gpu.omega, cpu.omega)
    assert_allclose(gpu.predict(36).mean, cpu.predict(36).mean, rtol=1e-8)


def test_greedy_step_moves_no_spectrum(stand_in):
    from cuda_doubles.arrays import ledger

    y = Y + sum(np.cos(2 * np.pi * f * T) for f in (0.2, 1.3, 1.7))

    def traffic(work):
        before = np.array([ledger.synchronisations, ledger.bytes_to_host])
        work()
        return [ledger.synchronisations, ledger.bytes_to_host] - before

    def extraction(steps):
        # Fitting the noise would take a further pass, which fetches the spectral window again.
        options = {"max_components": steps, "fmax": 200, "noise": "stated", "backend": "cupy"}
        return lambda: sc.extract(T, y, **options)

    def expansion(steps):
        return lambda: sc.Harmonic.paper(2e-3, max_components=steps).fit(y, backend="cupy")

    extraction(0)()
    for work, most, largest in ((extraction, 150, 60_000), (expansion, 10, 3000)):
        waits, size = (traffic(work(4)) - traffic(work(1))) / 3
        assert 0 < waits <= most
        assert size < largest  # their spectra have 300,000 and 12,000 bytes


def test_out_of_memory_shrinks_the_chunk(stand_in, monkeypatch):
    from cuda_doubles.arrays import ledger

    options = {"fmax": 40, "df": 0.004}
    sc.scan(T, Y, fmax=1, backend="cupy")
    monkeypatch.setattr(ledger, "largest_allocation", 200_000)
    refused = ledger.refused_allocations
    assert_allclose(
        sc.scan(T, Y, backend="cupy", **options).power, sc.scan(T, Y, **options).power, atol=1e-11
    )
    assert ledger.refused_allocations > refused
    monkeypatch.setattr(ledger, "largest_allocation", 100_000)
    with pytest.raises(sc.TooLargeError, match="smallest chunk"):
        sc.scan(T, Y, backend="cupy", **options)


def test_each_worker_takes_its_own_gpu(monkeypatch):
    cupy = new_stand_in(monkeypatch, devices=2)
    monkeypatch.setattr(batches, "_GPU_BINS", 1)
    with ThreadPoolExecutor(2) as pool:
        sc.search([(T[:20], Y[:20])] * 8, fmax=0.5, top=1, executor=pool, backend="cupy")
    assert cupy.devices_used == {0, 1}


def test_argument_of_the_wrong_type_is_caught(stand_in, monkeypatch):
    from cuda_doubles.emulator import LaunchError

    backend = cuda.CudaBackend(stand_in)
    time, frequency = stand_in.asarray(T), stand_in.asarray(np.ones(1))
    with pytest.raises(LaunchError, match="float32"):
        backend.synthesize(time.astype(np.float32), frequency, frequency.astype(complex))
    with pytest.raises(LaunchError, match="float64, but the kernel takes int64"):
        backend.launch(
            "synthesize", 1, time, 150.0, frequency, frequency.astype(complex), 1, 1, time
        )


def sanitized(sanitizer, fault=""):
    require(find_spec("cupy"), "schurcast[test-cuda]")
    library = {"address": "libasan.so", "thread": "libtsan.so"}[sanitizer]
    path = subprocess.run(
        ["g++", f"-print-file-name={library}"], capture_output=True, text=True
    ).stdout.strip()
    require(Path(path).is_file(), library)
    environment = os.environ | {
        "LD_PRELOAD": path,
        "EMULATOR_SANITIZER": sanitizer,
        "ASAN_OPTIONS": "detect_leaks=0 intercept_tls_get_addr=0",
        # The interceptor of thread-local storage guesses a block's size, and for some heap layouts
        # guesses terabytes. The emulator's own memory is checked without it.
        "TSAN_OPTIONS": "halt_on_error=1 intercept_tls_get_addr=0",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # Sanitizers need fixed address ranges, which a kernel's randomisation may have given away.
    command = ["setarch", "-R", sys.executable, "-m", "cuda_doubles.workout", fault]
    return subprocess.run(
        command, env=environment, cwd=ROOT / "tests", capture_output=True, text=True
    )


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_sanitizers_are_clean(sanitizer):
    run = sanitized(sanitizer)
    assert run.returncode == 0, run.stderr[-3000:]
    assert set(run.stdout.split()) == {
        name for names in sources.kernels().values() for name in names
    }


@pytest.mark.parametrize(
    ("sanitizer", "fault", "report"),
    [
        ("address", "overrun", "heap-buffer-overflow"),
        *(("thread", fault, "data race") for fault in ("barrier", "last barrier", "one workspace")),
    ],
)
def test_planted_faults_are_caught(sanitizer, fault, report):
    run = sanitized(sanitizer, fault)
    assert run.returncode != 0
    assert report in run.stderr
