"""The same table gives the same answer, however it comes in."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import schurcast as sc
from stars import FLAGS, GRID, assert_periods, small_chunks, stars

ID_SETS = [list("ABCD"), [3, 1, 2, 7], [2**60 + k for k in range(4)], ["1.1", "1.10", "007", "7"]]


def nested(frame, key):
    rows = [
        {key: name, "lc": rows.drop(columns=key).to_dict("list")}
        for name, rows in frame.groupby(key, sort=False)
    ]
    return pa.Table.from_pylist(rows)


def doors(frame, key, partition, folder):
    """Each input that Python takes. Those that are paths go to the command too."""
    arrow = pa.table(frame)
    frame.to_csv(folder / "all.csv", index=False)
    pq.write_table(arrow, folder / "all.parquet", row_group_size=37)
    pq.write_table(nested(frame, key), folder / "nested.parquet", row_group_size=3)
    frame.to_parquet(folder / "partitions", partition_cols=[partition])
    for parts, suffix in (("parts", "parquet"), ("text", "csv")):
        (folder / parts).mkdir()
        for k in range(3):
            rows = frame[k * len(frame) // 3 : (k + 1) * len(frame) // 3]
            getattr(rows, f"to_{suffix}")(folder / parts / f"part-{k}.{suffix}", index=False)
        (folder / parts / "_SUCCESS").touch()
    return {
        "frame": frame,
        "index": frame.set_index(key),
        "polars": pl.from_arrow(arrow),
        "arrow": arrow,
        "batch": arrow.combine_chunks().to_batches()[0],
        "reader": arrow.to_reader(50),
        "dataset": ds.dataset(folder / "parts"),
        "astropy": Table.from_pandas(frame),
        "nested": nested(frame, key),
        "iterator": (frame[first : first + 70] for first in range(0, len(frame), 70)),
        "groups": frame.groupby(key),
        **{path.name: path for path in sorted(folder.iterdir())},
    }


@settings(max_examples=6, phases=[Phase.generate])
@given(
    seed=st.integers(0, 99),
    ids=st.sampled_from(ID_SETS),
    names=st.tuples(
        st.sampled_from(["star", "star_id", "name", "TIC", "objectid"]),
        st.sampled_from(["mjd", "time", "HJD"]),
        st.sampled_from(["magerr", "err", "sigma", "e_mag"]),
        st.sampled_from(["band", "fid", "instrument", "Filter"]),
    ),
    order=st.sampled_from(["star", "mjd", "band"]),
    has_flags=st.booleans(),
    by_band=st.booleans(),
)
def test_every_door_gives_the_same(
    tmp_path_factory, cli, seed, ids, names, order, has_flags, by_band
):
    rng = np.random.default_rng(seed)
    frame = stars(seed, ids)
    error_name = "magerr" if has_flags else names[2]
    is_spoilt = rng.random(len(frame)) < 0.05
    if has_flags:
        frame["catflags"] = np.where(is_spoilt | (frame["star"] == ids[3]), 32768, 0)
    frame.loc[is_spoilt, "mag"] = 21.5 if has_flags else 99.99
    frame.loc[~is_spoilt & (rng.random(len(frame)) < 0.02), "magerr"] = 0.0
    usable = frame[~is_spoilt & (frame["magerr"] > 0)]
    curves = {
        name: (rows["mjd"], rows["mag"], rows["magerr"], rows["band"])
        for name, rows in usable.groupby("star")
    }
    expected = sc.search(curves, **GRID).to_frame().set_index("unique_id").loc[ids]
    assert_periods(ids, expected["period"], ids)
    good = ids[:3] if has_flags else ids

    frame = frame.sort_values(order, kind="stable", ignore_index=True)
    frame = frame.rename(
        columns={"star": names[0], "mjd": names[1], "magerr": error_name, "band": names[3]}
    )
    frame = frame[rng.permutation(frame.columns)]
    folder = tmp_path_factory.mktemp("doors")
    results = {}
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        if seed % 2:
            small_chunks(patch)
        for door, data in doors(frame, names[0], names[3 if by_band else 0], folder).items():
            results[door] = sc.search(data, **GRID).to_frame()
            if hasattr(data, "suffix"):
                output = folder.with_name(f"{folder.name}.parquet")
                assert cli("search", data, *FLAGS, "-o", output)[0] == 0
                results[f"command on {door}"] = pd.read_parquet(output)
    statuses = results["frame"].set_index("unique_id")["status"].to_dict()
    assert [name for name in ids if statuses[name] == "ok"] == good
    for door, result in results.items():
        result = result.set_index("unique_id")
        assert result["status"].to_dict() == statuses, door
        for column in ("frequency", "power", "false_alarm", "frequency_err"):
            wanted = expected[column][good]
            assert_allclose(result[column][good], wanted, rtol=1e-5, err_msg=f"{door}: {column}")


@pytest.mark.parametrize("job", [sc.search, sc.find_periods])
def test_every_job_finds_the_same_series(job):
    found = job(stars().set_index("star"), top=1, pmin=0.35, pmax=0.9)
    assert_periods(found.ids, found.period)
    assert "series = column 1 (star)" in found.notes[0]


@pytest.mark.parametrize(
    ("columns", "flag", "bad"),
    [
        ({"mag": "pdcsap_flux", "magerr": "pdcsap_flux_err"}, "quality", 8),
        ({"mag": "flux", "magerr": "flux_error"}, "rejected_by_variability", True),
    ],
)
def test_a_mission_s_flags_count_in_python(columns, flag, bad):
    frame = stars().rename(columns={"mjd": "time", **columns}).assign(transit_id=range(240))
    is_bad = frame.index % 6 == 0
    frame[flag] = np.where(is_bad, bad, type(bad)(0))
    frame.loc[is_bad, columns["mag"]] += 5
    found = sc.search(frame, **GRID)
    assert found.left_out.tolist() == [10] * 4
    assert_periods(found.ids, found.period)
    assert sc.search(frame, keep_flagged=True, **GRID).left_out.sum() == 0


def test_naming_one_column_leaves_the_others_to_be_found():
    frame = stars().assign(ra=9.0, ra_error=0.5)
    assert_allclose(
        sc.search(frame, value_col="mag", **GRID).power, sc.search(stars(), **GRID).power
    )
    with pytest.raises(sc.InputError, match="value_col is 'fmax 2', which matches no"):
        sc.search(frame, value_col="fmax 2")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("labels", [list("ABCD"), [11, 12, 13, 14]])
def test_a_column_that_nobody_knows_is_used_or_named(seed, labels, tmp_path, cli):
    frame = stars(seed, labels).rename(columns={"star": "zork", "band": "quux"})
    with pytest.warns(sc.SchurcastWarning, match="zork.* was taken to name the series"):
        found = sc.search(frame, **GRID)
    assert_periods(found.ids, found.period, labels)

    mixed = frame.sort_values("mjd")
    with pytest.warns(sc.SchurcastWarning, match="zork.* is not used.*id_col="):
        sc.search(mixed, **GRID)
    mixed.to_csv(tmp_path / "a.csv", index=False)
    assert "(zork) parts the rows" in cli("search", tmp_path / "a.csv", *FLAGS)[2]

    cameras = stars(seed).assign(quux=lambda f: f.pop("band").map({"g": labels[0], "r": labels[1]}))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = sc.search(cameras.drop(columns="band", errors="ignore"), **GRID)
    if not any("quux" in str(warning.message) for warning in caught):
        assert_periods(found.ids, found.period)


@pytest.mark.filterwarnings("error")
def test_labels_that_part_nothing_raise_no_warning():
    rng = np.random.default_rng(0)
    sc.search(
        stars().assign(observer=rng.choice(["x", "yy"], 240), nobs=rng.integers(1, 5, 240)), **GRID
    )
    days = pd.date_range("2024", periods=200)
    sales = 100 + 30 * (days.day_of_week < 5) + rng.normal(size=200)
    sc.read(pd.DataFrame({"date": days, "day": days.day_name(), "sales": sales}))


def test_a_layout_never_says_that_a_column_is_idle(tmp_path, cli, monkeypatch):
    frame = stars().query("star != 'A' or band == 'g'")
    (tmp_path / "folder").mkdir()
    for name, rows in frame.groupby("star"):
        rows.drop(columns="star").to_csv(tmp_path / "folder" / f"{name}.csv", index=False)
    frame.to_parquet(tmp_path / "long.parquet", row_group_size=20)
    small_chunks(monkeypatch)
    for path in tmp_path.iterdir():
        table = cli("search", path, *FLAGS)[1]
        assert_periods(table["unique_id"], table["period"])


def test_ids_that_repeat_only_after_many_rows(tmp_path):
    count = 30_000
    time = np.repeat(np.arange(5.0), count) + np.random.default_rng(0).uniform(0, 0.5, 5 * count)
    frame = pd.DataFrame({"star": np.tile(np.arange(count), 5), "t": time, "y": np.cos(time)})
    frame.to_parquet(tmp_path / "a.parquet")
    for data in (frame, tmp_path / "a.parquet"):
        assert sc.search(data, fmin=0.1, fmax=0.2, df=0.1, top=1).ids.tolist() == list(range(count))


def test_ids_stay_as_they_are(tmp_path, cli):
    ids = [2**60 + 1, 2**60 + 2, 2**60 + 3, 2**60 + 4]
    names = pa.array([*np.repeat(ids, 60).tolist()[:-2], None, None])
    table = pa.table(stars().drop(columns="star")).append_column("id", names)
    pq.write_table(table, tmp_path / "a.parquet")
    for data in (table, pl.from_arrow(table), tmp_path / "a.parquet"):
        with pytest.warns(sc.SchurcastWarning, match="2 row.* no series name"):
            found = sc.search(data, **GRID)
        assert found.ids.tolist() == [*ids, None]
        assert found.to_frame()["unique_id"][:4].tolist() == ids
    cli("search", tmp_path / "a.parquet", *FLAGS, "-o", tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet")["unique_id"].to_pylist() == [*ids, None]
    cli("search", tmp_path / "a.parquet", *FLAGS, "-o", tmp_path / "out.json")
    assert f'"unique_id": {ids[0]},' in (tmp_path / "out.json").read_text()


def test_the_reader_s_options_reach_a_nested_file(tmp_path, cli):
    frame = stars().assign(catflags=np.where(np.arange(240) % 10 == 0, 32768, 0))
    frame.loc[5::60, "mag"] = 14.0
    pq.write_table(nested(frame, "star"), path := tmp_path / "a.parquet")
    assert sc.search(path, **GRID).left_out.tolist() == [6] * 4
    assert sc.search(path, keep_flagged=True, missing=14, **GRID).left_out.tolist() == [1] * 4
    _, table, notes = cli("search", path, *FLAGS, "--unit", "h", "--missing=14", "--keep-flagged")
    assert ("flags as bad" in notes, table["natural_period"][0]) == (False, "24.6 min")


def test_a_collection_that_only_has_a_length_and_items():
    class Collection:
        curves = tuple(
            Table.from_pandas(rows) for _, rows in stars().set_index("star").groupby("star")
        )

        def __len__(self):
            return len(self.curves)

        def __getitem__(self, number):
            return self.curves[number]

    found = sc.search(Collection(), **GRID)
    assert_periods(found.ids, found.period, range(4))


def test_an_option_without_effect_is_named():
    rows = stars().query("star == 'A'")
    with pytest.warns(sc.SchurcastWarning, match="id_col, keep_flagged has no effect"):
        sc.search([(rows["mjd"], rows["mag"])], id_col="star", keep_flagged=True, **GRID)
    with pytest.raises(TypeError, match="fmx"):
        sc.search(rows, fmx=2)


def test_a_reading_keeps_a_star_whose_samples_are_all_flagged():
    frame = stars().assign(catflags=lambda rows: 32768 * (rows["star"] == "B"))
    with pytest.warns(sc.SchurcastWarning, match="1 of 4"):
        assert sc.search(sc.read(frame), **GRID).ids.tolist() == list("ABCD")


def test_dates_keep_their_zone_and_their_precision():
    frame = stars().assign(
        time=lambda rows: (
            pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta(rows.pop("mjd") - 58000, "D")
        )
    )
    found = sc.search(frame.drop(columns="mjd", errors="ignore"), **GRID)
    assert_allclose(found.frequency, sc.search(stars(), **GRID).frequency, rtol=1e-8)
