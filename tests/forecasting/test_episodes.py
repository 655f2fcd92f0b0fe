"""Episodes and steps by sweeps, and the search for them against a plain reference."""

import math
from itertools import product

import numpy as np
import pandas as pd
import pytest
from bench import episodes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc
from schurcast.backend.fallback import FallbackBackend
from schurcast.forecasting.numerics.segmentation import (
    EPISODE,
    JUMP,
    NO_CHANGE,
    RETURN,
    STEP,
    Prices,
    Walk,
    segment,
)

WEEK = np.array([110.0, 115, 112, 118, 130, 80, 60])
PRICES = Prices(change=4.0, lasting=1.5, rent=0.3)


def dated(values, frequency="D"):
    return pd.Series(values, pd.date_range("2018-01-01", periods=len(values), freq=frequency))


def walk_of(rng, series, samples):
    jumps = rng.normal(0, 8, (series, samples)) * (rng.random((series, samples)) < 0.15)
    values = rng.normal(size=jumps.shape) + np.where(
        rng.random((series, 1)) < 0.5, jumps, jumps.cumsum(axis=1)
    )
    noise, wander = rng.uniform(0.5, 2, (2, series, samples))
    return Walk(
        values, noise, wander / 20, rng.random(values.shape) < 0.05, rng.normal(size=series)
    )


def cost_of(kinds, values, noise, wander, is_idle, start):
    """Of one course of the level, by the model's definition."""
    is_away = kinds[0] == EPISODE
    cost, level, home = PRICES.change * is_away, (values[0], noise[0]), (start, noise[0])
    for t, kind in list(enumerate(kinds))[1:]:
        level, home = (level[0], level[1] + wander[t]), (home[0], home[1] + wander[t])
        if kind != NO_CHANGE and (
            is_away != (kind in (RETURN, JUMP)) or (kind == RETURN and is_idle[t])
        ):
            return math.inf
        if kind in (EPISODE, STEP, JUMP):
            cost += PRICES.change + PRICES.lasting * (kind == STEP) + PRICES.rent * (kind == JUMP)
            home, level, is_away = (
                level if kind == EPISODE else home,
                (values[t], noise[t]),
                kind != STEP,
            )
            continue
        if kind == RETURN:
            level, is_away = home, False
        rests = is_away and is_idle[t]
        error, variance = 0 if rests else values[t] - level[0], level[1] + noise[t]
        cost += (error**2 / variance + math.log(variance / noise[t])) / 2 + PRICES.rent * (
            is_away and not rests
        )
        level = values[t] - error * noise[t] / variance, level[1] * noise[t] / variance
    return cost


def test_the_search_finds_the_cheapest_course(kernels):
    walk = walk_of(np.random.default_rng(0), 12, 5)
    courses = list(product((NO_CHANGE, EPISODE), *[range(NO_CHANGE, 4)] * 4))
    for kinds, *series in zip(segment(walk, PRICES, kernels)[0], *walk, strict=True):
        assert tuple(kinds) == min(courses, key=lambda course: cost_of(course, *series))


@given(st.integers(0, 1000), st.integers(2, 60))
def test_the_kernel_matches_numpy(kernels, seed, samples):
    walk = walk_of(np.random.default_rng(seed), 5, samples)
    found, expected = segment(walk, PRICES, kernels), segment(walk, PRICES, FallbackBackend())
    assert_array_equal(found[0], expected[0])
    assert_allclose(found[1], expected[1], atol=1e-9)


@pytest.mark.parametrize("kind", episodes.KINDS)
def test_the_sweep(kind):
    summary = episodes.summary(episodes.sweep(kind, 1))
    assert summary.loc["Ended episodes", "error above 15%, %"] <= (5 if kind == "monthly" else 1)
    assert summary.loc["Open episodes", "95% coverage"] >= 90
    assert summary.loc["Steps aged 5 to 10", "95% coverage"] >= 90
    assert summary.loc["Clean series", "with a note, %"] == 0
    assert summary.loc["Clean series", "mean error, %"] < 2


@pytest.mark.parametrize("days", [35, 140, 700])
@pytest.mark.parametrize(("value", "length"), [(5000, 1), (0, 1), (-400, 1), (1e6, 2)])
def test_a_spike_is_set_aside_wherever_it_lies(days, value, length):
    y = np.resize(WEEK, days) + np.random.default_rng(days).normal(0, 3, (9, days))
    for ago in range(9):
        y[ago, days - ago - length : days - ago] = value
    ahead = sc.forecast(y, 14, t=dated(y[0]).index)
    assert abs(ahead.mean - np.tile(WEEK, 2)).mean(axis=1).max() < 6
    assert all(
        f"{dated(y[0]).index[-ago - length]:%Y-%m-%d}" in " ".join(ahead.notes[ago])
        for ago in range(length, 9)
    )


@pytest.mark.parametrize("zeros", [3, 7])
def test_counts_that_end_in_zeros_may_recover(zeros):
    y = np.random.default_rng(zeros).poisson(12.0, (30, 150))
    y[:, -zeros:] = 0
    ahead = sc.forecast(y, 7, level=95)
    assert 0 < ahead.mean.mean() < 10
    assert ahead.upper[95].min() > 12
    assert ahead.lower[95].mean() < 1


def test_a_lockdown_leaves_the_season_as_it_was():
    truth = 100 + 20 * np.sin(np.pi * np.arange(84) / 6)
    y = truth + np.random.default_rng(0).normal(0, 3, (20, 84))
    y[:, 62:66] /= 5
    assert_allclose(sc.forecast(y[:, :72], 12).mean, np.tile(truth[72:], (20, 1)), rtol=0.1)


@pytest.mark.parametrize("days", [14, 28, 60])
def test_an_update_follows_a_step(days):
    y = dated(np.resize(WEEK, 200 + days) + np.random.default_rng(days).normal(0, 3, 200 + days))
    y[200:] *= 0.4
    later = sc.Auto().fit(y[:200]).update(y[200:])
    assert_allclose(later.predict(7).mean, sc.forecast(y, 7).mean, rtol=0.1)
    assert "2018-07-20" in later.notes[-1]


def noisy_weeks(series, days):
    return np.resize(WEEK, days) + np.random.default_rng(0).normal(0, 3, (series, days))


def test_a_step_invents_no_monthly_day():
    cases = list(product((0, 0.001, 0.5, 2, 3), (14, 21, 30, 40, 48)))
    y = noisy_weeks(len(cases), 140)
    for series, (factor, age) in zip(y, cases, strict=True):
        series[-age:] *= factor
    ahead = sc.forecast(y, 7, t=dated(y[0]).index)
    assert [notes for notes in ahead.notes if "month" in " ".join(notes)] == []
    factors = np.array(cases)[5:, :1]
    assert abs(ahead.mean[5:] / factors - WEEK)[np.array(cases)[5:, 1] > 27].max() < 10


@pytest.mark.parametrize("value", [-9999, -999, 0, 9999])
def test_a_bad_last_value_does_not_reach_the_first_step(value):
    y = noisy_weeks(8, 140)
    y[:, -1] = value
    assert abs(sc.forecast(y, 7).mean - WEEK).max() < 8


@pytest.mark.parametrize("weeks", [4, 5, 6, 9])
def test_a_day_that_has_opened_is_no_episode(weeks):
    y = noisy_weeks(4, 140)
    y[:, 6 : -7 * weeks : 7] = 0
    assert_allclose(sc.forecast(y, 7).mean[:, 6], 60, atol=12)
