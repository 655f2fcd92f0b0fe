import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from schurcast.benchmark import jobs, scaling
from schurcast.benchmark.scaling import Setting

TINY = ["--series", 4, "--samples", 48, "--bins", 4000]


@pytest.fixture(autouse=True)
def _two_rounds(monkeypatch):
    monkeypatch.setattr(scaling, "ROUNDS", 2)


def test_the_table_follows_amdahl_s_law():
    settings = [Setting("threads", n) for n in (1, 4, 64)] + [Setting("workers", n) for n in (1, 8)]
    alone = np.array([10, 10, 10, 20, 20])
    serial = np.array([0.02, 0.02, 0.02, 0.1, 0.1])
    counts = np.array([setting.count for setting in settings])
    times = np.outer([1, 3, 2], alone * (serial + (1 - serial) / counts))
    table = scaling.scaling_table(jobs.Search(100), settings, times, [0, 0, 0, 0, 1e-3])
    assert_allclose(table["serial_share"], [np.nan, 0.02, 0.02, np.nan, 0.1])
    assert_allclose(table["speed_up"], [1, 3.77, 28.32, 0.5, 2.35])
    assert_allclose(table["efficiency"], [1, 0.943, 0.442, 1, 0.588])
    assert table["check"].tolist() == ["ok"] * 4 + ["WRONG"]


def test_each_job_is_checked_and_timed(cli, tmp_path):
    files = ["-o", tmp_path / "speed.json", "--plot", tmp_path / "speed.png"]
    status, table, notes = cli(
        "bench", "--job", "search,scan,periods,forecast", "--threads", 2, *TINY, *files
    )
    assert (status, set(table["check"])) == (0, {"ok"})
    assert table["on"][:2].tolist() == ["1 CPU thread", "2 CPU threads"]
    assert "--series has no effect on scan" in notes
    rows = json.loads((tmp_path / "speed.json").read_text())
    assert (rows[0]["series"], rows[0]["serial_share"], rows[-1]["job"]) == (4, None, "forecast")
    assert (tmp_path / "speed.png").stat().st_size > 1000


def test_a_wrong_answer_fails(cli, monkeypatch):
    arguments = "bench", "--seconds", 0.01, "--bins", 4000, "--threads", 1
    assert cli(*arguments)[0] == 0
    monkeypatch.setattr(jobs, "least_squares_power", lambda *given: np.ones(len(given[3])))
    assert cli(*arguments)[0] == 1


def test_dask_workers(cli):
    status, table, _ = cli("bench", "--threads", 1, "--workers", 1, *TINY)
    assert (status, table["on"].tolist()[-1]) == (0, "1 Dask worker")


def test_the_first_paper_s_fit():
    job = jobs.Calls()
    model = job.run(backend="cpu", threads=1)
    assert job.error(model) < job.tolerance
