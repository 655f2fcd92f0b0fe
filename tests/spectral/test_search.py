import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc
from schurcast.spectral import search as searching

GRID = {"fmin": 0.1, "fmax": 2, "df": 0.004}
FINE = {"fmin": 0.1, "fmax": 2, "df": 2e-6}


def curves(count):
    return [
        reference.light_curve(seed, 25 + 7 * (seed % 5), frequency=0.3 + seed % 15 / 10)
        for seed in range(count)
    ]


@pytest.mark.parametrize("nterms", [1, 3])
@pytest.mark.parametrize("shared", [False, True])
def test_equals_the_peaks_of_each_scan(backend, nterms, shared):
    batch = curves(4)
    if shared:
        batch = [(batch[0][0], y[:25], batch[0][2]) for _, y, _ in batch]
    result = sc.search(batch, top=3, nterms=nterms, given="linear", backend=backend, **GRID)
    assert result.backend == backend
    for row, (t, y, dy) in enumerate(batch):
        peaks = sc.scan(t, y, dy, nterms=nterms, given="linear", **GRID).peaks(3)
        assert_allclose(result.frequency[row], peaks.frequency, atol=1e-7)
        assert_allclose(result.false_alarm[row], peaks.false_alarm, rtol=1e-6)
        assert_allclose(
            result.power[row],
            reference.power(t, y, dy, result.frequency[row], t, nterms),
            atol=1e-8,
        )


def test_slices_of_one_grid_give_the_same_peaks(backend, monkeypatch):
    whole = sc.search(curves(1), fmin=0.1, fmax=20, df=0.004)
    monkeypatch.setattr(searching, "_BINS_PER_SLICE", 1)
    assert_allclose(
        sc.search(curves(1), fmin=0.1, fmax=20, df=0.004, backend=backend).frequency,
        whole.frequency,
        atol=1e-8,
    )


@pytest.mark.parametrize("library", [pd, pl])
def test_long_frames(library):
    batch = curves(3)
    columns = dict(
        zip(("mjd", "y", "dy"), map(np.concatenate, zip(*batch, strict=True)), strict=True)
    )
    frame = library.DataFrame(columns | {"unique_id": np.repeat(["c", "a", "b"], [25, 32, 39])})
    result = sc.search(frame, time_col="mjd", **GRID)
    assert_array_equal(result.frequency, sc.search(batch, **GRID).frequency)
    assert result.to_frame()["unique_id"].unique().tolist() == ["c", "a", "b"]


def test_bad_series_gets_a_status_and_the_others_finish(backend):
    good = curves(2)
    with pytest.warns(sc.SchurcastWarning, match="2 of 4") as warnings:
        result = sc.search(
            [good[0], ([1, 2], [3, 4]), good[1], (good[0][0], good[1][1])], backend=backend, **GRID
        )
    assert len(warnings) == 1
    assert [status == "ok" for status in result.status] == [True, False, True, False]
    assert np.isnan(result.frequency[[1, 3]]).all()
    assert_allclose(result.frequency[[0, 2]], sc.search(good, **GRID).frequency, atol=1e-8)


def test_input_is_streamed():
    taken, done, leads = [0], [0], []

    def stream():
        for curve in curves(300):
            taken[0] += 1
            yield curve

    def advance(count):
        leads.append(taken[0] - done[0])
        done[0] += count

    sc.search(stream(), progress=advance, threads=2, **FINE)
    assert done == [300]
    assert max(leads) < 200


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))]
)
def test_executors_give_the_serial_result(pool):
    series = [reference.seasonal_series(seed, 60 + seed % 3) for seed in range(300)]
    with pool(2) as executor:
        peaks = sc.search(curves(12), executor=executor, **FINE)
        ahead = sc.forecast(series, 5, season_length=12, executor=executor)
    assert_array_equal(peaks.frequency, sc.search(curves(12), threads=1, **FINE).frequency)
    assert_array_equal(ahead.mean, sc.forecast(series, 5, season_length=12, threads=1).mean)


def test_dask_gives_the_serial_result_even_if_a_worker_is_killed(cli, tmp_path):
    from distributed import Client, LocalCluster

    serial, huge = sc.search(curves(80), **FINE), {"fmax": 30, "df": 2e-6}
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with local, Client(local) as client:
        victims, done = list(client.run(os.getpid).values())[:1], []

        def kill_one_midway(count):
            done.append(count)
            if sum(done) >= 20 and victims:
                os.kill(victims.pop(), signal.SIGKILL)
                time.sleep(0.1)

        result = sc.search(curves(80), executor=client, progress=kill_one_midway, **FINE)
        assert not victims
        assert_array_equal(result.frequency, serial.frequency)
        assert_array_equal(
            sc.search(curves(1), executor=client, **huge).power, sc.search(curves(1), **huge).power
        )
        np.savetxt(tmp_path / "star.txt", np.column_stack(curves(1)[0]))
        options = [f"--{name}={value}" for name, value in FINE.items()]
        _, table, _ = cli("search", tmp_path, "--scheduler", local.scheduler_address, *options)
        assert_allclose(table["frequency"], serial.frequency[0])
