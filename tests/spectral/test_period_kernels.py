"""The kernels of find_periods against their NumPy form, and that against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import reference
from schurcast.backend import to_host
from schurcast.backend.fallback import FallbackBackend
from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.folding import judging, plain_proposals, proposals
from schurcast.spectral.folding.plain_judging import Series
from schurcast.spectral.folding.records import FIT, KERNEL, DeviceVisits
from schurcast.spectral.folding.shapes import PILOTS, shapes_of
from schurcast.spectral.folding.visits import search_ranges, standardise

PERIOD = 1.7
STARS = shapes_of("stars")


def batch(seed, lengths, is_even=False, fmax=2.0):
    """Eclipses on a random walk, with an outlier each, in up to three bands."""
    rng = np.random.default_rng(seed)
    parts = []
    for number, length in enumerate(lengths):
        t = np.linspace(-10, 10, length) if is_even else np.sort(rng.uniform(-10, 10, length))
        t -= (t[0] + t[-1]) / 2
        band = np.arange(length) % (1 + (seed + number) % 3)
        _, y, dy, _ = reference.variable_star(rng, "eclipses", PERIOD, t, band)
        y += np.sin(2 * np.pi * t / PERIOD) + rng.normal(0, 0.1, length).cumsum()
        y[length // 2] += 3
        parts.append((t, y, dy, band))
    curves = Curves(Segments(lengths), *map(np.concatenate, zip(*parts, strict=True)))
    return standardise(curves, search_ranges(curves, find_cadence(curves), None, fmax)).visits


def under_each_noise(visits, frequency):
    """For each series, a fit under each kind of noise."""
    fits = judging.candidates(judging.white_fits(visits).repeat(4), frequency)
    fits["process"] = np.tile(np.arange(4), len(visits))
    fits["log_odds"] = 0.5
    fits["log_time"] = -2.0
    fits["scan"] = np.arange(len(fits)) % 2
    return fits


def assert_same_fits(found, expected):
    for name in FIT.names:
        assert_allclose(found.records()[name], expected.records()[name], 1e-5, 1e-6, err_msg=name)
    for name in ("harmonics", "inflation", "residual"):
        assert_allclose(to_host(getattr(found, name)), getattr(expected, name), 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("frequency", "is_even"), [(0, False), (20 / PERIOD, False), (20 / PERIOD, True)]
)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), length=st.integers(14, 60))
def test_each_turn_of_the_judge_equals_numpy(kernels, frequency, is_even, seed, length):
    host = batch(seed, [length, 130], is_even, None if is_even else 2.0)
    frequency = np.minimum(frequency, host.series["fmax"]).repeat(4)
    records = under_each_noise(host, frequency)
    shapes = STARS if frequency.all() else STARS[:1]
    results = []
    for backend in (kernels, FallbackBackend()):
        visits = DeviceVisits(backend, host)
        fits = judging.Fits.on_device(visits, records)
        if frequency.all():
            judging.find_dips(visits, fits, backend.to_device(host.samples[1] * [[1], [0.5]]))
        judging.fit_shapes(visits, fits, shapes[:PILOTS])
        judging.fit_residuals(visits, fits, 1 / 6, 2)
        evidence = judging.fit_shapes(visits, fits, shapes, judging.AMPLITUDES)
        results.append((fits, to_host(evidence)))
    assert_same_fits(results[0][0], results[1][0])
    assert_allclose(results[0][1], results[1][1], rtol=1e-6, atol=1e-4)
    assert (results[1][0].inflation > 1).any()


@pytest.mark.parametrize("process", range(4))
def test_the_evidence_is_that_of_a_dense_normal_distribution(process):
    host = batch(1, [40])
    series = Series(host, 0)
    fit = under_each_noise(host, 20 / PERIOD)[process : process + 1]
    fit["dip_width"] = 0.05
    visits = DeviceVisits(FallbackBackend(), host)
    found = judging.fit_shapes(visits, judging.Fits.on_device(visits, fit), STARS)[0]

    t = series.time
    noise = np.diag(series.white(fit)[0])
    if process:
        share = 1 / (1 + np.exp(-0.5))
        lag = np.abs(t[:, None] - t)
        rate = np.exp(2.0)
        speed = 2 * np.pi * 20 / PERIOD
        ringing = np.cos(speed * lag) + rate / speed * np.sin(speed * lag)
        process_shape = (1, 1 + rate * lag, ringing)[process - 1]
        noise = (1 - share) * noise + share * np.exp(-rate * lag) * process_shape
    noise += KERNEL.OFFSET_SPREAD**2 * series.offsets.T @ series.offsets
    harmonic = np.arange(1, KERNEL.LOCKED_HARMONICS + 1)
    waves = np.exp(2j * np.pi * 20 / PERIOD * np.outer(t, harmonic)) / fit["scale"]

    def log_density(covariance):
        chi2 = series.value @ np.linalg.solve(covariance, series.value)
        dof = len(t) - len(series.offsets)
        return -(np.linalg.slogdet(covariance)[1] + dof * np.log(chi2)) / 2

    for shape, evidence in zip(STARS[STARS["dips"] == 0], found[STARS["dips"] == 0], strict=True):
        scatter = (waves * shape["spread"][: len(harmonic)] ** 2 @ waves.conj().T).real
        phases = np.arange(KERNEL.TEMPLATE_PHASES) / KERNEL.TEMPLATE_PHASES
        turned = (shape["locked"] @ [1, 1j]) * np.exp(2j * np.pi * np.outer(phases, harmonic))
        means = (turned.conj() @ waves.T).real
        densities = [log_density(noise + scatter + np.outer(mean, mean)) for mean in means]
        assert evidence == pytest.approx(logsumexp(densities) - np.log(len(phases)), abs=1e-4)


@pytest.mark.parametrize("mesh", [256, 1024])
def test_the_periodogram_is_near_the_direct_sums(mesh):
    series = Series(batch(2, [50], fmax=9.0), 0)
    power = plain_proposals.periodogram(series, series.value, mesh)
    frequency = np.arange(len(power)) / KERNEL.BINS_PER_PEAK
    direct = np.abs(np.exp(2j * np.pi * np.outer(frequency, series.time)) @ series.value) ** 2
    assert_allclose(power, direct, atol=0.02 * direct.max())


def test_proposals_equal_numpy(kernels):
    """The longer series takes a larger mesh, all six sums, and several blocks of frequencies."""
    host = batch(4, [30, 260], fmax=30.0)
    noise = under_each_noise(host, 0.0)[[0, 6]]
    starts = np.random.default_rng(0).uniform(0.5, 30, (2, 128)) * (np.arange(128) % 7 > 0)
    results = []
    for backend in (kernels, FallbackBackend()):
        visits = DeviceVisits(backend, host)
        peaks = backend.xp.empty((2, 2, KERNEL.SUM_ORDERS, proposals.PEAKS))
        proposals.find_peaks(visits, backend.to_device(host.samples[1]), *peaks)
        moved = backend.to_device(starts.copy())
        fits = judging.Fits.on_device(visits, noise)
        evidence = backend.xp.zeros(starts.shape)
        proposals.screen(visits, fits, np.array([2, 1]), moved, evidence)
        results.append(list(map(to_host, (*peaks, moved, evidence))))
    (frequency, height, moved, evidence), expected = results
    assert (height[1].max(axis=1) > 0).all()
    assert_allclose(height, expected[1], rtol=1e-3, atol=1e-4)
    # In float32, a few peaks of nearly equal height change places.
    assert np.mean(frequency == expected[0]) > 0.995
    assert_allclose(moved, expected[2], rtol=1e-7)
    assert_allclose(evidence[starts > 0], expected[3][starts > 0], rtol=1e-6, atol=1e-6)
