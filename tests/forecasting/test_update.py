"""Fitted models that are run from other origins: `update`, `fitted`, and their replay."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc
from schurcast.forecasting.numerics.smoothing import exponential_means

Y = reference.seasonal_series(0, 400)
DATED = pd.Series(Y, pd.date_range("1990-01-01", periods=400, freq="MS"))
REPLAYED = [
    *(sc.Auto(), sc.Harmonic(), sc.Periodic(), sc.NullSpace(), sc.NullSpace(lag=12)),
    *(sc.DampedTrend(), sc.Average(sc.Periodic(), sc.Naive())),
]
PLAIN = [
    sc.Naive(),
    sc.SeasonalNaive(),
    sc.SeasonalNaive(7.5),
    sc.MovingAverage(3),
    sc.ExponentialSmoothing(),
]


def name(method):
    return method.name


@given(st.integers(1, 200), st.floats(0.01, 0.99), st.integers(1, 30))
def test_exponential_means_match_their_definition(length, decay, lag):
    values, expected = Y[:length], []
    for index in range(length):
        earlier = values[index::-lag]
        expected.append(np.average(earlier, weights=decay ** np.arange(len(earlier))))
    assert_allclose(exponential_means(values, decay, lag), expected, rtol=1e-5)


@pytest.mark.parametrize("method", REPLAYED, ids=name)
def test_a_replay_from_the_end_of_the_fit_is_the_forecast(backend, method):
    model = method.fit([Y[:300], Y[100:]], season_length=12, backend=backend)
    later = model.update([Y[300:305], Y[:5]])
    # A fit lets a shape or a drift change within the past, and a replay holds them as they ended.
    tolerance = 1e-7 if method.name in ("NullSpace", "DampedTrend") else 5e-4
    assert_allclose(np.array(later.fitted)[:, 300], model.predict(1).mean[:, 0], rtol=tolerance)


@pytest.mark.parametrize("method", [*PLAIN, sc.Esprit(), sc.Periodic.paper(12)], ids=name)
def test_without_parameters_to_keep_an_update_is_a_new_fit(backend, method):
    model = method.fit(Y[:100], season_length=12, backend=backend).update(Y[100:131])
    assert_allclose(model.predict(20).mean, method.fit(Y[:131], season_length=12).predict(20).mean)
    assert_allclose(model.fitted[-1], method.fit(Y[:130], season_length=12).predict(1).mean[0])


@pytest.mark.parametrize("method", REPLAYED[:5], ids=name)
def test_an_update_follows_new_values_without_a_fit(method, monkeypatch):
    model = method.fit(Y[:300])
    before = model.predict(5).mean
    monkeypatch.setattr(type(method), "_fit", None)
    later = model.update(Y[300:317]).update(Y[317]).update(Y[318:388])
    truth = reference.seasonal_series(0, 400, noise=0)[388:]
    assert sc.metrics.rmse(truth, later.predict(12).mean) < 0.04 * truth.mean()
    assert_allclose(later.predict(12).mean, model.update(Y[300:388]).predict(12).mean)
    assert (
        model.update(Y[300:330] + 2).predict(1).mean
        > model.update(Y[300:330]).predict(1).mean + 0.3
    ).all()
    assert_array_equal(model.predict(5).mean, before)


def test_auto_needs_no_fit_for_the_intervals_either(monkeypatch):
    model = sc.Auto().fit(Y[:300])
    monkeypatch.setattr(sc.Auto, "_fit", None)
    ahead = model.update(Y[300:340]).predict(60, 95)
    assert sc.metrics.coverage(Y[340:], ahead.lower[95], ahead.upper[95]) > 88


def test_series_may_grow_by_different_amounts(backend):
    past = {key: DATED[:300] * size for key, size in zip("abc", (1, 2, 3), strict=True)}
    new = {"c": 3 * DATED[300:310].drop(DATED.index[304]), "a": DATED[300:303]}
    model = sc.Auto().fit(past, backend=backend).update(new)
    ahead = model.predict(4, 90)
    for row, (key, y) in enumerate(past.items()):
        alone = sc.Auto().fit(y).update(new.get(key, []))
        assert_allclose(ahead.upper[90][row], alone.predict(4, 90).upper[90], rtol=1e-6)
        assert model.weights[row] == pytest.approx(alone.weights)
    assert ahead.to_frame()["ds"][::4].tolist() == DATED.index[[303, 300, 310]].tolist()


def test_an_update_keeps_effects_and_cleans_new_values(tmp_path):
    price = np.random.default_rng(0).random(400)
    frame = pd.DataFrame({"ds": DATED.index, "y": Y - 9 * price, "price": price})
    sc.Auto().fit(frame[:350], given="price").save(tmp_path / "model.zip")
    new = frame[350:388].copy()
    new.loc[387, "y"] = 5000
    ahead = sc.load(tmp_path / "model.zip").update(new).predict(12, future=frame)
    assert sc.metrics.rmse(frame["y"][388:], ahead.mean) < 1.2
    assert "unusual" in ahead.notes[-1]


def test_a_series_may_turn_negative():
    y = 30 - Y[:200] / 10 - np.arange(200) / 5
    assert y[:100].min() > 0 > y[-1]
    assert_allclose(sc.Auto().fit(y[:100]).update(y[100:197]).predict(3).mean, y[197:], atol=0.5)


def test_a_short_series_outgrows_its_stand_in():
    model = sc.Auto().fit(Y[:9], season_length=12)
    assert model.status != "ok"
    assert model.update(Y[9:60]).status == "ok"


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (DATED[290:310], {}, "must come after"),
        ([[1.0], [2.0, 3.0]], {}, "for 2 series"),
        ({"x": [1.0]}, {}, "no series 'x'"),
        ([1.0], {"given": [2.0]}, "no regressors"),
        ([1.0], {"t": [7.5]}, "model's kind"),
        ([np.inf], {}, "NaN"),
    ],
)
def test_bad_updates_name_their_cause(new, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.Naive().fit(DATED[:300]).update(new, **options)


def test_fitted_values_are_one_step_forecasts_at_the_samples():
    y = np.concatenate([[np.nan] * 3, Y, [np.nan] * 2])
    y[300:] *= 3
    fitted = sc.Auto().fit(y).fitted
    assert_array_equal(np.flatnonzero(np.isnan(fitted)), [*range(15), 403, 404])
    assert 0.002 < np.nanmedian(np.abs(fitted / y - 1)) < 0.03
    assert_array_equal(sc.Naive().fit(Y).fitted[1:], Y[:-1])
