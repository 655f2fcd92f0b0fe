"""The Kalman filter, the banded factor and the fit of the noise, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular

import noise_reference
import reference
from schurcast.backend import to_host
from schurcast.backend.fallback import FallbackBackend
from schurcast.backend.kalman import Term
from schurcast.backend.selection import cpu_backend
from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.correlated.likelihood import TERM_PRICE, NoiseSamples, fit_models
from schurcast.spectral.correlated.spectrum import unweighted
from schurcast.spectral.correlated.white_check import quick_false_alarm
from schurcast.spectral.correlated.whitening import Covariance

KINDS = ("exponential",) * 4 + ("matern", "oscillator")


def dense(time, white, terms):
    return np.diag(white) + sum(term.covariance(time[:, None] - time) for term in terms)


def random_covariance(seed, lengths, kinds):
    """Times repeat, and have a long gap. Also returns each series' dense matrix."""
    rng = np.random.default_rng(seed)
    segments = Segments(lengths)
    times = [np.sort(rng.choice(2 * n, n) + 1e4 * (rng.random(n) < 0.3)) / 3 for n in lengths]
    white = 10 ** rng.uniform(-2, 1, sum(lengths))
    numbers = 10 ** rng.uniform(-2, 1, (len(kinds), 3, len(lengths)))
    numbers[:, 2] *= np.equal(kinds, "oscillator")[:, None] if kinds else 0
    matrices = [
        dense(
            time, part, [Term(kind, *row[:, k]) for kind, row in zip(kinds, numbers, strict=True)]
        )
        for k, (time, part) in enumerate(
            zip(times, np.split(white, segments.starts[1:]), strict=True)
        )
    ]
    terms = [Term(kind, *row) for kind, row in zip(kinds, numbers, strict=True)]
    return Covariance(segments, np.concatenate(times), white, terms), matrices


def assert_whitens(backend, seed, lengths, kinds):
    covariance, matrices = random_covariance(seed, lengths, kinds)
    rows = np.random.default_rng(seed).normal(size=(2, sum(lengths)))
    whitened, log_determinants = covariance.whiten(backend, rows)
    parts = np.split(rows, covariance.segments.starts[1:], axis=1)
    expected = [
        solve_triangular(np.linalg.cholesky(matrix), part.T, lower=True).T
        for matrix, part in zip(matrices, parts, strict=True)
    ]
    assert_allclose(whitened, np.hstack(expected), atol=1e-9)
    assert_allclose(log_determinants, [np.linalg.slogdet(m)[1] for m in matrices], atol=1e-9)


def test_the_filter_equals_a_cholesky_factor(kernels):
    assert_whitens(kernels, 0, [1, 37, 20], KINDS)


@given(
    st.integers(0, 999),
    st.lists(st.integers(1, 30), min_size=1, max_size=3),
    st.sets(st.integers(0, 5)),
)
def test_the_filter_takes_any_sum_of_terms(seed, lengths, chosen):
    for backend in (cpu_backend(), FallbackBackend()):
        assert_whitens(backend, seed, lengths, [KINDS[k] for k in sorted(chosen)])


def test_each_sample_is_conditioned_on_its_neighbours(kernels):
    covariance, matrices = random_covariance(1, [9, 140], KINDS[:5])
    memory = np.array([16, 3])
    factor = covariance.factor(kernels, memory)
    identity = kernels.to_device(np.eye(149))
    whole = to_host(factor.on(kernels).apply(kernels, identity)).T
    assert_allclose(to_host(factor.on(kernels).apply(kernels, identity, transposed=True)), whole)
    expected = np.zeros((149, 149))
    for first, matrix, size in zip((0, 9), matrices, memory, strict=True):
        for i in range(len(matrix)):
            window = np.arange(max(0, i - size), i + 1)
            root = np.linalg.cholesky(matrix[np.ix_(window, window)])
            expected[first + i, first + window] = np.linalg.inv(root)[-1]
    assert_allclose(whole, expected, atol=1e-9)
    for d, diagonal in enumerate(factor.precision()):
        assert_allclose(diagonal[d:], np.diagonal(whole.T @ whole, -d), atol=1e-9)


def test_the_neighbours_suffice_for_the_determinant():
    covariance, matrices = random_covariance(2, [200, 60, 5], KINDS[:5])
    factor = covariance.factor(cpu_backend())
    excess = -2 * covariance.segments.sum(np.log(factor.weights[0]))
    excess -= [np.linalg.slogdet(matrix)[1] for matrix in matrices]
    assert ((excess > -1e-9) & (excess < 1)).all()
    assert factor.memory.max() < 64


def noisy_batch(kinds, samples):
    rng = np.random.default_rng(3)
    times = [reference.sampling(rng, "nightly", samples + k) for k in range(len(kinds))]
    value = [noise_reference.noise(rng, kind, t)[0] for kind, t in zip(kinds, times, strict=True)]
    time = np.concatenate([t - t.mean() for t in times])
    error = rng.uniform(1, 2, len(time))
    band = rng.integers(0, 2, len(time))
    curves = Curves(Segments(list(map(len, times))), time, np.concatenate(value), error, band)
    return project_model(curves, [1.0 * band])


def test_the_fit_has_its_stated_deviance_and_is_as_good_as_scipys(kernels):
    projection = noisy_batch(("understated", "random walk", "Matern"), 40)
    samples = NoiseSamples.of(projection.curves)
    rows = unweighted(projection)
    models = fit_models(kernels, samples, rows, 2, projection.dof).models
    assert models.is_red.tolist() == [False, True, True]
    peer = fit_models(FallbackBackend(), samples, rows, 2, projection.dof).models
    assert_allclose(models.deviance, peer.deviance, atol=0.7)

    terms = models.terms(samples.span, samples.shortest)
    jitter, scale = models.jitters(samples.jitters)
    for k, part in enumerate(np.split(np.arange(rows.shape[1]), samples.segments.starts[1:])):
        used = [Term(term.kind, term.variance[k], term.rate[k]) for term in terms]
        matrix = dense(samples.time[part], samples.white(models)[part], used)
        gram = rows[:, part] @ np.linalg.solve(matrix, rows[:, part].T)
        deviance = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram[:2, :2])[1]
        deviance -= projection.dof[k] * np.log(np.linalg.inv(gram)[2, 2])
        deviance += TERM_PRICE * np.count_nonzero([used[0].variance, used[-1].variance])
        deviance += (np.log((1 + jitter[k, :2]) * scale[k]) ** 2).sum() / 4
        assert models.deviance[k] == pytest.approx(deviance, abs=1e-5)


def test_the_quick_check_equals_its_plain_form(kernels):
    projection = noisy_batch(("white", "AR(1)", "random walk", "Matern", "AR(2)"), 150)
    frequency = np.array([0.1, 0.01, 0.003, np.nan, 0.02])
    found, expected = (
        quick_false_alarm(b, projection.batch(b), frequency, projection.dof, np.full(5, 0.01), 2)
        for b in (kernels, FallbackBackend())
    )
    assert np.isnan(expected).tolist() == [True, False, False, True, False]
    assert_allclose(found, expected, rtol=1e-7)
