"""The kernels that prepare and assess a batch, against their NumPy forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc
from schurcast.backend.fallback import FallbackBackend
from schurcast.data.cleaning import clean
from schurcast.data.curves import Curves
from schurcast.data.raw_curves import RawCurves
from schurcast.data.segments import Segments
from schurcast.spectral.core.assessment import Ranges, assess
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.core.grids import GridSlices, Limits, make_grids
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.core.refinement import exact_maxima, refine_maxima
from schurcast.spectral.core.steadiness import envelope_gains
from schurcast.spectral.core.survey import Settings, set_up_batch
from schurcast.spectral.search import SearchJob

NUMPY = FallbackBackend()


def sampling(rng, samples):
    kind = rng.integers(7)
    if kind == 0:
        return np.arange(samples) * rng.uniform(0.1, 9)
    if kind == 1:
        return np.cumsum(rng.choice([2.0, 3.0, 7.0], samples)) * rng.uniform(0.1, 9)
    if kind == 2:
        return np.arange(samples) + rng.normal(0, rng.choice([1e-3, 0.02, 0.1]), samples)
    if kind == 3:
        return np.arange(samples) // 3 * 4.0
    if kind == 4:
        return np.sort(rng.uniform(0, 100, samples))
    return np.sort(rng.integers(0, 3 * samples + 1, samples) + rng.uniform(0.2, 0.45, samples))


def damaged_series(rng):
    samples = int(rng.choice([0, 3, 4, 13, 31, 32, 33, 70, 130]))
    time = 58000 + sampling(rng, samples)
    value = np.sin(rng.uniform(0.2, 2) * time) + rng.normal(0, 0.4, samples)
    error = rng.uniform(0.2, 0.6, samples)
    band = rng.choice([2, 5, 9][: rng.integers(1, 4)], samples)
    harms = [
        (value, np.inf),
        (value, np.nan),
        (value, np.nan),
        (time, np.nan),
        (time, 99999.0),
        (time, 57000.0),
        (error, 0.0),
        (band, -1),
    ]
    for column, harm in harms if samples else ():
        if rng.random() < 0.12:
            column[rng.choice([0, samples - 1, rng.integers(samples)], rng.integers(1, 3))] = harm
    if rng.random() < 0.04:
        time[:] = 7.0
    if rng.random() < 0.04:
        band = np.arange(samples)
    order = [np.arange(samples), np.arange(samples)[::-1], rng.permutation(samples)]
    return np.array([time, value, error, band])[:, order[rng.integers(3)]]


def raw_batch(series, has_error=None):
    time, value, error, band = np.concatenate(series, axis=1)
    lengths = np.array([columns.shape[1] for columns in series])
    ids = np.arange(len(series))
    return RawCurves(ids, lengths, time, value, error, band.astype(int), has_error)


def test_cleaning(kernels):
    rng = np.random.default_rng(0)
    raw = raw_batch([damaged_series(rng) for _ in range(300)], rng.random(300) < 0.8)
    found, expected = clean(raw, kernels), clean(raw, NUMPY)
    assert found.failures == expected.failures
    assert len({note.kind for note in found.failures.values()}) == 6
    assert found.with_strays == expected.with_strays > 0
    assert_array_equal(found.left_out, expected.left_out)
    for name in ("time", "value", "error", "band", "span", "bands"):
        assert_array_equal(getattr(found.curves.on_host(), name), getattr(expected.curves, name))


@pytest.mark.filterwarnings("ignore::schurcast.SchurcastWarning")
def test_one_series_raises_what_a_survey_reports():
    rng = np.random.default_rng(1)
    series = [damaged_series(rng) for _ in range(150)]
    series = [(t, y, dy, np.where(band < 0, np.nan, band)) for t, y, dy, band in series]
    statuses = sc.search(series, fmax=0.05).status
    assert 30 < np.sum(statuses == "ok") < 120
    for (t, y, dy, band), status in zip(series, statuses, strict=True):
        if status == "ok":
            sc.scan(t, y, dy, band=band, fmax=0.05)
            continue
        with pytest.raises(sc.InputError) as raised:
            sc.scan(t, y, dy, band=band, fmax=0.05)
        assert raised.value.args[0] == status


@pytest.mark.parametrize(
    "limits", [Limits(), Limits(fmin=0.6), Limits(pmin=0.3, df=0.01), Limits(fmax=1e8)], ids=repr
)
def test_a_batch_is_set_up_in_one_kernel(kernels, limits):
    rng = np.random.default_rng(2)
    raw = raw_batch([damaged_series(rng) for _ in range(40)], rng.random(40) < 0.8)
    settings = Settings(3, limits, nterms=4, given="quadratic")
    outcomes = [SearchJob(settings).blank(raw) for _ in range(2)]
    found = set_up_batch(raw, settings, 20, outcomes[0], kernels)
    expected = set_up_batch(raw, settings, 20, outcomes[1], NUMPY)
    assert outcomes[0].failures == outcomes[1].failures
    assert outcomes[0].doubts == outcomes[1].doubts
    assert_array_equal(found.rows, expected.rows)
    assert_array_equal(found.projection.dof, expected.projection.dof)
    assert_allclose(found.grids, expected.grids, rtol=1e-9)
    assert_allclose(found.cadence, expected.cadence, rtol=1e-9)
    assert_allclose(found.projection.on_host().rows, expected.projection.rows, atol=1e-8)


def sound_curves(seed, count):
    """Waves of any strength and shape, some on a trend, with errors that are often understated."""
    rng = np.random.default_rng(seed)
    series = []
    for samples in rng.choice([21, 32, 33, 75], count):
        time = sampling(rng, samples)
        time *= samples / np.ptp(time)
        wave = np.sin(rng.choice([0.02, 0.5, 2.0, 4.5]) * rng.uniform(0.9, 1.1) * time)
        value = rng.uniform(0, 3) * wave + rng.uniform(0, 1) * wave**2 + rng.normal(0, 0.3, samples)
        value[rng.integers(samples)] += rng.choice([0, 0, 0, 20])
        error = 0.3 * rng.uniform(rng.choice([0.1, 0.9]), 1, samples)
        series.append(np.array([time, value, error, rng.integers(0, rng.integers(1, 4), samples)]))
    return clean(raw_batch(series, rng.random(count) < 0.8), NUMPY).curves


@given(st.lists(st.integers(1, 40), min_size=6, max_size=70), st.floats(1e-3, 1e3))
def test_the_lattice_is_the_greatest_common_divisor(kernels, steps, unit):
    time = unit * np.cumsum([0, *steps])
    cadence = find_cadence(Curves(Segments([len(time)]), time, time), backend=kernels)
    assert cadence.lattice == pytest.approx(1 / (unit * math.gcd(*steps)))
    assert cadence.highest <= cadence.lattice / 2


def test_times_that_drift_off_their_lattice_are_not_exact(kernels):
    time = np.arange(3000.0)
    time += 0.02 * np.sin(time / 500)
    cadence = find_cadence(Curves(Segments([3000]), time, time), backend=kernels)
    assert cadence.highest == pytest.approx(0.5, rel=1e-4)
    assert not cadence.is_exact


def test_cadence(kernels):
    curves = sound_curves(0, 120)
    found, expected = (find_cadence(curves, backend=backend) for backend in (kernels, NUMPY))
    assert 20 < expected.is_exact.sum() < np.isfinite(expected.rate).sum() < 100
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(("degree", "with_bands"), [(0, False), (3, True)])
def test_projection(kernels, degree, with_bands):
    curves = sound_curves(1, 30)
    columns = [np.cos(curves.time), 1e6 + curves.time, 2 * np.cos(curves.time)]
    found, expected = (
        project_model(curves, columns, degree=degree, with_bands=with_bands, backend=backend)
        for backend in (kernels, NUMPY)
    )
    assert_allclose(found.on_host().rows, expected.rows, atol=1e-10)
    assert expected.is_dominated.any()
    per_series = "dof", "is_dominated", "scale", "unit_error", "rounding", "effective_span"
    for name in ("is_independent", *per_series):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.parametrize(("nterms", "top", "bins_per_peak"), [(1, 12, 5), (2, 3, 1.3)])
def test_finished_peaks(kernels, nterms, top, bins_per_peak):
    curves = sound_curves(nterms, 12 if kernels.name == "cupy" else 60)
    projection = project_model(curves, with_bands=True, backend=NUMPY)
    fmax = np.random.default_rng(0).choice([0.081, 0.33, 0.72, 1.9], len(curves)) + 0.2 * (
        nterms > 1
    )
    grids, _ = make_grids(Limits(), None, curves.span, fmax, bins_per_peak * nterms)
    maxima = exact_maxima(NUMPY, projection, GridSlices.whole(grids), nterms, top)
    ranges = Ranges(grids.fmin, grids.fmax, fmax)
    cadence = find_cadence(curves, backend=NUMPY)
    found, expected = (
        assess(backend, projection, maxima, ranges, cadence, nterms) for backend in (kernels, NUMPY)
    )
    assert (expected.frequency > grids.fmax[:, None]).any()
    assert (expected.dof < projection.dof).any()
    for name in ("frequency", "power", "dof"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7)
    assert_allclose(found.false_alarm, expected.false_alarm, rtol=1e-5)
    assert_allclose(found.frequency_err, expected.frequency_err, rtol=1e-4)
    # On a lattice, two explanations of a peak can tie.
    is_uneven = np.isnan(cadence.lattice)
    for name in expected.relation.dtype.names:
        assert_allclose(found.relation[name][is_uneven], expected.relation[name][is_uneven], 1e-5)


@pytest.mark.parametrize("step", [0.2, 0.9])
def test_refinement(kernels, step):
    curves = sound_curves(3, 4)
    projection = project_model(curves, backend=NUMPY)
    width = 1 / curves.span[:, None]
    around = np.array([0.08, 0.19, 0.32]) + step * width * np.array([-1, 0, 1])[:, None, None]
    found, expected = (
        refine_maxima(backend, projection.batch(backend), around, np.ones((4, 3)), width, 1, 3)
        for backend in (kernels, NUMPY)
    )
    assert_allclose(found[:2], expected[:2], rtol=1e-8)
    assert_allclose(found.curvature, expected.curvature, rtol=1e-6, atol=1e-100)


def test_envelope(kernels):
    time, weight, signal = np.random.default_rng(0).uniform(-1, 1, (3, 77))
    found, expected = (
        envelope_gains(backend, time, weight, signal, 1.0, 8.3) for backend in (kernels, NUMPY)
    )
    assert_allclose(found, expected, rtol=1e-10)
