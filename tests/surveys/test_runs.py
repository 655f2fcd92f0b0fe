"""The driver's schedule, and a command's output, lock and resume."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc
from schurcast.backend.executors import Runner
from schurcast.files.output import to_csv, to_csv_in_bulk
from schurcast.surveys import batches, driver, journal
from schurcast.surveys.driver import ColumnNames, collect
from schurcast.surveys.jobs import Column, Job, SurveyResult
from stars import FLAGS, GRID, small_chunks, stars

SAVED = Path(__file__).parents[1] / "saved"


class Means(SurveyResult):
    def to_frame(self):
        return self._frame(np.arange(len(self)), {"mean": self.mean})


@dataclass(frozen=True)
class MeanJob(Job):
    bins_per_series: float = 1e5
    columns = property(lambda _: {"mean": Column(), "batch": Column(dtype=int)})
    result = staticmethod(Means)

    def fill(self, outcome, raw, request, work):
        means = np.add.reduceat(raw.value, raw.offsets[:-1]) / raw.lengths
        outcome.put(np.arange(len(raw)), mean=means, batch=len(raw))


def test_a_new_job_gets_every_input(tmp_path):
    stars().to_parquet(tmp_path / "table", partition_cols=["band"])
    result = collect(MeanJob(), tmp_path / "table", Runner(None, "cpu", 2), None, ColumnNames(), {})
    expected = stars().groupby("star")["mag"].mean()
    assert_allclose(result.to_frame().set_index("unique_id")["mean"][expected.index], expected)


@pytest.mark.parametrize("series", [2000, 3333, 10_000])
@pytest.mark.parametrize("workers", [2, 64])
def test_batches_fill_every_worker(series, workers):
    frame = pd.DataFrame(
        {"id": np.arange(series).repeat(5), "t": np.arange(5.0 * series), "y": 1.0}
    )
    with ThreadPoolExecutor(workers) as pool:
        result = collect(MeanJob(), frame, Runner(pool, "cpu", None), None, ColumnNames(), {})
    busy = np.zeros(workers)
    first = 0
    while first < series:
        busy[busy.argmin()] += result.batch[first]
        first += result.batch[first]
    assert series / busy.max() > 0.9 * workers


def test_small_row_groups_share_a_batch(tmp_path):
    stars(ids=range(40)).to_parquet(tmp_path / "a.parquet", row_group_size=60)
    job = MeanJob(bins_per_series=10)
    result = collect(job, tmp_path / "a.parquet", Runner(None, "cpu", 1), None, ColumnNames(), {})
    assert set(result.batch) == {40}


def test_results_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(batches, "_LEAST_BINS", 1)
    frame = stars(ids=range(23))
    serial = sc.search(frame, threads=1, top=3).to_frame()
    for threads in (2, 5):
        pd.testing.assert_frame_equal(
            sc.search(frame, threads=threads, top=3).to_frame(), serial, check_exact=True
        )


def _thread_of_worker(seconds, _):
    from distributed import get_worker

    time.sleep(seconds)
    return get_worker().address


def test_a_growing_cluster_gets_work():
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with (
        LocalCluster(1, threads_per_worker=1, processes=False, **options) as local,
        Client(local) as client,
    ):
        seen = set()
        sent = []
        tasks = (sent.append(k) or 0.05 for k in range(2000))
        for done, address in enumerate(Runner(client, "cpu", None).map(_thread_of_worker, tasks)):
            if done == 0:
                local.scale(6)
            seen.add(address)
            if len(seen) == 6 and len(sent) - done > 12:
                break
        assert (len(seen), len(sent) - done > 12) == (6, True)


@pytest.mark.parametrize("order", ["star", "mjd"])
@pytest.mark.parametrize("suffix", ["csv", "json", "parquet"])
def test_a_dataset_resumes_to_the_same_rows(tmp_path, cli, monkeypatch, order, suffix):
    if suffix != "csv":  # else the run stops within a chunk
        small_chunks(monkeypatch)
    monkeypatch.setattr(batches, "_MOST_SERIES", 2)
    monkeypatch.setattr(journal, "_ROWS_AT_A_TIME", 4)
    (tmp_path / "table").mkdir()
    frame = stars(ids=range(11)).sort_values(order, kind="stable")
    for k in range(3):
        frame[220 * k : 220 * (k + 1)].to_parquet(
            tmp_path / "table" / f"{k}.parquet", row_group_size=70
        )
    command = ["search", tmp_path / "table", *FLAGS, "--threads", 1, "-o"]
    cli(*command, whole := tmp_path / f"whole.{suffix}")
    append = journal.Journal.append

    def stopping(self, *arguments):
        append(self, *arguments)
        raise KeyboardInterrupt

    output = tmp_path / f"out.{suffix}"
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "append", stopping)
        assert [cli(*command, output, *["--resume"] * (k > 0))[0] for k in range(3)] == [130] * 3
    assert "6 series were done" in cli(*command, output, "--resume")[2]
    reader = getattr(pd, f"read_{suffix}")
    pd.testing.assert_frame_equal(reader(output), reader(whole), check_exact=True)
    assert sorted(reader(output)["unique_id"].tolist()) == list(range(11))


@pytest.mark.parametrize("case", sorted(path.name for path in (SAVED / "v2-runs").iterdir()))
def test_a_run_that_a_release_began_is_resumed(case, tmp_path, cli, monkeypatch):
    shutil.copytree(SAVED / "v2-runs" / case, tmp_path / case)
    monkeypatch.chdir(tmp_path / case)
    run = json.loads(Path("run.json").read_text())
    output = run["command"][-1]
    Path("resume.json").rename(f".{output}.resume")
    for name, changed in run["changed"].items():
        os.utime(name, ns=(changed, changed))
    status, _, notes = cli(*run["command"], "--resume")
    assert (status, "were done before" in notes) == (0, True), notes
    rows = getattr(pd, f"read_{output.partition('.')[2]}")(output).query("rank == 1")
    assert rows["unique_id"].astype(str).tolist() == run["ids"]
    assert_allclose(rows["period"], run["periods"], rtol=1e-3)


def test_an_output_in_use_is_refused_until_its_run_is_killed(tmp_path, cli):
    stars().to_csv(tmp_path / "a.csv", index=False)
    output = tmp_path / "out.csv"
    waiting = [sys.executable, "-m", "schurcast", "search", "-", "-o", output]
    with subprocess.Popen(waiting, stdin=subprocess.PIPE) as process:
        while not (tmp_path / ".out.csv.lock").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.2)
        for command in ("search", "periods", "scan"):
            status, _, notes = cli(command, tmp_path / "a.csv", "-o", output)
            assert (status, "Another run is writing" in notes) == (1, True)
        process.kill()
    assert cli("search", tmp_path / "a.csv", *FLAGS, "-o", output)[0] == 0
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "out.csv", ".out.csv.resume"}
    assert_array_equal(
        pd.read_csv(output)["period"].round(2), sc.search(stars(), **GRID).period.round(2).ravel()
    )


@pytest.mark.parametrize("suffix", ["tsv", "json", "parquet"])
def test_the_output_is_converted_in_parts(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(journal, "_ROWS_AT_A_TIME", 200)

    def peak(rows):
        writer = journal.Journal(tmp_path / f"{rows}.{suffix}", {}, resume=False)
        writer.bookmark.enter(0, [])
        names = pd.Series(np.arange(rows)).map("{:0300}".format)
        writer.append(pd.DataFrame({"unique_id": names, "power": 0.5}), np.zeros(rows, int))
        tracemalloc.start()
        writer.finish()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(10)  # the imports
    assert peak(8000) < 1.5 * peak(2000)


@given(
    st.lists(
        st.tuples(
            st.one_of(st.none(), st.text('ab"=+-@ \t\r\n,é')),
            st.floats(),
            st.integers(-(2**63), 2**63 - 1),
        ),
        min_size=1,
    )
)
def test_rows_in_bulk_are_the_plain_writer_s(rows):
    frame = pd.DataFrame(rows, columns=["=id", "power", "rank"]).assign(fmax=5.0)

    def cells(content):
        header, *lines = csv.reader(io.StringIO(content.decode(), newline=""))
        return [header, *([a, b and repr(float(b)), *rest] for a, b, *rest in lines)]

    assert cells(to_csv_in_bulk(frame)) == cells(to_csv(frame))


@pytest.mark.parametrize("is_sized", [True, False])
def test_a_result_that_grows_in_steps_is_whole(monkeypatch, is_sized):
    monkeypatch.setattr(driver, "_SERIES_MERGED", 3)
    monkeypatch.setattr(batches, "_MOST_SERIES", 2)
    means = np.maximum(np.arange(50.0), 9)  # the first are all the same
    curves = [(np.arange(5.0), np.full(5, mean)) for mean in means]
    given = curves if is_sized else iter(curves)
    result = collect(MeanJob(), given, Runner(None, "cpu", 1), None, ColumnNames(), {})
    assert_array_equal([result.ids, result.mean], [np.arange(50), means])
