"""Folders of parts, as libraries write them, and what can be wrong with them."""

import tarfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import schurcast as sc
from stars import FLAGS, GRID, assert_periods, small_chunks, stars


def assert_found(path, cli):
    found = sc.search(path, **GRID)
    assert_periods(found.ids, found.period)
    table = cli("search", path, *FLAGS)[1]
    assert_periods(table["unique_id"], table["period"])


def write_parts(folder, frame=None):
    folder.mkdir(parents=True)
    for k, (_, rows) in enumerate((stars() if frame is None else frame).groupby("star")):
        rows.to_parquet(folder / f"part-{k}.parquet")
    return folder


@pytest.mark.filterwarnings("error")
def test_markers_are_passed_over_and_links_followed(tmp_path, cli):
    folder = write_parts(tmp_path / "table")
    (folder / "_SUCCESS").touch()
    pq.write_metadata(pq.read_schema(folder / "part-0.parquet"), folder / "_metadata")
    write_parts(folder / "_temporary" / "0")
    stars()[:0].to_parquet(folder / "part-9.parquet")
    (tmp_path / "elsewhere").mkdir()
    (folder / "part-3.parquet").rename(tmp_path / "elsewhere" / "part-3.parquet")
    (folder / "linked").symlink_to(tmp_path / "elsewhere")
    (folder / "circle").symlink_to(folder)
    assert_found(folder, cli)
    assert sc.search(folder, **GRID).left_out.sum() == 0
    assert len(sc.read(folder).y) == 240


def test_another_file_beside_the_parts_is_named(tmp_path):
    (write_parts(tmp_path / "table") / "periods.csv").write_text("star,period\nA,0.41\n")
    with pytest.warns(sc.SchurcastWarning, match="such as periods.csv were passed over"):
        assert len(sc.search(tmp_path / "table", **GRID)) == 4


def test_one_star_in_partitions_is_one_series(tmp_path):
    stars().query("star == 'A'").drop(columns="star").to_parquet(
        tmp_path / "A", partition_cols=["band"]
    )
    found = sc.search(tmp_path / "A", **GRID)
    assert_periods(found.ids, found.period, "A")
    assert sc.scan(sc.read(tmp_path / "A"), fmin=1.05).peaks(1).period == pytest.approx(0.41, 1e-3)


def test_files_without_ids_are_a_series_each(tmp_path, cli):
    for name, rows in stars().groupby("star"):
        rows.drop(columns="star").to_parquet(tmp_path / f"{name}.parquet")
    assert_found(tmp_path, cli)
    assert_found(tmp_path / "*.parquet", cli)


def test_urls(tmp_path, cli):
    stars().to_parquet(tmp_path / "table", partition_cols=["band"])
    stars().to_csv(tmp_path / "all.csv", index=False)
    memory = fsspec.filesystem("memory")
    memory.put(str(tmp_path), f"/{tmp_path.name}", recursive=True)

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        web = f"http://127.0.0.1:{server.server_port}"
        try:
            for top in (tmp_path.as_uri(), f"memory://{tmp_path.name}", web):
                for name in ("table", "all.csv"):
                    assert_found(f"{top}/{name}", cli)
                with pytest.raises(sc.InputError, match="absent.csv: It cannot be read"):
                    sc.search(f"{top}/absent.csv")
        finally:
            server.shutdown()
            memory.rm(f"/{tmp_path.name}", recursive=True)


def test_a_hats_collection(tmp_path, cli):
    top = tmp_path / "collection"
    rows = [
        {"id": name, "lc": own.drop(columns="star").to_dict("list")}
        for name, own in stars().groupby("star")
    ]
    for catalog, kind, pixels in (
        ("objects", "object", [rows[:1], rows[1:]]),
        ("edge", "margin", [rows]),
    ):
        (folder := top / catalog / "dataset" / "Norder=1" / "Dir=0").mkdir(parents=True)
        (top / catalog / "hats.properties").write_text(f"#HATS\ndataproduct_type={kind}\n")
        for k, own in enumerate(pixels):
            pq.write_table(pa.Table.from_pylist(own), folder / f"Npix={k}.parquet")
        pq.write_table(pa.Table.from_pylist(rows[:1]), folder.parents[1] / "data_thumbnail.parquet")
    (top / "collection.properties").write_text("hats_primary_table_url=objects\n")
    with tarfile.open(tmp_path / "packed.tar.gz", "w:gz") as archive:
        archive.add(top, "collection")
    for path in (top, top / "objects", top / "objects" / "dataset", tmp_path / "packed.tar.gz"):
        assert_found(path, cli)
        np.testing.assert_allclose(
            sc.search(path, **GRID).frequency_err, sc.search(stars(), **GRID).frequency_err
        )


def test_the_real_hats_collection(data, cli):
    path = data / "surveys/hats-collection.tar.gz"
    found = sc.search(path)
    assert (len(set(found.ids)), len(found), set(found.status)) == (131, 131, {"ok"})
    assert cli("search", path, "--top", 1)[1]["unique_id"].tolist() == found.ids.tolist()


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("damage", ["empty", "zeroed", "cut"])
def test_a_damaged_part_gets_a_status(tmp_path, cli, place, damage):
    part = write_parts(tmp_path / "table") / f"part-{place}.parquet"
    content = part.read_bytes()
    part.write_bytes({"empty": b"", "zeroed": bytes(len(content)), "cut": content[:-50]}[damage])
    with pytest.warns(sc.SchurcastWarning, match="cannot be read"):
        found = sc.search(part.parent, **GRID)
    assert found.ids.tolist() == [*"ABCD".replace("ABCD"[place], ""), None]
    assert [part.name in status for status in found.status] == [False, False, False, True]
    assert cli("search", part.parent, *FLAGS)[1]["status"].tolist() == found.status.tolist()


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("group", range(4))
@pytest.mark.parametrize("damage", ["page", "ids", "nan", "inf"])
def test_a_damaged_row_group_fails_only_its_series(
    tmp_path, cli, monkeypatch, damage, group, is_chunked
):
    if is_chunked:
        small_chunks(monkeypatch)
    frame = stars()
    if damage in ("nan", "inf"):
        rows = frame.index // 60 == group if damage == "nan" else frame.index == 60 * group + 7
        frame.loc[rows, "mag"] = float(damage)
    frame.to_parquet(path := tmp_path / "a.parquet", row_group_size=60, use_dictionary=False)
    if damage in ("page", "ids"):
        column = pq.read_metadata(path).row_group(group).column(2 if damage == "page" else 0)
        with path.open("r+b") as stream:
            stream.seek(column.data_page_offset)
            stream.write(b"\xff" * 20)
    status, _, notes = cli("search", path, *FLAGS, "-o", tmp_path / "out.csv")
    with pytest.warns(sc.SchurcastWarning, match="1 of 4"):
        found = sc.search(path, **GRID)
    assert status == 0
    assert set(found.ids[found.status == "ok"]) == set("ABCD") - {"ABCD"[group]}
    assert (f"data row {60 * group + 8}" in notes) == (damage == "inf")


def test_parts_may_differ_in_their_columns(tmp_path, cli):
    folder = write_parts(tmp_path / "table")
    rows = stars().query("star == 'C' and band == 'g'")
    rows[["mag", "mjd", "star"]].to_parquet(folder / "part-2.parquet")
    assert_found(folder, cli)
