import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reference
import schurcast as sc
from conftest import ROOT
from schurcast.forecasting.methods.harmonic import search

AIRLINE = pd.read_csv(ROOT / "examples/airline.csv")["passengers"].to_numpy(float)


@pytest.fixture(scope="module")
def literal():
    return reference.literal_paper_fit(AIRLINE[:108], 1e-2, 0.01)


def test_paper_form_equals_the_literal_algorithm(backend, literal):
    model = sc.Harmonic.paper(step=1e-2).fit(AIRLINE[:108], backend=backend)
    assert_allclose(model.omega, literal[0])
    assert_allclose(model.predict(36).mean, literal[1](np.arange(109.0, 145)), rtol=1e-6)


def test_airline_as_published():
    model = sc.Harmonic.paper(step=1e-3, tol=0.01).fit(AIRLINE[:108])
    assert_allclose(model.omega, reference.literal_paper_fit(AIRLINE[:108], 1e-3, 0.01)[0])
    assert sc.metrics.mape(AIRLINE[108:], model.predict(36).mean) == pytest.approx(9.3474, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_coarse_grid_picks_what_the_full_grid_picks(backend, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    y = [
        AIRLINE,
        rng.normal(size=150),
        rng.normal(size=90).cumsum(),
        np.cos(3.1 * np.arange(70)) + rng.normal(0, 0.1, 70),
    ][seed]
    method = sc.Harmonic.paper(step=4e-4, max_components=20)
    coarse = method.fit(y, backend=backend).omega
    monkeypatch.setattr(search, "_BINS_PER_PEAK", 1e9)
    assert_allclose(coarse, method.fit(y).omega)


def test_factors_any_basis_and_the_refit():
    t = np.arange(1, 109)
    model = sc.Harmonic.paper(basis=["constant", np.sqrt], max_components=3).fit(AIRLINE[:108])

    def columns(t):
        return np.column_stack(
            [t**0, np.sqrt(t / 108), *(f(w * t) for w in model.omega for f in (np.cos, np.sin))]
        )

    x = columns(t)
    assert_allclose(model.G / model.D @ model.G.T, np.linalg.inv(x.T @ x), atol=1e-10)
    assert_allclose(model.coefficients, np.linalg.lstsq(x, AIRLINE[:108])[0])
    new = np.linalg.lstsq(x, AIRLINE[36:])[0]
    assert_allclose(model.refit(AIRLINE[36:]).predict(2).mean, columns(np.array([109, 110])) @ new)
    with pytest.raises(sc.InputError, match="108"):
        model.refit(AIRLINE)


def test_repeated_basis_function_is_harmless():
    plain, twice = (
        sc.Harmonic.paper(basis=["constant", *["linear"] * k], max_components=4) for k in (1, 2)
    )
    assert_allclose(
        twice.fit(AIRLINE).predict(5).mean, plain.fit(AIRLINE).predict(5).mean, rtol=1e-6
    )


def test_best_form_finds_unrelated_sinusoids(backend):
    t = np.arange(330.0)
    clean = 3 * np.sin(2 * np.pi * t / 17.3) + np.cos(2 * np.pi * t / 5.21) + 0.01 * t
    y = clean + 0.2 * np.random.default_rng(0).normal(size=330)
    model = sc.Harmonic().fit(y[:300], season_length=1, backend=backend)
    assert_allclose(np.sort(model.frequency), [1 / 17.3, 1 / 5.21], atol=2e-4)
    assert sc.metrics.rmse(clean[300:], model.predict(30).mean) < 0.2


@pytest.mark.parametrize("method", ["harmonic", "auto"])
def test_outside_regressors(backend, method):
    rng = np.random.default_rng(0)
    outside = np.column_stack([rng.normal(15, 4, 164), rng.random(164) < 0.1])
    y = reference.seasonal_series(0, 164, noise=0.2) + outside @ [1.5, -8]
    ahead = sc.forecast(
        y[:150],
        14,
        method=method,
        season_length=12,
        given=outside[:150],
        future=outside[150:],
        level=90,
        backend=backend,
    )
    assert sc.metrics.rmse(y[150:], ahead.mean) < 0.5
    assert (ahead.upper[90] - ahead.lower[90]).max() < 3
    with pytest.raises(sc.InputError, match="future="):
        sc.forecast(y[:150], 14, method=method, given=outside[:150])
    with pytest.raises(sc.InputError, match="no regressors"):
        sc.forecast(y, 3, method="periodic", given=outside, future=outside)


@pytest.mark.parametrize("method", ["harmonic", "auto"])
@pytest.mark.parametrize("season", [None, 7.3])
def test_uneven_times(backend, method, season):
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 120, 250))
    y = 10 + 2 * np.sin(2 * np.pi * t / 7.3) + 0.1 * rng.normal(size=250)
    frame = sc.forecast(
        y, 20, t=t, method=method, season_length=season, level=80, backend=backend
    ).to_frame()
    assert frame["ds"][0] > t[-1]
    assert_allclose(frame["forecast"], 10 + 2 * np.sin(2 * np.pi * frame["ds"] / 7.3), atol=0.25)
    with pytest.raises(sc.InputError, match="evenly spaced"):
        sc.forecast(y, 3, t=t, method="nullspace")
