import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.timeseries import LombScargle
from numpy.testing import assert_allclose

import reference
import schurcast as sc
import schurcast.integrations.astropy
from schurcast.integrations.statsforecast import Schurcast

T, Y, DY = reference.light_curve(0)


@pytest.mark.parametrize("normalization", ["standard", "psd", "log", "model"])
@pytest.mark.parametrize(("method", "nterms"), [("schurcast", 1), ("schurcast_chi2", 3)])
def test_astropy(method, nterms, normalization):
    periodogram = LombScargle(
        T * u.day, Y * u.mag, DY * u.mag, nterms=nterms, normalization=normalization
    )
    frequency, power = periodogram.autopower(
        method=method, minimum_frequency=0.05 / u.day, maximum_frequency=1 / u.day
    )
    assert u.allclose(power, periodogram.power(frequency, method="chi2"), rtol=1e-7)


def test_astropy_takes_given_and_refuses_a_fixed_mean():
    power = LombScargle(T, Y).power([0.3, 0.7], method="schurcast", method_kwds={"given": "linear"})
    assert_allclose(power, reference.power(T, Y, None, [0.3, 0.7], T))
    with pytest.raises(sc.InputError, match="fit_mean"):
        LombScargle(T, Y, fit_mean=False).power([0.3], method="schurcast")


def test_statsforecast():
    from statsforecast import StatsForecast

    values = np.array([reference.seasonal_series(seed) for seed in (0, 1)])
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(["a", "b"], 96),
            "ds": np.tile(np.arange(96), 2),
            "y": values.ravel(),
        }
    )
    engine = StatsForecast(
        [Schurcast(season_length=12), Schurcast(sc.Periodic(12), alias="P")], freq=1
    )
    own = sc.forecast(frame, 4, season_length=12, level=[90])
    for table in (
        engine.forecast(df=frame, h=4, level=[90]),
        engine.fit(frame).predict(4, level=[90]),
    ):
        assert_allclose(table["SchurcastAuto"], own.mean.ravel())
        assert_allclose(table["SchurcastAuto-lo-90"], own.lower[90].ravel())
    windows = engine.cross_validation(df=frame, h=4, n_windows=2, step_size=4)
    assert_allclose(
        windows["P"], sc.backtest(frame, 4, method=sc.Periodic(12), windows=2).mean.ravel()
    )

    frame["price"] = np.random.default_rng(0).random(192)
    past, later = frame[frame["ds"] < 92], frame[frame["ds"] >= 92].drop(columns="y")
    own = sc.forecast(past, 4, season_length=12, given="price", future=later)
    assert_allclose(engine.forecast(df=past, h=4, X_df=later)["SchurcastAuto"], own.mean.ravel())


def test_statsforecast_behaviours_of_its_own_models(monkeypatch):
    from statsforecast import StatsForecast, models
    from statsforecast.utils import ConformalIntervals

    y = reference.seasonal_series(0)
    frame = pd.DataFrame({"unique_id": "a", "ds": np.arange(96), "y": y})

    def engine(*listed):
        return StatsForecast(list(listed), freq=1, fallback_model=models.HistoricAverage())

    ours = engine(Schurcast(season_length=12, alias="A"))
    ours.forecast(df=frame, h=4, fitted=True, level=[90])
    table = ours.forecast_fitted_values()
    assert_allclose(table["A"], sc.Auto().fit(y, season_length=12).fitted)
    assert 0.85 < table["y"].between(table["A-lo-90"], table["A-hi-90"])[12:].mean() < 0.95

    for run in (
        lambda e, **o: e.forecast(df=frame, h=4, level=[80], **o),
        lambda e, **o: e.fit(frame, **o).predict(4, level=[80]),
    ):
        both = engine(Schurcast("seasonal_naive", 12, "ours"), models.SeasonalNaive(12, "theirs"))
        table = run(both, prediction_intervals=ConformalIntervals(n_windows=3, h=4))
        assert_allclose(table.filter(like="ours"), table.filter(like="theirs"))

    assert_allclose(engine(Schurcast("periodic", 12, "P")).fit(frame[:14]).predict(2)["P"], y[2:4])
    assert_allclose(
        engine(Schurcast("periodic.paper", 12, "P")).fit(frame[:14]).predict(1)["P"], y[:14].mean()
    )

    fits, fit = [], sc.Auto._fit
    monkeypatch.setattr(sc.Auto, "_fit", lambda *arguments: fits.append(1) or fit(*arguments))
    ours = StatsForecast([Schurcast(season_length=12, alias="A")], freq=1)
    for size in (None, 60):
        table = ours.cross_validation(
            df=frame, h=4, n_windows=3, step_size=4, refit=False, input_size=size
        )
        model = sc.Auto().fit(y[84 - (size or 84) : 84], season_length=12)
        assert_allclose(table["A"][8:], model.update(y[84:92]).predict(4).mean)
    assert len(fits) == 4


def test_import_loads_nothing_heavy():
    heavy = {"pandas", "cupy", "scipy", "matplotlib", "astropy", "distributed", "typer", "narwhals"}
    loaded = subprocess.check_output(
        [sys.executable, "-c", "import sys; from schurcast import *; print(*sys.modules)"],
        text=True,
    )
    assert heavy.isdisjoint(loaded.split())
