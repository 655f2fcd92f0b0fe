import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import reference
import schurcast as sc
from schurcast import cli

COLUMNS = ["frequency", "damping", "amplitude", "phase"]


@pytest.mark.parametrize("rate", [1000, 5000])
def test_modes_equal_plain_least_squares(rate, backend, tmp_path):
    t, y, truth = reference.ring_down(0, rate)

    def model(t, mean, *modes):
        rows = np.reshape(modes, (-1, 4))
        return mean + sum(a * np.exp(-d * t) * np.cos(2 * np.pi * f * t + p) for f, d, a, p in rows)

    best, covariance = curve_fit(model, t, y, [0, *truth.ravel()])
    error = np.sqrt(np.diag(covariance))[1:].reshape(2, 4)
    sc.Esprit().fit(y, t=t, backend=backend).save(tmp_path / "model.zip")
    modes = sc.load(tmp_path / "model.zip").modes
    assert_allclose((modes[COLUMNS] - best[1:].reshape(2, 4)) / error, 0, atol=0.1)
    assert_allclose(modes[[f"{name}_err" for name in COLUMNS]], error, rtol=0.2)
    assert_allclose(modes.Q, np.pi * truth[:, 0] / truth[:, 1], rtol=0.02)


def test_a_long_record_keeps_a_brief_mode_and_forecasts_a_lasting_one():
    t = np.arange(20_050)
    clean = 5 + np.exp(-t / 40) * np.cos(t) + 0.1 * np.cos(0.2 * t)
    y = (clean + 0.02 * np.random.default_rng(0).standard_normal(len(t)))[:-50]
    model = sc.Esprit().fit(y)
    assert_allclose(model.modes.frequency * 2 * np.pi, [1, 0.2], rtol=0.01)
    assert_allclose(model.amplitude, [5, 0.1], rtol=0.02)
    assert_allclose(model.predict(50).mean, clean[-50:], atol=0.005)


def test_gaps_and_a_quiet_start_do_not_bias_the_modes():
    _, y, truth = reference.ring_down(0, 1000)
    y[100:180] = np.nan
    y = np.append(0.01 * np.random.default_rng(1).standard_normal(300), y)
    with pytest.warns(sc.SchurcastWarning, match="starts quietly"):
        modes = sc.Esprit().fit(y, t=np.arange(len(y)) / 1000).modes
    assert_allclose(modes[COLUMNS[:2]], truth[:, :2], rtol=0.03)


def test_noise_and_constants_have_no_modes_and_other_methods_no_attribute():
    noise = np.random.default_rng(0).standard_normal(4000)
    assert sc.Esprit().fit(noise).modes.empty
    assert sc.Esprit().fit(np.ones(50)).modes.empty
    assert not hasattr(sc.Naive().fit(noise), "modes")


def test_the_command_writes_the_modes(tmp_path):
    t, y, truth = reference.ring_down(0, 1000)
    source, table, plot = (str(tmp_path / name) for name in ("in.csv", "out.csv", "modes.png"))
    pd.DataFrame({"time": t, "value": y}).to_csv(source, index=False)
    assert cli.run(["modes", source, "--output", table, "--plot", plot]) == 0
    assert_allclose(pd.read_csv(table)[COLUMNS], truth, rtol=0.03)
