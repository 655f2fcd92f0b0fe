"""The float32 screen: its bounds hold, and its peaks are those of the whole float64 spectrum."""

import re
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
from conftest import require
from schurcast.backend import Grid, cuda_screen, native, nufft, sources
from schurcast.backend.constants import LONGEST_RUN, SCREEN_ERROR
from schurcast.backend.devices import gpu_backend
from schurcast.backend.selection import cpu_backend
from schurcast.spectral.core.grids import GridSlices
from schurcast.spectral.core.refinement import best_maxima, exact_maxima

hard_series = st.builds(
    reference.hard_series,
    st.integers(0, 10**6),
    st.sampled_from(reference.HARD_SERIES),
    st.integers(30, 200),
)


SCREENS = [
    *((name, leakage) for name in ("baseline", "avx2", "avx512") for leakage in (0.0, np.inf)),
    pytest.param(("cupy", None), marks=pytest.mark.cuda),
]


def screen_name(screen):
    return screen[0] + {0.0: "-direct", np.inf: "-tables", None: ""}[screen[1]]


@pytest.fixture(params=SCREENS, ids=screen_name)
def screening(request):
    """The GPU's screen, and each CPU's with every series sent to the tables, or with none."""
    name, leakage = request.param
    if name == "cupy":
        request.getfixturevalue("cupy")
        return gpu_backend()
    require(find_spec("schurcast.backend._cpu_baseline"), "the compiled kernels")
    if name not in native.instruction_sets():
        pytest.skip(f"this processor has no {name}")
    backend = native.NativeBackend(2, name)
    backend.most_leakage = leakage
    return backend


def disagreement(screening, curves, nterms, top, *grid):
    """With the CPU's float64 scan, since the emulator would take minutes over the GPU's."""
    if screening.name == "numpy":
        return reference.screen_disagreement(screening, curves, nterms, top, *grid)[0]
    _, model, grids = reference.screen_disagreement(cpu_backend(), curves, nterms, top, *grid)
    job = model, GridSlices.whole(grids), nterms, top
    powers = best_maxima(screening, *job).power, exact_maxima(cpu_backend(), *job).power
    return np.abs(np.subtract(*np.nan_to_num(powers))).max()


def slices_of(t, grid, first=0, stop=None):
    return np.array([[*grid, first, grid.bins if stop is None else stop, np.ptp(t)]])


@given(hard_series, st.integers(1, 8), st.sampled_from([0.0, 0.37, 2500.0]))
def test_bounds_and_ceilings_enclose_the_power(screening, curve, nterms, fmin):
    if screening.name == "cupy":
        pytest.skip("the GPU stores no spectrum")
    batch = reference.projection([curve[:3]], degree=1).batch(screening)
    grid = Grid(fmin, 0.002 / nterms, 3000)
    lower, upper, ceiling = screening.screen_bounds(batch, grid, nterms)
    power = screening.grid_scores(batch, grid, nterms, False)
    assert (lower <= power).all()
    assert (power <= np.minimum(upper, ceiling)).all()


@pytest.mark.parametrize("nterms", [1, 3])
@pytest.mark.parametrize("kind", reference.HARD_SERIES)
def test_long_series_are_pruned_and_keep_their_peaks(screening, kind, nterms):
    """Only with many samples is the ceiling finite at most bins, so that it can be wrong."""
    if screening.name == "cupy":
        pytest.skip("the GPU does not prune")
    curve = reference.hard_series(nterms, kind, 900)
    difference, model, grids = reference.screen_disagreement(screening, [curve], nterms, 5, 12.0)
    batch = model.batch(screening)
    ceiling = screening.screen_bounds(batch, grids.of(0), nterms)[2]
    power = screening.grid_scores(batch, grids.of(0), nterms, False)
    assert difference < 1e-9
    assert (power <= ceiling).all()
    if kind in ("nightly", "bands"):
        assert np.median(ceiling / power) < 2.5


def test_bounds_are_tight_on_an_ordinary_series(screening):
    if screening.name == "cupy":
        pytest.skip("the GPU stores no spectrum")
    batch = reference.projection([reference.light_curve(0)]).batch(screening)
    lower, upper, _ = screening.screen_bounds(batch, Grid(0.1, 0.005, 2000), 1)
    assert (upper - lower).max() < 2e-3


def test_the_tables_window_is_the_meshes_and_keeps_within_the_error():
    text = re.search(r"WINDOW\[.*? = (\{.*?\});", sources.source("tables.cuh"), re.DOTALL)[1]
    *window, gain = nufft.tables(64, is_screen=True).polynomial.astype(float)
    literals = np.array(re.findall(r"([-+.\de]+)f", text), float).reshape(-1, 4)
    assert_allclose(literals, np.array(window)[:, :4], rtol=2e-7, atol=1e-12)

    # The error of one sample's sum, at any place between cells, bounds that of a whole series.
    fraction = np.linspace(0, 1, 101)
    weights = np.vander(2 * fraction - 1, len(window)) @ window
    distance = np.arange(8) - 3 - fraction[:, None]

    def error(turns, factor):
        return np.abs(factor * (weights * np.exp(2j * np.pi * turns * distance)).sum(1) - 1).max()

    of_mesh = max(map(error, np.arange(-160, 160) / 512, nufft.correction(512, 8)))
    reach = np.linspace(0, 1, 101)
    gains = np.polyval(gain, reach**2)
    of_tables = max(map(error, reach / 4, gains))
    magnified = gains.max() * np.abs(weights).sum(1).max() * of_mesh
    assert magnified + of_tables < SCREEN_ERROR / 3  # the rest is for float32 rounding


@settings(max_examples=8)
@given(
    st.lists(hard_series, min_size=1, max_size=2),
    st.integers(1, 8),
    st.integers(1, 6),
    st.sampled_from([2, 5, 5, 9]),
)
def test_peaks_equal_the_float64_scans(screening, curves, nterms, top, bins_per_peak):
    fmax = 3.0 if screening.name == "numpy" else 1.0 / nterms  # the emulator is slow
    assert disagreement(screening, curves, nterms, top, fmax, bins_per_peak) < 1e-9


@pytest.mark.parametrize("nterms", [1, 3, 5])
def test_the_screen_itself_finds_the_least_squares_maxima(screening, nterms):
    """On a slice in the middle of the grid, and with more samples than one pass stages."""
    t, y, dy = reference.light_curve(nterms, 700 if nterms == 1 else 60)
    grid, batch = (
        Grid(0.05, 0.004 / nterms, 1500),
        reference.projection([(t, y, dy)]).batch(screening),
    )
    frequency, power, _ = screening.screened_maxima(
        batch, slices_of(t, grid, 100, 1400), nterms, 3
    )[0].T
    assert_allclose(power, reference.power(t, y, dy, frequency, None, nterms), atol=1e-10)
    full = reference.power(t, y, dy, grid.at(np.arange(99, 1401)), None, nterms)
    peaks = np.flatnonzero((full[1:-1] > full[:-2]) & (full[1:-1] >= full[2:])) + 1
    assert (power >= np.sort(full[peaks])[::-1][:3]).all()


def test_a_flat_spectrum_is_left_to_the_float64_scan(screening):
    t = reference.light_curve(0, 20)[0]
    batch = reference.projection([(t, np.ones(20))]).batch(screening)
    assert (
        screening.screened_maxima(batch, slices_of(t, Grid(0.1, 4e-4, 50_000)), 1, 2)[0, 0, 1] < 0
    )


@pytest.mark.parametrize(
    ("kind", "seed", "samples", "nterms"),
    [("two clusters", 58, 176, 3), ("unequal weights", 65, 35, 2)],
)
def test_peaks_sharper_than_their_parabola_are_kept(screening, kind, seed, samples, nterms):
    curve = reference.hard_series(seed, kind, samples)
    assert disagreement(screening, [curve], nterms, 5) < 1e-9


@pytest.mark.parametrize("nterms", [1, 3])
@pytest.mark.parametrize("kind", ["two clusters", "unequal weights"])
def test_a_coarse_grid_loses_no_peak_between_its_bins(screening, kind, nterms):
    """These samplings make sharp peaks, and in noise the winners often lie far from any bin."""
    if screening.name == "cupy" or screening.most_leakage:
        pytest.skip("only the CPU's direct screen takes such a grid")
    curves = []
    for seed in range(20):
        t, _, *others = reference.hard_series(seed, kind, 60)
        curves.append((t, np.random.default_rng(seed).normal(size=len(t)), *others))
    assert reference.screen_disagreement(screening, curves, nterms, 5, 3.0, 2.5)[0] < 1e-9


@pytest.mark.parametrize("offset", [-1.0, -0.4, 0.0, 1.0])
def test_a_peak_at_the_joint_of_two_runs_is_found_once(screening, offset, monkeypatch):
    """The second run's harmonics lie far apart in its tables. A GPU takes a launch for each run."""
    joint = LONGEST_RUN
    if screening.name == "cupy":
        joint = 700
        monkeypatch.setattr(cuda_screen, "LONGEST_RUN", joint)
        monkeypatch.setattr(cuda_screen, "_LARGEST_TABLES", 1)
    grid = Grid(7.0, 0.002, joint + 900)
    line = grid.at(joint + offset)
    curves = [reference.light_curve(seed, 90, frequency=line, amplitude=20) for seed in (0, 1)]
    slices = np.vstack([slices_of(t, grid) for t, *_ in curves])
    model = reference.projection(curves)
    found = screening.screened_maxima(model.batch(screening), slices, 1, 2)
    assert_allclose(found[:, 0, 0], line, rtol=0, atol=0.2 * grid.df)
    assert (found[:, 1, 1] < 0.9 * found[:, 0, 1]).all()


@pytest.mark.parametrize("nterms", [1, 2])
def test_the_ends_of_a_grid_can_be_peaks(screening, nterms):
    t, y, dy = reference.light_curve(0, 200, amplitude=5)
    batch = reference.projection([(t, y, dy)], degree=1).batch(screening)
    for grid, end in ((Grid(0.735, 0.001, 1021), 0.735), (Grid(0.5, 0.001, 226), 0.725)):
        found = screening.screened_maxima(batch, slices_of(t, grid), nterms, 1)
        assert_allclose(found[0, 0, 0], end, rtol=1e-12)


def test_the_screen_of_a_gpu_leaves_room_for_several_blocks():
    require(find_spec("cuda") and find_spec("cuda.core"), "schurcast[test-cuda]")
    from cuda_doubles import nvrtc

    for kernel in (nvrtc.resources("survey.cu", 75) | nvrtc.resources("tables.cu", 75)).values():
        assert kernel.registers <= 128
        assert 4 * kernel.shared_bytes <= 64 << 10  # a T4's multiprocessor has the least
