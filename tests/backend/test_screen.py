"""The float32 screen: its bounds hold, and its peaks are those of the whole float64 spectrum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
from schurcast.backend import Grid

hard_series = st.builds(
    reference.hard_series,
    st.integers(0, 10**6),
    st.sampled_from(reference.HARD_SERIES),
    st.integers(30, 200),
)


@pytest.fixture
def screening(kernels):
    if kernels.kernels == "NumPy":
        pytest.skip("the fallback scans in float64 only")
    return kernels


@given(hard_series, st.integers(1, 8))
def test_bounds_enclose_the_power(screening, curve, nterms):
    if screening.name == "cupy":
        pytest.skip("the fused kernel stores no spectrum")
    batch, grid = (
        reference.projection([curve[:3]], degree=1).batch(screening),
        Grid(0.0, 0.002 / nterms, 3000),
    )
    lower, upper = screening.screen_bounds(batch, grid, nterms)
    power = screening.grid_scores(batch, grid, nterms, False)
    assert (lower <= power).all()
    assert (power <= upper).all()


def test_bounds_are_tight_on_an_ordinary_series(screening):
    if screening.name == "cupy":
        pytest.skip("the fused kernel stores no spectrum")
    batch = reference.projection([reference.light_curve(0)]).batch(screening)
    lower, upper = screening.screen_bounds(batch, Grid(0.1, 0.005, 2000), 1)
    assert (upper - lower).max() < 2e-3


@settings(max_examples=8)
@given(
    st.lists(hard_series, min_size=1, max_size=2),
    st.integers(1, 8),
    st.integers(1, 6),
    st.sampled_from([2, 5, 5, 9]),
)
def test_peaks_equal_the_float64_scans(screening, curves, nterms, top, bins_per_peak):
    fmax = 3.0 if screening.name == "numpy" else 1.0 / nterms  # the emulator is slow
    assert (
        reference.screen_disagreement(screening, curves, nterms, top, fmax, bins_per_peak)[0] < 1e-9
    )


@pytest.mark.parametrize("nterms", [1, 3, 5])
def test_the_screen_itself_finds_the_least_squares_maxima(screening, nterms):
    """On a slice in the middle of the grid, and with more samples than one pass stages."""
    t, y, dy = reference.light_curve(nterms, 700 if nterms == 1 else 60)
    grid, batch = (
        Grid(0.05, 0.004 / nterms, 1500),
        reference.projection([(t, y, dy)]).batch(screening),
    )
    frequency, power, _ = screening.screened_maxima(
        batch, np.array([[*grid, 100, 1400]]), nterms, 3
    )[0].T
    assert_allclose(power, reference.power(t, y, dy, frequency, None, nterms), atol=1e-10)
    full = reference.power(t, y, dy, grid.at(np.arange(99, 1401)), None, nterms)
    peaks = np.flatnonzero((full[1:-1] > full[:-2]) & (full[1:-1] >= full[2:])) + 1
    assert (power >= np.sort(full[peaks])[::-1][:3]).all()


def test_a_flat_spectrum_is_left_to_the_float64_scan(screening):
    t = reference.light_curve(0, 20)[0]
    batch = reference.projection([(t, np.ones(20))]).batch(screening)
    assert (
        screening.screened_maxima(batch, np.array([[0.1, 4e-4, 50_000, 0, 50_000]]), 1, 2)[0, 0, 1]
        < 0
    )


@pytest.mark.parametrize(
    ("kind", "seed", "samples", "nterms"),
    [("two clusters", 58, 176, 3), ("unequal weights", 65, 35, 2)],
)
def test_peaks_sharper_than_their_parabola_are_kept(screening, kind, seed, samples, nterms):
    curve = reference.hard_series(seed, kind, samples)
    assert reference.screen_disagreement(screening, [curve], nterms, 5)[0] < 1e-9


@pytest.mark.parametrize("nterms", [1, 3])
@pytest.mark.parametrize("kind", ["two clusters", "unequal weights"])
def test_a_coarse_grid_loses_no_peak_between_its_bins(screening, kind, nterms):
    """These samplings make sharp peaks, and in noise the winners often lie far from any bin."""
    if screening.name == "cupy":
        pytest.skip("only the CPU screens between the bins")
    curves = []
    for seed in range(20):
        t, _, *others = reference.hard_series(seed, kind, 60)
        curves.append((t, np.random.default_rng(seed).normal(size=len(t)), *others))
    assert reference.screen_disagreement(screening, curves, nterms, 5, 3.0, 2.5)[0] < 1e-9
