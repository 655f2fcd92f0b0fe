import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc
from schurcast.surveys import cubes
from schurcast.surveys.journal import Journal

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::schurcast.SchurcastWarning")


def sea(shape=(5, 7), months=40):
    """Each pixel's yearly amplitude is its number from 1."""
    dates = pd.date_range("2001-01-01", periods=months, freq="MS")
    wave = np.cos(2 * np.pi * ((dates - dates[0]).days.to_numpy() - 100) / 365.25)
    amplitude = 1.0 + np.arange(np.prod(shape)).reshape(shape)
    noise = np.random.default_rng(0).normal(0, 0.01, (months, *shape))
    coords = {"time": dates, "lat": np.arange(shape[0]) * 2.0, "lon": np.arange(shape[1]) + 10.0}
    cube = xr.DataArray(wave[:, None, None] * amplitude + noise, coords, name="sst")
    cube = cube.assign_coords(area=(("lat", "lon"), amplitude), depth=5.0).assign_attrs(units="K")
    return cube, cube["area"]


@settings(max_examples=10)
@given(
    order=st.permutations(["time", "lat", "lon"]),
    chunks=st.none() | st.tuples(*[st.integers(2, 9)] * 2, st.sampled_from([15, 40])),
    block=st.sampled_from([100, 500, 10_000]),
)
def test_any_order_and_chunks(monkeypatch, order, chunks, block):
    monkeypatch.setattr(cubes, "_BLOCK_SAMPLES", block)
    monkeypatch.setattr(cubes, "_LARGEST_BLOCK", 2 * block)
    cube, amplitude = sea()
    cube[:, 3, 2] = np.nan
    cube = (
        cube
        if chunks is None
        else cube.chunk(dict(zip(("lat", "lon", "time"), chunks, strict=True)))
    )
    with pytest.warns(sc.SchurcastWarning, match="1 of 35 .* no values") as caught:
        fits = sc.fit_periods(cube.transpose(*order), "1 yr", threads=1)
    assert len(caught) == 1
    assert_array_equal(fits.ids, np.arange(35))
    result = fits.to_xarray().transpose("lat", "lon", "term").squeeze("term")
    assert_allclose(result["amplitude"], amplitude.where(amplitude != 24), atol=0.02)
    assert_array_equal(result["status"] != "ok", amplitude == 24)
    assert_array_equal(result["area"], amplitude)
    assert result["depth"] == 5
    assert result["amplitude"].attrs["units"] == "K"


@pytest.mark.parametrize("job", [sc.search, sc.find_periods])
def test_every_job_takes_a_cube(job, tmp_path):
    cube = sea((2, 3))[0]
    t = cube["time"].values
    values = np.moveaxis(cube.values, 0, -1)
    with warnings.catch_warnings(action="ignore"):
        one_by_one = job([(t, y) for y in values.reshape(6, -1)], top=2)
        for curves in (cube, cube.to_dataset(), (t, values), [(t, values[0]), (t, values[1])]):
            assert_allclose(job(curves, top=2).period, one_by_one.period)
        result = job(cube, top=2)
    assert result.to_xarray()["period"].dims == ("lat", "lon", "rank")
    assert_allclose(result.to_xarray()["period"][..., 0], 365.25, rtol=0.01)
    assert list(result.to_frame().columns[:3]) == ["unique_id", "lat", "lon"]
    assert one_by_one.to_xarray()["period"].dims == ("unique_id", "rank")


def test_arrays(backend):
    rng = np.random.default_rng(1)
    y = np.sin(np.arange(60) * 2 * np.pi / 7) + rng.normal(0, 0.1, (2, 5, 60))
    dy = rng.uniform(1, 2, y.shape)
    masked = np.ma.array(y, mask=rng.random(y.shape) < 0.2)
    rows = zip(masked.reshape(10, 60), dy.reshape(10, 60), strict=True)
    wanted = sc.fit_periods([(None, *row) for row in rows], 7, backend=backend)
    fits = sc.fit_periods((list(range(60)), masked, dy), 7, backend=backend)
    assert_allclose(fits.amplitude, wanted.amplitude)
    assert sc.fit_periods(y.astype("f4"), 7).to_xarray()["p_value"].shape == (2, 5)
    coded = sc.fit_periods((None, masked.filled(-999), dy), 7, missing=-999)
    assert_allclose(coded.amplitude, wanted.amplitude)
    with pytest.raises(sc.InputError, match="along its last dimension"):
        sc.search((np.arange(60), y.T))


def test_a_map_of_periods():
    periods = xr.DataArray(np.arange(6.0).reshape(2, 3) + 5, dims=("y", "x"))
    cube = np.cos(2 * np.pi * xr.DataArray(np.arange(50), dims="t") / periods)
    for known in (periods, periods.T, periods.values[..., None], sc.search(cube)):
        assert_allclose(sc.fit_periods(cube.chunk(x=1), known).amplitude, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("calendar", "days"), [("360_day", 360), ("noleap", 365), ("standard", 365.25)]
)
def test_calendars(calendar, days):
    dates = xr.date_range("2850-03-01", periods=400, freq="30D", calendar=calendar, use_cftime=True)
    y = np.cos(2 * np.pi * (30 * np.arange(400) - 50) / days)
    cube = xr.DataArray([y, y], {"time": dates}, ("cell", "time"))
    fits = sc.fit_periods(cube, "1 yr")
    assert_allclose([fits.amplitude, fits.peak_time / 50], 1)
    assert_allclose(fits.predict(dates.values), cube, atol=1e-9)
    if calendar != "standard":
        with pytest.warns(sc.SchurcastWarning) as caught:
            sc.fit_periods(cube, 365.25)
        assert any(f"a year has {days} days" in str(warning.message) for warning in caught)


def test_what_is_unclear_is_refused():
    cube = sea()[0]
    dataset = xr.Dataset({"sst": cube, "sigma": cube * 0 + 1})
    with pytest.raises(sc.InputError, match="holds sst, sigma. Choose one with value_col="):
        sc.search(dataset)
    assert len(sc.fit_periods(dataset, 365.25, error_col="sigma")) == 35
    nameless = xr.DataArray(cube.values)
    with pytest.raises(sc.InputError, match="Name it with time_col="):
        sc.search(nameless)
    assert_allclose(sc.search(nameless, time_col="dim_0").period[:, 0], 12, rtol=0.01)
    with pytest.warns(sc.SchurcastWarning, match="id_col has no effect"):
        sc.search(cube, id_col="lat")


def test_memory_does_not_grow_with_a_dask_cube():
    import dask
    import dask.array as da

    def peak(width):
        values = da.random.default_rng(0).random((500, 32, width), chunks=(500, 32, 32))
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            sc.fit_periods(xr.DataArray(values, dims=("time", "y", "x")), 12, threads=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(32)
    # The larger cube's values take 8 * 500 bytes a series.
    assert peak(960) - peak(96) < 32 * 864 * 300


@pytest.mark.parametrize("kind", ["nc", "zarr", "years", "url"])
def test_commands_read_and_write(cli, tmp_path, kind):
    cube, amplitude = sea()
    path = tmp_path / f"sea.{kind}"
    if kind == "years":
        path.mkdir()
        for year, part in cube.groupby("time.year"):
            part.to_netcdf(path / f"{year}.nc")
    elif kind == "zarr":
        with warnings.catch_warnings(action="ignore"):
            cube.chunk(lat=2, lon=3).to_zarr(path)
    else:
        cube.to_netcdf(tmp_path / "sea.nc")
        path = path if kind == "nc" else (tmp_path / "sea.nc").as_uri()
    out = tmp_path / "out.nc"
    status, _, notes = cli(
        "fit", path, "--period", "1yr", "-o", out, "--plot", tmp_path / "map.png"
    )
    assert status == 0, notes
    written = xr.load_dataset(out)
    assert_allclose(written["amplitude"][..., 0], amplitude, atol=0.02)
    xr.testing.assert_equal(written, sc.fit_periods(path, "1yr").to_xarray())


def test_workers_read_a_file_and_a_run_resumes(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(cubes, "_BLOCK_SAMPLES", 300)
    cube = sea()[0]
    cube.to_netcdf(tmp_path / "sea.nc", encoding={"sst": {"chunksizes": (40, 2, 3)}})
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = sc.search(tmp_path / "sea.nc", executor=pool)
    assert_array_equal(remote.frequency, sc.search(cube).frequency)

    def append_and_stop(journal, *arguments, append=Journal.append):
        append(journal, *arguments)
        raise KeyboardInterrupt

    command = "search", tmp_path / "sea.nc", "-o", tmp_path / "out.nc"
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", append_and_stop)
        assert cli(*command)[0] == 130
    assert "done before" in cli(*command, "--resume", "--plot", tmp_path / "map.png")[2]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), remote.to_xarray())


def test_a_damaged_file(cli, tmp_path):
    (tmp_path / "sea.nc").write_bytes(b"\x89HDF\r\n" + bytes(100))
    status, _, notes = cli("fit", tmp_path / "sea.nc", "--period", 1)
    assert (status, "xarray cannot open it" in notes) == (1, True)


def test_sea_temperatures(data):
    path = data / "series/ostia_monthly.nc"
    with warnings.catch_warnings(action="ignore"):
        fits = sc.fit_periods(path, 365.25)
    cube = xr.load_dataset(path)["surface_temperature"]
    angle = 2 * np.pi / 365.25 * ((cube["time"] - cube["time"][0]).values / np.timedelta64(1, "D"))
    design = np.array([np.cos(angle), np.sin(angle), angle**0]).T
    a, b, _ = np.linalg.pinv(design) @ cube.values.reshape(54, -1).astype(float)
    assert_allclose(fits.amplitude[:, 0], np.hypot(a, b), atol=1e-9)


def test_one_pixel_and_spelt_dates(cli, tmp_path):
    cube, amplitude = sea()
    pixel = cube[:, 1, 2]
    pixel.to_netcdf(tmp_path / "pixel.nc")
    peak = sc.scan(pixel).peaks(1).period[0]
    assert_allclose([peak, cli("scan", tmp_path / "pixel.nc")[1]["period"][0]], 365.25, rtol=0.01)
    cube[3, 0, 0] = 9.969209968386869e36
    cube["time"] = cube["time"].dt.year * 100 + cube["time"].dt.month
    assert_allclose(sc.fit_periods(cube, "1 yr").amplitude.reshape(5, 7), amplitude, atol=0.02)


def test_the_periods_of_a_cube_are_drawn_as_a_map(tmp_path):
    periods = xr.DataArray(np.arange(4.0).reshape(2, 2) + 5.3, dims=("y", "x"))
    noise = np.random.default_rng(0).normal(0, 0.05, (60, 2, 2))
    cube = np.cos(2 * np.pi * xr.DataArray(np.arange(60), dims="t") / periods) + noise
    figure = sc.find_periods(cube, prior="any").plot(path=tmp_path / "map.png")
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("x", "y")
