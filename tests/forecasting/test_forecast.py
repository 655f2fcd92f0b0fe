import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc

NAMES = ["auto", "harmonic", "periodic", "nullspace", "esprit", "skeleton"]
PATTERN = np.array([5.0, 9, 14, 8, 3, 6, 11])
Y = reference.seasonal_series(0, 132)


def test_auto_is_accurate_and_says_what_it_used(backend):
    ahead = sc.forecast(Y[:120], 12, backend=backend)
    assert (ahead.status, ahead.season_length) == ("ok", (12,))
    assert sum(ahead.weights.values()) == pytest.approx(1)
    assert sc.Auto().fit(Y[:120]).weights == pytest.approx(ahead.weights)
    assert sc.metrics.rmse(reference.seasonal_series(0, 132, noise=0)[120:], ahead.mean) < 0.35


@pytest.mark.parametrize("seasons", [(), (7,), (12,), (19,), (24, 168), (17.3,)])
def test_seasons_are_found(seasons):
    rng, t = np.random.default_rng(0), np.arange(1000)
    waves = sum(
        np.sin(2 * np.pi * k * t / s + k) * (3 if s < 100 else 1) / k
        for s in seasons
        for k in (1, 2)
    )
    batch = (
        0.02 * t
        + waves
        + rng.normal(size=(10, 1000))
        + 0.05 * rng.normal(size=(10, 1000)).cumsum(axis=1)
    )
    found = sc.forecast(batch, 1, method="seasonal_naive").season_length
    assert sum(own == pytest.approx(seasons, abs=0.02) for own in found) >= 9


@pytest.mark.parametrize("method", NAMES)
@pytest.mark.parametrize("value", [0, -3.7])
def test_constant_series(backend, method, value):
    ahead = sc.forecast(np.full(40, value), 5, method=method, level=95, backend=backend)
    assert_allclose([ahead.mean, ahead.lower[95], ahead.upper[95]], value, atol=1e-12)


@pytest.mark.parametrize("method", NAMES)
def test_counts_stay_non_negative_and_negatives_negative(backend, method):
    counts = np.random.default_rng(0).poisson(np.linspace(3, 0.05, 80))
    ahead = sc.forecast([counts, Y[:80] - 100], 30, method=method, level=95, backend=backend)
    assert ahead.mean[0].min() >= ahead.lower[95][0].min() >= 0
    assert ahead.upper[95][1].max() < -40


@pytest.mark.parametrize("method", ["auto", "periodic", "harmonic"])
@pytest.mark.parametrize("length", [5, 7, 10])
def test_short_series_keeps_its_phase(backend, method, length):
    ahead = sc.forecast(
        np.resize(PATTERN, length), 14, method=method, season_length=7, backend=backend
    )
    assert ahead.status.startswith("used SeasonalNaive")
    phase = np.arange(length, length + 14) % 7
    assert_allclose(ahead.mean[phase < length], PATTERN[phase[phase < length]])


@pytest.mark.parametrize("method", NAMES)
def test_missing_values_and_stamps_shift_nothing(backend, method):
    whole = pd.Series(np.resize(PATTERN, 91), pd.date_range("2024-01-01", periods=91))
    holed = whole.copy()
    holed.iloc[[0, 20, 21, 22, 70, -2, -1]] = np.nan
    for series in (
        holed.to_numpy(),
        holed.drop(whole.index[[9, 40, 41, 80]]).sample(frac=1, random_state=0),
    ):
        assert_allclose(
            sc.forecast(series, 7, method=method, backend=backend).mean, PATTERN, atol=0.05
        )


@pytest.mark.parametrize("method", NAMES)
def test_no_runaway_trend(backend, method):
    y = np.exp(np.arange(40) / 10) * (1 + 0.02 * np.random.default_rng(0).normal(size=40))
    ahead = sc.forecast(y, 1000, method=method, backend=backend).mean
    assert ahead.min() >= 0
    assert ahead.max() < 4 * y.max()


@pytest.mark.parametrize("method", ["auto", "harmonic", "nullspace"])
def test_many_seasons_that_are_not_whole(backend, method):
    t, seasons = np.arange(640), [7, 12.42, 52.18]
    y = 20 + sum(np.sin(2 * np.pi * t / season) for season in seasons)
    noisy = y[:600] + 0.05 * np.random.default_rng(0).normal(size=600)
    assert_allclose(
        sc.forecast(noisy, 40, method=method, season_length=seasons, backend=backend).mean,
        y[600:],
        atol=0.15,
    )


CALENDARS = {
    "clock change": pd.date_range("2024-03-28", periods=80, freq="h", tz="Europe/Paris"),
    "past clock change": pd.date_range("2024-10-26", periods=80, freq="h", tz="Europe/Paris"),
    "half-hour zone": pd.date_range("2024-04-05", periods=60, freq="h", tz="Australia/Lord_Howe"),
    "Kathmandu": pd.date_range("2024-01-01", periods=60, freq="6h", tz="Asia/Kathmandu"),
    "local midnights": pd.date_range("2024-02-10", periods=55, freq="D", tz="Europe/Paris"),
    "odd minute": pd.date_range("2024-01-01 00:07", periods=60, freq="15min"),
    "milliseconds": pd.date_range("2024-01-01", periods=60, freq="250ms"),
    "opening hours": pd.date_range("2024-01-01 09:00", periods=130, freq="bh"),
    "periods": pd.period_range("2010-01", periods=60, freq="M"),
    "fifteenths": pd.date_range("2010-01-01", periods=60, freq="MS") + pd.Timedelta(days=14),
    "years": pd.Index(np.arange(1960, 2020)),
    "halves": pd.Index(np.arange(60) / 2),
    **{
        f: pd.date_range("2003-01-01", periods=60, freq=f)
        for f in (
            "MS",
            "ME",
            "B",
            "W-WED",
            "QS",
            "QE",
            "YS",
            "YE",
            "BME",
            "BMS",
            "SMS",
            "SME",
            "28D",
        )
    },
}


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_stamps_continue_the_calendar(name, has_gaps):
    index = CALENDARS[name]
    frame = pd.DataFrame({"ds": index, "y": np.resize(PATTERN, len(index))})
    past = frame[:-14].drop([5, 6, 30] if has_gaps else [])
    ahead = sc.forecast(past, 14, method="periodic", season_length=7).to_frame()
    assert ahead["ds"].tolist() == index[-14:].tolist()
    assert ahead["ds"].dtype == index.dtype
    assert_allclose(ahead["forecast"], frame["y"][-14:], atol=0.05)


@given(
    st.integers(0, 4000),
    st.integers(3, 40),
    st.sampled_from(["h", "D", "MS", "ME", "W", "QE", "7min"]),
)
def test_any_start_and_length(days, length, frequency):
    index = pd.date_range(
        pd.Timestamp("2000-01-01") + pd.Timedelta(days=days), periods=length + 9, freq=frequency
    )
    if frequency == "D" and length < 8:
        return  # a few weekdays in a row may as well be business days
    ahead = sc.forecast(pd.Series(1.0, index[:length]), 9).to_frame()
    assert ahead["ds"].tolist() == index[length:].tolist()


def test_a_gap_in_a_numbered_index_is_a_gap():
    series = pd.Series(np.resize(PATTERN, 70)).drop([30, 66])
    assert_allclose(sc.forecast(series, 7).mean, PATTERN, atol=0.05)


def test_jittered_stamps_are_one_step_apart():
    seconds = 60 * np.arange(91) + np.random.default_rng(0).uniform(-3, 3, 91)
    series = pd.Series(np.resize(PATTERN, 91), pd.to_datetime(seconds, unit="s"))
    assert_allclose(sc.forecast(series.drop(series.index[50]), 7).mean, PATTERN, atol=0.05)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_long_frames(library):
    stamps = pd.date_range("2024-01-01", periods=132, freq="h", tz="Asia/Kolkata")
    frame = pd.concat(
        [
            pd.DataFrame({"shop": name, "when": stamps[:size], "sold": Y[:size] * size})
            for name, size in (("b", 120), ("a", 100))
        ]
    )
    ahead = sc.forecast(
        library(frame[::-1]),
        3,
        level=[80],
        season_length=12,
        id_col="shop",
        time_col="when",
        value_col="sold",
    )
    assert ahead.ids == ["a", "b"]
    assert_allclose(ahead.mean[1], sc.forecast(Y[:120] * 120, 3, season_length=12).mean)
    table = ahead.to_frame()
    assert list(table) == ["shop", "when", "forecast", "lower_80", "upper_80"]
    assert table["when"].tolist() == [*stamps[100:103], *stamps[120:123]]


def test_regressors_in_frames():
    price = np.random.default_rng(0).random((2, 132))
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(["a", "b"], 132),
            "ds": np.tile(np.arange(132), 2),
            "price": price.ravel(),
            "y": (Y - 9 * price).ravel(),
        }
    )
    past, later = frame[frame["ds"] < 120], frame[frame["ds"] >= 120]
    ahead = sc.forecast(
        past, 12, given=["price"], future=later[::-1].drop(columns="y"), season_length=12
    )
    assert sc.metrics.rmse(later["y"], ahead.mean.ravel()) < 0.9
    model = sc.Auto().fit(past, given="price", season_length=12)
    assert_allclose(model.predict(12, future=frame).mean, ahead.mean)
    assert_allclose(
        sc.backtest(frame, 12, windows=1, given="price", season_length=12).mean[:, 0], ahead.mean
    )


def test_bad_series_gets_a_status_and_the_others_finish():
    with pytest.warns(sc.SchurcastWarning, match="3 of 4") as warnings:
        ahead = sc.forecast([[np.nan] * 9, Y, [1, np.inf, 3], []], 3)
    assert len(warnings) == 1
    assert "y[1] is inf" in ahead.status[2]
    assert_allclose(ahead.mean[1], sc.forecast(Y, 3).mean)
    assert ahead.to_frame()["unique_id"].tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": 0}, "horizon"),
        ({"h": 10**9}, "limit"),
        ({"level": 0.95}, "percentage"),
        ({"method": "arima"}, "one of auto"),
        ({"season_length": 1.5}, "two steps"),
        ({"t": np.arange(5)}, "5 values"),
        ({"data": "sales.csv"}, "schurcast.read"),
        ({"data": []}, "no values"),
        ({"data": pd.DataFrame({"ds": [1, 2], "sales": [3, 4], "cost": [9, 7]})}, "value_col="),
        ({"data": pd.DataFrame({"ds": [1, 2, 3] * 3, "y": range(9)})}, "id_col="),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.forecast(**{"data": Y, "h": 3} | options)


def test_cost_does_not_grow_with_old_history(monkeypatch):
    """Counts the samples that reach the FFTs and the linear solvers."""
    y, counted = reference.seasonal_series(0, 60_000), []
    sc.forecast(y, 6, season_length=12)  # fills the caches
    for module, name in ((np.fft, "rfft"), (np.linalg, "solve"), (np, "cos")):
        original = getattr(module, name)

        def counting(values, *args, original=original, **options):
            counted[-1] += np.size(values)
            return original(values, *args, **options)

        monkeypatch.setattr(module, name, counting)
    forecasts = []
    for series in (y, y[-9000:]):
        counted.append(0)
        forecasts.append(sc.forecast(series, 6, season_length=12).mean)
    assert counted[0] == counted[1] > 9000
    assert_allclose(*forecasts)


@pytest.mark.parametrize("process", ["seasonal", "random walk"])
@pytest.mark.parametrize("method", ["auto", "nullspace"])
def test_intervals_cover_what_they_say(method, process):
    noise = np.random.default_rng(0).normal(size=(150, 132))
    batch = (
        noise.cumsum(axis=1)
        if process == "random walk"
        else reference.seasonal_series(0, 132, noise=0) + noise
    )
    scores = sc.backtest(batch, 12, method=method, windows=1, level=[80, 95]).metrics.iloc[0]
    assert 73 < scores["coverage_80"] < 87
    assert 91 < scores["coverage_95"] < 99.5


def test_members_that_the_backtest_rejects_do_not_widen_the_intervals():
    t = np.arange(900)
    noise = 0.01 * np.random.default_rng(0).normal(size=(6, 900))
    batch = 20 + 0.01 * t + 3 * np.sin(2 * np.pi * t / 24) + noise
    result = sc.forecast(batch, 48, season_length=[24, 168], level=95)
    assert (result.upper[95] - result.lower[95]).mean() < 0.1


@pytest.mark.parametrize("method", NAMES)
def test_backtest_does_not_look_ahead(method):
    y = np.where(np.isin(np.arange(132), [50, 107, 113]), np.nan, Y)
    test = sc.backtest(y, 12, method=method, windows=3, step=6, level=90)
    for window, origin in enumerate((108, 114, 120)):
        spoilt = sc.backtest(
            np.append(y[:origin], -1e3 * Y[origin:][::-1]),
            12,
            method=method,
            windows=3,
            step=6,
            level=90,
        )
        assert_array_equal(spoilt.mean[window], test.mean[window])
        assert_array_equal(spoilt.upper[90][window], test.upper[90][window])
        assert_allclose(test.mean[window], sc.forecast(y[:origin], 12, method=method).mean)
        assert_array_equal(test.actual[window], y[origin : origin + 12])


def test_backtest_scores_beside_the_baseline():
    stamps = pd.date_range("2010-01-01", periods=132, freq="MS")
    with pytest.warns(sc.SchurcastWarning, match="1 of 2"):
        test = sc.backtest({"long": pd.Series(Y, stamps), "short": Y[:9]}, 12, windows=1)
    assert test.metrics.index.tolist() == ["Auto", "seasonal_naive"]
    expected = np.abs(Y[120:] - Y[108:120]).mean() / np.abs(Y[12:120] - Y[:108]).mean()
    assert test.metrics.loc["seasonal_naive", "mase"] == pytest.approx(expected)
    table = test.to_frame()
    assert table["ds"].tolist() == stamps[120:].tolist()
    assert set(table["cutoff"]) == {stamps[119]}


def test_metrics():
    actual, ahead, metrics = [10, 20, np.nan, 0], [12, 15, 3, 0], sc.metrics
    assert metrics.mad(actual, ahead) == pytest.approx(7 / 3)
    assert metrics.rmse(actual, ahead) == pytest.approx((29 / 3) ** 0.5)
    assert metrics.mape(actual, ahead) == pytest.approx(22.5)
    assert metrics.smape(actual, ahead) == pytest.approx(200 * (2 / 22 + 5 / 35) / 3)
    assert metrics.mase(actual, ahead, metrics.naive_error([1, 2, 4, 8], 2)) == pytest.approx(
        7 / 3 / 4.5
    )
    assert metrics.coverage([1, 5], [0, 0], [2, 4]) == 50
    assert metrics.msis([1, 5], [0, 0], [2, 4], 95, 2) == pytest.approx((2 + 4 + 40) / 2 / 2)
