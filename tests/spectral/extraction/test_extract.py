import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

import reference
import schurcast as sc

TONES = np.array([[0.31, 3.0, 0.4], [0.77, 1.2, -2.0], [0.34, 0.7, 1.0]])


def waves(t, tones):
    return sum(a * np.cos(2 * np.pi * f * t + phase) for f, a, phase in tones)


def planted(seed, samples=300, noise=0.2):
    rng = np.random.default_rng(seed)
    t = np.concatenate([[-30], np.sort(rng.uniform(-30, 30, samples - 2)), [30]])
    return t, 5 + waves(t, TONES) + noise * rng.normal(size=samples)


def test_equals_a_nonlinear_least_squares_fit(backend):
    t, y = planted(0)
    dy = np.random.default_rng(1).uniform(0.15, 0.25, len(t))
    fit = sc.extract(t, y + 0.1 * t, dy, given="linear", fmax=1.2, backend=backend)

    def misfit(p):
        return (y + 0.1 * t - p[9] - p[10] * t - waves(t, p[:9].reshape(3, 3))) / dy

    best = least_squares(misfit, [*TONES.ravel(), 5, 0.1], xtol=1e-14, ftol=1e-14)
    assert (fit.backend, fit.epoch) == (backend, 0)
    assert_allclose(
        np.column_stack([fit.frequency, fit.amplitude, fit.phase]).ravel(), best.x[:9], atol=2e-5
    )
    assert_allclose(fit.residual, best.fun * dy, atol=1e-4)
    assert_allclose(fit.predict(t) + fit.residual, y + 0.1 * t, atol=1e-9)
    assert (fit.snr > 10).all()


def test_without_refinement_each_step_takes_the_best_of_an_exact_scan(backend):
    t, y = planted(1, 120)
    grid = {"fmin": 0.1, "fmax": 1.0, "df": 0.004}
    fit = sc.extract(
        t, y, max_components=4, refine=False, false_alarm=None, backend=backend, **grid
    )
    frequencies, columns = np.arange(226) * 0.004 + 0.1, np.empty((120, 0))
    assert len(fit) == 4
    for found in fit.frequency:
        assert found == pytest.approx(
            frequencies[reference.power(t, y, None, frequencies, columns).argmax()]
        )
        columns = np.column_stack([columns, reference.sinusoid_columns(t, found)])


def test_noiseless_sum_is_recovered_and_continued():
    t, y = planted(2, noise=0)
    fit, later = sc.extract(t, y, fmax=1.2), np.linspace(30, 90, 50)
    assert len(fit) == 3
    assert_allclose(fit.predict(later), 5 + waves(later, TONES), atol=1e-6)


def test_known_frequencies_stay_fixed(backend):
    fit = sc.extract(*planted(3), known=[0.7701], fmax=1.2, backend=backend)
    assert (fit.frequency[0], fit.frequency_err[0]) == (0.7701, 0)
    assert_allclose(fit.frequency[1:], [0.31, 0.34], atol=1e-3)


def test_prediction_with_given_arrays_and_dates():
    t, y = planted(4)
    dates, outside = pd.Timestamp("2024-01-01") + pd.to_timedelta(t, unit="D"), np.sin(t**2)
    fit = sc.extract(dates, y + 2 * outside, given=outside, fmax=1.2)
    assert_allclose(fit.predict(dates[:9], given=np.ones(9)), 7 + waves(t[:9], TONES), atol=0.25)
    with pytest.raises(sc.InputError, match="given="):
        fit.predict(dates[:9])


def test_changing_amplitude_does_not_give_huge_opposite_pairs():
    t = np.arange(500.0)
    y = (1 + t / 250) * np.sin(0.7 * t) + 0.01 * np.random.default_rng(0).normal(size=500)
    assert sc.extract(t, y, max_components=6).amplitude.max() < 4


@pytest.mark.parametrize(("memory", "trials"), [(0, 60), (0.9, 15)])
@pytest.mark.parametrize("samples", [100, 1000])
def test_finds_nothing_in_noise(memory, trials, samples):
    shocks = np.random.default_rng(0).normal(size=(trials, samples + 100))
    assert not any(len(sc.extract(None, y[100:])) for y in lfilter([1], [1, -memory], shocks))


def test_errors_reach_the_cramer_rao_bound_and_match_the_scatter():
    rng, t = np.random.default_rng(0), np.arange(400.0) - 199.5
    truth = np.column_stack([rng.uniform(0.05, 0.45, 300), np.ones(300), rng.uniform(-2, 2, 300)])
    fits = [
        sc.extract(t, waves(t, [tone]) + rng.normal(size=400), max_components=1) for tone in truth
    ]
    misses = np.array([[f.frequency[0], f.amplitude[0], f.phase[0]] for f in fits]) - truth
    stated = np.array([[f.frequency_err[0], f.amplitude_err[0], f.phase_err[0]] for f in fits])
    bound = np.sqrt(24 / 400**3) / (2 * np.pi)
    assert np.sqrt(np.mean(misses[:, 0] ** 2)) < 1.2 * bound
    assert_allclose((misses / stated).std(axis=0), 1, atol=0.15)
