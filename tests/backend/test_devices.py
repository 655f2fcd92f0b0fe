"""Several GPUs, full ones, forks and threads, on the stand-in for CuPy."""

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
import schurcast as sc
from conftest import new_stand_in
from schurcast.backend import devices, selection
from schurcast.data import gathering

pytestmark = pytest.mark.cuda
T, Y, _ = reference.light_curve(0, 40)


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(gathering, "_GPU_BINS", 1)
    return new_stand_in(monkeypatch, devices=2)


@pytest.fixture
def ledger(monkeypatch):
    """Of a GPU that has not been used, and that "auto" takes for any job."""
    new_stand_in(monkeypatch, devices=1)
    monkeypatch.setattr(selection, "_GPU_WORK_THRESHOLD", 0)
    from cuda_doubles.arrays import ledger

    return ledger


def test_a_generator_may_refill_one_device_buffer(stand_in):
    def refilled(t, y):
        for frequency in (0.5, 1, 1.5):
            y[:] = stand_in.asarray(np.sin(2 * np.pi * frequency * T))
            yield t, y

    found = sc.search(refilled(stand_in.asarray(T), stand_in.empty(40)), fmax=2, top=1)
    assert (found.backend, found.frequency[:, 0].round(3).tolist()) == ("cupy", [0.5, 1, 1.5])


def test_work_stays_on_the_inputs_or_the_callers_device(two_gpus):
    with two_gpus.cuda.Device(1):
        t, y = two_gpus.asarray(T), two_gpus.asarray(Y)
        spectrum = sc.scan(t, y, fmax=1)
        sc.search([(T, Y)] * 3, fmax=1, top=1, backend="cuda", threads=2)
    assert_allclose(
        spectrum.peaks(1).frequency, sc.search([(t, y)] * 3, fmax=1, top=1, threads=2).frequency[0]
    )
    assert (
        sc.extract(t, y, fmax=1, max_components=1).predict(t).device.id
        == spectrum.frequency.device.id
        == 1
    )
    assert sc.forecast(y, 2, method="naive").mean.device.id == 1
    assert two_gpus.devices_used == {1}


def test_dask_cuda_has_already_chosen_the_device(monkeypatch):
    monkeypatch.setitem(
        sys.modules, "distributed", SimpleNamespace(get_worker=lambda: SimpleNamespace(name=3))
    )
    assert devices._worker_number() == 3
    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace())
    assert devices._worker_number() == 0


def test_what_the_gpu_cannot_hold_goes_to_the_cpu(ledger, monkeypatch):
    assert sc.scan(T, Y, fmax=1).backend == "cupy"
    monkeypatch.setattr(ledger, "largest_allocation", 300_000)
    assert sc.scan(T, Y, fmax=300).backend == sc.extract(T, Y, fmax=300).backend == "numpy"
    with pytest.raises(sc.TooLargeError, match='backend="cpu"'):
        sc.extract(T, Y, fmax=300, backend="cuda")


def test_a_full_gpu_is_tried_again_and_checked_once(ledger, monkeypatch):
    monkeypatch.setattr(ledger, "largest_allocation", 10)
    assert sc.scan(T, Y, fmax=1).backend == "numpy"
    monkeypatch.setattr(ledger, "largest_allocation", np.inf)
    checks, check = [], devices.largest_error
    monkeypatch.setattr(
        devices, "largest_error", lambda backend: checks.append(1) or check(backend)
    )
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: sc.scan(T, Y, fmax=0.2).backend, range(8))) == {"cupy"}
    assert len(checks) == 1


def backend_or_refusal(name):
    try:
        return sc.scan(T, Y, fmax=1, backend=name).backend
    except sc.BackendError as error:
        return str(error)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_process_leaves_the_gpu_alone(ledger):
    assert backend_or_refusal("auto") == "cupy"
    with multiprocessing.get_context("fork").Pool(1) as pool:
        auto, cuda = pool.map(backend_or_refusal, ["auto", "cuda"])
    assert (auto, "spawn" in cuda) == ("numpy", True)


def test_an_old_gpu_is_sent_to_cuda_12(monkeypatch):
    def refuse(_):
        raise RuntimeError("invalid value for --gpu-architecture")

    new_stand_in(monkeypatch, edit_source=refuse).cuda.Device.compute_capability = "70"
    with pytest.raises(sc.BackendError, match=r"below capability 7.5; install schurcast\[cuda12\]"):
        sc.scan(T, Y, backend="cuda")


def test_a_search_waits_once_per_batch(stand_in):
    from cuda_doubles.arrays import ledger

    sc.search([(T, Y)], fmax=1, backend="cuda")
    before = ledger.synchronisations
    sc.search([(T, Y)] * 5, fmax=1, top=1, backend="cuda")
    assert ledger.synchronisations - before == 1
