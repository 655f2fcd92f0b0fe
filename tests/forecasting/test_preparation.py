"""Lines, other years, zeros and regressors on panels, each by a sweep."""

import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import schurcast as sc
from schurcast.forecasting.numerics.cycles import interpolated
from schurcast.forecasting.numerics.seasons import spectrum_of

WEEK = np.array([110.0, 115, 112, 118, 130, 80, 60])


def days(count, start="2018-01-01"):
    return pd.date_range(start, periods=count)


@given(st.integers(0, 1000), st.integers(7, 90))
def test_the_spectrum_of_a_panel_is_that_of_scan(seed, length):
    values = np.random.default_rng(seed).normal(size=(2, length))
    frequency = np.arange(8, 4 * length) / (8 * length)
    for y, power in zip(values, spectrum_of(values).power, strict=True):
        assert_allclose(
            power[8:-1], sc.scan(np.arange(length), y, frequency=frequency).power, atol=1e-7
        )


@given(st.integers(0, 1000), st.integers(1, 30))
def test_interpolation_of_a_panel_is_that_of_numpy(seed, length):
    rng, index = np.random.default_rng(seed), np.arange(length)
    values = np.where(rng.random((3, length)) < 0.5, np.nan, rng.normal(size=(3, length)))
    values[:, rng.integers(length)] = 1
    for y, found in zip(values, interpolated(values), strict=True):
        assert_allclose(found, np.interp(index, index[~np.isnan(y)], y[~np.isnan(y)]), atol=1e-12)


def mixed_panel(samples):
    """Series that take every branch of the preparation. Half of them follow a regressor."""
    rng = np.random.default_rng(0)
    x = rng.random(samples + 7)
    y = np.resize(WEEK, samples) + rng.normal(0, 3, (12, samples))
    y[::2] += 30 * x[:samples]
    y[1, :30], y[2, -9:], y[3, 6::7], y[4, [5, 40, -1]] = 0, 0, 0, np.nan
    y[5, -50:] *= 0.5
    y[6, -4] *= 20
    y[7] = rng.poisson(0.3, samples)
    y[8] += np.arange(samples) - 200
    y[9] += 40 * np.sin(np.arange(samples) / 58.13)
    y[10] = 5
    y[11, 14::30] *= 2
    return y, {"t": days(samples), "given": x[:samples], "future": x[samples:], "level": 90}


@pytest.mark.parametrize("samples", [70, 600])
def test_results_do_not_depend_on_the_batch(samples):
    y, options = mixed_panel(samples)
    together = sc.forecast(y, 7, **options)
    for row, series in enumerate(y):
        alone = sc.forecast(series, 7, **options)
        assert (together.notes[row], together.season_length[row]) == (
            alone.notes,
            alone.season_length,
        )
        assert_allclose(together.mean[row], alone.mean, rtol=1e-6, atol=1e-6)
        assert_allclose(together.upper[90][row], alone.upper[90], rtol=1e-6, atol=1e-6)


def test_a_long_frame_costs_no_calls_per_series():
    def calls(count):
        y = np.resize(np.arange(12.0), 60) + np.random.default_rng(0).uniform(0, 0.3, (count, 60))
        stamps = np.tile(pd.date_range("2015", periods=60, freq="MS"), count)
        frame = pd.DataFrame(
            {"unique_id": np.repeat(np.arange(count), 60), "ds": stamps, "y": y.ravel()}
        )
        events = []
        sys.setprofile(lambda *event: events.append(None))
        try:
            sc.forecast(frame, 6, level=90, season_length=12, threads=1).to_frame()
        finally:
            sys.setprofile(None)
        return len(events)

    calls(20)
    assert calls(520) - calls(20) < 500


@pytest.mark.parametrize(("samples", "slope"), [(100, 2), (400, 2), (1500, -0.3)])
def test_a_straight_line_goes_on(samples, slope):
    truth = 10 + slope * np.arange(samples + 100)
    y = truth[:samples] + np.random.default_rng(0).normal(size=(5, samples))
    assert abs(sc.forecast(y, 100).mean - truth[samples:]).max() < 6


def test_no_calendar_days_are_invented():
    rng = np.random.default_rng(0)
    totals = sc.forecast(rng.gamma(2, 50, (5, 400)).cumsum(axis=1), 365, t=days(400))
    assert np.diff(totals.mean).min() > 50
    y = np.resize(WEEK, 903) + rng.normal(0, 3, (8, 903))
    assert (
        abs(sc.forecast(y, 364, t=days(903), holidays="US").mean - np.resize(WEEK, 364)).max() < 4
    )


@pytest.mark.parametrize(("first", "last", "years"), [(28, 105, 5), (150, 330, 3), (300, 330, 4)])
def test_a_season_with_edges_does_not_overshoot(first, last, years):
    stamps = days(365 * (years + 1))
    truth = np.where((stamps.day_of_year >= first) & (stamps.day_of_year <= last), 1000.0, 20)
    y = truth * np.random.default_rng(0).normal(1, 0.02, len(truth))
    ahead = sc.forecast(y[:-365], 365, t=stamps[:-365])
    assert ahead.mean.max() < 1100
    assert abs(ahead.mean - truth[-365:]).mean() < 15


@pytest.mark.parametrize(("start", "weeks"), [("2021-01-01", 147), ("2011-01-07", 200)])
def test_weekly_data_follow_other_years(start, weeks):
    stamps = pd.date_range(start, periods=weeks + 70, freq="7D")
    truth = 100 + 80.0 * ((stamps.month == 12) & (stamps.day > 17) & (stamps.day < 25))
    y = truth + np.random.default_rng(0).normal(0, 3, (5, len(truth)))
    ahead = sc.forecast(y[:, :weeks], 70, t=stamps[:weeks])
    assert abs(ahead.mean - truth[weeks:]).max() < 14
    assert "other years" in ahead.notes[0][0]


def test_other_years_are_aligned_by_easter():
    stamps = pd.date_range("2016-01-03", "2022-06-01", freq="7D")
    easters = [
        "2016-03-27",
        "2017-04-16",
        "2018-04-01",
        "2019-04-21",
        "2020-04-12",
        "2021-04-04",
        "2022-04-17",
    ]
    truth = 100 + 60.0 * stamps.isin(pd.to_datetime(easters))
    y = truth + np.random.default_rng(0).normal(0, 2, len(truth))
    assert_allclose(sc.forecast(y[:-13], 13, t=stamps[:-13]).mean, truth[-13:], atol=10)


def test_an_epidemic_is_not_sparse():
    rng, week = np.random.default_rng(0), np.arange(52 * 5 + 7)
    y = rng.poisson(3000 * np.exp(-((((week + 16) % 52 - 26) / 4) ** 2)))
    ahead = sc.forecast(y, 1, t=pd.date_range("2015-01-05", periods=len(y), freq="7D"))
    assert ahead.mean[0] > y[-1] / 2


@pytest.mark.parametrize("weeks", [10, 30, 100])
def test_rare_counts_beside_busy_ones_keep_their_rate(weeks):
    y = np.random.default_rng(weeks).poisson(
        np.resize([20] * 5 + [0.2] * 2, 7 * weeks), (40, 7 * weeks)
    )
    ahead = sc.forecast(y, 7, level=95, t=days(7 * weeks))
    assert ahead.mean[:, 5:].mean() == pytest.approx(0.2, abs=0.06)
    assert np.mean(ahead.upper[95][:, 5:] >= 1) > 0.9


@pytest.mark.parametrize(
    "response",
    [lambda x: 10 * x, lambda x: 10 * x**2, lambda x: 30 * abs(x - 0.5), lambda x: 0 * x],
    ids=["line", "parabola", "corner", "none"],
)
def test_a_bent_response_is_followed_to_the_edge_of_its_range(response):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=399), [-2.5, -2, -1, 0, 1, 2, 2.5])
    truth = np.resize(WEEK, 406) + 100 + response(x)
    ahead = sc.forecast(truth[:399] + rng.normal(0, 3, (6, 399)), 7, given=x[:399], future=x[399:])
    assert abs(ahead.mean - truth[399:]).mean(axis=0).max() < 3.5


@pytest.mark.parametrize("on", [[150], [150, 151, 152], [50, 150], [20, 90, 170]])
def test_a_rare_promotion_keeps_its_whole_effect(on):
    is_on = np.isin(np.arange(196), on)
    y = np.resize(WEEK, 196) + 80 * is_on + np.random.default_rng(0).normal(0, 3, (6, 196))
    ahead = sc.forecast(y, 2, given=is_on, future=[True, False])
    assert_allclose(ahead.mean.mean(axis=0), [190, 115], rtol=0.06)


def test_useless_regressors_do_little_harm():
    rng = np.random.default_rng(0)
    y, x = 100 + rng.normal(0, 3, (60, 108)), rng.lognormal(size=(108, 4))
    plain, helped = (
        sc.forecast(y[:, :100], 8, **options).mean
        for options in ({}, {"given": x[:100], "future": x[100:]})
    )
    assert abs(helped - y[:, 100:]).mean() < 1.02 * abs(plain - y[:, 100:]).mean()


@pytest.mark.parametrize("runs", [[(140, 150)], [(40, 47), (90, 97), (147, 154)]])
def test_a_promotion_may_run_across_the_end_of_the_past(runs):
    x = sum(1.0 * ((np.arange(154) >= first) & (np.arange(154) < stop)) for first, stop in runs)
    truth = np.resize(WEEK, 154) + 80 * x
    y = truth[:147] + np.random.default_rng(0).normal(0, 3, (4, 147))
    ahead = sc.forecast(y, 7, t=days(147), given=x[:147], future=x[147:])
    assert abs(ahead.mean - truth[147:]).max() < 8


def test_a_regressor_far_beyond_its_past_gets_a_warning():
    x = np.random.default_rng(0).uniform(4, 6, 50)
    with pytest.warns(sc.SchurcastWarning, match="is 500 at step 2"):
        sc.forecast(100 - 5 * x, 2, given=x, future=[5, 500])


def test_holidays_count_if_several_each_show_a_modest_effect_of_its_own():
    """Their effects cancel in the mean, and none has much evidence alone."""
    dates = days(6 * 365 + 185)  # to 3 July
    sizes = {(1, 1): 5.5, (7, 4): -5.5, (11, 11): 5.5, (12, 25): -5.5}
    effect = np.array([sizes.get((date.month, date.day), 0) for date in dates])
    noise = np.random.default_rng(0).normal(0, 3, (20, len(dates)))

    def used(y):
        notes = sc.forecast(y, 1, t=dates, holidays="US").notes
        return sum("own: holidays" in " ".join(each) for each in notes)

    assert used(100 + effect + noise) >= 19
    assert used(100 + noise) == 0


def test_holidays_need_four_weeks():
    result = sc.forecast(np.resize(WEEK, 21), 7, t=days(21), holidays="US")
    assert "The holidays are ignored: they need 4 weeks of values." in result.notes
