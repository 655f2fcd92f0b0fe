import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import schurcast as sc

sizes = st.tuples(st.integers(2, 6), st.integers(1, 30), st.integers(0, 999))


def random_scales(count, seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 2, count) * rng.choice([-1, 1], count), rng


def test_printed_matrices():
    """Examples 2.12 and 3.2."""
    a, unit = np.array([2.0, 3.0, 5.0]), np.eye(12)
    runs = [
        (0, 12),
        (0, 4),
        (4, 8),
        (0, 2),
        (4, 6),
        (8, 10),
        *((k, k + 1) for k in range(0, 12, 2)),
    ]
    matrix = np.array([unit[first:stop].sum(axis=0) for first, stop in runs]) * a.repeat(4)
    assert_allclose(sc.periodic_matrix(12, a).toarray(), matrix)
    e = np.vstack([np.zeros(12), unit / a.repeat(4)])
    pairs = [
        (12, 0),
        (4, 12),
        (8, 12),
        (2, 4),
        (6, 8),
        (10, 12),
        *((k, k + 1) for k in range(1, 12, 2)),
    ]
    assert_allclose(sc.periodic_matrix_inverse(12, a).toarray().T, [e[i] - e[j] for i, j in pairs])


@given(sizes)
def test_inverse_determinant_and_transform(size):
    periods, period, seed = size
    (a, rng), m = random_scales(periods, seed), periods * period
    matrix, values = sc.periodic_matrix(m, a).toarray(), rng.normal(size=m)
    assert_allclose(sc.periodic_matrix_inverse(m, a) @ matrix, np.eye(m), atol=1e-12)
    assert_allclose(sc.periodic_matrix_slogdet(m, a), np.linalg.slogdet(matrix), atol=1e-9)
    coefficients = sc.periodic_transform(values, a)
    assert_allclose(matrix.T @ coefficients, values, atol=1e-12)
    assert_allclose(sc.inverse_periodic_transform(coefficients, a), values, atol=1e-12)


def by_period(coefficients, periods):
    """The rows below the first level cycle through the periods in runs, level by level."""
    m = len(coefficients)
    owner = (
        sc.periodic_matrix(m, np.ones(periods)).toarray()[periods:].argmax(axis=1) * periods // m
    )
    return owner, np.array([coefficients[periods:][owner == k] for k in range(periods)])


@given(sizes)
def test_proposition_4_5(size):
    """One more period that ends like the last one leaves the old coefficients as they were."""
    periods, period, seed = size
    a, rng = random_scales(periods + 1, seed)
    values = rng.normal(size=(periods + 1) * period)
    values[-1] = a[-1] / a[-2] * values[-period - 1]
    old, new = sc.periodic_transform(values[:-period], a[:-1]), sc.periodic_transform(values, a)
    assert_allclose(new[: periods + 1], [*old[:periods], 0], atol=1e-12)
    assert_allclose(by_period(new, periods + 1)[1][:-1], by_period(old, periods)[1], atol=1e-12)


@given(st.integers(5, 8), st.integers(2, 24), st.integers(0, 999))
def test_closed_form_equals_the_matrix_route(periods, period, seed):
    values = np.random.default_rng(seed).uniform(1, 2, (periods, period))
    a = 3 * 1.1 ** np.arange(periods + 1)  # geometric, so that the next sum is known
    values = (values * (a[:-1] / values.sum(axis=1))[:, None]).ravel()
    old = sc.periodic_matrix_inverse(len(values), a[:-1]).T @ values
    details = by_period(old, periods)[1]
    new = np.concatenate([old[:periods], np.zeros(len(values) + period - periods)])
    owner = by_period(new, periods + 1)[0]
    for k, own in enumerate([*details, details.mean(axis=0)]):
        new[periods + 1 :][owner == k] = own
    extended = sc.periodic_matrix(len(new), a).T @ new
    assert_allclose(extended[:-period], values)
    assert_allclose(
        sc.Periodic.paper(period).fit(values).predict(period).mean, extended[-period:], rtol=1e-9
    )


@pytest.mark.parametrize("period", [100, None])
def test_example_4_6(backend, period):
    x = np.arange(1, 801) / 500
    f = np.exp(x) * (np.cos(2 * np.pi * 10 * x) + 0.5 * np.cos(2 * np.pi * 15 * x))
    model = sc.Periodic.paper(period).fit(f[:500], backend=backend)
    assert model.period == 100
    assert np.abs(model.predict(300).mean - f[500:]).max() < 0.01 * np.abs(f[500:600]).max()


def test_sums_of_zero():
    y = np.tile([1.0, 2, -3], 7)[1:]
    with pytest.raises(sc.InputError, match="sums to zero"):
        sc.Periodic.paper(3).fit(y)
    assert_allclose(sc.Periodic(3).fit(y).predict(7).mean, np.tile([1, 2, -3], 3)[:7], atol=1e-6)
