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


def test_import_loads_nothing_heavy():
    heavy = {"pandas", "cupy", "scipy", "matplotlib", "astropy", "distributed", "typer", "narwhals"}
    loaded = subprocess.check_output(
        [sys.executable, "-c", "import sys; from schurcast import *; print(*sys.modules)"],
        text=True,
    )
    assert heavy.isdisjoint(loaded.split())
