"""Several GPUs, full ones, forks and threads, on the stand-in for CuPy."""

import itertools
import multiprocessing
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
import schurcast as sc
from conftest import new_stand_in
from schurcast.backend import GeneticSettings, Grid, adopt, cuda, devices, selection, to_host
from schurcast.backend.sources import file_of, kernels, source_of
from schurcast.surveys import batches

pytestmark = pytest.mark.cuda
T, Y, _ = reference.light_curve(0, 40)


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(batches, "_GPU_BINS", 1)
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
    checks, check = [], devices.spectrum_error
    monkeypatch.setattr(
        devices, "spectrum_error", lambda backend: checks.append(1) or check(backend)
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


def test_a_search_waits_per_batch_and_not_per_series(stand_in):
    from cuda_doubles.arrays import ledger

    waits = []
    for series in (1, 1, 5):  # the first call also checks the kernels
        before = ledger.synchronisations
        sc.search([(T, Y)] * series, fmax=1, top=1, backend="cuda")
        waits.append(ledger.synchronisations - before)
    assert waits[1] == waits[2] <= 5


def test_the_stand_in_shows_a_race_between_streams(stand_in):
    from cuda_doubles.arrays import StreamRace

    devices.gpu_backend()
    # Built outside the stream, a back end has queued its table's copy where no kernel waits for it.
    backend, stream = cuda.CudaBackend(stand_in), stand_in.cuda.Stream(non_blocking=True)

    def scan():
        with stream:
            batch = reference.projection([(T, Y)]).batch(backend)
            return backend.grid_scores(batch, Grid(0.1, 0.01, 9), 1, False)

    with pytest.raises(StreamRace):
        scan()
    stream.wait_event(stand_in.cuda.get_current_stream().record())
    power = scan()
    with pytest.raises(StreamRace):
        power.get()
    stream.synchronize()
    assert power.get().max() > 0


def test_a_worker_is_ordered_after_its_inputs_and_before_its_readers(stand_in):
    def scan(batch):
        with devices.on_gpu(1, None, is_worker=True) as backend:
            return backend.grid_scores(batch, Grid(0.1, 0.01, 9), 1, False)

    batch = reference.projection([(T, Y)]).batch(devices.gpu_backend())
    with ThreadPoolExecutor(1) as pool:
        power = pool.submit(scan, batch).result().get()
    assert_allclose(power, reference.power(T, Y, None, 0.1 + 0.01 * np.arange(9)), atol=1e-11)


def test_many_threads_share_three_streams(ledger):
    inside, most = set(), []

    def work(number):
        with devices.on_gpu(1, None, is_worker=True), devices.on_gpu(1, None, is_worker=True):
            inside.add(number)
            most.append(len(inside))
            time.sleep(0.01)
            inside.remove(number)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(16)))
    assert max(most) <= len(sys.modules["cupy"].streams) == 3


def test_only_the_kernels_that_run_are_compiled(ledger):
    assert sc.scan(T, Y, fmax=1).backend == "cupy"
    assert not [
        name for name in sys.modules["cupy"].launches if file_of(name) in ("survey.cu", "tables.cu")
    ]
    for name in itertools.chain(*kernels().values()):
        defined = re.findall(r"^SC_KERNEL \w+|^SC_\w+_KERNEL\(", source_of(name), re.MULTILINE)
        assert len(defined) == 1


def test_a_wrong_screen_is_caught_at_its_first_use(monkeypatch):
    new_stand_in(monkeypatch, devices=1)
    monkeypatch.setattr(selection, "_GPU_WORK_THRESHOLD", 0)
    right = cuda.CudaScreen.maxima
    monkeypatch.setattr(cuda.CudaScreen, "maxima", lambda screen: 1.001 * right(screen))
    assert sc.scan(T, Y, fmax=1).backend == "cupy"
    assert sc.search([(T, Y)], fmax=1).backend == "numpy"
    with pytest.raises(sc.BackendError, match="failed its self-test"):
        sc.search([(T, Y)], fmax=1, backend="cuda")


def test_long_jobs_are_cut_into_launches(stand_in, monkeypatch):
    backend = devices.gpu_backend()
    batch = reference.projection([(T, Y)]).batch(backend)
    pair = reference.projection([(T, Y), (T[:30], Y[:30])]).batch(backend)
    tones = stand_in.asarray(np.linspace(0.3, 0.9, 6))
    rules = GeneticSettings(2, 6, 2, 0, 1.0, 0.2, 0.7, 0.15, 2.0)
    jobs = [
        lambda: backend.listed_scores(batch, tones, 1, False),
        lambda: backend.exact_scores(pair, tones.reshape(2, 3), 1, False),
        lambda: backend.grid_scores(batch, Grid(0.1, 0.001, 3000), 1, False),
        lambda: backend.direct_sums(batch.time, batch.rows[0], batch.rows, tones),
        lambda: backend.synthesize(batch.time, tones, tones.reshape(1, 6) * tones[:2, None] * 1j),
        lambda: backend.evolve(batch.rows[:, :5].copy(), tones[:5], rules),
    ]
    for job in jobs:
        results, launches = [], []
        for operations in (1e10, 2000):
            monkeypatch.setattr(backend, "_operations_per_launch", operations)
            before = len(stand_in.launches)
            results.append(to_host(job()))
            launches.append(len(stand_in.launches) - before)
        assert launches[1] >= 2 * launches[0]
        assert_allclose(*results, rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", ["Foreign", "Tensor"])
def test_other_libraries_arrays_are_taken_without_a_copy(stand_in, kind):
    from cuda_doubles import arrays

    own = stand_in.asarray(Y)
    foreign = getattr(arrays, kind)(own)
    assert np.shares_memory(adopt(foreign)._host, own._host)
    assert_allclose(to_host(foreign), Y)
    assert isinstance(sc.forecast(foreign, 2, method="naive").mean, stand_in.ndarray)


def test_a_host_array_that_offers_only_dlpack_is_taken():
    class Tensor:
        __dlpack__, __dlpack_device__ = Y.__dlpack__, Y.__dlpack_device__

    assert np.shares_memory(adopt(Tensor()), Y)
