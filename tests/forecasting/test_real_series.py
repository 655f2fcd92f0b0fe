"""What real series do, and the answer that each must get with no options."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc

WEEK = np.array([110.0, 115, 112, 118, 130, 80, 60])
seeds = pytest.mark.parametrize("seed", range(3))


def weekly(days, seed, start="2018-01-01"):
    """The truth and the noisy series, which starts on a Monday."""
    truth = pd.Series(np.resize(WEEK, days), pd.date_range(start, periods=days))
    return truth, np.random.default_rng(seed).normal(0, 3, days)


def daily_shape(stamps):
    hour = stamps.hour + stamps.minute / 60
    busy = np.exp(-(((hour - 9) / 2) ** 2)) + np.exp(-(((hour - 18) / 3) ** 2))
    return pd.Series(100 + 80 * busy * np.where(stamps.dayofweek < 5, 1, 0.4), stamps)


def mae(actual, mean):
    return np.abs(np.asarray(actual) - mean).mean()


def says(forecast, words):
    return any(words in note for note in forecast.notes)


@pytest.mark.parametrize("index", [2, 15, 30, 38])
@pytest.mark.parametrize("is_dated", [False, True])
def test_one_sale_bounds_its_own_interval(backend, index, is_dated):
    y = pd.Series(np.where(np.arange(39) == index, 4.0, 0))
    y.index = pd.date_range("1998-01-01", periods=39, freq="MS") if is_dated else y.index
    ahead = sc.forecast(y, 12, level=95, backend=backend)
    assert ahead.season_length == ()
    assert ahead.upper[95].max() <= 4
    assert 0 < ahead.mean.min() <= ahead.mean.max() < 1
    assert says(ahead, "often zero")


def test_sparse_counts_keep_their_mean_their_season_and_their_coverage(backend):
    rate = np.resize([0.3, 0.3, 0.3, 0.3, 0.3, 1.5, 1.5], 294)
    counts = np.random.default_rng(0).poisson(rate, (60, 294)).astype(float)
    ahead = sc.forecast(counts[:, :280], 14, level=95, season_length=7, backend=backend)
    assert ahead.mean.mean() == pytest.approx(rate.mean(), rel=0.05)
    assert_allclose(ahead.mean.mean(axis=0), rate[280:], rtol=0.2)
    assert sc.metrics.coverage(counts[:, 280:], ahead.lower[95], ahead.upper[95]).mean() > 95
    assert (ahead.upper[95].max(axis=1) <= counts.max(axis=1)).all()


def test_a_promotion_raises_a_sparse_rate():
    rng = np.random.default_rng(0)
    is_sale = rng.random(600) < 0.1
    y = rng.poisson(np.where(is_sale, 2.0, 0.2), (10, 600))
    ahead = sc.forecast(y, 2, level=95, given=is_sale, future=[False, True])
    assert_allclose(ahead.mean.mean(axis=0), [0.2, 2], rtol=0.2)
    assert ahead.upper[95].max() <= y.max()


@pytest.mark.parametrize("method", ["auto", "harmonic"])
@pytest.mark.parametrize("is_even", [True, False])
def test_a_regressor_goes_on_in_a_straight_line(method, is_even):
    rng = np.random.default_rng(0)
    x, t = rng.random(200), None if is_even else rng.uniform(0.2, 2, 200).cumsum()
    y = 5 + 10 * x + 0.1 * rng.normal(size=200)
    ahead = sc.forecast(y, 3, method=method, t=t, given=x, future=[1, 3, 5])
    assert_allclose(ahead.mean, [15, 35, 55], atol=0.5)


def test_the_guard_says_when_it_acts():
    y = np.exp(np.arange(40) / 10)
    assert says(sc.forecast(y, 100), "held back")
    assert not says(sc.forecast(y, 3), "held back")


@seeds
@pytest.mark.parametrize(("back", "factor"), [(1, 0), (2, 0), (2, 0.3), (7, 3)])
def test_odd_days_are_set_aside(seed, back, factor):
    truth = daily_shape(pd.date_range("2024-01-01", periods=24 * 47, freq="h"))
    y = (truth + np.random.default_rng(seed).normal(0, 3, len(truth)))[: 24 * 45]
    y.iloc[-24 * back : len(y) - 24 * (back - 1)] *= factor
    ahead = sc.forecast(y, 48)
    assert mae(truth[-48:], ahead.mean) < 2.5
    assert says(ahead, f"{y.index[-24 * back]:%Y-%m-%d}")


@seeds
def test_clean_series_get_no_notes(seed):
    truth, noise = weekly(1100, seed)
    walk = pd.Series(100 + noise.cumsum() / 3, truth.index)
    hourly = daily_shape(pd.date_range("2024-01-01", periods=1100, freq="h")) + noise
    assert sc.forecast([truth + noise, walk, hourly], 7).notes == [(), (), ()]


@seeds
@pytest.mark.parametrize(
    ("days", "factor", "shift"),
    [(14, 0.4, 0), (14, 0.6, 0), (14, 2, 0), (30, 3, 0), (14, 1, 60), (35, 1, -200)],
)
def test_the_level_after_a_step_is_followed(seed, days, factor, shift):
    truth, noise = weekly(224, seed)
    truth.iloc[-14 - days :] = truth.iloc[-14 - days :] * factor + shift
    noise[-14 - days :] *= factor
    ahead = sc.forecast((truth + noise)[:-14], 14)
    assert mae(truth[-14:], ahead.mean) < 0.045 * abs(truth[-14:]).mean()
    assert says(ahead, f"{truth.index[-14 - days]:%Y-%m-%d}")


@seeds
def test_launches_ends_and_closures(seed):
    truth, noise = weekly(364, seed)
    day = np.arange(364)
    series = [
        (truth + noise).where(kept, 0) for kept in (day >= 336, day < 330, abs(day - 348) > 8)
    ]
    ahead = sc.forecast(series, 14)
    assert mae(np.tile(WEEK, 2), ahead.mean[[0, 2]]) < 2.5
    assert_array_equal(ahead.mean[1], 0)
    for notes, word in zip(ahead.notes, ["Launched", "unusual", "passing episode"], strict=True):
        assert word in " ".join(notes)


@pytest.mark.parametrize(
    "end", ["2024-03-30", "2024-04-02", "2024-10-26", "2024-10-27 02:00+02:00", "2024-10-29"]
)
@pytest.mark.parametrize("days", [40, 250])
def test_people_follow_the_wall_clock(end, days):
    last = (
        pd.Timestamp(end).tz_convert("Europe/Berlin")
        if "+" in end
        else pd.Timestamp(end, tz="Europe/Berlin")
    )
    stamps = pd.date_range(end=last + pd.Timedelta(hours=72), periods=24 * days, freq="h")
    truth = pd.Series(np.where((stamps.hour >= 8) & (stamps.hour < 18), 100.0, 20), stamps)
    y = truth + np.random.default_rng(0).normal(size=len(truth))
    assert_allclose(sc.forecast(y[:-72], 72).mean, truth[-72:], atol=2)
    assert_allclose(sc.backtest(y, 72, windows=1).mean[0], truth[-72:], atol=2)


def test_the_sun_does_not():
    stamps = pd.date_range("2024-03-01", "2024-10-29", freq="h", tz="Europe/Berlin")
    truth = pd.Series(
        np.maximum(100 * np.sin(2 * np.pi * (stamps.tz_convert("UTC").hour - 5.5) / 24), 0), stamps
    )
    y = truth * np.random.default_rng(0).uniform(0.9, 1.1, len(truth))
    ahead = sc.forecast(y[:-96], 96, level=95)
    assert_allclose(ahead.mean, truth[-96:], atol=4)
    assert_array_equal(ahead.upper[95] == 0, truth[-96:] == 0)
    assert says(ahead, "absolute time")


@seeds
@pytest.mark.parametrize("years", [3, 7])
def test_a_fixed_date_is_learnt(seed, years):
    truth, noise = weekly(365 * years + 364, seed)
    truth[(truth.index.month == 12) & (truth.index.day == 25)] *= 0.2
    ahead = sc.forecast((truth + noise)[:-14], 14)
    assert_allclose(ahead.mean, truth[-14:], atol=5)
    assert says(ahead, "25 December")


@seeds
@pytest.mark.parametrize("peak", [lambda y: 200.0, lambda y: y + 90, lambda y: 1.8 * y])
def test_a_day_of_the_month_is_learnt(seed, peak):
    truth, noise = weekly(800, seed)
    truth = truth.where(truth.index.day != 1, peak(truth))
    ahead = sc.forecast((truth + noise)[:-70], 70)
    assert_allclose(ahead.mean, truth[-70:], rtol=0.04, atol=2)
    assert says(ahead, "day 1 of each month")


@pytest.mark.parametrize("method", ["auto", "periodic"])
@pytest.mark.parametrize("by_code", [True, False])
def test_a_holiday_looks_like_a_sunday(method, by_code):
    import holidays

    stamps = pd.date_range("2024-01-01", "2024-07-05 23:00", freq="h")
    dates = list(holidays.US(years=2024))
    sunday = daily_shape(pd.date_range("2024-01-07", periods=24, freq="h")).to_numpy()
    truth = daily_shape(stamps).where(~np.isin(stamps.date, dates), sunday[stamps.hour])
    y = truth + np.random.default_rng(0).normal(0, 2, len(truth))
    options = {"holidays": "us" if by_code else dates, "method": method}
    assert mae(truth[-48:], sc.forecast(y[:-48], 48, **options).mean) < 2
    assert mae(truth[-48:], sc.backtest(y, 48, windows=1, **options).mean) < 2
    assert mae(truth[-48:], sc.forecast(y[:-48], 48, method=method).mean) > 6


def test_holidays_that_cannot_act_are_reported():
    truth, noise = weekly(140, 0)
    assert says(sc.forecast(truth + noise, 7, holidays=["2018-05-22"]), "holidays are ignored")
    assert says(sc.forecast((truth + noise)[::7], 7, holidays="US"), "holidays are ignored")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holidays": "Atlantis"}, "ISO 3166"),
        ({"holidays": [1, 2]}, "or dates"),
        ({"holidays": ["yesterday-ish"]}, "or dates"),
        ({"holidays": "US"}, "with dates"),
        ({"holidays": "US", "method": "periodic.paper"}, "no holidays"),
        ({"bounds": (5, 1)}, "least and then"),
        ({"bounds": 100}, "least and then"),
    ],
)
def test_bad_options_name_their_remedy(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.forecast(np.tile(WEEK, 9), 3, **options)


@seeds
@pytest.mark.parametrize("years", [1.7, 2.2, 4])
@pytest.mark.parametrize("is_factor", [False, True])
def test_a_yearly_cycle_needs_under_three_years(seed, years, is_factor):
    truth, noise = weekly(int(365 * years) + 180, seed)
    wave = 50 * np.sin(2 * np.pi * np.arange(len(truth)) / 365.25 + seed)
    y = (truth * (1 + wave / 150) if is_factor else truth + wave) + noise
    ahead = sc.forecast(y[:-180], 180)
    assert mae(y[-180:], ahead.mean) < 3
    assert ahead.season_length == (7, 365.25)


def weather(seed, hours=24 * 70):
    rng, stamps = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=hours, freq="h")
    slow = np.convolve(rng.normal(size=hours + 71), np.hanning(72), "valid")
    temperature = 18 + slow + 5 * np.sin(2 * np.pi * (stamps.hour.to_numpy() - 9) / 24)
    y = 5 * daily_shape(stamps).to_numpy() + rng.normal(0, 5, hours)
    return pd.DataFrame({"ds": stamps, "y": y, "T": temperature, "junk": rng.normal(size=hours)})


@seeds
@pytest.mark.parametrize(
    "effect",
    [
        lambda f: 30 * abs(f["T"] - 18),
        lambda f: 20 * f["T"].shift(2).bfill(),
        lambda f: 20 * f["T"] * (1 + np.cos(2 * np.pi * f["ds"].dt.hour / 24)),
    ],
    ids=["curve", "lag", "time of day"],
)
def test_regressors_act_in_many_ways(seed, effect):
    frame = weather(seed)
    frame["y"] += effect(frame)
    ahead = sc.forecast(frame[:-48], 48, given=["T", "junk"], future=frame[-48:])
    assert mae(frame["y"][-48:], ahead.mean) < 8
    assert says(ahead, "Dropped for want of an effect in the past: junk.")


@pytest.mark.parametrize("kind", ["object", "category", "polars", "array"])
def test_booleans_and_categories_are_regressors(kind):
    import polars as pl

    rng, (truth, noise) = np.random.default_rng(0), weekly(300, 0)
    sky, is_sale = rng.choice(["sun", "rain", "snow"], 300), rng.random(300) < 0.1
    truth += 200 * is_sale + pd.Series(sky).map({"sun": 20, "rain": -20, "snow": 0}).to_numpy()
    frame = pd.DataFrame(
        {"ds": truth.index, "y": truth.to_numpy() + noise, "sky": sky, "sale": is_sale}
    )
    frame = (
        pl.from_pandas(frame)
        if kind == "polars"
        else frame.astype({"sky": kind.replace("array", "object")})
    )
    if kind == "array":
        columns = frame[["sky", "sale"]].to_numpy()
        model, future = sc.Auto().fit(frame["y"][:-28], given=columns[:-28]), columns[-28:]
    else:
        model, future = sc.Auto().fit(frame[:-28], given=["sky", "sale"]), frame[-28:]
    assert_allclose(model.predict(28, future=future).mean, truth[-28:], atol=5)


def test_a_new_label_gets_a_warning():
    with pytest.warns(sc.SchurcastWarning, match="'hail'"):
        sc.forecast(np.arange(30.0), 1, given=np.resize(["sun", "rain"], 30), future=["hail"])


@seeds
def test_dated_series_take_their_seasons_from_their_step(seed):
    rng = np.random.default_rng(seed)
    stamps = pd.date_range("2022-01-03", periods=48 * 500, freq="30min")
    load = daily_shape(stamps) + np.convolve(rng.normal(size=len(stamps)), np.ones(99), "same")
    prices = 100 + (rng.normal(0, 20, 260) * (rng.random(260) < 0.05)).cumsum()
    prices = pd.Series(
        prices + rng.normal(0, 0.3, 260), pd.date_range("2020-01-05", periods=260, freq="W")
    )
    ahead = sc.forecast([load, prices], 13)
    assert ahead.season_length == [(48, 336), ()]
    assert_allclose(ahead.mean[1], prices.iloc[-1], atol=2)


@pytest.mark.parametrize("is_dated", [False, True])
@pytest.mark.parametrize(("days", "per_hour"), [(270, 1), (100, 6)])
def test_a_tide_gets_what_extract_gets(is_dated, days, per_hour):
    hours = np.arange(24 * per_hour * (days + 14)) / per_hour
    periods = np.array([12.4206, 23.9345, 25.8193, 12, 12.6583, 24.0659])
    truth = np.cos(2 * np.pi * hours[:, None] / periods + np.arange(6)) @ [
        0.57,
        0.37,
        0.23,
        0.14,
        0.12,
        0.11,
    ]
    y = pd.Series(truth + np.random.default_rng(0).normal(0, 0.03, len(hours)))
    if is_dated:
        y.index = pd.date_range(
            "2024-01-01", periods=len(y), freq=f"{60 // per_hour}min", tz="US/Pacific"
        )
    h = 24 * per_hour * 14
    ahead = sc.forecast(y[:-h], h)
    assert sc.metrics.rmse(y[-h:], ahead.mean) < 0.033
    assert says(ahead, "steady line")


@seeds
def test_very_regular_load_is_forecast_to_its_noise(seed):
    truth = daily_shape(pd.date_range("2024-01-01", periods=48 * 49, freq="30min"))
    y = truth + np.random.default_rng(seed).normal(0, 2, len(truth))
    assert sc.metrics.rmse(y[-336:], sc.forecast(y[:-336], 336).mean) < 2.3


def test_bounds_hold_the_forecast_and_its_intervals():
    y = np.minimum(70 + np.arange(60) / 2 + np.random.default_rng(0).normal(0, 2, 60), 100)
    assert sc.forecast(y, 30, level=95).upper[95].max() > 110
    for result in (
        sc.forecast(y, 30, level=95, bounds=(0, 100)),
        sc.DampedTrend().fit(y, bounds=(None, 100)).predict(30, 95),
        sc.backtest(y, 10, windows=1, level=95, bounds=(-np.inf, 100)),
    ):
        assert result.mean.max() <= result.upper[95].max() == 100
    assert says(sc.forecast(y, 3, bounds=(0, 90)), "outside the bounds")


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 3, 9, 30, 100, 700]),
    st.sampled_from(["s", "h", "bh", "D", "B", "W", "MS"]),
)
def test_any_mixture_of_faults_gets_an_ordered_and_bounded_forecast(seed, length, step):
    rng = np.random.default_rng(seed)
    y = rng.choice([0, 50]) * np.resize(WEEK - 100, length) + rng.choice([0, 10]) * rng.normal(
        size=length
    )
    y = rng.poisson(0.3, length) * 1.0 if rng.random() < 0.2 else y + rng.choice([0, 5000])
    y[rng.integers(length) :] *= rng.choice([0, 0.3, 1, 50])
    y[rng.integers(length)] *= rng.choice([0, 1, 1e6])
    y[1:][rng.random(length - 1) < rng.choice([0, 0.3])] = np.nan
    model = sc.Auto().fit(pd.Series(y, pd.date_range("1960-03-20", periods=length, freq=step)))
    room = 7 * (np.nanmax(y) - np.nanmin(y)) + 1e-9
    for ahead in (model.predict(30, 95), model.update(y[:1]).predict(30, 95)):
        rows = [
            np.nanmin(y) - room,
            ahead.lower[95],
            ahead.mean,
            ahead.upper[95],
            np.nanmax(y) + room,
        ]
        assert (np.diff(np.broadcast_arrays(*rows), axis=0) >= -1e-9 * room).all()
