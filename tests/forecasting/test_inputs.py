"""Tables, indexes and options as people have them, through Python and the command."""

import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc

WEEK = np.array([110.0, 115, 112, 118, 130, 80, 60])
seeds = pytest.mark.parametrize("seed", range(4))


def weekly(days, rng, start="2022-01-03"):
    stamps = pd.date_range(start, periods=days)
    return pd.Series(WEEK[stamps.day_of_week] + rng.normal(0, 3, days), stamps)


def shops(rng, names=("unique_id", "ds", "y")):
    series = {f"s{k}": (k + 1) * weekly(int(rng.integers(30, 50)), rng) for k in range(3)}
    frame = pd.concat(series).rename_axis(names[:2]).rename(names[2]).reset_index()
    return frame, sc.forecast(series, 4)


def test_a_file_read_by_pandas_needs_no_names():
    ahead = sc.forecast(pd.read_csv("examples/airline.csv"), 3).to_frame()
    pd.testing.assert_frame_equal(ahead, sc.forecast(sc.read("examples/airline.csv"), 3).to_frame())


@pytest.mark.parametrize(
    ("seed", "names"),
    list(
        enumerate(
            [
                ("store", "date", "sales"),
                ("sku", "ds", "y"),
                ("id", "day", "units"),
                ("item_id", "t", "y"),
            ]
        )
    ),
)
def test_every_door_finds_the_same_columns(seed, names, cli, tmp_path):
    rng = np.random.default_rng(seed)
    frame, expected = shops(rng, names)
    frame = frame[list(rng.permutation(names))]
    frame.to_csv(tmp_path / "a.csv", index=False)
    past = frame.groupby(names[0]).head(-2)
    assert_allclose(sc.forecast(frame, 4).mean, expected.mean)
    assert_allclose(sc.Auto().fit(frame).predict(4).mean, expected.mean)
    assert_allclose(
        cli("forecast", tmp_path / "a.csv", "-h", 4)[1]["forecast"], expected.mean.ravel()
    )
    assert sc.backtest(frame, 4, windows=1).ids == expected.ids
    later = sc.Naive().fit(past).update(frame.drop(past.index)).predict(4).to_frame()
    assert later["ds"].tolist() == expected.to_frame()["ds"].tolist()


def test_the_usual_names_come_first():
    frame = pd.DataFrame({"date": range(50, 59), "ds": range(9), "value": 5.0, "y": 7.0})
    ahead = sc.forecast(frame, 1).to_frame()
    assert (ahead["ds"][0], ahead["forecast"][0]) == (9, 7)


@pytest.mark.parametrize("names", [("unique_id", "ds", "y"), ("store", "date", "sales")])
def test_one_infinite_value_fails_only_its_series(names):
    frame, expected = shops(np.random.default_rng(0), names)
    frame.loc[3, names[2]] = np.inf
    with pytest.warns(sc.SchurcastWarning, match="data row 4 is inf"):
        assert_allclose(sc.forecast(frame, 4).mean[1:], expected.mean[1:])


def test_named_columns_keep_their_names(cli, tmp_path):
    frame, _ = shops(np.random.default_rng(0), ("sku", "week", "sold"))
    names = {"id_col": "sku", "time_col": "week", "value_col": "sold"}
    expected = sc.forecast(frame, 2, **names).to_frame()
    sc.Auto().fit(frame, **names).save(tmp_path / "model.zip")
    pd.testing.assert_frame_equal(sc.load(tmp_path / "model.zip").predict(2).to_frame(), expected)
    frame.to_csv(tmp_path / "a.csv", index=False)
    for source in (["a.csv", "--id", "sku", "--time", "week"], ["model.zip"]):
        table = cli("forecast", tmp_path / source[0], *source[1:], "-h", 2)[1]
        assert list(table) == ["unique_id", "ds", "forecast", "sku", "week"]
        assert (
            table["week"].tolist() == table["ds"].tolist() == expected["week"].astype(str).tolist()
        )


@seeds
def test_an_index_of_ids_and_times_gives_both(seed):
    frame, expected = shops(np.random.default_rng(seed), ("shop", "day", "n"))
    grouped = frame.groupby(["shop", "day"][:: 1 if seed % 2 else -1])
    ahead = sc.forecast(grouped["n"].sum() if seed < 2 else grouped.sum(), 4)
    pd.testing.assert_frame_equal(ahead.to_frame(), expected.to_frame())


def test_an_index_of_years_and_months_is_one_series():
    index = pd.MultiIndex.from_product([range(2020, 2024), range(1, 13)])
    assert sc.forecast(pd.Series(np.arange(48.0), index), 1).mean == pytest.approx([48], abs=0.1)


@seeds
def test_a_descending_index_gives_the_times(seed):
    rng = np.random.default_rng(seed)
    step = int(rng.choice([1, 2, 5]))
    years = np.arange(2024, 2024 - step * rng.integers(12, 40), -step)
    y = pd.Series(5.0 * (years - 1800), years.astype([int, float][seed % 2]))
    ahead = sc.forecast(y, 2).to_frame()
    assert ahead["ds"].tolist() == [2024 + step, 2024 + 2 * step]
    assert_allclose(ahead["forecast"], 5 * (ahead["ds"] - 1800), rtol=0.002)
    # Rows that were turned round keep numbers that are no times.
    assert_allclose(sc.forecast(y.reset_index(drop=True)[::-1], 2).mean, ahead["forecast"])


@pytest.mark.parametrize("weeks", [(4, 4, 5), (4, 5, 4), (5, 4, 4)])
@pytest.mark.parametrize("months", [14, 36, 73])
def test_months_of_whole_weeks_go_on(weeks, months, cli, tmp_path):
    gaps = np.resize(weeks, months + 6)
    gaps[11] += months > 60  # a year of 53 weeks
    stamps = pd.Timestamp("2015-01-31") + pd.to_timedelta(7 * gaps.cumsum(), "D")
    y = pd.Series(np.resize(np.arange(12.0), months), stamps[:months], name="y")
    assert sc.forecast(y, 6).to_frame()["ds"].tolist() == stamps[months:].tolist()
    y.rename_axis("ds").to_csv(tmp_path / "a.csv")
    _, table, notes = cli("forecast", tmp_path / "a.csv", "-h", 6)
    assert table["ds"].tolist() == stamps[months:].astype(str).tolist()
    assert "are a guess" in notes


@seeds
def test_stamps_that_wander_are_said_to_be_guessed(seed):
    stamps = pd.date_range("2020", periods=30, freq="MS")
    late = pd.to_timedelta(np.random.default_rng(seed).integers(0, 5, 30), "D")
    assert "are a guess" in sc.forecast(np.arange(30.0), 1, t=stamps + late).notes[0]
    assert sc.forecast(np.arange(30.0), 1, t=stamps).notes == ()


def priced(seed, days):
    rng = np.random.default_rng(seed)
    y = weekly(days + 5, rng)
    x = pd.DataFrame(
        {"price": rng.uniform(5, 10, len(y)), "promo": rng.random(len(y)) < 0.3}, y.index
    )
    return y + 100 - 6 * x["price"] + 40 * x["promo"], x


@seeds
@pytest.mark.parametrize("is_dated", [True, False])
def test_future_rows_are_matched_by_their_index(seed, is_dated):
    y, x = priced(seed, days := 100 + 37 * seed)
    if not is_dated:
        y, x = y.reset_index(drop=True), x.reset_index(drop=True)
    model = sc.Auto().fit(y[:days], given=x[:days])
    expected = model.predict(5, future=x[days:].to_numpy(float)).mean
    assert_allclose(expected, y[days:], atol=12)
    for future in (x, x[days - 9 :], x[days:].reset_index(drop=True), x[::-1] if is_dated else x):
        assert_allclose(model.predict(5, future=future).mean, expected)
    if is_dated:
        assert_allclose(sc.forecast(y[:days], 5, given=x[::-1], future=x).mean, expected)
        for future in (x[:days], x.drop(x.index[days + 1])):
            with pytest.raises(sc.InputError, match=f"run on from {x.index[days]:%Y-%m-%d}"):
                model.predict(4, future=future)
    with pytest.warns(sc.SchurcastWarning, match="holds the past too"):
        model.predict(5, future=x.to_numpy(float))


def test_a_series_without_its_future_fails_alone():
    frames = [
        x.assign(y=y, unique_id=k).reset_index(names="ds")
        for k in (0, 1)
        for y, x in [priced(k, 60)]
    ]
    past = pd.concat([frame[:60] for frame in frames])
    with pytest.warns(sc.SchurcastWarning, match="1 of 2"):
        ahead = sc.forecast(past, 5, given=["price", "promo"], future=frames[1])
    assert_allclose(ahead.mean[1], frames[1]["y"][60:], atol=12)


def test_the_command_takes_regressors_with_commas(cli, tmp_path):
    y, x = priced(0, 100)
    frame = x.assign(y=y).reset_index(names="ds")
    frame[:100].to_csv(tmp_path / "past.csv", index=False)
    frame.drop(columns="y").to_csv(tmp_path / "all.csv", index=False)
    options = "-h", 5, "--given", "price,promo"
    table = cli("forecast", tmp_path / "past.csv", *options, "--future", tmp_path / "all.csv")[1]
    assert_allclose(table["forecast"], sc.forecast(y[:100], 5, given=x[:100], future=x).mean)
    assert cli("backtest", tmp_path / "past.csv", *options)[1]["mad"][0] < 5


@pytest.mark.parametrize("kind", ["used object", "new object", "BE-Flemish", "be_flemish"])
def test_holidays_reach_the_future(kind):
    if "lemish" in kind and "Flemish" not in holidays.BE.subdivisions:
        pytest.skip("this version of holidays has no regions of Belgium")
    y = weekly(735, np.random.default_rng(0), "2022-01-01")
    calendar = holidays.country_holidays("BE")
    y[[day in calendar for day in y.index[:730]] + [True] + [False] * 4] = 50
    given = {"used object": calendar, "new object": holidays.country_holidays("BE")}.get(kind, kind)
    assert_allclose(sc.forecast(y[:728], 7, holidays=given).mean, y[728:], atol=14)
    assert max(calendar).year == 2023


@pytest.mark.parametrize("end", ["2024-03-24", "2025-04-13"])
def test_easter_is_learnt_on_its_own_days(end):
    good_fridays = ["2019-04-19", "2020-04-10", "2021-04-02", "2022-04-15", "2023-04-07"]
    good_fridays += ["2024-03-29", "2025-04-18"]
    y = weekly(2400, np.random.default_rng(0), "2019-01-01")
    y[pd.to_datetime(good_fridays)] = 30
    ahead = sc.forecast(y[:end], 14)
    assert "Good Friday" in ahead.notes[0]
    assert_allclose(ahead.mean, y[end:][1:15], atol=12)


@seeds
def test_absent_rows_may_mean_zero_and_rows_may_add_up(seed, cli, tmp_path):
    rng = np.random.default_rng(seed)
    counts = rng.poisson([[0.3], [0.05 + 0.3 * seed]], (2, 300))
    counts[0, [0, -1]] = counts[1, 0] = 1
    stamps = pd.date_range("2023-01-01", periods=300)
    whole = pd.DataFrame(
        {"unique_id": np.repeat(["a", "b"], 300), "ds": np.tile(stamps, 2), "y": counts.ravel()}
    )
    expected = sc.forecast(whole, 3).to_frame()
    sales = whole[whole["y"] > 0]
    orders = whole.loc[whole.index.repeat(whole["y"])].assign(y=1)
    pd.testing.assert_frame_equal(sc.forecast(sales, 3, absent="zero").to_frame(), expected)
    orders.to_csv(tmp_path / "a.csv", index=False)
    table = cli("forecast", tmp_path / "a.csv", "-h", 3, "--absent", "zero", "--repeated", "sum")[1]
    assert_allclose(table["forecast"], expected["forecast"])
    with pytest.warns(sc.SchurcastWarning, match='absent="zero"'):
        assert "were filled" in sc.forecast(sales, 3).notes[0][1]
    notes = cli("forecast", tmp_path / "a.csv", "-h", 3)[2]
    assert "--absent zero" in notes
    assert "--repeated sum" in notes


@pytest.mark.parametrize("frequency", ["h", "D", "W", "MS"])
@pytest.mark.parametrize(("row", "years"), [(slice(None), 1), (slice(1, 2), 1), (slice(2, 3), 180)])
def test_an_update_with_a_mistyped_year_is_refused(frequency, row, years):
    stamps = pd.Series(pd.date_range("2015-01-01", periods=63, freq=frequency).as_unit("s"))
    model = sc.Naive().fit(np.arange(60.0), t=stamps[:60])
    new = stamps[60:].copy()
    new.iloc[row] += pd.DateOffset(years=years)
    with pytest.raises(sc.InputError, match="Check their years"):
        model.update(np.ones(3), t=new)
    assert_array_equal(model.update([5.0], t=stamps[62:]).predict(1).mean, [5])
