"""Even records on their Fourier grid take a real FFT, and give what least squares gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
import schurcast as sc
from schurcast.spectral.core.fourier import fourier_scores


@pytest.fixture
def took_fft(monkeypatch):
    taken = []

    def spy(*arguments):
        scores = fourier_scores(*arguments)
        taken.append(scores is not None)
        return scores

    monkeypatch.setattr("schurcast.spectral.periodogram.fourier_scores", spy)
    return taken


def record(samples, step=0.25):
    t = 1000 + step * np.arange(samples)
    y = 5 + np.cos(1.1 * t) + 0.3 * (-1) ** np.arange(samples)
    return t, y + np.random.default_rng(0).normal(size=samples)


@pytest.mark.parametrize(("samples", "step", "first"), [(2100, 0.25, 0), (2205, 0.1, 7)])
def test_the_fft_equals_least_squares(backend, took_fft, samples, step, first):
    t, y = record(samples, step)
    df = 1 / (samples * step)
    grid = {"fmin": first * df, "df": df, "fmax": samples // 2 * df}
    result = sc.scan(t, y, np.full(samples, 2.0), backend=backend, **grid)
    amplitude = sc.scan(t, y, backend=backend, normalization="amplitude", **grid).power
    assert took_fft == [True, True]
    bins = [0, 1, 50, np.argmax(result.power), -2, -1]
    frequency = result.frequency[bins]
    assert_allclose(result.power[bins], reference.power(t, y, None, frequency), atol=1e-11)
    listed = sc.scan(t, y, frequency=frequency, normalization="amplitude")
    assert_allclose(amplitude[bins], listed.power, atol=1e-9)


@pytest.mark.parametrize(
    "change", ["late time", "gap", "weights", "trend", "harmonics", "df", "fmin", "fmax"]
)
def test_anything_else_takes_the_usual_scan(took_fft, change):
    t, y = record(2100)
    df = 1 / 525
    t[1500] += 1e-6 * (change == "late time")
    y[9] = np.nan if change == "gap" else y[9]
    options = {"fmin": df, "df": df, "fmax": 1.9} | {
        "weights": {"dy": 1 + t / 2000},
        "trend": {"given": "linear"},
        "harmonics": {"nterms": 2},
        "df": {"fmin": 0, "df": df * (1 + 1e-9)},
        "fmin": {"fmin": 1.00001 * df},
        "fmax": {"fmax": 2.1},
    }.get(change, {})
    sc.scan(t, y, **options)
    assert took_fft == [False]
