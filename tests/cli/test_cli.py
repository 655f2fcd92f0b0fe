import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reference
import schurcast as sc
from conftest import ROOT
from schurcast.data.units import natural_period

AIRLINE, CO2 = ROOT / "examples/airline.csv", ROOT / "examples/co2.csv"
COMMAND = [sys.executable, "-m", "schurcast"]


def test_scan_and_extract(cli, tmp_path):
    status, peaks, notes = cli(
        "scan", CO2, "--given", "quadratic", "--spectrum", tmp_path / "all.parquet"
    )
    assert (status, peaks["natural_period"][0]) == (0, "1 year")
    assert "time = column 1 (date), value = column 2 (co2)" in notes
    assert_allclose(
        pd.read_parquet(tmp_path / "all.parquet")["power"],
        sc.scan(*sc.read(CO2), given="quadratic").power,
    )
    _, components, _ = cli("extract", CO2, "--given", "quadratic", "--save", tmp_path / "fit.zip")
    assert_allclose(components["period"][:2], [365.25, 182.6], atol=0.2)
    assert_allclose(sc.load(tmp_path / "fit.zip").frequency, components["frequency"])
    assert "--given linear" in cli("scan", CO2)[2]


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "harmonic.paper",
        "periodic.paper",
        "nullspace",
        "esprit",
        "skeleton",
        "seasonal_naive",
    ],
)
def test_forecast_equals_the_function(cli, method):
    _, table, _ = cli("forecast", AIRLINE, "--horizon", 3, "--method", method)
    assert table["ds"].tolist() == ["1961-01-01", "1961-02-01", "1961-03-01"]
    assert_allclose(table["forecast"], sc.forecast(sc.read(AIRLINE), 3, method=method).mean)


def test_settings_saved_models_and_regressors(cli, tmp_path):
    _, table, _ = cli(
        "forecast", AIRLINE, "-h", 1, "--method", "movingaverage", "--setting", "window=2"
    )
    assert table["forecast"][0] == 411
    price = np.random.default_rng(0).random(100)
    frame = pd.DataFrame(
        {"day": pd.date_range("2024", periods=100), "sold": 50 - 9 * price, "price": price}
    )
    frame[:97].to_csv(tmp_path / "past.csv", index=False)
    frame[97:].drop(columns="sold").to_csv(tmp_path / "ahead.csv", index=False)
    ahead = "-h", 3, "--future", tmp_path / "ahead.csv"
    _, table, _ = cli(
        "forecast", tmp_path / "past.csv", "--given", "price", "--save", tmp_path / "m.zip", *ahead
    )
    assert_allclose(table["forecast"], frame["sold"][97:], atol=0.05)
    pd.testing.assert_frame_equal(cli("forecast", tmp_path / "m.zip", *ahead)[1], table)


def test_backtest(cli, tmp_path):
    _, table, _ = cli(
        "backtest", AIRLINE, "-h", 12, "--level", "95", "--forecasts", tmp_path / "all.json"
    )
    assert table["method"].tolist() == ["Auto", "seasonal_naive"]
    rows = pd.DataFrame(json.loads((tmp_path / "all.json").read_text()))
    assert rows["ds"][0] == "1958-01-01T00:00:00"
    assert (rows["y"] - rows["forecast"]).abs().mean() == pytest.approx(table["mad"][0])


@pytest.mark.parametrize(
    "command",
    [
        ["scan"],
        ["extract"],
        ["search"],
        ["forecast", "-h", 1, "--level", 80],
        ["backtest", "-h", 6, "--level", 80],
    ],
    ids=str,
)
def test_plots_keep_the_users_text(cli, tmp_path, command):
    title = r"$\frac{ costs $5"
    assert cli(*command, AIRLINE, "--plot", tmp_path / "plot.svg", "--title", title)[0] == 0
    assert title in (tmp_path / "plot.svg").read_text()


def test_thinning_keeps_every_extreme():
    from schurcast.plotting.figures import envelope, visible

    values = np.random.default_rng(0).normal(size=10**6)
    values[[123_456, 654_321]] = 40, -40
    for shown in (envelope(values), visible(np.arange(1e6), values)):
        assert {123_456, 654_321} <= set(shown)
        assert len(shown) < 10**5


@pytest.mark.parametrize("command", [["search"], ["forecast", "-h", 1]], ids=str)
def test_names_are_no_formulas(cli, tmp_path, command):
    names = ["=1+1", "@x", "-2+3", 'a,"b"']
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(names, 96),
            "ds": np.tile(np.arange(96), 4),
            "y": np.tile(reference.seasonal_series(0), 4),
        }
    )
    frame.to_csv(tmp_path / "in.csv", index=False)
    assert cli(*command, tmp_path / "in.csv")[1]["unique_id"].unique().tolist() == [
        "'=1+1",
        "'@x",
        "'-2+3",
        'a,"b"',
    ]
    for suffix, reader in (("json", pd.read_json), ("parquet", pd.read_parquet)):
        cli(*command, tmp_path / "in.csv", "--output", tmp_path / f"out.{suffix}")
        assert reader(tmp_path / f"out.{suffix}")["unique_id"].unique().tolist() == names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scan", "absent.csv"], "absent.csv: It cannot be read"),
        (["scan", AIRLINE, "--value", "cost"], "2 (passengers)"),
        (["scan", AIRLINE, "--fmax", "high"], "--fmax"),
        (["scan", AIRLINE, "--output", "absent/out.csv"], "does not exist"),
        (["scan", AIRLINE, "--plot", "."], "is a folder"),
        (["scan", "old.csv", "--output", "old.csv"], "would be overwritten"),
        (["scan", AIRLINE, "--df", "1e-15", "--output", "old.csv"], "limit"),
        (["search", "absent.csv", "--output", "old.csv"], "No series could be searched"),
        (["search", AIRLINE, "--resume"], "--output"),
        (["forecast", AIRLINE], "--horizon"),
        (["forecast", AIRLINE, "-h", 10**7], "limit"),
        (["forecast", AIRLINE, "-h", 1, "--setting", "speed=3"], "It takes: backtest"),
        (["backtest", AIRLINE, "-h", 100, "--output", "old.csv"], "fewer windows"),
    ],
)
def test_errors_are_one_line_and_harm_no_file(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.csv").write_text("kept")
    status, out, err = cli(*arguments)
    assert (status > 0, out) == (True, "")
    assert err.splitlines()[-1].startswith("error: ")
    assert message in err.splitlines()[-1]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.csv": "kept"}


def test_failed_write_leaves_the_old_file(cli, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "old.csv").write_text("kept")
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space left" in cli("scan", AIRLINE, "--output", tmp_path / "old.csv")[2]
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_standard_input():
    run = subprocess.run(
        [*COMMAND, "forecast", "-", "-h", "1"],
        input=AIRLINE.read_bytes(),
        capture_output=True,
        check=True,
    )
    assert run.stdout.startswith(b"ds,forecast\n1961-01-01,4")


def test_a_terminal_gets_a_table(cli, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for command in ("scan", "search"):
        assert " 1 year " in cli(command, CO2, "--given", "quadratic")[1]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_search_that_is_stopped_resumes_to_the_same_rows(cli, tmp_path, stop):
    (folder := tmp_path / "curves").mkdir()
    for seed in range(60):
        np.savetxt(folder / f"{seed:02}.txt", np.column_stack(reference.light_curve(seed)))
    (folder / "07.txt").write_text("")
    output, search = (
        tmp_path / "peaks.csv",
        ["search", folder, "--fmax", "4", "--df", "1e-6", "--threads", "1"],
    )
    with subprocess.Popen(
        [*COMMAND, *search, "--output", output],
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while not (tmp_path / ".peaks.csv.resume").exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(stop)
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    assert not output.exists()
    with (tmp_path / "peaks.csv.partial").open("a") as rows:
        rows.write("half a ro")

    assert "--resume" in cli(*search, "--output", output)[2]
    assert "--nterms was 1" in cli(*search, "--output", output, "--resume", "--nterms", 2)[2]
    (folder / "00.txt").rename(folder / "moved.txt")
    assert "files have changed" in cli(*search, "--output", output, "--resume")[2]
    (folder / "moved.txt").rename(folder / "00.txt")
    changed = (folder / "00.txt").stat().st_mtime_ns
    os.utime(
        folder / "00.txt", ns=(changed, changed + 10**9)
    )  # as an edit that keeps the size does
    assert "files have changed" in cli(*search, "--output", output, "--resume")[2]
    os.utime(folder / "00.txt", ns=(changed, changed))
    for _ in range(2):
        status, _, notes = cli(*search, "--output", output, "--resume")
        assert (status, "were done before" in notes) == (0, True)
    cli(*search, "--output", tmp_path / "whole.csv")
    assert output.read_text() == (tmp_path / "whole.csv").read_text()
    assert "empty" in pd.read_csv(output).set_index("unique_id")["status"][7]


@pytest.mark.parametrize(
    ("period", "unit", "text"),
    [
        (0.517525, "d", "12.42 h"),
        (365.2, "d", "1 year"),
        (11.04, "yr", "11.04 years"),
        (600, "s", "10 min"),
        (0.02, "s", "20 ms"),
        (12, "sample", "12 samples"),
    ],
)
def test_natural_periods(period, unit, text):
    assert natural_period(period, unit) == text


def test_a_search_that_an_earlier_release_began_is_resumed(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = ROOT / "tests/saved/v1-search"
    shutil.copytree(kept / "curves", "curves")
    shutil.copy(kept / "peaks.csv.partial", "peaks.csv.partial")
    shutil.copy(kept / "resume.json", ".peaks.csv.resume")
    assert (
        "2 series were done"
        in cli("search", "curves", "--fmax", 2, "-o", "peaks.csv", "--resume")[2]
    )
    resumed, whole = pd.read_csv("peaks.csv"), cli("search", "curves", "--fmax", 2)[1]
    assert resumed["unique_id"].tolist() == whole["unique_id"].tolist()
    begun = pd.read_csv(kept / "peaks.csv.partial")["frequency"]
    assert_allclose(resumed["frequency"], [*begun, *whole["frequency"][len(begun) :]], rtol=1e-12)


@pytest.mark.parametrize("width", [60, 80, 120])
@pytest.mark.parametrize(
    "command",
    [
        ["scan"],
        ["extract"],
        ["search"],
        ["forecast", "-h", 2, "--level", "80,95"],
        ["backtest", "-h", 2],
    ],
    ids=str,
)
def test_a_terminal_cuts_no_number_and_drops_no_column(cli, monkeypatch, width, command):
    arguments = [*command, AIRLINE, *["--given", "quadratic"] * (len(command) == 1)]
    table = cli(*arguments)[1]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", str(width))
    text = cli(*arguments)[1]
    assert max(map(len, text.splitlines())) <= width
    shown = np.array(
        [float(word) for word in text.split() if re.fullmatch(r"-?\d[\d.]*(e[+-]\d+)?", word)]
    )
    numbers = (
        table.drop(columns=["period", "fmin", "fmax"], errors="ignore")
        .select_dtypes("number")
        .to_numpy()
        .ravel()
    )
    assert all(
        np.isclose(shown, number, rtol=0.06, atol=0).any() for number in numbers[~np.isnan(numbers)]
    )


def test_an_input_within_a_folder_is_not_overwritten(cli, tmp_path):
    shutil.copy(AIRLINE, tmp_path / "s001.csv")
    assert "would be overwritten" in cli("search", tmp_path, "-o", tmp_path / "s001.csv")[2]
    assert (tmp_path / "s001.csv").read_bytes() == AIRLINE.read_bytes()
    assert [cli("search", tmp_path, "-o", tmp_path / "peaks.csv")[0] for _ in range(2)] == [0, 0]
    assert set(pd.read_csv(tmp_path / "peaks.csv")["unique_id"]) == {"s001"}


def test_a_saved_fit_predicts(cli, tmp_path):
    cli("extract", CO2, "--given", "quadratic", "--save", path := tmp_path / "fit.zip")
    _, table, _ = cli("predict", path, "--start", "2002-01-01", "--stop", "2002-01-05", "--step", 2)
    assert table["t"].tolist() == ["2002-01-01", "2002-01-03", "2002-01-05"]
    assert_allclose(table["prediction"], sc.load(path).predict(table["t"]))
    table[["t"]].to_csv(tmp_path / "times.csv", index=False)
    pd.testing.assert_frame_equal(cli("predict", path, "--times", tmp_path / "times.csv")[1], table)
    _, ahead, notes = cli("forecast", path, "-h", 2, "--method", "naive")
    assert (ahead["ds"].tolist(), "no effect: --method" in notes) == (
        ["2002-01-05", "2002-01-12"],
        True,
    )


def test_a_first_run_speaks_plainly(cli, tmp_path):
    notes = cli("forecast", AIRLINE, "-h", 2, "--plot", tmp_path / "a.png")[2]
    assert all(words in notes for words in ("on the CPU", "12 steps (1 year)", f"Drew {tmp_path}"))
    t, y, dy = reference.light_curve(0)
    assert (
        sc.scan(pd.DataFrame({"mjd": t, "mag": y, "magerr": dy}))
        .plot(tmp_path / "b.png", window=True)
        .axes[2]
        .yaxis_inverted()
    )


def test_holidays_bounds_labels_and_notes(cli, tmp_path):
    days = pd.date_range("2023-01-02", "2024-07-05")
    sky = np.random.default_rng(0).choice(["sun", "rain"], len(days))
    is_off = days.isin(pd.to_datetime(["2023-05-29", "2023-07-04", "2023-12-25", "2024-07-04"]))
    y = np.where((days.dayofweek < 5) & ~is_off, 90, 30) + 10 * (sky == "sun")
    table = pd.DataFrame({"day": days, "visits": y, "sky": sky})
    table[:-3].to_csv(tmp_path / "past.csv", index=False)
    table[-3:][["day", "sky"]].to_csv(tmp_path / "future.csv", index=False)
    options = "--holidays", "2023-05-29,2023-07-04,2023-12-25,2024-07-04", "--bounds", "0,100"
    _, _, said = cli(
        *("forecast", tmp_path / "past.csv", "-h", 3, "--level", 95, *options, "--given", "sky"),
        *("--future", tmp_path / "future.csv", "--output", tmp_path / "ahead.csv"),
    )
    ahead = pd.read_csv(tmp_path / "ahead.csv")
    assert_allclose(ahead["forecast"], y[-3:], atol=5)
    assert ahead["upper_95"].max() <= 100
    assert "effects of their own: holidays" in said
