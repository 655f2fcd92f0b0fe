"""Quantiles, simulated paths and components."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import reference
import schurcast as sc

WEEK = np.array([110.0, 115, 112, 118, 130, 80, 60])
Y = reference.seasonal_series(0, 132)


@pytest.mark.parametrize("method", ["auto", "periodic", "esprit"])
def test_quantiles_are_the_bounds_of_the_intervals(backend, method):
    ahead = sc.forecast(
        Y, 6, method=method, level=80, quantiles=np.arange(0.1, 1, 0.1), backend=backend
    )
    assert_allclose(
        [ahead.quantile[q] for q in (0.1, 0.5, 0.9)], [ahead.lower[80], ahead.mean, ahead.upper[80]]
    )
    assert (np.diff(list(ahead.quantile.values()), axis=0) > 0).all()
    assert_array_equal(ahead.to_frame()["quantile_0.3"], ahead.quantile[0.3])


def test_quantiles_stay_in_order_for_sparse_series_and_open_episodes():
    rng = np.random.default_rng(0)
    y = np.resize(WEEK, 140) + rng.normal(0, 3, (4, 140))
    y[0], y[1, -3:], y[2, -2:] = rng.poisson(0.3, 140), 0, 400
    ahead = sc.Auto().fit(y).predict(9, quantiles=np.linspace(0.02, 0.98, 25))
    assert (np.diff(list(ahead.quantile.values()), axis=0) >= 0).all()
    assert ahead.quantile[0.5][0].max() == 0 < ahead.mean[0].min()


@pytest.mark.parametrize("bad", [0, 1, 90, [0.5, -0.1], "median"])
def test_bad_quantiles_are_refused(bad):
    with pytest.raises(sc.InputError, match="uantile"):
        sc.forecast(Y, 3, quantiles=bad)


def test_a_backtest_scores_quantiles(cli):
    assert sc.metrics.pinball([10, 20, np.nan], [12, 15, 0], 0.9) == pytest.approx((0.2 + 4.5) / 2)
    test = sc.backtest(sc.read("examples/airline.csv"), 12, quantiles=[0.5, 0.9])
    assert_allclose(test.metrics["pinball_0.5"], test.metrics["mad"] / 2)
    assert_array_equal(test.to_frame()["quantile_0.9"], test.quantile[0.9].ravel())
    table = cli("backtest", "examples/airline.csv", "-h", 12, "--quantiles", "0.5,0.9")[1]
    assert_allclose(table["pinball_0.9"], test.metrics["pinball_0.9"])


@pytest.mark.parametrize("memory", [0, 0.7, 1, "sparse"])
def test_totals_of_paths_have_right_intervals(memory):
    rng = np.random.default_rng(0)
    if memory == "sparse":
        y = rng.poisson(0.5, (120, 214))
    else:
        y = 500 + np.resize(WEEK, 214) + lfilter([3], [1, -memory], rng.normal(size=(120, 214)))
    totals = sc.Auto().fit(y[:, :200]).simulate(14, paths=200).sum(axis=2)
    low, high = np.quantile(totals, [0.1, 0.9], axis=1)
    assert 70 < sc.metrics.coverage(y[:, 200:].sum(axis=1), low, high) < 93


@pytest.mark.parametrize(
    "method", [sc.Auto(), sc.Naive(), sc.Periodic.paper(12)], ids=lambda m: m.name
)
def test_paths_have_the_quantiles_of_the_forecast(backend, method):
    model = method.fit(Y, backend=backend)
    paths, ahead = model.simulate(6, paths=4000, seed=1), model.predict(6, 80)
    assert paths.shape == (4000, 6)
    assert_allclose(
        np.mean([paths < ahead.lower[80], paths > ahead.upper[80]], axis=1), 0.1, atol=0.02
    )
    assert_array_equal(paths, model.simulate(6, paths=4000, seed=1))
    assert not np.array_equal(paths, model.simulate(6, paths=4000, seed=2))


def test_an_open_episode_ends_once_in_each_path():
    y = np.resize(WEEK, 140) + np.random.default_rng(0).normal(0, 3, 140)
    y[-4:] = 0
    is_open = sc.Auto().fit(y).simulate(14) == 0
    assert 0.2 < is_open[:, -1].mean() < is_open[:, 0].mean() < 1
    assert (np.diff(1 * is_open, axis=1) <= 0).all()


def shop(effect):
    rng = np.random.default_rng(0)
    stamps = pd.date_range("2022-01-03", "2024-07-07")
    frame = pd.DataFrame(
        {
            "ds": stamps,
            "price": rng.uniform(4, 6, len(stamps)),
            "promo": rng.random(len(stamps)) < 0.2,
        }
    )
    frame.loc[len(frame) - 7 :, "promo"] = [True] + [False] * 6
    y = effect(np.resize(WEEK, len(frame)), frame) * np.where(
        stamps.strftime("%m%d") == "0704", 0.5, 1
    )
    return frame.assign(y=y + rng.normal(size=len(frame)), junk=rng.normal(size=len(frame)))


@pytest.mark.parametrize(
    "effect",
    [
        lambda y, f: y + 90 - 6 * f["price"] + 40 * f["promo"],
        lambda y, f: y * (1 + 0.36 * f["promo"]) * 5 / f["price"],
    ],
)
def test_components_add_up_and_name_their_causes(effect):
    frame = shop(effect)
    ahead = sc.forecast(
        frame[:-7], 7, given=["price", "promo", "junk"], future=frame, holidays="US"
    )
    parts = ahead.components().drop(columns="unique_id").set_index("ds")
    assert list(parts)[:3] + list(parts)[-1:] == ["price", "promo", "junk", "rest"]
    assert_allclose(parts.sum(axis=1), ahead.mean)
    assert_allclose(parts["promo"], [40, 0, 0, 0, 0, 0, 0], atol=6)
    assert np.corrcoef(parts["price"], frame["price"][-7:])[0, 1] < -0.9
    assert abs(parts["junk"]).max() < 1
    assert parts.filter(["holidays", "calendar_days"]).sum(axis=1)["2024-07-04"] < -45


def test_components_of_uneven_times_and_of_no_effects():
    rng = np.random.default_rng(0)
    x, t = rng.random(100), rng.uniform(0.2, 2, 100).cumsum()
    parts = sc.forecast(
        5 + 10 * x, 2, t=t, given=x, future=np.median(x) + np.array([0, 1])
    ).components()
    assert_allclose(parts["column 0"], [0, 10], atol=0.01)
    assert list(sc.forecast([Y, Y], 2).components()) == ["unique_id", "ds", "rest"]


def test_the_command_adds_quantiles_components_and_paths(cli, tmp_path):
    frame = shop(lambda y, f: y + 40 * f["promo"])[-100:].drop(columns=["price", "junk"])
    frame[:-7].to_csv(tmp_path / "past.csv", index=False)
    frame.to_csv(tmp_path / "all.csv", index=False)
    _, table, _ = cli(
        *(
            "forecast",
            tmp_path / "past.csv",
            "-h",
            7,
            "--given",
            "promo",
            "--future",
            tmp_path / "all.csv",
        ),
        *(
            "--quantiles",
            0.9,
            "--components",
            "--paths",
            2,
            "--seed",
            5,
            "--plot",
            tmp_path / "a.png",
        ),
    )
    assert list(table) == ["ds", "forecast", "quantile_0.9", "promo", "rest", "path_1", "path_2"]
    model = sc.Auto().fit(frame[:-7], given="promo")
    assert_allclose(table[["path_1", "path_2"]].T, model.simulate(7, 2, 5, future=frame))
    assert (tmp_path / "a.png").stat().st_size > 10_000
