"""find_periods: any shape, any unit, honest probabilities, and its kernels against algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import reference
import schurcast as sc
from schurcast.backend import to_host
from schurcast.spectral.folding import aperiodic


def star(seed, shape, period=0.61, samples=120, bands=2):
    rng = np.random.default_rng(seed)
    t = reference.sampling(rng, "nightly", samples)
    return reference.variable_star(
        rng, shape, period, t, np.array(["g", "r"])[np.arange(samples) % 2] if bands > 1 else None
    )


@given(st.integers(0, 10**6), st.integers(9, 70), st.sampled_from([1, 5, 32]))
def test_shape_fits_equal_ridge_regression(kernels, seed, samples, terms):
    rng, model = (
        np.random.default_rng(seed),
        reference.projection([reference.light_curve(seed, samples)], degree=1),
    )
    frequency, ridges = np.append(rng.uniform(0.1, 3, 4), np.nan), rng.uniform(0.01, 1, (2, terms))
    ridges[1, 1 + terms // 2 :] = 0
    fits = to_host(
        kernels.shape_fits(
            model.batch(kernels), *map(kernels.to_device, (frequency[None], ridges[None]))
        )
    )[0]
    basis, residual = model.rows[:-1], model.rows[-1]
    for own, fit in zip(frequency[:-1], fits, strict=False):
        for ridge, (power, determinant) in zip(ridges, fit, strict=True):
            ridge = ridge[ridge > 0].repeat(2)
            design = (
                reference.sinusoid_columns(model.curves.time, own, len(ridge) // 2)
                * basis[0, :, None]
            )
            design -= basis.T @ (basis @ design)
            covariance = np.eye(samples) + (design / ridge) @ design.T
            assert power == pytest.approx(
                1 - residual @ np.linalg.solve(covariance, residual), abs=1e-9
            )
            assert determinant * np.prod(1 + 0.5 / ridge) == pytest.approx(
                np.linalg.det(covariance), rel=1e-7
            )
    assert np.isnan(fits[-1]).all()


def test_harmonic_sums(kernels):
    power = np.random.default_rng(0).random(300).astype(np.float32)
    total, own = kernels.to_device(power.copy()), kernels.to_device(power)
    for order in (2, 4, 8, 16, 32):
        kernels.add_harmonics(own, order, total)
        bins = np.floor(np.outer(np.arange(300), np.arange(1, order + 1) / order) + 0.5).astype(int)
        assert_allclose(to_host(total), power[bins].sum(axis=1), rtol=1e-5)


def test_red_noise_gain_equals_the_dense_likelihood(monkeypatch):
    monkeypatch.setattr(aperiodic, "_TIME_SCALES", [0.05])
    monkeypatch.setattr(aperiodic, "_STRENGTHS", [4.0])
    model = reference.projection(
        [reference.light_curve(seed, 30, frequency=0.05) for seed in range(2)]
    )
    gains = aperiodic.red_noise_gain(model.curves, model.rows[0], model.rows[-1])
    for own, gain in zip((slice(30), slice(30, 60)), gains, strict=True):
        t, weight, residual = (
            model.curves.time[own],
            model.rows[0, own] * 30**0.5,
            model.rows[-1, own],
        )
        covariance = np.eye(30) + 4 * np.outer(weight, weight) * np.exp(
            -np.abs(t[:, None] - t) / (0.05 * np.ptp(t))
        )
        red, white = (
            multivariate_normal.logpdf(
                residual, cov=c * (residual @ np.linalg.solve(c, residual)) / 30
            )
            for c in (covariance, np.eye(30))
        )
        assert gain == pytest.approx(red - white)


@pytest.mark.parametrize("shape", reference.SHAPES)
def test_one_set_of_defaults_serves_every_shape(shape):
    periods = np.array([0.31, 0.61, 2.7, 17.3])
    found = sc.find_periods([star(seed, shape, period, 300) for seed, period in enumerate(periods)])
    assert_allclose(found.period[:, 0], periods, rtol=2e-3)
    assert (np.abs(found.period[:, 0] - periods) < 5 * found.period_err[:, 0]).all()
    assert (found.no_period < 1e-6).all()
    assert (np.diff(found.probability) <= 0).all()


def test_every_back_end_and_unit_gives_the_same(backend):
    t, y, dy, band = star(0, "sawtooth", samples=40)
    days, seconds = (
        sc.find_periods([(t, y, dy, band)], pmin=0.4),
        sc.find_periods([(86400 * t, y, dy, band)], pmin=0.4 * 86400, backend=backend),
    )
    assert seconds.backend == backend
    assert_allclose(seconds.period[0, 0], 86400 * days.period[0, 0], rtol=1e-6)
    assert_allclose(seconds.probability[0, 0], days.probability[0, 0], atol=1e-3)


def test_space_photometry_with_a_trend():
    rng, t = np.random.default_rng(0), np.arange(6000) / 48
    _, y, dy, _ = reference.variable_star(rng, "eclipses", 3.21, t)
    assert sc.find_periods([(t, y + 0.03 * t, dy)]).period[0, 0] == pytest.approx(3.21, rel=1e-3)


@pytest.mark.parametrize("kind", reference.NOISES)
def test_noise_has_no_period(kind):
    rng = np.random.default_rng(0)
    times = [reference.sampling(rng, "nightly", 70) for _ in range(30)]
    found = sc.find_periods([(t, *reference.noise(rng, kind, t)) for t in times], top=10)
    assert np.nanmax(found.probability) < 0.95
    assert np.median(found.no_period) > 0.8
    assert_allclose(np.nansum(found.probability, axis=1) + found.no_period, 1)


def test_relations_statuses_executors_and_the_plot(tmp_path):
    good = star(1, "sawtooth", samples=40)
    curves = {
        "good": good,
        "flat": (good[0], np.ones(40)),
        "short": ([1, 2, 3, 4, 5], [1, 3, 2, 5, 4]),
    }
    with pytest.warns(sc.SchurcastWarning, match="1 of 3"), ThreadPoolExecutor(2) as pool:
        found = sc.find_periods(curves, top=10, executor=pool)
    assert_array_equal(found.period[0], sc.find_periods([good], top=10).period[0])
    assert (found.no_period[1], "too few" in found.status[2]) == (1, True)
    relation = dict(zip(found.frequency[0].round(2).tolist(), found.relation[0], strict=True))
    assert (relation[0.82], relation[2.64]) == ("double", "daily alias")
    assert [
        text.get_text()
        for text in found.plot("good", tmp_path / "a.png").axes[0].get_legend().get_texts()
    ] == ["g", "r"]


def test_the_command_joins_a_folders_files(cli, tmp_path):
    for name, period in (("a", 0.61), ("b", 2.7)):
        (tmp_path / "stars" / name).mkdir(parents=True)
        frame = pd.DataFrame(
            dict(zip(("mjd", "mag", "magerr", "filter"), star(0, "sawtooth", period), strict=True))
        )
        for band, rows in frame.groupby("filter"):
            rows.to_csv(tmp_path / "stars" / name / f"{band}.csv", index=False)
    _, table, _ = cli(
        "periods", tmp_path / "stars", "--join", "--top", 1, "--plot", tmp_path / "all.png"
    )
    assert dict(zip(table["unique_id"], table["period"].round(2), strict=True)) == {
        "a": 0.61,
        "b": 2.7,
    }
    assert (
        cli(
            "periods",
            tmp_path / "stars/a/g.csv",
            "-o",
            tmp_path / "a.csv",
            "--plot",
            tmp_path / "a.png",
        )[0]
        == 0
    )
    assert (
        "another command"
        in cli("search", tmp_path / "stars/a/g.csv", "-o", tmp_path / "a.csv", "--resume")[2]
    )


def test_real_binaries(cli, data):
    _, table, _ = cli("periods", data / "surveys/ztf-binaries.tar.gz", "--join", "--top", 1)
    truth = pd.read_csv(data / "surveys/ztf-binaries-periods.csv", index_col="name")["period"][
        table["unique_id"]
    ]
    assert np.sum(np.abs(table["period"].to_numpy() / truth - 1) < 1e-3) >= 14
