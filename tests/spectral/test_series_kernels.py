"""The kernels that prepare and assess a batch, against their NumPy forms."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import schurcast as sc
from schurcast.backend.fallback import FallbackBackend
from schurcast.data.cleaning import clean
from schurcast.data.raw_curves import RawCurves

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
