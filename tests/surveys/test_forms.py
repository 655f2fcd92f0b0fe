"""Every form in which a survey can come gives the peaks of its series one by one."""

import cProfile
import pstats
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import reference
import schurcast as sc
from schurcast.reading import joining
from schurcast.surveys import parquet
from stars import small_chunks

GRID = {"fmin": 0.1, "fmax": 2, "df": 0.004, "top": 2}
OPTIONS = [f"--{name}={value}" for name, value in GRID.items()]
CURVES = [
    (t, y + 5 * (band == "r"), dy, band)
    for seed in range(9)
    for t, y, dy in [reference.light_curve(seed, 30 + 2 * seed, frequency=0.3 + seed / 7)]
    for band in [np.array(["g", "r"])[np.arange(len(t)) % 2]]
]
IDS = list(range(100, 109))
LONG = pd.concat(
    pd.DataFrame(dict(zip(("mjd", "mag", "magerr", "band"), curve, strict=True))).assign(
        objectid=name
    )
    for name, curve in zip(IDS, CURVES, strict=True)
).reset_index(drop=True)
GROUPS = [own.drop(columns="objectid") for _, own in LONG.groupby("objectid")]


def by_band(own):
    parts = [part for _, part in own.groupby("band")]
    return {
        "filterid": [1, 2],
        "lc": [part.drop(columns="band").to_dict("records") for part in parts],
    }


NESTED = {
    "lists": pa.Table.from_pylist(
        [{"objectid": k} | own.to_dict("list") for k, own in zip(IDS, GROUPS, strict=True)]
    ),
    "struct of lists": pa.table({"objectid": IDS, "lc": [own.to_dict("list") for own in GROUPS]}),
    "list of structs": pa.table(
        {"objectid": IDS, "lc": [own.to_dict("records") for own in GROUPS]}
    ),
    "a list per band": pa.table({"objectid": IDS, "ztf": [by_band(own) for own in GROUPS]}),
}
TABLES = NESTED | {
    "long": pa.table(LONG),
    "scattered": pa.table(LONG.sort_values("mjd").reset_index(drop=True)),
}


def assert_same_peaks(ids, frequency):
    order = np.argsort(np.asarray(ids, int), kind="stable")
    assert_allclose(
        np.ravel(np.asarray(frequency)[order]),
        sc.search(CURVES, **GRID).frequency.ravel(),
        atol=1e-7,
    )
    assert sorted(set(map(int, ids))) == IDS


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize(
    "convert",
    [lambda table: table, pl.from_arrow, pa.Table.to_pandas],
    ids=["arrow", "polars", "pandas"],
)
def test_tables(form, convert):
    found = sc.search(convert(TABLES[form]), **GRID)
    assert_same_peaks(found.ids, found.frequency)


@pytest.mark.parametrize("form", TABLES)
def test_parquet_files_are_streamed(form, tmp_path, monkeypatch, cli):
    small_chunks(monkeypatch)
    pq.write_table(TABLES[form], tmp_path / "a.parquet", row_group_size=4 if form in NESTED else 70)
    found = sc.search(tmp_path / "a.parquet", **GRID)
    assert_same_peaks(found.ids, found.frequency)
    _, table, _ = cli("search", tmp_path / "a.parquet", *OPTIONS)
    assert_same_peaks(table["unique_id"], table["frequency"])


@pytest.mark.parametrize("form", ["lists", "long"])
def test_workers_read_their_own_row_groups(form, tmp_path, monkeypatch):
    split = 5 if form == "lists" else int((LONG["objectid"] < 105).sum())
    for name, part in (("a", TABLES[form][:split]), ("b", TABLES[form][split:])):
        pq.write_table(
            part, tmp_path / f"{name}.parquet", row_group_size=2 if form == "lists" else 70
        )
    (tmp_path / "_SUCCESS").touch()
    monkeypatch.delattr(parquet.ParquetSlice, "batches")  # in this process only
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = sc.search(tmp_path, executor=pool, **GRID)
    assert_same_peaks(found.ids, found.frequency)


def test_bad_rows_of_a_nested_table_get_a_status():
    rows = NESTED["lists"].to_pylist()
    rows[1]["mag"], rows[3]["magerr"][4] = rows[1]["mag"][:-1], 0.0
    rows[5] |= dict.fromkeys(("mjd", "mag", "magerr", "band"))
    with pytest.warns(sc.SchurcastWarning, match="2 of 9"):
        found = sc.search(pa.Table.from_pylist(rows), **GRID)
    for row, cause in ((1, "different lengths"), (5, "0 usable samples")):
        assert cause in found.status[row]
    assert found.left_out[3] == 1
    assert_allclose(found.frequency[::2], sc.search(CURVES[::2], **GRID).frequency, atol=1e-7)


def test_python_does_no_work_per_series():
    def calls(count):
        rng = np.random.default_rng(0)
        frame = pd.DataFrame(
            {
                "id": np.repeat(np.arange(count), 20),
                "t": rng.uniform(0, 9, 20 * count),
                "y": rng.normal(size=20 * count),
            }
        )
        (profile := cProfile.Profile()).runcall(sc.search, frame, fmax=2, df=0.02, threads=1)
        return pstats.Stats(profile).total_calls

    calls(10)  # the imports
    assert calls(8000) - calls(4000) < 4000 * 1.5


def test_small_files_of_one_layout_are_checked_one_by_one(cli, tmp_path, monkeypatch):
    for name, own in zip(IDS, GROUPS, strict=True):
        own = own[own.columns[::-1]] if name == 106 else own
        extra = own[:1].assign(mag=-99.99) if name == 107 else None
        pd.concat([own, extra]).to_csv(tmp_path / f"{name}.csv", index=False)
    read, reader = [], joining.read_table
    monkeypatch.setattr(
        joining, "read_table", lambda file, options: read.append(file.name) or reader(file, options)
    )
    _, table, _ = cli("search", tmp_path, *OPTIONS)
    assert_same_peaks(table["unique_id"], table["frequency"])
    assert read == ["100.csv", "106.csv"]


def test_a_real_nested_file_whose_only_star_has_no_light_curve(data):
    with pytest.warns(sc.SchurcastWarning, match="0 usable samples"):
        assert sc.search(data / "surveys/vsx-x-ztfdr22_lc-m31.parquet").ids.tolist() == [2]
