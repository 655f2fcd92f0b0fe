"""`extract` under a fitted covariance, and lines that only some bands have."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

import noise_reference
import reference
import schurcast as sc

pytestmark = pytest.mark.filterwarnings("ignore::schurcast.SchurcastWarning")


def wave(frequency, t, phase=0.0):
    return np.cos(2 * np.pi * frequency * t + phase)


def test_equals_a_generalised_least_squares_fit(backend, tmp_path):
    rng = np.random.default_rng(0)
    t = reference.sampling(rng, "nightly", 70)
    y = noise_reference.noise(rng, "Matern", t)[0]
    t -= (t[0] + t[-1]) / 2
    y += 0.5 * wave(0.31, t, 1) + 0.01 * t
    fit = sc.extract(t, y, given="linear", fmin=0.05, fmax=0.5, backend=backend)
    root = np.linalg.cholesky(fit.noise.covariance())

    def misfit(p):
        return solve_triangular(root, y - p[1] * wave(p[0], t, p[2]) - p[3] - p[4] * t, lower=True)

    best = least_squares(misfit, [0.31, 0.5, 1, 0, 0.01], xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    found = np.concatenate([fit.frequency, fit.amplitude, fit.phase, fit.terms["value"]])
    stated = np.concatenate(
        [fit.frequency_err, fit.amplitude_err, fit.phase_err, fit.terms["error"]]
    )
    assert_allclose((found - best.x) / errors, 0, atol=1e-3)
    assert_allclose(stated, errors, rtol=0.03)
    assert_allclose(fit.predict(t) + fit.residual, y, atol=1e-9)
    assert fit.snr[0] == pytest.approx(
        fit.amplitude[0] / (np.sqrt(np.pi) / 2 * fit.noise.amplitude(fit.frequency)[0]), rel=0.03
    )
    fit.save(tmp_path / "fit.zip")
    loaded = sc.load(tmp_path / "fit.zip")
    assert_allclose(loaded.noise.covariance(), root @ root.T)
    assert "fitted noise" in [line.get_label() for line in loaded.plot().axes[-1].lines]


@pytest.mark.parametrize("samples", [250, 8000])
def test_snr_is_the_amplitude_over_the_mean_amplitude_of_the_noise(samples):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 100, samples))
    fit = sc.extract(t, 2 * wave(0.7, t) + 0.5 * rng.normal(size=samples), fmax=samples / 10)
    noise = sc.scan(t, fit.residual, fmin=2, fmax=samples / 10, normalization="amplitude")
    assert fit.snr == pytest.approx(fit.amplitude / noise.power.mean(), rel=0.04)


@pytest.mark.parametrize("kind", ["AR(2)", "Matern"])
def test_smooth_noise_gives_no_lines(kind):
    rng = np.random.default_rng(0)
    t = np.arange(300.0)
    assert not any(len(sc.extract(t, noise_reference.noise(rng, kind, t)[0])) for _ in range(8))


@pytest.mark.parametrize("noise", ["stated", "fitted", "correlated"])
@pytest.mark.parametrize("samples", [400, 5000])
def test_every_weighting_finds_a_line_in_red_noise_with_a_true_error(noise, samples):
    rng = np.random.default_rng(1)
    t = np.arange(float(samples))
    y = noise_reference.noise(rng, "AR(1)", t)[0] + 6 * wave(0.05, t)
    fit = sc.extract(t, y, noise=noise)
    assert (len(fit), fit.noise is not None) == (1, noise == "correlated")
    density = 1 / abs(1 - 0.8 * np.exp(0.1j * np.pi)) ** 2
    assert fit.amplitude_err[0] == pytest.approx(np.sqrt(2 * density / samples), rel=0.25)


def test_a_line_of_under_three_cycles_gets_a_warning():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 100, 150))
    noise = 0.1 * rng.normal(size=150)
    with pytest.warns(sc.SchurcastWarning, match="less than three cycles"):
        assert sc.extract(t, wave(0.022, t) + noise).note.tolist() == ["less than three cycles"]
    with warnings.catch_warnings(action="error"):
        sc.extract(t, wave(0.04, t) + noise)


@pytest.mark.parametrize("seed", range(6))
def test_a_line_that_one_band_has(seed, tmp_path):
    rng = np.random.default_rng(seed)
    samples = rng.integers(80, 400)
    t = np.sort(rng.uniform(0, 200, samples))
    band = rng.choice(["g", "r", "z"][: 2 + seed % 2], samples)
    frequency = rng.uniform(0.05, 0.9)
    truth = np.where(band == "r", 0.3, 0.006 * seed) * wave(frequency, t, seed)
    y = truth + 0.03 * rng.normal(size=samples)
    options = {"dy": np.full(samples, 0.03) if seed < 4 else None, "band": band, "fmax": 1}
    fit = sc.extract(t, y, **options)
    assert fit.note.tolist() == ["amplitude in band r; the bands differ"]
    assert abs(fit.frequency[0] - frequency) < 4 * fit.frequency_err[0]
    assert abs(fit.amplitude[0] - 0.3) < 4 * fit.amplitude_err[0] < 0.04
    fit.save(tmp_path / "fit.zip")
    assert np.std(sc.load(tmp_path / "fit.zip").predict(t, band=band) - truth) < 0.015
    assert len(sc.extract(t, y, given=fit, **options)) == 0
    for noise in ("fitted", "correlated"):
        scan = sc.scan(t, y, noise=noise, **options)
        assert scan.peaks(1).frequency[0] == pytest.approx(frequency, abs=2e-3)
        assert any("bands differ" in note for note in scan.notes)


def test_amplitudes_that_differ_little_stay_one_line():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 200, 300))
    band = rng.integers(0, 3, 300)
    y = np.array([0.2, 0.25, 0.4])[band] * wave(0.37, t) + 0.02 * rng.normal(size=300)
    fit = sc.extract(t, y, np.full(300, 0.02), band=band, fmax=1)
    assert (fit.frequency[0], fit.note[0]) == (pytest.approx(0.37, abs=1e-3), "")


@pytest.mark.parametrize(
    ("step", "samples", "seed"), [("MS", 144, 0), ("ME", 40, 1), ("QS", 120, 2), ("MS", 400, 3)]
)
def test_the_lengths_of_months_do_not_make_a_season_an_alias(step, samples, seed):
    rng = np.random.default_rng(seed)
    dates = pd.date_range("1949-01-01", periods=samples, freq=step)
    y = 30 * rng.normal(size=13)[dates.month] + rng.normal(size=samples)
    notes = [*sc.extract(dates, y).notes, *sc.scan(dates, y).notes]
    assert not any("is an alias" in note for note in notes)


def test_times_that_drift_off_their_lattice_decide_between_aliases():
    t = np.arange(0, 700, 0.0204335)
    t += 0.002 * np.sin(2 * np.pi * t / 372.5)
    fit = sc.extract(t, wave(31.7, t) + 0.5 * np.random.default_rng(0).normal(size=len(t)), fmax=48)
    assert fit.frequency == pytest.approx([31.7], abs=1e-4)


def test_the_airline_has_no_alias_and_the_tides_are_not_searched(cli, tmp_path):
    with warnings.catch_warnings(action="default"):
        assert "is an alias" not in cli("extract", "examples/airline.csv")[2]
    dates = pd.date_range("2020-01-01", periods=400, freq="h")
    frame = pd.DataFrame({"time": dates, "level": wave(1 / 12.42, np.arange(400))})
    frame.to_csv(file := tmp_path / "gauge.csv", index=False)
    said = cli("extract", file, "--tides", 40)[2]
    assert "Searched" not in said
    assert "give --max-components to search" in said
    assert "Searched" in cli("extract", file, "--tides", 40, "--max-components", 1)[2]


def test_the_ice_ages(data):
    record = sc.read(data / "series/LR04.csv")
    periods = sc.extract(record, false_alarm=0.01).period
    assert periods[0] == pytest.approx(41, abs=0.1)
    assert_allclose(np.sort(periods)[:2], [22.4, 23.7], atol=0.1)
