import tracemalloc

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.signal import firwin

import schurcast as sc


def damped(samples):
    t = np.arange(samples)
    return (
        np.exp(-1e-3 * t) * np.cos(0.3 * t + 1)
        + 0.5 * np.exp(-4e-4 * t) * np.cos(1.1 * t)
        + 0.2 * np.cos(2.3 * t)
    )


@pytest.mark.parametrize(
    "method", [sc.NullSpace.paper(), sc.Esprit(), sc.Esprit(6, stable=False)], ids=str
)
def test_noiseless_damped_sinusoids_are_continued(backend, method):
    y = damped(330)
    assert_allclose(method.fit(y[:300], backend=backend).predict(30).mean, y[300:], atol=1e-6)


@pytest.mark.parametrize("method", [sc.NullSpace.paper(), sc.Esprit.paper()], ids=lambda m: m.name)
def test_the_same_at_the_published_size(method):
    y = damped(2130)
    assert_allclose(method.fit(y[:2100]).predict(30).mean, y[2100:], atol=1e-6)


def test_esprit_reports_its_modes():
    model = sc.Esprit().fit(damped(300))
    waves = model.frequency > 0
    assert_allclose(model.frequency[waves] * 2 * np.pi, [0.3, 1.1, 2.3])
    assert_allclose(model.damping[waves], [1e-3, 4e-4, 0], atol=1e-9)
    assert_allclose(model.amplitude[waves], [np.exp(-0.299), 0.5 * np.exp(-4e-4 * 299), 0.2])


def dense_solution(y, vectors, steps):
    """Equation 11: every new window's product with every vector is as small as can be."""
    rows = vectors.shape[1]
    system = np.zeros((steps, len(vectors), rows - 1 + steps))
    for step in range(steps):
        system[step, :, step : step + rows] = vectors
    system = system.reshape(-1, rows - 1 + steps)
    return np.linalg.lstsq(system[:, rows - 1 :], -system[:, : rows - 1] @ y[1 - rows :])[0]


@pytest.mark.parametrize(("size", "steps"), [(1, 3), (7, 9), (12, 30)])
def test_hard_null_space_equals_dense_least_squares(backend, size, steps):
    y = damped(120) + 0.1 * np.random.default_rng(0).normal(size=120)
    vectors = np.linalg.svd(sliding_window_view(y, 20))[2][-size:]
    ahead = sc.NullSpace.paper(20, null_size=size).fit(y, backend=backend).predict(steps).mean
    assert_allclose(ahead, dense_solution(y, vectors, steps), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("rows", [20, 21])
def test_soft_null_space_equals_dense_least_squares(backend, rows):
    y = damped(150) + 0.1 * np.random.default_rng(0).normal(size=150)
    runs = sliding_window_view(y - y.mean(), rows)
    _, singular, vectors = np.linalg.svd(np.vstack([runs, runs[:, ::-1]]), full_matrices=False)
    is_odd = np.isclose(vectors, -vectors[:, ::-1]).all(axis=1)
    floor = np.sort(singular[is_odd] ** 2)[4]
    expected = dense_solution(y - y.mean(), vectors / np.sqrt(singular**2 + floor)[:, None], rows)
    ahead = sc.NullSpace(rows=rows).fit(y, backend=backend).predict(9).mean
    assert_allclose(ahead, y.mean() + expected[:9], atol=1e-7)


def test_long_series_take_less_memory_than_their_hankel_matrix():
    y = np.random.default_rng(0).normal(size=400_000)
    tracemalloc.start()
    sc.NullSpace.paper(60).fit(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 60 * len(y)


@pytest.mark.parametrize("seed", range(6))
def test_published_form_foretells_the_next_sample_of_filtered_noise(seed):
    noise = np.random.default_rng(seed).normal(size=700)
    y = np.convolve(noise, firwin(61, 0.4), "valid")
    ahead = sc.NullSpace.paper(150).fit(y[:-30]).predict(30).mean
    assert abs(ahead[0] - y[-30]) < 0.15 * y.std()
