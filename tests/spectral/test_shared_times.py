"""Series on one time axis give what they give one by one."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc
from schurcast.backend import Grid
from schurcast.backend.selection import cpu_backend
from schurcast.spectral.shared import peaks
from schurcast.spectral.shared.mesh import MESH_ERROR, TAPS, Mesh
from schurcast.spectral.shared.window import SharedWindow
from schurcast.surveys import cubes

pytestmark = pytest.mark.filterwarnings("ignore::schurcast.SchurcastWarning")
KINDS = ["even", "gapped", "uneven", "replicates", "seasons"]


def times(kind, samples, rng):
    return {
        "even": np.arange(samples) * 1.0,
        "gapped": np.sort(rng.choice(2 * samples, samples, replace=False)) * 1.0,
        "uneven": rng.uniform(0, samples, samples),
        "replicates": np.arange(samples) // 2 * 1.0,
        "seasons": rng.uniform(0, samples / 4, samples) + np.arange(samples) % 2 * samples,
    }[kind]


def cube(kind, samples, series, seed=0):
    rng = np.random.default_rng(seed)
    t = times(kind, samples, rng)
    frequency, phase, size = rng.uniform(0, [0.5, 6, 3], (series, 3)).T[..., None]
    return t, size**2 * np.sin(2 * np.pi * frequency * t + phase) + rng.normal(
        size=(series, samples)
    )


def assert_same_peaks(curves, **options):
    t, y, *others = curves
    shared = sc.search(curves, **options)
    alone = sc.search([(t, row, *others) for row in y], **options | {"backend": "cpu"})
    assert_array_equal(shared.status == "ok", alone.status == "ok")
    assert_allclose(shared.power, alone.power, atol=1e-7)
    assert_allclose(shared.frequency, alone.frequency, atol=1e-4 / np.ptp(t))
    assert_allclose(shared.false_alarm, alone.false_alarm, rtol=1e-3, atol=1e-30)


@settings(max_examples=30, phases=[Phase.generate])
@given(
    kind=st.sampled_from(KINDS),
    samples=st.integers(20, 200),
    seed=st.integers(0, 999),
    top=st.sampled_from([1, 5]),
    trend=st.sampled_from(["mean", "quadratic"]),
    bins_per_peak=st.sampled_from([1, 2.5, 5, 12]),
    is_weighted=st.booleans(),
)
def test_search_equals_row_by_row(kind, samples, seed, top, trend, bins_per_peak, is_weighted):
    t, y = cube(kind, samples, 41, seed)
    y[0] = 1.0
    y[1] = np.sin(t)
    y[2, 5] = y[3] = y[:, 7] = np.nan
    others = (1 + np.arange(samples) % 3, np.arange(samples) % 5 < 2) if is_weighted else ()
    df = 1 / (bins_per_peak * np.ptp(t))
    assert_same_peaks((t, y, *others), top=top, given=trend, fmax=0.47, df=df)


@pytest.mark.parametrize(("kind", "is_fft"), [("even", True), ("gapped", True), ("uneven", False)])
def test_each_route_on_each_back_end(backend, monkeypatch, kind, is_fft):
    monkeypatch.setattr(cubes, "_LEAST_SHARING", 2)
    routes = []

    def spy(kernels, projection, tables, top, run=peaks._screen_and_refine):
        maxima = run(kernels, projection, tables, top)
        routes.append((tables.mesh.cells is not None, (maxima[:, 0, 1] > 0).all()))
        return maxima

    monkeypatch.setattr(peaks, "_screen_and_refine", spy)
    assert_same_peaks(cube(kind, 70, 5), top=2, fmax=0.5, backend=backend)
    assert routes == [(is_fft, True)] * (backend == "cupy" or cpu_backend().is_compiled)


@pytest.mark.parametrize("kind", KINDS)
def test_the_mesh_is_within_the_error_that_the_screen_allows(kind):
    rng = np.random.default_rng(1)
    t = np.sort(times(kind, 300, rng))
    t -= (t[0] + t[-1]) / 2
    window = SharedWindow(t, np.full((1, 300), 300**-0.5), Grid(0.0, 0.2 / np.ptp(t), 1500))
    mesh = Mesh.cheapest(window, 1.0 if kind in ("even", "gapped") else np.nan)
    # The worst cases: all of the length at either end, and in one line.
    residuals = np.array([np.eye(300)[0], np.eye(300)[-1], np.cos(t) / 150**0.5])
    sums = mesh.transform(cpu_backend(), mesh.operator(), residuals.astype("f4"))
    sources = mesh.sources()
    points = np.where(sources < 0, sums[:, np.maximum(-1 - sources, 0)].conj(), sums[:, sources])
    stops, weights = mesh.interpolation()
    found = (points[:, stops[:, None] - TAPS + np.arange(TAPS)] * weights).sum(axis=2)
    waves = np.exp(2j * np.pi * np.outer(t - mesh.origin, window.grid.at(np.arange(1500))))
    assert np.abs(found - residuals * window.basis @ waves).max() < MESH_ERROR / 10


def test_results_do_not_depend_on_the_threads():
    curves = cube("uneven", 100, 3000)
    one, three = (sc.search(curves, fmax=0.5, threads=threads) for threads in (1, 3))
    assert_array_equal(one.frequency, three.frequency)


@pytest.mark.parametrize(
    ("kind", "samples", "options"),
    [
        ("even", 30, {"nterms": 2, "given": "linear", "normalization": "log"}),
        ("even", 260, {"normalization": "psd", "df": 0.01, "fmin": 0}),
        ("uneven", 30, {"normalization": "amplitude"}),
        ("uneven", 30, {"frequency": [[0.1, 0.3], [0.7, 0.2]], "noise": "fitted"}),
    ],
)
def test_scan_equals_row_by_row(backend, monkeypatch, kind, samples, options):
    monkeypatch.setattr(cubes, "_LEAST_SHARING", 2)
    t, y = cube(kind, samples, 6)
    y[1, 4] = y[2] = np.nan
    options = options if "frequency" in options else {"fmax": 0.5} | options
    scans = sc.scan(t, y.reshape(2, 3, -1), 0.5, backend=backend, **options)
    assert scans.power.shape == (2, 3, *scans.frequency.shape)
    assert np.isnan(scans.power[0, 2]).all()
    assert list(scans.status != "ok") == [False, False, True, False, False, False]
    same = {k: v for k, v in options.items() if k not in ("fmin", "fmax", "df", "frequency")}
    for row in (0, 1, 5):
        alone = sc.scan(t, y[row], 0.5, frequency=scans.frequency, **same).power
        assert_allclose(scans.power[row // 3, row % 3], alone, rtol=1e-7, atol=1e-9)


def test_scan_of_a_labelled_cube():
    xr = pytest.importorskip("xarray")
    t, y = cube("even", 50, 40)
    scans = sc.scan(xr.DataArray(y.T, {"time": t, "gene": np.arange(40) * 2}))
    assert_allclose(scans.to_xarray()["power"].sel(gene=6), sc.scan(t, y[3]).power, atol=1e-10)
    assert_allclose(scans.peaks(1).power[3], sc.scan(t, y[3]).peaks(1).power)
    assert len(scans.to_frame()) == scans.power.size
