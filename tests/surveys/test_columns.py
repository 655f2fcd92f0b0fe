"""Tables with more columns than a survey needs, and as other libraries hold them."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table
from astropy.time import Time

import schurcast as sc
from stars import FLAGS, GRID, assert_periods, stars

STARS = stars()
NIGHT = pd.to_datetime(np.floor(STARS["mjd"]) - 40587, unit="D")


def assert_found(data, names="ABCD", **options):
    found = sc.search(data, **GRID, **options)
    is_ok = found.status == "ok"
    assert_periods(found.ids[is_ok], found.period[is_ok], names)
    return found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("time", ["mjd", "HJD", "t", "time"])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("date", NIGHT),
        ("night", NIGHT.dt.strftime("%Y-%m-%d")),
        ("created_at", pd.date_range("2024", periods=240, freq="s")),
        ("processed", pd.Timestamp("2024")),
        ("discovery_date", NIGHT.groupby(STARS["star"]).transform("min")),
        ("jd", np.floor(STARS["mjd"]).astype(int)),
    ],
)
def test_the_finest_time_of_the_samples_counts(time, name, cells):
    frame = STARS.rename(columns={"mjd": time})
    frame.insert(0, name, cells)
    assert_found(frame)


def test_dates_count_beside_a_counter_or_a_decimal_year():
    months = pd.date_range("2001", periods=60, freq="MS")
    for name, numbers in (("t", np.arange(60)), ("time", 2001 + np.arange(60) / 12)):
        for dates in ("date", "order_date"):
            frame = pd.DataFrame({name: numbers, dates: months, "y": np.cos(np.arange(60))})
            assert sc.read(frame).t.equals(months)


@pytest.mark.parametrize("name", ["id", "object_id", "star"])
def test_most_objects_may_have_one_detection(name):
    singles = stars(1, range(8)).assign(star=lambda rows: rows.index.astype(str))
    with pytest.warns(sc.SchurcastWarning, match="480 of 484"):
        assert_found(pd.concat([singles, STARS]).rename(columns={"star": name}))


@pytest.mark.parametrize("share", [0.25, 1])
def test_the_brightness_with_errors_is_the_value(share):
    flux = np.where(STARS.index < share * 240, np.random.default_rng(0).normal(size=240), np.nan)
    assert_found(STARS.assign(flux=flux))


def test_a_time_is_no_value():
    with pytest.raises(sc.InputError, match="no column of values"):
        sc.search(STARS[["star", "mjd"]])


@pytest.mark.parametrize(
    ("column", "frame"),
    [
        ("ra", STARS.drop(columns="star").assign(ra=10.5 + STARS.index // 60)),
        (
            "Stern",
            STARS.rename(columns={"star": "Stern"}).assign(
                mjd=STARS["mjd"] + 400 * (STARS.index // 60)
            ),
        ),
        (
            "limit",
            STARS.assign(limit=STARS.index % 5 == 0, mag=STARS["mag"] + 3 * (STARS.index % 5 == 0)),
        ),
    ],
)
def test_any_column_that_parts_the_rows_is_named(column, frame):
    with pytest.warns(sc.SchurcastWarning, match=rf"\({column}\) parts the rows"):
        sc.search(frame, **GRID)


def test_no_real_file_draws_a_false_warning_of_its_columns(data):
    for path in [*data.glob("surveys/u222-*"), *data.glob("velocities/*"), *data.glob("geodesy/*")]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            sc.read(path, value={"tenv3": "up", "pbo": "dU"}.get(path.name.split(".")[1]))
        assert not [str(w.message) for w in caught if "parts the rows" in str(w.message)], path


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: dd.from_pandas(frame, npartitions=3),
        lambda frame: frame.to_records(index=False),
        lambda frame: {name: cells.to_numpy() for name, cells in frame.items()},
        lambda frame: frame.assign(star=frame["star"].map(str.encode)),
        lambda frame: pl.from_pandas(frame).select(
            "star", "mjd", "band", phot=pl.struct("mag", "magerr")
        ),
        lambda frame: pl.from_pandas(frame).lazy(),
        lambda frame: frame.query("band == 'g'").set_index("mjd").groupby("star")["mag"],
        lambda frame: Table(
            {"star": list("ABCD")}
            | {c: np.array(frame[c].tolist()).reshape(4, 60) for c in frame.columns[1:]}
        ),
    ],
    ids=["dask", "records", "dict", "bytes", "struct", "lazy", "groups of a Series", "vectors"],
)
def test_other_containers(convert):
    assert_found(convert(STARS))


def test_open_parquet_files(tmp_path):
    STARS.to_parquet(path := tmp_path / "a.parquet")
    assert_found(pq.ParquetFile(path))
    assert_found(pq.ParquetDataset(path))


@pytest.mark.parametrize("suffix", ["parquet", "fits", "ecsv"])
def test_astropy_s_times_masks_and_units(tmp_path, suffix):
    is_hidden = STARS.index % 7 == 0
    columns = {name: STARS[name].tolist() for name in ("star", "magerr", "band")}
    columns["mag"] = MaskedColumn(np.where(is_hidden, 50, STARS["mag"]), mask=is_hidden)
    Table(columns | {"time": Time(STARS["mjd"], format="mjd")}).write(tmp_path / f"a.{suffix}")
    Table(columns | {"time": 24 * STARS["mjd"].to_numpy() * u.h}).write(tmp_path / f"b.{suffix}")
    assert assert_found(tmp_path / f"a.{suffix}").left_out.sum() == is_hidden.sum()
    assert_found(tmp_path / f"b.{suffix}", unit="d")


@pytest.mark.parametrize("pattern", ["*/*.parquet", "*"])
def test_the_files_or_folders_of_partitions_keep_their_keys(tmp_path, cli, pattern):
    STARS.to_parquet(tmp_path, partition_cols=["star"])
    paths = sorted(tmp_path.glob(pattern))
    assert_found(paths)
    assert_found(tmp_path / pattern)
    assert cli("search", *paths, *FLAGS)[1]["unique_id"].tolist() == list("ABCD")


@pytest.mark.filterwarnings("ignore:.*was taken to name the series")
@pytest.mark.parametrize("format", ["parquet", "csv"])
@pytest.mark.parametrize("keys", [["star"], ["band"], ["star", "band"]])
@pytest.mark.parametrize("flavor", [None, "hive"])
def test_partitions_as_pyarrow_writes_them(tmp_path, format, keys, flavor):
    ds.write_dataset(
        pa.table(STARS), tmp_path, format=format, partitioning=keys, partitioning_flavor=flavor
    )
    assert_found(tmp_path)


def test_files_that_are_only_named_like_parts(tmp_path):
    for k, (_, rows) in enumerate(STARS.groupby("star")):
        rows.drop(columns="star").to_csv(tmp_path / f"part{k}.csv", index=False)
    with pytest.warns(sc.SchurcastWarning, match="file.* was taken to name the series"):
        assert_found(tmp_path, [f"part{k}" for k in range(4)])


def test_parts_that_hold_one_id_in_two_types(tmp_path):
    frame = stars(ids=range(4))
    frame[::2].to_parquet(tmp_path / "part-0.parquet")
    frame[1::2].astype({"star": str}).to_parquet(tmp_path / "part-1.parquet")
    assert len(assert_found(tmp_path, "0123")) == 4


@pytest.mark.filterwarnings("ignore:.*was taken to name the series")
@pytest.mark.parametrize("size", [7, 50, 100])
def test_chunks_are_judged_together(size):
    for frame in (STARS.assign(id=7), STARS.rename(columns={"star": "Kennung"})):
        chunks = [frame[:0], *(frame[first : first + size] for first in range(0, 240, size))]
        assert len(assert_found(iter(chunks))) == 4


def test_tables_that_all_have_one_name_are_a_series_each():
    assert_found([rows.assign(star="lc") for _, rows in STARS.groupby("star")], range(4))


def test_codes_in_arrays_are_left_out():
    frame = STARS.assign(mag=STARS["mag"].where(STARS.index % 9 > 0, 99.99))
    curves = {
        name: tuple(rows[c] for c in STARS.columns[1:]) for name, rows in frame.groupby("star")
    }
    with pytest.warns(sc.SchurcastWarning, match="99.99 was taken as missing, 27 time"):
        assert_found(curves)
