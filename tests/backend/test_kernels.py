"""Each kernel, on each instruction set and under CUDA, against sums and fits written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from schurcast.backend import GeneticSettings, Grid, GridSlice, to_host
from schurcast.backend.fallback import FallbackBackend
from schurcast.backend.selftest import TOLERANCE, largest_error
from schurcast.spectral.core.state import SchurState


def summands(samples, rows=2):
    rng = np.random.default_rng(samples)
    return (
        np.sort(rng.uniform(-30, 30, samples)),
        rng.uniform(0.5, 1, samples),
        rng.normal(size=(rows, samples)),
    )


def test_self_check(kernels):
    assert largest_error(kernels) < TOLERANCE


@pytest.mark.parametrize(
    ("samples", "bins", "rows", "harmonic"), [(1, 1, 1, 1), (37, 129, 4, 2), (300, 3001, 2, 1)]
)
def test_sums_on_a_grid(kernels, samples, bins, rows, harmonic):
    time, weight, values = summands(samples, rows)
    grid = Grid(0.3, 0.0041, bins)
    sums = to_host(
        kernels.grid_sums(*map(kernels.to_device, (time, weight, values)), grid, harmonic)
    )
    expected = reference.trigonometric_sums(
        time, weight * values, harmonic * grid.at(np.arange(bins))
    )
    assert_allclose(sums, expected, rtol=0, atol=2e-12 * np.linalg.norm(values))


@pytest.mark.parametrize(("samples", "count"), [(1, 1), (33, 0), (515, 7), (128, 130)])
def test_direct_sums_and_synthesis(kernels, samples, count):
    time, weight, values = summands(samples, 4)
    frequency = np.random.default_rng(1).uniform(0, 9, count)
    sums = kernels.direct_sums(*map(kernels.to_device, (time, weight, values, frequency)))
    expected = reference.trigonometric_sums(time, weight * values, frequency)
    assert_allclose(to_host(sums), expected, atol=1e-10)
    phasors = np.exp(2j * np.pi * np.outer(frequency, time))
    for coefficients in (expected[0], expected[:2]):
        waves = kernels.synthesize(*map(kernels.to_device, (time, frequency, coefficients)))
        assert_allclose(to_host(waves), (coefficients.conj() @ phasors).real, atol=1e-8)


@pytest.mark.parametrize("nterms", [1, 2, 3, 4, 5])
def test_scores(kernels, nterms):
    t, y, dy = reference.light_curve(nterms)
    batch = reference.projection([(t, y, dy)], degree=1).batch(kernels)
    grid = Grid(0.06, 0.013, 150)
    frequency = grid.at(np.arange(grid.bins))
    expected = reference.power(t, y, dy, frequency, t, nterms)
    assert_allclose(to_host(kernels.grid_scores(batch, grid, nterms, False)), expected, atol=1e-9)
    listed = kernels.listed_scores(batch, kernels.to_device(frequency[::7]), nterms, False)
    assert_allclose(to_host(listed), expected[::7], atol=1e-9)
    exact = kernels.exact_scores(batch, kernels.to_device(frequency[None, :5]), nterms, False)
    assert_allclose(to_host(exact)[0], expected[:5], atol=1e-9)


def test_peaks_are_the_highest_local_maxima(kernels):
    curves = [reference.light_curve(seed, 30 + 9 * seed) for seed in range(3)]
    batch = reference.projection(curves).batch(kernels)
    grid = Grid(0.05, 0.004, 700)
    power, bins = kernels.grid_peaks(batch, [GridSlice(grid, 0, 700)] * batch.series, 1, 6)
    for curve, own_power, own_bins in zip(curves, power, bins, strict=True):
        full = reference.power(*curve, grid.at(np.arange(700)))
        padded = np.pad(full, 1)
        maxima = np.flatnonzero((full > padded[:-2]) & (full >= padded[2:]))
        assert_array_equal(own_bins, maxima[np.argsort(-full[maxima])][:6])
        assert_allclose(own_power, full[own_bins], atol=1e-10)


def test_running_state_equals_a_new_fit(kernels):
    t, y, _ = reference.light_curve(0)
    t = t - 20
    columns = np.column_stack([t**0, t, np.cos(t), np.sin(t), np.cos(3 * t), t**2])
    basis, grid, weight = np.linalg.qr(columns).Q.T, Grid(0.2, 0.011, 131), np.full(80, 80**-0.5)
    state = SchurState(kernels, *map(kernels.to_device, (t, weight)), grid)
    state.reset_residual(kernels.xp.empty((0, 80)), kernels.to_device(y), 1.0)
    left = np.linalg.norm(y - basis.T @ (basis @ y))
    state.add_columns(kernels.to_device(basis), kernels.to_device(basis @ y), left)
    power, expected = (
        to_host(state.power),
        reference.power(t, y, None, grid.at(np.arange(131)), columns),
    )
    assert (power >= 0).mean() > 0.95
    assert_allclose(power[power >= 0], expected[power >= 0], atol=1e-9)


@pytest.mark.parametrize(("n", "count"), [(1, 1), (7, 131), (10, 9)])
def test_skeleton_fitness(kernels, n, count):
    rng = np.random.default_rng(n)
    sequences, weights = rng.random((2, 2 * n + 1)), rng.random(2 * n + 1)
    corrections = rng.uniform(-0.2, 0.2, (2, count, 2 * n + 1))
    corrections[0, ::3, 0] = sequences[0, 0]  # a first pivot of zero, and one of nearly zero
    corrections[1, ::5, 0] = sequences[1, 0] - 1e-9
    index = np.add.outer(np.arange(n + 1), np.arange(n + 1))
    determinants = np.linalg.det((sequences[:, None] - corrections)[..., index])
    on_device = [kernels.to_device(array) for array in (sequences, weights, corrections)]
    fitness = kernels.skeleton_fitness(*on_device[:2], 3.0, on_device[2])
    assert_allclose(
        to_host(fitness), 1 / (3 * np.abs(determinants) + np.abs(corrections) @ weights), rtol=1e-9
    )


@pytest.mark.parametrize("n", [3, 7])
def test_genetic_algorithm_equals_the_fallback_and_improves(kernels, n):
    sequences, weights = np.random.default_rng(n).random((2, 2 * n + 1)), np.full(2 * n + 1, 0.1)
    rules, twin = GeneticSettings(3, 22, 8, 5, 1.0, 0.2, 0.7, 0.15, 2.0), FallbackBackend()
    best = to_host(kernels.evolve(kernels.to_device(sequences), kernels.to_device(weights), rules))
    assert_allclose(best, twin.evolve(sequences, weights, rules), atol=1e-12)
    first = twin.evolve(sequences, weights, rules._replace(generations=0))
    before, after = (
        twin.skeleton_fitness(sequences, weights, 1.0, genes) for genes in (first, best)
    )
    assert (after >= before).all()
    assert after.mean() > before.mean()


@pytest.mark.parametrize("end", [0, -1])
def test_either_end_of_the_grid_can_be_the_peak(kernels, end):
    batch = reference.projection([reference.light_curve(0)]).batch(kernels)
    grid = Grid(0.735 if end == 0 else 0.725 - 0.004 * 99, 0.004, 100)
    assert kernels.grid_peaks(batch, [GridSlice(grid, 0, 100)], 1, 1)[1][0, 0] == range(100)[end]
